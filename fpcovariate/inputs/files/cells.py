"""Columns of text cells as numbers, dates, labels or ids."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn
from fpcovariate.inputs.files.dates import ORDERS, in_past_century, iso_dates, looks_like_date
from fpcovariate.inputs.files.numbers import readings, standard
from fpcovariate.inputs.files.request import Conventions, tidy
from fpcovariate.inputs.frames.values import (
    MISSING_WORDS,
    ZERO_PADDED,
    factorize,
    plain,
    quantities_of,
    read_quantities,
    refuse_error_cells,
)

_MISSING_LABELS = ("NA", ".", "#N/A")
# Also as NumPy and R write whole numbers: 7.000e+00 and 1e+05, but not a spreadsheet's 1.2E+12.
_WHOLE = re.compile(
    r"(0|-?[1-9][0-9]{0,17})([.,](0|00|0{4,}))?"
    r"|-?[0-9](\.[0-9]+)?[eE]\+(0[0-9]|10)|-?[0-9]\.[0-9]{15,}[eE]\+1[1-4]"
)
_COMPACT_DATE = re.compile(r"(19|20)[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
_UNTIDY = re.compile(r"[^!$-9;-~]")
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9:.]{5,18})?")
_CLOCK = re.compile(r"([0-9]{1,5}):([0-5][0-9])(:[0-5][0-9])? ?(?:([ap])m)?", re.I)
_DURATION = re.compile(r"(-?[0-9]+ days?,? ?\+?)?([0-9]+:[0-5][0-9]:[0-5][0-9](\.[0-9]+)?)?")


@dataclass(frozen=True, eq=False)
class _Cells:
    """A column as its distinct cells, missing ones apart, and each row's position among them."""

    name: str
    roles: set[str]
    items: list[Any]
    codes: Array
    lines: pd.Index

    @cached_property
    def words(self) -> list[str]:
        """The text cells. A workbook's numbers and dates are not text, and need no reading."""
        return [item for item in self.items if isinstance(item, str)]

    @cached_property
    def numbers(self) -> dict[str, list[str]]:
        if "number" not in self.roles and (
            self.roles & {"id", "text"} or any(map(ZERO_PADDED.fullmatch, self.words))
        ):
            return {}
        return readings(self.words)

    def fault(self, word: str, problem: str) -> FPCAError:
        line = self.lines[np.argmax(self.codes == self.items.index(word))]
        return FPCAError(f"`{self.name}` has {word[:60]!r} in row {line}, {problem}")

    def respelled(self, words: Sequence[Any]) -> list[Any]:
        """The items with their words replaced by these."""
        replacements = iter(words)
        return [next(replacements) if isinstance(item, str) else item for item in self.items]

    def spread(self, values: pd.Series) -> pd.Series:
        """One value an item as one value a row."""
        gaps = bool((self.codes < 0).any())
        if gaps and values.dtype.kind in "ib":
            values = values.convert_dtypes()
        if values.dtype == object:
            values = values.infer_objects()
        return pd.Series(values.array.take(self.codes, allow_fill=gaps), self.lines)


def interpret(
    table: pd.DataFrame,
    roles: Mapping[str, set[str]],
    conventions: Conventions,
    point: bool = True,
    shown: Iterable[str] = (),
) -> pd.DataFrame:
    """The table with each column of text read according to its role, and missing codes removed.

    `point` says that the file's format makes 1.234 a decimal fraction, unless other columns
    show decimal commas. `shown` holds the marks shown by columns that are numbers already.
    """
    columns = _text_columns(table, roles, conventions)
    marks = {*shown, *_marks(columns)}
    table = table.copy(deep=False)
    for cells in columns:
        table[cells.name] = cells.spread(_values(cells, conventions, marks, point))
    for name, series in table.items():
        if isinstance(series.dtype, pd.CategoricalDtype):
            stated = _stated(series.cat.categories.map(plain).tolist(), conventions.na)
            series = series.cat.remove_categories(series.cat.categories[stated])
        table[name] = without_codes(series, conventions.na)
    return table


def marks_shown(
    table: pd.DataFrame, roles: Mapping[str, set[str]], conventions: Conventions
) -> set[str]:
    """The decimal marks without which some column would not be numbers."""
    return _marks(_text_columns(table, roles, conventions))


def without_codes(series: pd.Series, na: Sequence[str] | None) -> pd.Series:
    """Numbers or dates with the missing codes taken out. -99 also stands for -99.0."""
    if na and series.dtype.kind in "iuf":
        values = read_quantities(series, str(series.name)).floats()
        return series.mask(np.isin(values, _numeric(na)))
    if na and series.dtype.kind == "M":
        return series.mask(series.dt.strftime("%Y-%m-%d").isin(na))
    return series


def _marks(columns: Iterable[_Cells]) -> set[str]:
    return {mark for cells in columns if len(cells.numbers) == 1 for mark in cells.numbers}


def _numeric(words: Iterable[str]) -> list[float]:
    return [float(code) for word in words if (code := standard(word, ".") or standard(word, ","))]


def _stated(items: list[Any], na: Sequence[str] | None) -> Array:
    """Which of these distinct cells are empty or a missing code."""
    words, codes = {"", *(_MISSING_LABELS if na is None else na)}, _numeric(na or ())
    words |= {form for n in codes for form in (f"{n:.15g}", str(n), str(n).replace(".", ","))}
    if words.isdisjoint(map(str, items)):
        return np.zeros(len(items), bool)
    return np.fromiter(map(words.__contains__, map(str, items)), bool, len(items))


def _text_columns(
    table: pd.DataFrame, roles: Mapping[str, set[str]], conventions: Conventions
) -> list[_Cells]:
    columns = (
        _cells(series, name, roles[name], conventions.na)
        for name, series in table.items()
        if series.dtype == object or isinstance(series.dtype, pd.StringDtype)
    )
    return [cells for cells in columns if cells is not None]


def _cells(
    series: pd.Series, name: str, roles: set[str], na: Sequence[str] | None
) -> _Cells | None:
    """None for ids that are fine as they stand."""
    codes, distinct = factorize(series, name)
    items = distinct.tolist()
    # Looking through all the text at once spares most columns a pass over their cells.
    if untidy := distinct.inferred_type != "string" or bool(_UNTIDY.search("".join(items))):
        items = [tidy(item) if isinstance(item, str) else item for item in items]
    gaps = _stated(items, na)
    if "number" in roles or not roles & {"id", "text"}:
        usual = [isinstance(item, str) and item.casefold() in MISSING_WORDS for item in items]
        others = map(str, compress(items, ~(gaps | np.array(usual, bool))))
        # "null" is a missing number, but a fine name for a genotype.
        if "number" in roles or all(standard(w, ".") or standard(w, ",") for w in others):
            gaps |= np.array(usual, bool)
    if gaps.any():
        codes = np.append(np.where(gaps, -1, np.cumsum(~gaps) - 1), -1)[codes]
        items = list(compress(items, ~gaps))
    elif roles == {"id"} and not untidy and not all(map(_WHOLE.fullmatch, items)):
        return None
    if untidy:
        refuse_error_cells(items, codes, series.index, name)
    return _Cells(name, roles, items, codes, series.index)


def _values(cells: _Cells, conventions: Conventions, shown: set[str], point: bool) -> pd.Series:
    roles = cells.roles
    if not cells.items:
        return pd.Series([], dtype=float)
    if "id" in roles and "number" not in roles:
        return _ids(list(map(str, cells.items)))
    words = cells.words
    if "time" in roles and all(_COMPACT_DATE.fullmatch(str(item)) for item in cells.items):
        return quantities_of(
            [f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in map(str, cells.items)], cells.name
        )
    if all(isinstance(item, datetime.time | datetime.timedelta) for item in cells.items):
        return quantities_of(cells.items, cells.name)
    if "text" in roles or not words:
        return pd.Series(cells.items, dtype=object)
    if all(str(item).casefold() in ("true", "false") for item in cells.items):
        return pd.Series([str(item).casefold() == "true" for item in cells.items])
    if cells.numbers:
        items = cells.respelled(_numbers(cells, conventions.decimal, shown, point))
        # Whether 1.1 and 1.10 are one category is for the reader of frames to decide.
        keep_text = roles == {"categorical"}
        return pd.Series(items, dtype=object) if keep_text else quantities_of(items, cells.name)
    if roles & {"number", "bare"}:
        if len(words) == len(cells.items) and all(map(_ISO.fullmatch, words)):
            dates = pd.to_datetime(pd.Series(words), format="ISO8601", errors="coerce")
            if dates.notna().all():
                return dates
        # Beside a workbook's own numbers, a stray word is a bad number whatever it looks like.
        own_numbers = sum(isinstance(item, int | float) for item in cells.items)
        if sum(map(looks_like_date, words)) > (len(words) + own_numbers) / 2:
            return quantities_of(cells.respelled(_dates(cells, conventions.date_order)), cells.name)
        if all(map(_DURATION.fullmatch, words)):
            return quantities_of(cells.respelled(list(map(pd.Timedelta, words))), cells.name)
    if "number" in roles and all(map(_CLOCK.fullmatch, words)):
        return quantities_of(cells.respelled(_clock_times(cells)), cells.name)
    # Two words may be a binary response, which is for the family to judge.
    if "response" in roles and len(words) == len(cells.items) <= 2 and not _numeric(words):
        return pd.Series(words, dtype=object)
    if "number" in roles:
        mark = conventions.decimal or max(
            ".,", key=lambda mark: sum(standard(word, mark) is not None for word in words)
        )
        raise _not_a_number(cells, mark)
    return pd.Series(cells.items, dtype=object)


def _ids(words: list[str]) -> pd.Series:
    """Whole numbers, if that loses nothing and merges no two; else text."""
    if all(map(_WHOLE.fullmatch, words)):
        exact = [Decimal(word.replace(",", ".")) for word in words]
        numbers = list(map(int, exact))
        if exact == numbers and len(set(numbers)) == len(set(words)):
            return pd.Series(np.array(numbers, np.int64))
    return pd.Series(words)


def _clock_times(cells: _Cells) -> list[pd.Timedelta]:
    parts = [match for word in cells.words if (match := _CLOCK.fullmatch(word))]
    if short := next((match[0] for match in parts if not match[3] and not match[4]), None):
        warn(f"`{cells.name}` has times such as {short!r}, which are read as hours and minutes.")
    hours = [int(m[1]) % 12 + 12 * (m[4] in "pP") if m[4] else int(m[1]) for m in parts]
    return [pd.Timedelta(f"{h}:{m[2]}{m[3] or ':00'}") for h, m in zip(hours, parts, strict=True)]


def _not_a_number(cells: _Cells, mark: str) -> FPCAError:
    word = next(word for word in cells.words if standard(word, mark) is None)
    if standard(word, "," if mark == "." else ".") is not None:
        return cells.fault(word, f"but the decimal mark is {mark!r}. Correct it or --decimal.")
    return cells.fault(
        word,
        "which is not a number or a date. Correct it, delete the row if it is not a visit, or "
        "name it with --na if it stands for a missing value.",
    )


def _numbers(cells: _Cells, decimal: str | None, shown: set[str], point: bool) -> list[str]:
    """The words in standard spelling. `shown` holds the marks that other columns have proved."""
    found = cells.numbers
    if decimal:
        if decimal not in found:
            raise _not_a_number(cells, decimal)
        return found[decimal]
    if len(found) == 1 or found["."] == found[","]:
        return next(iter(found.values()))
    if len(shown) == 1:
        return found[min(shown)]
    if point and not shown and not any("," in word for word in cells.words):
        return found["."]
    word, one, other = next(
        row for row in zip(cells.words, found["."], found[","], strict=True) if row[1] != row[2]
    )
    raise cells.fault(
        word, f"which is {one} with --decimal . and {other} with --decimal , so give one."
    )


def _dates(cells: _Cells, order: str | None) -> Sequence[str | None]:
    found = {own: iso_dates(cells.words, own) for own in ([order] if order else ORDERS)}
    best = min(found.values(), key=lambda dates: dates.count(None))
    if None in best:
        raise cells.fault(
            cells.words[best.index(None)],
            f"which is not a date{f' in the order {order}' if order else ' like the others'}. "
            "Correct it, or write all dates as year-month-day.",
        )
    found = {own: dates for own, dates in found.items() if None not in dates}
    for position, word in enumerate(cells.words):
        if len({dates[position] for dates in found.values()}) > 1:
            choices = " or ".join(
                f"{dates[position]} (--date-order {own})" for own, dates in found.items()
            )
            raise cells.fault(word, f"which could be {choices}. Say which.")
    dates = [date for date in best if date]
    if placed := in_past_century(cells.words, dates):
        warn(
            f"`{cells.name}` has two-digit years, which are read as {min(placed)[:4]} to "
            f"{max(placed)[:4]}. If that is wrong, write all four digits."
        )
    return placed or dates
