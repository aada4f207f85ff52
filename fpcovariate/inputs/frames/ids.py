"""Subject ids: numbering a frame's subjects, and finding them among known ones."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.frames.values import NUMBER, factorize, plain, refuse_error_cells

# A spreadsheet shows a number of 12 digits or more as 1.23457E+11, and saves it so.
_SHORTENED = re.compile(r"[1-9]([.,][0-9]{1,9})?E\+(1[1-9]|[2-9][0-9])", re.I)


def read_ids(frame: Frame, names: Sequence[str]) -> tuple[Array, pd.Index]:
    """Each row's subject as a position, -1 where the id is missing, and the sorted ids."""
    parts = [_number(frame.column(name), name) for name in names]
    for name, (_, ids) in zip(names, parts, strict=True):
        if shown := _rounded(ids, frame.column(name).dtype):
            warn(
                f"`{name}` has ids such as {shown}, which look rounded, as a spreadsheet or a "
                "column of floats rounds long numbers. Different subjects may then share an id. "
                "Export the ids again from their source, as text."
            )
    if len(parts) == 1:
        return parts[0]
    present = np.logical_and.reduce([codes >= 0 for codes, _ in parts])
    joint = np.zeros(present.sum(), dtype=np.int64)
    for codes, ids in parts:
        # Renumbering after each column keeps the product far from overflow.
        joint, distinct = pd.factorize(joint * len(ids) + codes[present], sort=True)
    example = np.empty(len(distinct), dtype=np.intp)
    example[joint] = np.flatnonzero(present)
    subject = np.full(len(present), -1)
    subject[present] = joint
    return subject, pd.MultiIndex.from_arrays([ids[codes[example]] for codes, ids in parts])


def show_id(ids: pd.Index, position: int) -> str:
    """A subject as messages name it, such as "id 17" or "site a, id 17"."""
    key = ids[position] if isinstance(ids, pd.MultiIndex) else (ids[position],)
    return ", ".join(f"{name} {value}" for name, value in zip(ids.names, key, strict=True))


def match_ids(known: pd.Index, wanted: pd.Index) -> Array:
    """The position in `known` of each of `wanted`, or -1 for a new subject.

    Dtypes need not agree: 7, 7.0 and "7" are one id. Where text is matched with numbers and
    two spellings such as "7" and "007" compete, that is an error.

    Examples
    --------
    >>> match_ids(pd.Index([3, 7]), pd.Index(["7", "12"]))
    array([ 1, -1])
    """
    if known.nlevels != wanted.nlevels:
        raise FPCAError(
            f"The subject key has {known.nlevels} columns, but these ids have {wanted.nlevels}. "
            "Give every part of the key."
        )
    if not len(known) or not len(wanted):
        return np.full(len(wanted), -1)
    pairs = [
        _comparable(known.get_level_values(level), wanted.get_level_values(level))
        for level in range(known.nlevels)
    ]
    if len(pairs) == 1:
        return pairs[0][0].get_indexer(pairs[0][1])
    left, right = (pd.MultiIndex.from_arrays(side) for side in zip(*pairs, strict=True))
    return left.get_indexer(right)


def zeros_matter(ids: pd.Index | pd.Series) -> bool:
    """Whether two of these ids, such as "7" and "007", spell the same number."""
    numbers = [_as_number(word) for word in ids.unique() if isinstance(word, str)]
    numbers = [number for number in numbers if number is not None]
    return len(set(numbers)) < len(numbers)


def _number(series: pd.Series, name: str) -> tuple[Array, pd.Index]:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i" and len(series):
        values = series.to_numpy()
        if (values[1:] >= values[:-1]).all():
            starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
            codes = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(values)))
            return codes, pd.Index(values[starts].astype(np.int64), name=name)
    codes, distinct = factorize(series, name)
    ids = _simple(distinct)
    if _kind(ids) == "text" and ids.str.contains("#|Err:").any():
        refuse_error_cells(ids.tolist(), codes, series.index, name)
    if distinct.dtype == object and not ids.is_unique:
        raise FPCAError(
            f"`{name}` holds the id {ids[ids.duplicated()][0]} both as text and as a number. If "
            f"they are one subject, convert the column with .astype(str)."
        )
    order = ids.argsort()
    blank = ids.isna() | (ids.str.strip() == "" if _kind(ids) == "text" else False)
    order = order[~blank[order]]
    rank = np.full(len(ids) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], ids[order].rename(name)


def _rounded(ids: pd.Index, dtype: Any) -> str | None:
    """One of these sorted ids that seems to have lost its last digits, if any does."""
    if _kind(ids) == "text":
        return next(filter(_SHORTENED.fullmatch, ids[ids.str.contains("+", regex=False)]), None)
    if ids.dtype.kind not in "iuf" or not len(ids) or not np.isfinite(ids[-1]):
        return None
    if (
        isinstance(dtype, np.dtype)
        and dtype.kind == "f"
        and ids[-1] > 2 / float(np.finfo(dtype).eps)
    ):
        return f"{ids[-1]:.5E}"
    # Once such a file has been read as numbers, only the zeros at the end give it away.
    long = ids[ids.searchsorted(10**11) :][:1000]
    return f"{long[0]:.5E}" if len(long) and all(float(f"{n:.5E}") == n for n in long) else None


def _simple(ids: pd.Index) -> pd.Index:
    """The ids in one plain dtype: whole numbers as integers, and mixtures as text."""
    if ids.dtype == "str" and isinstance(ids.dtype, pd.StringDtype):
        return ids
    if not isinstance(ids.dtype, np.dtype) or ids.dtype == object:
        ids = pd.Index(ids.tolist(), tupleize_cols=False)
    if ids.dtype == object and ids.inferred_type not in ("string", "date", "boolean", "integer"):
        items = [plain(item) for item in ids]
        text = any(isinstance(item, str) for item in items)
        ids = pd.Index([str(item) for item in items] if text else items)
    if ids.dtype.kind == "f":
        values = ids.to_numpy()
        if (np.abs(values) < 2.0**63).all() and (values == np.round(values)).all():
            return ids.astype(np.int64)
    return ids.astype(np.int64) if ids.dtype.kind == "i" else ids


def _kind(ids: pd.Index) -> str:
    if ids.inferred_type == "string":
        return "text"
    return "dates" if ids.dtype.kind == "M" or ids.inferred_type == "date" else "numbers"


def _comparable(known: pd.Index, wanted: pd.Index) -> tuple[pd.Index, pd.Index]:
    name = known.name or "id"
    known, wanted = _simple(known), _simple(wanted)
    kinds = _kind(known), _kind(wanted)
    if kinds == ("dates", "dates"):
        return pd.to_datetime(known, utc=True), pd.to_datetime(wanted, utc=True)
    if kinds[0] == kinds[1]:
        return known, wanted
    text, other = (known, wanted) if kinds[0] == "text" else (wanted, known)
    clash = (
        f"The known values of `{name}` are {kinds[0]}, such as {plain(known[0])!r}, but the new "
        f"ones are {kinds[1]}, such as {plain(wanted[0])!r}."
    )
    if "dates" in kinds:
        raise FPCAError(f"{clash} Use the same type for both.")
    numbers = {word: _as_number(word) for word in text.unique()}
    targets = set(other.tolist())
    if all(number is None for number in numbers.values()):
        # "S001" beside 1 is probably one subject under two labels; "new" beside 1 is not.
        inside = {_as_number(re.sub("[^0-9]", "", word)) for word in numbers}
        if inside <= targets if kinds[1] == "text" else targets <= inside:
            raise FPCAError(f"{clash} Spell them alike, or give new subjects unused ids.")
        warn(f"{clash} All of them are taken to be new subjects.")
    spelling: dict[Any, str] = {}
    for word, number in numbers.items():
        if number in targets and spelling.setdefault(number, word) != word:
            raise FPCAError(
                f"`{name}` {number} could be {spelling[number]!r} or {word!r}. Give the ids as "
                "text on both sides."
            )
    number_of = {word: number for number, word in spelling.items()}
    text = pd.Index([number_of.get(word, word) for word in text], dtype=object)
    return (text, other.astype(object)) if kinds[0] == "text" else (other.astype(object), text)


def _as_number(word: str) -> int | float | None:
    word = word.strip()
    if len(word) > 40 or not NUMBER.fullmatch(word):
        return None
    return int(word) if word.isdigit() else float(word)
