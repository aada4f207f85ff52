"""A column of any dtype as plain NumPy arrays: numbers, dates, durations or labels."""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError

Level = str | int | float | bool

DAY = 86_400 * 10**9
MISSING_WORDS = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.I)
_INTEGER = re.compile(r"[+-]?[0-9]{1,19}")
_NUMBER_LIKE = re.compile(r"[+-]?[0-9.,]*[0-9][0-9.,]*(e[+-]?[0-9]+)?", re.I)
ZERO_PADDED = re.compile(r"0[0-9]+")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T].*)?")
_OFFSET = re.compile(r":[0-9.]+ ?(Z|[+-][0-9]{2}(:?[0-9]{2})?)$")
# Excel's in any language, LibreOffice's, and what is copied from a column that is too narrow.
_ERROR_CELL = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#{3,}|Err:[0-9]{3}")
_TICKS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True, eq=False)
class Values:
    """One column.

    Attributes
    ----------
    kind
        "number", "date", "duration" or "label".
    data : (rows,) array
        Numbers (int64 where they were whole, to keep every digit), counts of `tick`
        nanoseconds, or positions in `levels`. Arbitrary where `missing` is true.
    zone
        The time zone of dates that have one; `data` is then in UTC.
    from_text
        Whether numbers or dates were read from text.
    """

    kind: str
    data: Array
    missing: Array
    levels: tuple[Level, ...] = ()
    tick: int = 1
    zone: datetime.tzinfo | None = None
    from_text: bool = False

    def take(self, rows: Array | slice) -> Values:
        return replace(self, data=self.data[rows], missing=self.missing[rows])

    def floats(self) -> Array:
        """Numbers, days (since 1970 for dates) or level positions, with NaN where missing."""
        values = self.data.astype(float, copy=False)
        if self.kind in ("date", "duration"):
            values = values / (DAY // self.tick)
        return np.where(self.missing, np.nan, values) if self.missing.any() else values

    def decode(self, floats: Array) -> Array:
        """What expressions work on, from entries of `floats()` that are not missing."""
        if self.kind != "label":
            return floats
        return np.array(self.levels, dtype=object)[floats.astype(np.intp)]


def decoded(columns: Mapping[str, Values]) -> dict[str, Array]:
    """Columns without missing entries, as expressions take them."""
    return {name: column.decode(column.floats()) for name, column in columns.items()}


def plain(value: Any) -> Level:
    """A label as a built-in type that JSON holds; 2.0 and 2 are the same label."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        value = widened(np.array([value]))[0]
    if isinstance(value, numbers.Real | decimal.Decimal) and math.isfinite(value):
        return int(float(value)) if float(value).is_integer() else float(value)
    return str(value)


def widened(values: Array) -> Array:
    """Floats as doubles. A float32 0.2 becomes 0.2, and not 0.20000000298, which is above it."""
    wide = values.astype(float, copy=False)
    if values.dtype.itemsize >= 8:
        return wide
    with np.errstate(all="ignore"):
        scale = 10.0 ** (np.finfo(values.dtype).precision - np.floor(np.log10(np.abs(wide))))
        fractional, typed = wide != np.round(wide), wide
        for own in (scale, scale / 10):
            short = np.round(wide * own) / own
            typed = np.where(fractional & (short.astype(values.dtype) == values), short, typed)
    return typed


def refuse_error_cells(items: Sequence[Any], codes: Array, rows: pd.Index, name: str) -> None:
    """`items` are a column's distinct values, and `codes` each row's position among them."""
    text = " ".join(map(str, items))
    for code, item in enumerate(items if "#" in text or "Err:" in text else ()):
        if isinstance(item, str) and _ERROR_CELL.fullmatch(item) and code in codes:
            raise FPCAError(
                f"`{name}` has {item!r} in row {rows[np.argmax(codes == code)]}, which is a "
                "spreadsheet's error. Correct that cell's formula there, or make it missing: "
                f"empty the cell, or read the file with --na '{item}'."
            )


def read_values(series: pd.Series, name: str, roles: Collection[str]) -> Values:
    """Read a training column, given what the formula asks of it (see `Formula.roles`)."""
    if "text" in roles and "number" in roles:
        raise FPCAError(
            f"`{name}` is used both as a number and as text. Compare it with a number, without "
            "quotes."
        )
    if "number" in roles:
        return read_quantities(series, name)
    if isinstance(series.dtype, pd.ArrowDtype) and hasattr(series.dtype.pyarrow_dtype, "ordered"):
        series = categorical(series.array.__arrow_array__()).set_axis(series.index)
    if "text" in roles and pd.api.types.is_numeric_dtype(series.dtype):
        raise FPCAError(f"`{name}` is not text. Compare it with a value without quotes.")
    if "text" in roles or isinstance(series.dtype, pd.CategoricalDtype):
        return read_labels(series, name)
    if (typed := _typed(series, name)) is not None and not pd.api.types.is_bool_dtype(series):
        return (
            read_labels(series, name) if typed.kind != "number" and "bare" not in roles else typed
        )
    labels = read_labels(series, name)
    words = [str(level).strip() for level in labels.levels]
    words = [word for word in words if word.casefold() not in MISSING_WORDS]
    if not words or any(ZERO_PADDED.fullmatch(word) for word in words):
        return labels
    if all(NUMBER.fullmatch(word) for word in words):
        distinct = len({float(word) for word in words}) == len(set(words))
        return read_quantities(series, name) if distinct or "bare" in roles else labels
    if "bare" in roles:
        if all(_ISO_DATE.fullmatch(word) for word in words):
            return read_quantities(series, name)
        if sum(bool(_NUMBER_LIKE.fullmatch(word)) for word in words) > max(2, len(words) / 2):
            example = next(word for word in words if not NUMBER.fullmatch(word))
            raise FPCAError(
                f"`{name}` looks numeric but holds {example!r}. Convert it to numbers, or write "
                f"C({name}) to treat every value as a category."
            )
    return labels


def categorical(column: Any, stated: bool = False) -> pd.Series:
    """An Arrow dictionary as a categorical.

    Unless its order is `stated`, that is only the order in which the rows first show the values.
    """
    import pyarrow as pa

    # Polars writes unsigned codes, which older releases of pyarrow do not convert.
    signed = pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered)
    series = column.cast(signed).to_pandas()
    if stated or column.type.ordered:
        return series
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def read_labels(series: pd.Series, name: str) -> Values:
    """Categories, in a categorical's own order or else sorted. Blank text is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, found = series.cat.codes.to_numpy(), list(map(plain, _wide(series.cat.categories)))
        levels = list(dict.fromkeys(found))
    else:
        codes, distinct = factorize(series, name)
        found = [plain(item) for item in distinct]
        levels = sorted(set(found), key=lambda level: (isinstance(level, str), level))
    refuse_error_cells(found, codes, series.index, name)
    levels = [level for level in levels if str(level).strip()]
    position = {level: code for code, level in enumerate(levels)}
    codes = np.array([position.get(level, -1) for level in found] + [-1])[codes]
    return Values("label", codes, codes < 0, tuple(levels))


def read_quantities(series: pd.Series, name: str) -> Values:
    """Numbers, dates or durations, from their own dtypes, from objects or from text."""
    if (typed := _typed(series, name)) is not None:
        return typed
    codes, distinct = factorize(series, name)
    items = [item.strip() if isinstance(item, str) else item for item in distinct]
    if distinct.dtype.kind not in "iuf":
        refuse_error_cells(items, codes, series.index, name)
    present = [not (isinstance(item, str) and item.casefold() in MISSING_WORDS) for item in items]
    items = [item for item, keep in zip(items, present, strict=True) if keep]
    if not items:
        return Values("number", np.zeros(len(codes)), np.ones(len(codes), dtype=bool))
    values = _typed(quantities_of(items, name), name)
    assert values is not None
    codes = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes]
    return replace(
        values,
        data=values.data[codes],
        missing=values.missing[codes] | (codes < 0),
        from_text=any(isinstance(item, str) for item in items),
    )


def factorize(series: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Codes, -1 where missing, and the distinct values in order of appearance."""
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise FPCAError(
            f"`{name}` holds lists or other containers. Give one value a row, for example by "
            "DataFrame.explode."
        ) from error
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    return codes, _wide(distinct)


def _wide(items: pd.Index) -> pd.Index:
    return pd.Index(_floats(items)) if items.dtype.kind == "f" else items


def _floats(column: pd.Series | pd.Index) -> Array:
    """A column of floats of any library and width, with NaN where missing."""
    if isinstance(column.dtype, np.dtype):
        return widened(column.to_numpy())
    own = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", float))
    return widened(column.to_numpy(own, na_value=np.nan))


def as_series(values: Any, name: str) -> pd.Series:
    """A scalar or a one-dimensional collection as a Series."""
    if isinstance(values, pd.Series):
        return values
    try:
        if isinstance(values, np.ndarray):
            values = np.atleast_1d(values)
        elif not pd.api.types.is_list_like(values):
            values = [values]
        return pd.Series(values if hasattr(values, "dtype") else list(values))
    except (TypeError, ValueError) as error:
        raise FPCAError(f"`{name}` must be one value or a flat list of values.") from error


def _typed(series: pd.Series, name: str) -> Values | None:
    """The column, if its dtype alone says that it is numbers, dates or durations."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return None
    if isinstance(dtype, pd.PeriodDtype):
        return _typed(series.dt.to_timestamp(), name)
    if dtype.kind == "c":
        raise FPCAError(f"`{name}` holds complex numbers. Use their real part or modulus.")
    if dtype.kind in "Mm":
        if isinstance(dtype, pd.ArrowDtype):
            series = series.array.__arrow_array__().to_pandas(date_as_object=False)
        stamps = pd.DatetimeIndex(series) if dtype.kind == "M" else pd.TimedeltaIndex(series)
        return Values(
            "date" if dtype.kind == "M" else "duration",
            stamps.asi8,
            stamps.isna(),
            tick=_TICKS[stamps.unit],
            zone=getattr(stamps, "tz", None),
        )
    if dtype.kind not in "biuf":
        return None
    native = isinstance(dtype, np.dtype)
    if dtype.kind == "f":
        data = _floats(series)
        return Values("number", data, np.isnan(data))
    missing = np.zeros(len(series), dtype=bool) if native else series.isna().to_numpy()
    if missing.any():
        series = series.fillna(False if dtype.kind == "b" else 0)
    too_large = dtype.kind == "u" and len(series) and series.max() >= 2**63
    return Values("number", series.to_numpy(float if too_large else np.int64), missing)


def quantities_of(items: Sequence[Any], name: str) -> pd.Series:
    """Python objects or text, none missing, as numbers, dates or durations of one dtype."""
    if all(isinstance(item, datetime.timedelta | np.timedelta64 | datetime.time) for item in items):
        return pd.Series(pd.to_timedelta([_since_midnight(item) for item in items]))
    dated = [
        isinstance(item, datetime.date | np.datetime64)
        or (isinstance(item, str) and bool(_ISO_DATE.fullmatch(item)))
        for item in items
    ]
    if all(dated):
        return _dates(items, name)
    words = [str(plain(item) + 0 if isinstance(item, bool | np.bool_) else item) for item in items]  # type: ignore[operator]
    mostly_dates = sum(dated) > len(items) / 2
    for word, is_date in zip(words, dated, strict=True):
        if not (is_date if mostly_dates else NUMBER.fullmatch(word)):
            raise FPCAError(
                f"`{name}` must hold {'dates' if mostly_dates else 'numbers'}, but has {word!r}. "
                "Convert it with pandas.to_numeric, pandas.to_datetime or pandas.to_timedelta, "
                f"or correct that value. A categorical covariate is written C({name})."
            )
    if all(_INTEGER.fullmatch(word) and abs(int(word)) < 2**63 for word in words):
        return pd.Series([int(word) for word in words], dtype=np.int64)
    return pd.Series([float(word) for word in words])


def _since_midnight(item: Any) -> Any:
    return item.replace(tzinfo=None).isoformat() if isinstance(item, datetime.time) else item


def _dates(items: Sequence[Any], name: str) -> pd.Series:
    zones = [
        (match[1] if (match := _OFFSET.search(item)) else None)
        if isinstance(item, str)
        else getattr(item, "tzinfo", None)
        for item in items
    ]
    if None in zones and any(zone is not None for zone in zones):
        raise FPCAError(
            f"`{name}` mixes times with a time zone and times without, such as "
            f"{items[zones.index(None)]}. Give all of them a zone, or none."
        )
    utc = len({str(zone) for zone in zones}) > 1
    dates = pd.to_datetime(
        pd.Series(items, dtype=object), format="ISO8601", utc=utc, errors="coerce"
    )
    if dates.isna().any():
        raise FPCAError(
            f"`{name}` has {str(items[dates.isna().argmax()])!r}, which is not a valid date. "
            "Correct it; dates in text are written year-month-day."
        )
    return dates
