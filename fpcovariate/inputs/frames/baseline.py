"""Covariates as one value a subject."""

from __future__ import annotations

import numpy as np

from fpcovariate.arrays import Array

# A baseline age computed as age − time differs from row to row by rounding alone.
_ROUNDING = 1e-10


def subject_range(values: Array, subject: Array, n_subjects: int) -> tuple[Array, Array]:
    """Each subject's least and greatest value; NaN for one with none.

    NaN values, and rows whose subject is -1, are ignored.
    """
    # The spare last entry takes the rows without a subject.
    low = np.full(n_subjects + 1, np.nan)
    low[subject] = values
    if (low[subject] == values).all():
        return low[:-1], low[:-1]
    high = low.copy()
    with np.errstate(invalid="ignore"):
        np.fmin.at(low, subject, values)
        np.fmax.at(high, subject, values)
    return low[:-1], high[:-1]


def varies(low: Array, high: Array) -> Array:
    """Which subjects' values differ by more than rounding."""
    differs = low < high
    if not differs.any():
        return differs
    finite = np.append(low[np.isfinite(low)], high[np.isfinite(high)])
    with np.errstate(invalid="ignore", over="ignore"):
        # The quartiles, since one wild value must not hide real variation in the others.
        spread = np.ptp(np.quantile(finite, [0.25, 0.75])) if len(finite) else 0.0
        return differs & ~(high - low <= _ROUNDING * spread + 4 * np.spacing(np.abs(low)))


def carried(values: Array, subject: Array, n_subjects: int) -> Array:
    """`values` with gaps filled from the subject's other rows, where those agree."""
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    low, high = subject_range(values, subject, n_subjects)
    agreed = np.append(np.where(varies(low, high), np.nan, low), np.nan)
    return np.where(gaps, agreed[subject], values)
