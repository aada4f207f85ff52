"""pandas indexes of every kind as JSON and arrays, in terms that outlast pandas versions."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.frames.clock import Clock, time_zone
from fpcovariate.inputs.frames.values import read_quantities
from fpcovariate.storage.archive import require

Put = Callable[[Array], int]
Get = Callable[[int], Array]

_UNITS = ("s", "ms", "us", "ns")
_DTYPE = re.compile(r"(U?Int|Float)[0-9]+|boolean|str|string\[python\]|.{1,80}\[pyarrow\]")
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
# Single labels that are written as text: tag, type, writer, reader.
_AS_TEXT: tuple[tuple[str, type, Callable[[Any], str], Callable[[str], Any]], ...] = (
    ("float", float, repr, float),
    ("complex", complex, repr, complex),
    ("bytes", bytes, bytes.hex, bytes.fromhex),
    ("decimal", Decimal, str, Decimal),
    ("uuid", UUID, str, UUID),
    ("date", datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    ("time", datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
)
_AS_INDEX = (datetime.datetime, datetime.timedelta, pd.Period, pd.Interval)


def encode_index(index: pd.Index, put: Put) -> dict[str, Any]:
    """`index` as JSON types; `put` stores an array and returns its number."""
    if isinstance(index, pd.RangeIndex):
        stored = {"kind": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.MultiIndex):
        stored = {
            "kind": "multi",
            "levels": [_encode(level, put) for level in index.levels],
            "codes": [put(np.asarray(codes)) for codes in index.codes],
        }
    else:
        stored = _encode(index, put)
    return {**stored, "names": [_encode_label(name) for name in index.names]}


def decode_index(stored: dict[str, Any], get: Get) -> pd.Index:
    """The inverse of `encode_index`."""
    if stored["kind"] == "range":
        index = pd.RangeIndex(*stored["range"])
    elif stored["kind"] == "multi":
        levels = [_decode(level, get) for level in stored["levels"]]
        index = pd.MultiIndex(levels, [_vector(get(codes), "i") for codes in stored["codes"]])
    else:
        index = _decode(stored, get)
    return index.set_names([_decode_label(name) for name in stored["names"]])


def _encode(index: pd.Index, put: Put) -> dict[str, Any]:
    dtype = index.dtype
    if isinstance(index, pd.CategoricalIndex):
        parts = {"categories": _encode(index.categories, put), "codes": put(index.codes)}
        return {"kind": "categorical", "ordered": bool(index.ordered), **parts}
    if isinstance(index, pd.IntervalIndex):
        parts = {"left": _encode(index.left, put), "right": _encode(index.right, put)}
        return {"kind": "interval", "closed": index.closed, **parts}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "freq": index.freqstr, "values": put(index.asi8)}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        dates = isinstance(index, pd.DatetimeIndex)
        return {
            "kind": "datetime" if dates else "timedelta",
            "unit": index.unit,
            "zone": _zone(index) if dates else None,
            "freq": index.freqstr,
            "values": put(index.array.view(np.int64)),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize <= 8:
        return {"kind": "numbers", "values": put(index.to_numpy())}
    if isinstance(dtype, np.dtype):
        return _encode_objects(index, put)
    missing = np.asarray(index.isna())
    present = index[~missing]
    if dtype.kind in "biuf":
        present = pd.Index(present.to_numpy(getattr(dtype, "numpy_dtype", None)))
    else:
        present = present.astype(object)
    return {
        "kind": "nullable",
        "dtype": _dtype_name(dtype),
        "missing": put(missing),
        "present": _encode(present, put),
    }


def _encode_objects(index: pd.Index, put: Put) -> dict[str, Any]:
    items = index.tolist()
    if pd.api.types.infer_dtype(items, skipna=False) != "string":
        return {"kind": "objects", "items": [_encode_label(item) for item in items]}
    text = np.frombuffer("".join(items).encode("utf-8", "surrogatepass"), np.uint8)
    lengths = np.fromiter(map(len, items), np.int64, len(items))
    return {"kind": "text", "utf8": put(text), "lengths": put(lengths)}


def _zone(index: pd.DatetimeIndex) -> str | None:
    if index.tz is None:
        return None
    return Clock.of(read_quantities(pd.Series([pd.Timestamp(2000, 1, 1, tz=index.tz)]), "")).zone


def _dtype_name(dtype: Any) -> str:
    if isinstance(dtype, pd.StringDtype):
        return "str" if dtype.na_value is not pd.NA else f"string[{dtype.storage}]"
    # pandas reads "string[pyarrow]" as its own string type, not as Arrow's.
    return "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def _vector(values: Array, kinds: str) -> Array:
    require(values.ndim == 1 and values.dtype.kind in kinds, "labels")
    return values


def _objects(items: list[Any]) -> pd.Index:
    return pd.Index(np.fromiter(items, object, len(items)), dtype=object, tupleize_cols=False)


def _decode(stored: dict[str, Any], get: Get) -> pd.Index:
    match stored["kind"]:
        case "numbers":
            return pd.Index(_vector(get(stored["values"]), "biuf"))
        case "text":
            text = get(stored["utf8"]).tobytes().decode("utf-8", "surrogatepass")
            lengths = _vector(get(stored["lengths"]), "i")
            require((lengths >= 0).all() and lengths.sum() == len(text), "text labels")
            ends = np.cumsum(lengths)
            cuts = map(slice, (ends - lengths).tolist(), ends.tolist())
            return _objects([text[cut] for cut in cuts])
        case "objects":
            return _objects([_decode_label(item) for item in stored["items"]])
        case "categorical":
            dtype = pd.CategoricalDtype(_decode(stored["categories"], get), stored["ordered"])
            return pd.Index(
                pd.Categorical.from_codes(_vector(get(stored["codes"]), "i"), dtype=dtype)
            )
        case "interval":
            left, right = _decode(stored["left"], get), _decode(stored["right"], get)
            return pd.IntervalIndex.from_arrays(left, right, stored["closed"])
        case "period":
            ordinals = _vector(get(stored["values"]), "i")
            return pd.PeriodIndex.from_ordinals(ordinals, freq=stored["freq"])
        case "datetime" | "timedelta":
            return _decode_times(stored, get)
        case "nullable":
            return _decode_nullable(stored, get)
    raise ValueError("invalid kind of index")


def _decode_times(stored: dict[str, Any], get: Get) -> pd.Index:
    require(stored["unit"] in _UNITS, "unit of time")
    code = "M8" if stored["kind"] == "datetime" else "m8"
    ticks = _vector(get(stored["values"]), "i").astype(np.int64)
    index = pd.Index(ticks.view(f"{code}[{stored['unit']}]"))
    if stored["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(time_zone(stored["zone"]))
    # The frequency only describes the labels, and pandas renames frequencies now and then.
    with suppress(ValueError):
        index = type(index)(index, freq=stored["freq"])
    return index


def _decode_nullable(stored: dict[str, Any], get: Get) -> pd.Index:
    missing, present = _vector(get(stored["missing"]), "b"), _decode(stored["present"], get)
    require(len(present) == len(missing) - missing.sum(), "missing labels")
    typed = present.astype(object)
    # The labels keep their values where this pandas cannot name the dtype, or lacks pyarrow.
    if _DTYPE.fullmatch(stored["dtype"]):
        with suppress(ImportError, TypeError, NotImplementedError):
            dtype = pd.api.types.pandas_dtype(stored["dtype"])
            if not isinstance(dtype, np.dtype):
                typed = pd.Index(pd.array(present.to_numpy(), dtype=dtype))
    positions = np.where(missing, -1, np.cumsum(~missing) - 1)
    return pd.Index(typed.array.take(positions, allow_fill=True), dtype=typed.dtype)


def _encode_label(label: Any) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if label is pd.NA or label is pd.NaT:
        return {"missing": "NA" if label is pd.NA else "NaT"}
    if isinstance(label, tuple):
        return [_encode_label(part) for part in label]
    if isinstance(label, _AS_INDEX) and (alone := pd.Index([label])).dtype != object:
        # One array for each such label would be wasteful, so its number goes in the JSON.
        return {"only": _encode(alone, lambda values: values.item())}
    for tag, kind, write, _ in _AS_TEXT:
        if isinstance(label, kind):
            return {tag: write(label)}
    raise FPCAError(
        f"The data's index or ids hold a {type(label).__name__}, which a model file cannot store. "
        "Fit with text or numbers as labels, or save with remove_data=True."
    )


def _decode_label(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(_decode_label(part) for part in stored)
    if not isinstance(stored, dict):
        return stored
    ((tag, value),) = stored.items()
    if tag == "missing":
        return _MISSING[value]
    if tag == "only":
        return _decode(value, lambda number: np.array([number]))[0]
    require(isinstance(value, str), "label")
    return {name: read for name, _, _, read in _AS_TEXT}[tag](value)
