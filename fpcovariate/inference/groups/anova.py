"""Tests of each term, from the sums that a fit leaves behind.

A penalised estimate makes a poor test, since the data chose its smoothness. So a term is tested
by its unpenalised score, with the other terms profiled out. The score is tried at several fixed
resolutions, from a constant effect to a wiggly one, and the p-values are combined by Liu and
Xie's Cauchy rule, which holds under dependence.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from fpcovariate.arrays import Array
from fpcovariate.inference.groups.smoothness import Sums, feature_ranks

# How many of a smooth covariate's functions, and how many time modes.
_RESOLUTIONS = ((1, 1), (1, 2), (1, 3), (1, 5), (2, 2), (3, 4), (5, 2))


def term_tests(sums: Sums, features: Array, weights: Array, spare: float) -> Array:
    """(terms, 3): edf, and the p-values of no effect and of an effect constant over time.

    Parameters
    ----------
    features, weights : (subjects, features) and (subjects,) arrays
        Of the subjects behind M.
    spare
        The residual degrees of freedom among subjects.
    """
    posterior, expansion, rows = sums.posterior, sums.posterior.expansion, []
    owner, mode, rank = expansion.owner, expansion.mode, feature_ranks(expansion)
    for term in np.unique(expansion.features.owner):
        own = expansion.features.owner == term
        freedom = spare
        if own.argmax() < expansion.features.steady:
            freedom *= _effective(features[:, own & (rank[1:] < 2)], weights) / weights.sum()
        row = [posterior.freedom[owner == term].sum()]
        for least in (0, 1):
            tested = np.flatnonzero((owner == term) & (mode >= least))
            score, expected, seen, _ = sums.profiled(tested)
            feature = expansion.feature[tested]
            masks = np.array([(rank[feature] < a) & (mode[tested] < b) for a, b in _RESOLUTIONS])
            pvalues = [
                _pvalue(
                    score[mask],
                    expected[np.ix_(mask, mask)],
                    seen[np.ix_(mask, mask)],
                    len(set(feature[mask])),
                    max(freedom, 2.0),
                )
                for mask in np.unique(masks[masks.any(axis=1)], axis=0)
            ]
            row.append(_combined(np.array(pvalues)))
        rows.append(row)
    return np.array(rows).reshape(-1, 3)


def _effective(features: Array, weights: Array) -> float:
    """How many subjects the variance of these features' scores rests on, by Satterthwaite."""
    centred = features - weights @ features / weights.sum()
    inverse = np.linalg.pinv((centred.T * weights) @ centred)
    shares = weights * np.einsum("nf,nf->n", centred @ inverse, centred)
    return float(shares.sum() ** 2 / (shares**2).sum())


def _pvalue(score: Array, expected: Array, seen: Array, curves: int, freedom: float) -> float:
    """The model's χ² statistic, referred to the F law that has its moments under `seen`.

    This is Box's approximation with Huynh and Feldt's correction. It never inverts `seen`, which
    a small study estimates poorly. `curves` is the number of features in the score.
    """
    values, vectors = np.linalg.eigh(expected)
    kept = values > max(1e-7 * values[-1], 1e-12)
    if not kept.any():
        return 1.0
    whitener = vectors[:, kept] / np.sqrt(values[kept])
    spread = whitener.T @ seen @ whitener
    trace, square = np.trace(spread), (spread**2).sum()
    effective = ((freedom + 1) * trace**2 - 2 * square) / max(freedom * square - trace**2, 1e-300)
    effective = np.clip(effective, 1.0, kept.sum())
    statistic = ((score @ whitener) ** 2).sum() / trace
    return float(special.fdtrc(effective, freedom * max(effective / curves, 1.0), statistic))


def _combined(pvalues: Array) -> float:
    # The rule gives as much weight to a p-value near one as to one near zero, so those are capped.
    variates = 1 / np.tan(np.pi * np.clip(pvalues, 1e-300, 0.99))
    return float(np.arctan2(1.0, variates.mean()) / np.pi) if len(pvalues) else 1.0
