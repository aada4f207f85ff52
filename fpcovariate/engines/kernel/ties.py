"""Choosing among bandwidths that cross-validation cannot tell apart.

In a small sample the paper's squared errors are noisy guides, whose minimum is often far too
narrow: the mean's is ruled by the subjects' own curves, and raw covariances have heavy tails.
A sharper loss on the same held-out subjects settles such ties.
"""

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.cross_validation import CurveOut, FoldOut
from fpcovariate.engines.kernel.smoothing.local import Bandwidth
from fpcovariate.engines.kernel.smoothing.smoothers import snap
from fpcovariate.model.spectrum import eigenpairs
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.nested import Products, lower_gram, noise_profile
from fpcovariate.splines.basis import SplineBasis

FEW_ROWS = 3_000
_TIE_ERRORS = 2.0
_COMPONENTS = 6
_NO_TIE = 1e12
# Within this share of the domain, a change between visits is mostly noise.
_CLOSE = 0.1


def _ties(score: CurveOut | FoldOut, bandwidth: Bandwidth, best: Bandwidth) -> bool:
    margin = _TIE_ERRORS * score.standard_error(bandwidth, best) + 1e-12
    return score(bandwidth) - score(best) <= margin


def error_in_changes(score: CurveOut, best: Bandwidth, bandwidth: Bandwidth) -> float:
    """For a mean that ties with `best`: the left-out error in changes between visits.

    A subject's own smooth curve largely cancels in them, the more so the closer the visits.
    """
    if not _ties(score, bandwidth, best):
        return _NO_TIE
    errors, gaps = score.changes(bandwidth)
    return float((errors**2 / (gaps**2 + _CLOSE**2)).sum())


@dataclass(frozen=True, eq=False)
class HeldOutDeviance:
    """Held-out −2 log-likelihood at the best K and σ², for covariances that tie with `best`."""

    squared_error: FoldOut
    best: Bandwidth
    residuals: SubjectRecords
    times: Array
    nodes: Array | None
    folds: Array

    def __call__(self, bandwidth: Bandwidth) -> float:
        if not _ties(self.squared_error, bandwidth, self.best):
            return _NO_TIE
        records = self.residuals
        node = 0 if self.nodes is None else snap(records.covariates[:, 0], self.nodes)
        covariances = self.squared_error.covariances(bandwidth)
        used, own = np.unique(node * covariances.shape[1] + self.folds, return_inverse=True)
        values, functions = eigenpairs(
            self.times, covariances.reshape(-1, *covariances.shape[2:])[used]
        )
        table = (functions * np.sqrt(values)[:, None, :])[:, :, :_COMPONENTS]
        between = SplineBasis.on(self.times, 1).design(records.time)
        corners = table[own[records.subject, None], between.indices.reshape(-1, 2)]
        loadings = np.einsum("na,nak->nk", between.data.reshape(-1, 2), corners)
        gram = lower_gram(np.column_stack([loadings, records.response]), records)
        return float(noise_profile(Products(gram, records.counts, np.zeros(1)))[1].min())
