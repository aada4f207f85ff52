"""Columns of text cells as numbers, dates, labels or ids."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.dates import ORDERS, iso_dates, looks_like_date
from fpcovariate.inputs.files.numbers import readings, standard
from fpcovariate.inputs.files.request import Conventions, tidy
from fpcovariate.inputs.frames.values import MISSING_WORDS, ZERO_PADDED, factorize, quantities_of

_MISSING_LABELS = ("NA", ".", "#N/A")
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0)?")
_COMPACT_DATE = re.compile(r"(19|20)[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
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
        if values.dtype.kind in "ib":
            values = values.convert_dtypes()
        return pd.Series(values.array.take(self.codes, allow_fill=True), self.lines)


def interpret(
    table: pd.DataFrame, roles: Mapping[str, set[str]], conventions: Conventions, point: bool
) -> pd.DataFrame:
    """The table with each column of text read according to its role.

    `point` says that the file's format makes 1.234 a decimal fraction, unless other columns
    show decimal commas.
    """
    columns = [
        _cells(table[name], name, roles[name], conventions.na)
        for name in table
        if table[name].dtype == object or isinstance(table[name].dtype, pd.StringDtype)
    ]
    shown = {mark for cells in columns if len(cells.numbers) == 1 for mark in cells.numbers}
    table = table.copy(deep=False)
    for cells in columns:
        table[cells.name] = cells.spread(_values(cells, conventions, shown, point))
    # The code -99 also stands for -99.0, and for the number in a format that has numbers.
    codes = [float(code) for word in conventions.na or () if (code := standard(word, "."))]
    for name in table:
        if codes and table[name].dtype.kind in "iuf":
            table[name] = table[name].mask(table[name].isin(codes))
    return table


def _cells(series: pd.Series, name: str, roles: set[str], na: Sequence[str] | None) -> _Cells:
    codes, distinct = factorize(series, name)
    items = [tidy(item) if isinstance(item, str) else item for item in distinct]
    stated = {"", *(_MISSING_LABELS if na is None else na)}
    usual = [isinstance(item, str) and item.casefold() in MISSING_WORDS for item in items]
    others = [str(item) for item, gap in zip(items, usual, strict=True) if not gap]
    # "null" is a missing number, but a fine name for a genotype.
    numeric = "number" in roles or (
        not roles & {"id", "text"} and all(standard(w, ".") or standard(w, ",") for w in others)
    )
    present = [
        str(item) not in stated and not (numeric and gap)
        for item, gap in zip(items, usual, strict=True)
    ]
    codes = np.append(np.where(present, np.cumsum(present, dtype=int) - 1, -1), -1)[codes]
    items = [item for item, keep in zip(items, present, strict=True) if keep]
    return _Cells(name, roles, items, codes.astype(np.intp), series.index)


def _values(cells: _Cells, conventions: Conventions, shown: set[str], point: bool) -> pd.Series:
    words, roles = cells.words, cells.roles
    if not cells.items:
        return pd.Series([], dtype=float)
    if "id" in roles and "number" not in roles:
        whole = [_WHOLE.fullmatch(str(item)) for item in cells.items]
        numbers = [int(match[1]) for match in whole if match]
        if len(set(numbers)) == len(set(map(str, cells.items))) and all(whole):
            return pd.Series(numbers)
        return pd.Series([str(item) for item in cells.items], dtype=object)
    if "time" in roles and all(_COMPACT_DATE.fullmatch(str(item)) for item in cells.items):
        return quantities_of(
            [f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in map(str, cells.items)], cells.name
        )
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
        # Beside a workbook's own numbers, a stray word is a bad number whatever it looks like.
        own_numbers = sum(isinstance(item, int | float) for item in cells.items)
        if sum(map(looks_like_date, words)) > (len(words) + own_numbers) / 2:
            return quantities_of(cells.respelled(_dates(cells, conventions.date_order)), cells.name)
        if all(map(_DURATION.fullmatch, words)):
            return quantities_of(
                cells.respelled([pd.Timedelta(word) for word in words]), cells.name
            )
    if "number" in roles:
        mark = conventions.decimal or max(
            ".,", key=lambda mark: sum(standard(word, mark) is not None for word in words)
        )
        raise _not_a_number(cells, mark)
    return pd.Series(cells.items, dtype=object)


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
    return best
