"""The kinds of value in a model file. Each writes JSON types, and checks them as it reads.

`put` stores an array and returns its number, `get` fetches it, and `where` names the value's
place in the document, for messages.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.inputs.frames.values import plain
from fpcovariate.storage.archive import Unreadable, require
from fpcovariate.storage.labels import Get, Put


@dataclass(frozen=True)
class Kind:
    """`write(value, put)` and its inverse, `read(stored, get, where)`."""

    write: Callable[[Any, Put], Any]
    read: Callable[[Any, Get, str], Any]


def _plain(*types: type) -> Kind:
    def read(stored: Any, get: Get, where: str) -> Any:
        require(type(stored) in types, where)
        return stored

    return Kind(lambda value, put: types[0](value) if len(types) == 1 else value, read)


def _read_real(stored: Any, get: Get, where: str) -> float:
    require(type(stored) in (int, float) or stored in ("nan", "inf", "-inf"), where)
    return float(stored)


def _write_array(values: Array, put: Put) -> dict[str, Any]:
    # Sums round differently in another memory layout, so the order of the axes is kept too.
    strides = np.where(np.greater(values.shape, 1), np.abs(values.strides), 0) * bool(values.size)
    axes = np.argsort(-strides, kind="stable")
    return {"array": put(values.transpose(axes).copy()), "axes": np.argsort(axes).tolist()}


def _read_array(stored: Any, get: Get, where: str) -> Array:
    require(type(stored) is dict and set(stored) == {"array", "axes"}, where)
    values = get(stored["array"])
    require(sorted(stored["axes"]) == list(range(values.ndim)), where)
    return values.transpose(stored["axes"])


TEXT, WHOLE, FLAG, SCALAR = _plain(str), _plain(int), _plain(bool), _plain(str, int, float)
REAL = Kind(lambda value, put: float(value) if math.isfinite(value) else str(value), _read_real)
ARRAY = Kind(_write_array, _read_array)


def optional(kind: Kind) -> Kind:
    """`kind` or None. A record leaves None out, so a release may add optional entries."""
    return Kind(
        lambda value, put: None if value is None else kind.write(value, put),
        lambda stored, get, where: None if stored is None else kind.read(stored, get, where),
    )


def sequence(kind: Kind, length: int | None = None) -> Kind:
    """A tuple, stored as a list."""

    def read(stored: Any, get: Get, where: str) -> tuple[Any, ...]:
        require(type(stored) is list and length in (None, len(stored)), where)
        return tuple(kind.read(item, get, where) for item in stored)

    return Kind(lambda values, put: [kind.write(value, put) for value in values], read)


def mapping(kind: Kind) -> Kind:
    """A dict whose keys are text."""

    def read(stored: Any, get: Get, where: str) -> dict[str, Any]:
        require(type(stored) is dict, where)
        return {key: kind.read(item, get, where) for key, item in stored.items()}

    return Kind(lambda values, put: {key: kind.write(values[key], put) for key in values}, read)


def record(build: Callable[..., Any] | None, /, **entries: Kind | tuple[Kind, str]) -> Kind:
    """An object with fixed entries, named by the keywords.

    An entry is its kind, or its kind and the dotted path of the attribute that it stores if that
    has another name. `build` receives each value under the last name of its path. Without a
    `build`, reading gives the entries themselves, as attributes.
    """
    parts = {key: (part, key) if isinstance(part, Kind) else part for key, part in entries.items()}

    def write(value: Any, put: Put) -> dict[str, Any]:
        stored = {key: kind.write(_follow(value, path), put) for key, (kind, path) in parts.items()}
        return {key: item for key, item in stored.items() if item is not None}

    def read(stored: Any, get: Get, where: str) -> Any:
        require(type(stored) is dict, where)
        for key in stored:
            _require_known(key, parts, where)
        values = {
            key: kind.read(stored.get(key), get, f"{where}.{key}")
            for key, (kind, _) in parts.items()
        }
        if build is None:
            return SimpleNamespace(**values)
        return build(**{parts[key][1].rpartition(".")[2]: value for key, value in values.items()})

    return Kind(write, read)


def either(**choices: tuple[Kind, type]) -> Kind:
    """One of several kinds, told apart by their types and stored as `{keyword: content}`."""
    names = {cls: name for name, (_, cls) in choices.items()}

    def write(value: Any, put: Put) -> dict[str, Any]:
        name = names[type(value)]
        return {name: choices[name][0].write(value, put)}

    def read(stored: Any, get: Get, where: str) -> Any:
        require(type(stored) is dict and len(stored) == 1, where)
        (name,) = stored
        _require_known(name, choices, where)
        return choices[name][0].read(stored[name], get, f"{where}.{name}")

    return Kind(write, read)


def _follow(value: Any, path: str) -> Any:
    for name in path.split("."):
        value = value.get(name) if isinstance(value, dict) else getattr(value, name)
    return value


def _require_known(key: str, known: dict[str, Any], where: str) -> None:
    # Passing over an unknown entry could change the predictions without a word.
    if key not in known:
        raise Unreadable(
            f"holds {key!r:.80} in {where}, which this release does not know. The file is damaged, "
            "or comes from a newer release: upgrade with `pip install -U fpcovariate`."
        )


def _write_column(values: Array, put: Put) -> dict[str, Any]:
    if values.dtype != object:
        return {"values": ARRAY.write(values, put)}
    codes, levels = pd.factorize(values)
    return {"values": ARRAY.write(codes, put), "levels": [plain(level) for level in levels]}


def _column(values: Array, levels: tuple[Any, ...] | None) -> Array:
    if levels is None:
        return values
    require(values.dtype.kind == "i" and ((values >= 0) & (values < len(levels))).all(), "levels")
    return np.array(levels, dtype=object)[values]


# A data column: numbers, or labels as positions among their levels.
COLUMN = Kind(
    _write_column,
    record(_column, values=ARRAY, levels=optional(sequence(_plain(str, int, float, bool)))).read,
)
