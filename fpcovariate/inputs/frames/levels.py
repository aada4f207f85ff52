"""The levels of categorical covariates: learning them, and finding values among them."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, suggestion, warn
from fpcovariate.inputs.formula import Factor
from fpcovariate.inputs.frames.values import NUMBER, Level, Values, plain
from fpcovariate.limits import MAX_LEVELS


def level_codes(values: Array, levels: Sequence[Level], label: str) -> Array:
    """The position of each value among `levels`; an unseen one is an error that names it."""
    codes, distinct = pd.factorize(values)
    return np.array([_find(plain(value), levels, label) for value in distinct], dtype=float)[codes]


def recode(values: Values, levels: tuple[Level, ...], label: str) -> Values:
    """A column of labels, numbered by their positions among `levels`."""
    codes = np.full(len(values.levels) + 1, -1)
    for code in pd.unique(values.data[~values.missing]):
        codes[code] = _find(values.levels[code], levels, label)
    return replace(values, data=codes[values.data], levels=levels)


def _find(value: Level, levels: Sequence[Level], label: str) -> int:
    if value in levels:
        return levels.index(value)
    # One file's reader gives 2 or True where another's gives "2" or "TRUE".
    near = [
        position
        for position, level in enumerate(levels)
        if _visible(level) == _visible(value)
        or _same_in_single_precision(level, value)
        or (isinstance(level, str) != isinstance(value, str) and _loose(level) == _loose(value))
    ]
    if len(near) == 1:
        return near[0]
    listed = ", ".join(map(repr, levels[:12])) + ", …" * (len(levels) > 12)
    raise FPCAError(
        f"`{label}` has the level {value!r}, which the fitted data do not have."
        f"{suggestion(value, levels) if isinstance(value, str) else ''} Use one of {listed}."
    )


def _same_in_single_precision(level: Level, value: Level) -> bool:
    """A float32 column gives 0.2, but 0.20000000298 once something else has made it a double."""
    if not (isinstance(level, float) and isinstance(value, float)):
        return False
    with np.errstate(over="ignore"):
        return float(np.float32(level)) == value or float(np.float32(value)) == level


def _visible(level: Level) -> str:
    return " ".join(unicodedata.normalize("NFC", str(level)).split())


def _loose(level: Level) -> str | float:
    word = _visible(level).casefold()
    return float(word) if NUMBER.fullmatch(word) else word


def learn_levels(
    factor: Factor, values: Array, orders: Mapping[str, Sequence[Level]]
) -> tuple[Level, ...] | None:
    """The levels that occur, baseline first, or None if the factor is a quantity."""
    if factor.role == "smooth" or (factor.role == "bare" and values.dtype.kind not in "bO"):
        return None
    label = factor.expression.label
    distinct = pd.unique(values)
    if len(distinct) > MAX_LEVELS:
        raise FPCAError(
            f"`{label}` has {len(distinct):,} levels, such as {plain(distinct[0])!r}; the limit "
            f"is {MAX_LEVELS}. Merge rare levels, or if it is a quantity write s({label})."
        )
    seen = {plain(value) for value in distinct}
    order = orders.get(factor.expression.column or "") or sorted(seen)
    present = [level for level in order if level in seen]
    spellings: dict[str, Level] = {}
    for level in present:
        if (twin := spellings.setdefault(_visible(level), level)) != level:
            warn(f"`{label}` has both {twin!a} and {level!a}, which are fitted as two levels.")
    if factor.levels is None:
        return tuple(present)
    listed = [plain(level) for level in factor.levels]
    for level in present:
        if level not in listed:
            raise FPCAError(f"`{label}` has the level {level!r}. Add it to levels=[...] in C().")
    return tuple(sorted(present, key=listed.index))
