"""Tests of each term, from the sums that the regression leaves behind.

A penalised estimate makes a poor test, since the data chose its smoothness. So a term is tested
by the unpenalised score of its smoothest coefficients, with all others profiled out. This is done
at several fixed resolutions, from the average effect to a wiggly one, and the p-values are
combined by Liu and Xie's Cauchy rule, which holds under dependence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from fpcovariate.arrays import Array
from fpcovariate.splines.expansion import Expansion

# How many of a smooth covariate's functions, and how many time modes.
_RESOLUTIONS = ((1, 1), (1, 2), (1, 3), (1, 5), (2, 2), (3, 4), (5, 2))


@dataclass(frozen=True, eq=False)
class Sums:
    """The regression's `coefficients`, and its I, M, B and diagonal S in the module `estimate`."""

    expansion: Expansion
    coefficients: Array
    information: Array
    variance: Array
    bread: Array
    shrinkage: Array

    def profiled(self, own: Array) -> tuple[Array, Array, Array]:
        """The score of the coefficients `own` at zero, with the others fitted.

        Also its variance under I and under M.
        """
        bread, scale = self.bread[own], np.diag(self.bread)[own, None] ** -0.5
        solved = scale * np.linalg.solve(
            scale * bread[:, own] * scale.T,
            scale * np.column_stack([self.coefficients[own], bread]),
        )
        score, mixing, others = solved[:, 0], solved[:, 1:], self.shrinkage.copy()
        others[own] = 0.0
        bias = (mixing * others) @ mixing.T
        expected, seen = (mixing @ m @ mixing.T + bias for m in (self.information, self.variance))
        return score, expected, seen


def term_tests(sums: Sums, features: Array, changes: Array, spare: float, scheduled: bool) -> Array:
    """(terms, 2): the p-values of no effect, and of an effect that is constant over time.

    A `const()` term has no second one.

    Parameters
    ----------
    features, changes : (subjects, features) and (features,) arrays
        The latter says which have a `tv()`.
    spare
        The residual degrees of freedom among subjects.
    scheduled
        Whether visits are, so that an effect at any one of them is tried as well.
    """
    expansion, pvalues = sums.expansion, []
    resolutions = _RESOLUTIONS + ((1, expansion.time.size),) * scheduled
    for term in np.unique(expansion.features.owner):
        own = expansion.features.owner == term
        rank = np.zeros(len(own), dtype=np.intp)
        rank[own] = np.unique(expansion.features.roughness[own], return_inverse=True)[1]
        freedom = spare
        if not changes[own].any():
            freedom *= _effective(features[:, own & (rank < 2)]) / len(features)
        for least in (0, 1):
            tested = np.flatnonzero((expansion.owner == term) & (expansion.mode >= least))
            feature, mode = expansion.feature[tested] - 1, expansion.mode[tested]
            masks = np.array([(rank[feature] < a) & (mode < b) for a, b in resolutions])
            found = [
                _pvalue(*sums.profiled(tested[mask]), len(set(feature[mask])), max(freedom, 2.0))
                for mask in np.unique(masks[masks.any(axis=1)], axis=0)
            ]
            pvalues.append(_combined(np.array(found)))
    return np.reshape(pvalues, (-1, 2))


def _effective(features: Array) -> float:
    """How many subjects the variance of these features' scores rests on, by Satterthwaite."""
    centred = features - features.mean(axis=0)
    shares = np.einsum("nf,nf->n", centred @ np.linalg.pinv(centred.T @ centred), centred)
    return float(shares.sum() ** 2 / (shares**2).sum())


def _pvalue(score: Array, expected: Array, seen: Array, curves: int, freedom: float) -> float:
    """The model's χ² statistic, referred to the F law that has its moments under `seen`.

    This is Box's approximation with Huynh and Feldt's correction. It never inverts `seen`, which
    a small study estimates poorly. `curves` is the number of features in the score. As in
    Hotelling's test, each further dimension in time costs a degree of freedom, since `expected`
    is estimated from the same subjects.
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
    left = max(freedom + 1 - max(effective / curves, 1.0), 1.0)
    statistic = ((score @ whitener) ** 2).sum() / trace * left / freedom
    return float(special.fdtrc(effective, left, statistic))


def _combined(pvalues: Array) -> float:
    # The rule gives as much weight to a p-value near one as to one near zero, so those are capped.
    variates = 1 / np.tan(np.pi * np.clip(pvalues, 1e-300, 0.99))
    return float(np.arctan2(1.0, variates.mean()) / np.pi) if len(pvalues) else np.nan
