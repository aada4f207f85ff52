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
from fpcovariate.splines.expansion import Posterior

# How many of a smooth covariate's functions, and how many time modes.
_RESOLUTIONS = ((1, 1), (1, 2), (1, 3), (1, 5), (2, 2), (3, 4), (5, 2))


def term_tests(
    posterior: Posterior,
    information: Array,
    variance: Array,
    bread: Array,
    features: Array,
    weights: Array,
    spare: float,
) -> Array:
    """(terms, 3): edf, and the p-values of no effect and of an effect constant over time.

    Parameters
    ----------
    information, variance, bread : (p, p) arrays
        I, M and B of `fpcovariate.inference.coefficients`.
    features, weights : (subjects, features) and (subjects,) arrays
        Of the subjects behind M.
    spare
        The residual degrees of freedom among subjects.
    """
    expansion, rows = posterior.expansion, []
    owner, mode, roughness = expansion.owner, expansion.mode, expansion.features.roughness
    for term in np.unique(expansion.features.owner):
        own = expansion.features.owner == term
        rank = np.zeros(1 + len(own), dtype=np.intp)
        rank[1:][own] = np.unique(roughness[own], return_inverse=True)[1]
        freedom = spare
        if own.argmax() < expansion.features.steady:
            freedom *= _effective(features[:, own & (rank[1:] < 2)], weights) / weights.sum()
        row = [posterior.freedom[owner == term].sum()]
        for least in (0, 1):
            tested = np.flatnonzero((owner == term) & (mode >= least))
            score, *spreads = _profiled(posterior, tested, bread, information, variance)
            feature = expansion.feature[tested]
            masks = np.array([(rank[feature] < a) & (mode[tested] < b) for a, b in _RESOLUTIONS])
            pvalues = [
                _pvalue(
                    score[mask],
                    *(spread[np.ix_(mask, mask)] for spread in spreads),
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


def _profiled(
    posterior: Posterior, tested: Array, bread: Array, information: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The score of the `tested` coefficients at zero, and its variance under I and under M."""
    scale = np.diag(bread)[tested, None] ** -0.5
    solved = np.linalg.solve(
        scale * bread[np.ix_(tested, tested)] * scale.T,
        scale * np.column_stack([posterior.coefficients[tested], bread[tested]]),
    )
    score, mixing = scale[:, 0] * solved[:, 0], scale * solved[:, 1:]
    prior = posterior.precision.copy()
    prior[tested] = 0.0
    bias = (mixing * prior) @ mixing.T
    return score, mixing @ information @ mixing.T + bias, mixing @ variance @ mixing.T + bias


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
