"""Checks shared by the training frame and new ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.formula.expressions import Expression, Moments

# Names the row or subject at a position, for a message.
Locate = Callable[[int], str]


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rows_where(keep: Array) -> Array | slice:
    """An index for these rows, which copies nothing if they are all."""
    return slice(None) if keep.all() else np.flatnonzero(keep)


def among_rows(locate: Locate, rows: Array | slice) -> Locate:
    """`locate` for positions among `rows`, which come from `rows_where`."""
    return locate if isinstance(rows, slice) else lambda position: locate(rows[position])


def require_finite(values: Array, label: str, locate: Locate) -> None:
    """Count infinite values, and undefined ones, which can only come from a transform."""
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return
    if (infinite := np.isinf(values)).any():
        raise FPCAError(
            f"`{label}` has {counted(int(infinite.sum()), 'infinite value')} (first: "
            f"{locate(int(infinite.argmax()))}). Correct them or set them to missing; if they "
            "come from log(0), use log1p."
        )
    undefined = np.isnan(values)
    raise FPCAError(
        f"`{label}` has {counted(int(undefined.sum()), 'undefined value')} (first: "
        f"{locate(int(undefined.argmax()))}), as the logarithm or root of a negative number "
        "would give. Correct them, set them to missing, or use another transform."
    )


def evaluate_finite(
    expression: Expression,
    data: Mapping[str, Array],
    moments: Moments,
    locate: Locate,
    learn: bool = False,
) -> Array:
    """Evaluate on columns without missing entries; all that goes in or out must be finite."""
    if expression.column is None:
        for name in expression.columns:
            require_finite(data[name], name, locate)
    values = expression.evaluate(data, moments, learn)
    require_finite(values, expression.label, locate)
    return values


def is_constant(low: float, high: float) -> bool:
    """Whether the extremes of some numbers differ by no more than rounding."""
    return high - low <= 4 * np.spacing(max(abs(low), abs(high)))


def standardise(values: Array, label: str) -> tuple[float, float]:
    """The mean and standard deviation, without the overflow that squares of raw values risk."""
    low, high = float(values.min()), float(values.max())
    width = require_width(low, high, label)
    unit = values - low
    unit /= width
    mean = unit.mean()
    unit -= mean
    return low + width * float(mean), width * float(np.sqrt(np.square(unit, out=unit).mean()))


def require_width(low: float, high: float, label: str) -> float:
    """`high - low`, which must not overflow."""
    if high - low == np.inf:
        raise FPCAError(
            f"`{label}` runs from {low:g} to {high:g}, too wide a range to compute with. Set "
            "codes for missing values to NaN, or rescale the column."
        )
    return high - low
