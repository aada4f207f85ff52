"""The warning for values that cannot be measurements: a slipped decimal, or a -999 left in.

Real responses have long tails, so no number of standard deviations tells a mistake. What does is
a gap: a few rows lie several times further out than all the others, and further than the tail of
those others could reach. The fitted covariance plays no part, because such a row distorts it.
"""

from contextlib import suppress
from math import isqrt

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inputs.frames.ids import show_id
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import mean_at

# More rows than this share are a feature of the data.
_MOST_SHARE = 0.2


def warn_of_gross_values(model: FittedModel) -> None:
    """A robust family is made for such values, and a bounded response cannot have one."""
    sample, family = model.require_data("Checking the values").sample, model.process.family
    if family.robust or family.bounded:
        return
    if not len(rows := gross_rows(model.process, sample.records)):
        return
    design, records, named = model.design, sample.records, rows[:3]
    name, values = design.response_name, model.to_response(records.response[named])
    with suppress(FPCAError):  # A left side that has no inverse is named as it is.
        name, values = design.response_column or name, design.response_inverse(values)
    listed = "; ".join(
        f"{value:.7g} for {show_id(sample.ids, records.subject[row])} at {design.time.name} "
        f"{f'{time:.6g}' if isinstance(time, float) else str(time).replace(' 00:00:00', '')}"
        for row, value, time in zip(
            named, values, design.time.from_unit(records.time[named]), strict=True
        )
    )
    count = "a value" if len(rows) == 1 else f"{len(rows):,} values"
    more = f"; and {len(rows) - len(named):,} more" * (len(rows) > len(named))
    other = f' If the data are right, use family="{family.heavier_tailed}".'
    warn(
        f"`{name}` has {count} far out of line with the rest: {listed}{more}. One such value can "
        "bend the whole fit. Correct a slipped decimal, and set a code for a missing value to NaN."
        + other
        * bool(family.heavier_tailed)
    )


def gross_rows(process: Process, records: SubjectRecords) -> Array:
    """The rows far from the mean, their subject's other visits or all values; worst first."""
    mean = process.family.mean(mean_at(process.mean, records))
    residuals = records.response - mean
    if process.family.discrete:
        # Counts scatter more about a larger mean. The one keeps a rare event from standing out.
        variance = 1 + mean
    else:
        variance = np.ones(records.n_rows) if records.weights is None else 1 / records.weights
    above = records.response - np.median(records.response)
    spread = _spread_by_time(records.time, np.abs(residuals) / np.sqrt(variance), above != 0)
    variance = variance * spread**2
    from_mean = np.abs(residuals) / np.sqrt(variance)
    from_others = np.minimum(_from_neighbours(records.subject, residuals, variance), from_mean)
    # Each side has its own tail: a long one above must not hide a code below.
    distances = from_mean, from_others, np.maximum(above, 0), np.maximum(-above, 0)
    gross = np.any([_beyond_gap(own, records.response) for own in distances], axis=0)
    # Many codes at one time widen the spread there, so a code found once counts wherever it is.
    # But a value that the mean explains to within three spreads is never gross.
    codes = records.response[gross & (from_mean > 3)]
    rows = np.flatnonzero(gross & np.isin(records.response, codes))
    return rows[np.argsort(-from_mean[rows], kind="stable")]


def _spread_by_time(time: Array, size: Array, usable: Array) -> Array:
    """The upper quartile of `size` around each row's time, since growing subjects fan out.

    Where most responses are the same, only the others are `usable`.
    """
    rows = np.flatnonzero(usable | ~usable.any())
    # About 20,000 rows are enough, in up to eight runs of time of at least 30.
    rows = rows[:: 1 + len(rows) // 20_000]
    rows = rows[np.argsort(time[rows], kind="stable")]
    runs = np.array_split(rows, np.clip(len(rows) // 30, 1, 8))
    spreads = np.array([np.quantile(size[run], 0.75) for run in runs])
    # At a time when most responses are zero, the others are not gross.
    spreads = np.maximum(spreads, max(np.median(spreads) / 2, 1e-12))
    return np.interp(time, [time[run].mean() for run in runs], spreads)


def _from_neighbours(subject: Array, residuals: Array, variance: Array) -> Array:
    """Each residual's distance from the closest of the two before it and the two after it.

    It is zero for a lone visit, and for one that is nearer to the mean than all of those.
    """
    distance, blamed = np.full(len(subject), np.inf), np.zeros(len(subject), dtype=bool)
    size = np.abs(residuals)
    for lag in (1, 2):
        early, late = slice(None, -lag), slice(lag, None)
        together = subject[early] == subject[late]
        step = np.abs(residuals[early] - residuals[late])
        step /= np.sqrt(variance[early] + variance[late])
        step[~together] = np.inf
        for own, other in ((early, late), (late, early)):
            np.minimum(distance[own], step, out=distance[own])
            blamed[own] |= together & (size[own] > size[other])
    return np.where(blamed, distance, 0.0)


def _beyond_gap(distance: Array, response: Array) -> Array:
    """Whether each row lies beyond the lowest gap that the tail below it cannot explain.

    A gap is a ratio of at least three. A power-law tail of index a has one of e^(g / a) with
    chance e^(−g), and is taken to explain those up to g = 7.
    """
    count = int(_MOST_SHARE * len(distance))
    top = np.sort(np.partition(distance, -count - 1)[-count - 1 :])
    for below in np.flatnonzero((top[1:] > 3 * top[:-1]) & (top[:-1] > 0)):
        inside = (distance <= top[below]) & (distance > 0)
        # Equal responses count once: many zeros, or values at a detection limit, are not a tail.
        rest = pd.Series(distance[inside]).groupby(response[inside], sort=False).max().to_numpy()
        beyond = distance > top[below]
        if len(rest) < 3 or len(np.unique(response[beyond])) > _MOST_SHARE * len(rest) + 1:
            continue
        # Hill's estimate of one over the index, from the outermost √n distinct responses.
        tail = np.log(np.sort(rest)[-np.clip(isqrt(len(rest)), 3, 30) :])
        if np.log(top[below + 1] / top[below]) > 7 * np.mean(tail[1:] - tail[0]):
            return beyond
    return np.zeros(len(distance), dtype=bool)
