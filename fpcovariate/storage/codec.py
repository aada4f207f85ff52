"""A model's objects as JSON types and arrays, and back, checked against their annotations.

The tags in `TYPES` and the names of these classes' fields are the file format. A class may
move or gain a field with a default; no tag or field may be renamed.
"""

import math
from dataclasses import MISSING, fields
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.decomposition import Decomposition, Diagnostics, Smoother
from fpcovariate.eigen.components import SharedComponents, VaryingComponents
from fpcovariate.engines.auto import Candidate
from fpcovariate.inference.calibration import Calibration
from fpcovariate.inference.curve_errors import Jackknife
from fpcovariate.inference.misfit import Misfit
from fpcovariate.inference.observations import ErrorLaw
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.sample import Sample
from fpcovariate.model.fitted import Facts, FittedModel, Training
from fpcovariate.records import SubjectRecords, Term
from fpcovariate.settings import Settings
from fpcovariate.smoothing.splines import SplineBasis
from fpcovariate.smoothing.surfaces import Block, Margin, Surface
from fpcovariate.storage.archive import Unreadable, require
from fpcovariate.storage.labels import Get, Put, decode_index, encode_index

TYPES: dict[str, Any] = {
    "model": FittedModel,
    "settings": Settings,
    "facts": Facts,
    "candidate": Candidate,
    "decomposition": Decomposition,
    "diagnostics": Diagnostics,
    "smoother": Smoother,
    "shared_components": SharedComponents,
    "varying_components": VaryingComponents,
    "surface": Surface,
    "block": Block,
    "margin": Margin,
    "spline_basis": SplineBasis,
    "training": Training,
    "sample": Sample,
    "records": SubjectRecords,
    "term": Term,
    "calibration": Calibration,
    "jackknife": Jackknife,
    "misfit": Misfit,
    "error_law": ErrorLaw,
}
_TAGS = {kind: tag for tag, kind in TYPES.items()}


def encode(value: Any, put: Put) -> Any:
    """`value` as JSON types. An object is `{tag: content}`, and a list stands for a tuple."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [encode(item, put) for item in value]
    if isinstance(value, dict):
        return {"map": {key: encode(item, put) for key, item in value.items()}}
    if isinstance(value, np.ndarray):
        return {"array": _encode_array(value, put)}
    if isinstance(value, pd.Index):
        return {"index": encode_index(value, put)}
    if isinstance(value, Design):
        return {"design": value.to_dict()}
    content = {item.name: encode(getattr(value, item.name), put) for item in fields(value)}
    return {_TAGS[type(value)]: content}


def _encode_array(values: Array, put: Put) -> dict[str, Any]:
    # Sums round differently in another memory layout, so the order of the axes is kept too.
    strides = np.where(np.greater(values.shape, 1), np.abs(values.strides), 0)
    axes = np.argsort(-strides, kind="stable")
    return {"number": put(values.transpose(axes).copy()), "axes": np.argsort(axes).tolist()}


def decode(stored: Any, get: Get) -> Any:
    """The inverse of `encode`. Only the classes in `TYPES` can be built."""
    if isinstance(stored, list):
        return tuple(decode(item, get) for item in stored)
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    match tag:
        case "float":
            return float(content)
        case "map":
            return {key: decode(item, get) for key, item in content.items()}
        case "array":
            return get(content["number"]).transpose(content["axes"])
        case "index":
            return decode_index(content, get)
        case "design":
            return Design.from_dict(content)
    if tag not in TYPES:
        raise _unknown(tag)
    hints = _hints(TYPES[tag])
    values = {name: decode(item, get) for name, item in content.items()}
    for name, value in values.items():
        if name not in hints:
            raise _unknown(f"{tag}.{name}")
        require(conforms(value, hints[name]), f"{tag}.{name}")
    for item in fields(TYPES[tag]):
        optional = item.default is not MISSING or item.default_factory is not MISSING
        require(optional or item.name in values, f"{tag}, which lacks {item.name}")
    return TYPES[tag](**values)


def _unknown(part: str) -> Unreadable:
    # Passing over an unknown part could change the predictions without a word.
    return Unreadable(
        f"holds {part!r:.80}, which this release does not know. The file is damaged, or comes "
        "from a newer release: upgrade with `pip install -U fpcovariate`."
    )


@cache
def _hints(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind)


def conforms(value: Any, hint: Any) -> bool:
    """Whether `value` has the annotated type."""
    origin, parts = get_origin(hint), get_args(hint)
    if hint is Any:
        return True
    if hint == Array:
        return isinstance(value, np.ndarray)
    if origin in (Union, UnionType):
        return any(conforms(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str) and value in parts
    if origin is dict:
        return isinstance(value, dict) and all(conforms(item, parts[1]) for item in value.values())
    if origin is tuple:
        if not isinstance(value, tuple):
            return False
        parts = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
        return len(parts) == len(value) and all(map(conforms, value, parts))
    if hint is float:
        return isinstance(value, float) or (type(value) is int and abs(value) < 2**63)
    return type(value) is int if hint is int else isinstance(value, hint)
