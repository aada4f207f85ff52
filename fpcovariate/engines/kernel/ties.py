"""Choosing among covariance bandwidths that equation 2.9 cannot tell apart.

Raw covariances have heavy tails, so in a small sample their squared error is a noisy guide, and
its minimum is often far too narrow. The likelihood of the same held-out folds is much sharper.
"""

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.eigen.components import eigenpairs
from fpcovariate.eigen.conditional import Products, lower_gram
from fpcovariate.eigen.selection import noise_profile
from fpcovariate.records import SubjectRecords
from fpcovariate.smoothing.local import Bandwidth
from fpcovariate.smoothing.splines import SplineBasis
from fpcovariate.smoothing.validation import FoldOut, snap

FEW_ROWS = 3_000
_TIE_ERRORS = 2.0
_COMPONENTS = 6
_NO_TIE = 1e12


@dataclass(frozen=True, eq=False)
class TieBreak:
    """Held-out −2 log-likelihood at the best K and σ², for bandwidths that tie with `best`."""

    squared_error: FoldOut
    best: Bandwidth
    residuals: SubjectRecords
    times: Array
    nodes: Array | None
    folds: Array

    def __call__(self, bandwidth: Bandwidth) -> float:
        excess = self.squared_error(bandwidth) - self.squared_error(self.best)
        if excess > _TIE_ERRORS * self.squared_error.standard_error(bandwidth, self.best) + 1e-12:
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
