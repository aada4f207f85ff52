"""Telling rows that were copied from replicates that agree by chance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc

from fpcovariate.arrays import Array


def copied_rows(subject: Array, time: Array, response: Array, others: Sequence[Array]) -> Array:
    """The rows that repeat another exactly, or none if chance can explain that many.

    Rows come sorted by subject, time and response. `response` is as it was recorded, since
    rounding is what makes honest replicates agree. `others` are the rest of a row's values.
    """
    same_subject = subject[1:] == subject[:-1]
    tied = same_subject & (time[1:] == time[:-1])
    rows = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
    keys = [column[rows] for column in (*others, time, subject)]
    order = np.lexsort([response[rows], *keys])
    replicate = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    gaps = np.abs(np.diff(response[rows[order]]))
    repeats = rows[order[1:][replicate & (gaps == 0)]]
    if not len(repeats):
        return repeats

    values, counts = np.unique(np.delete(response, repeats), return_counts=True)
    step = np.diff(values).min() if len(values) > 1 else 1.0
    # Three signs that agreement is easy: the value is common, as a detection limit is; the
    # response moves few steps between visits; replicates that differ do so by few steps.
    common = (counts[np.searchsorted(values, response[repeats])] - 1).mean() / (~tied).sum()
    moves = np.abs(np.diff(response))[same_subject & ~tied]
    chance = max(common, np.mean(step / (step + moves)))
    differing = gaps[replicate & (gaps > 0)]
    copies = np.diff(np.flatnonzero(np.r_[True, ~replicate | (gaps > 0), True]))
    whole_table = len(rows) == len(time) and np.gcd.reduce(copies) > 1
    if len(differing) and not whole_table:
        chance = max(chance, np.mean(step / differing))
    # The binomial probability of at least this many agreements.
    tail = betainc(len(repeats), 1 + len(differing) * (not whole_table), min(chance, 1.0))
    # The chance of agreement is overestimated on purpose, so false alarms are far rarer than 1%.
    return repeats if tail < 0.01 else repeats[:0]
