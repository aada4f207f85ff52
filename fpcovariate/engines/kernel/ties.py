"""Choosing among bandwidths that cross-validation cannot tell apart.

In a small sample the paper's squared errors are noisy guides, whose minimum is often far too
narrow: the mean's is ruled by the subjects' own curves, and raw covariances have heavy tails.
A sharper loss on the same held-out subjects settles such ties.
"""

from collections.abc import Callable

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.cross_validation import CurveOut, FoldOut
from fpcovariate.engines.kernel.smoothing.local import Bandwidth
from fpcovariate.engines.kernel.smoothing.search import minimise
from fpcovariate.model.spectrum import eigenpairs
from fpcovariate.solver.nested import Products, lower_gram, noise_profile
from fpcovariate.splines.basis import SplineBasis

# A small sample has no more rows than this.
_FEW_ROWS = 3_000


def settle(
    score: CurveOut | FoldOut,
    loss: Callable[[Bandwidth], float],
    axes: list[Array],
    best: Bandwidth,
) -> Bandwidth:
    """The bandwidth of least `loss` whose `score` is within two standard errors of the `best`."""

    def if_tied(bandwidth: Bandwidth) -> float:
        margin = 2 * score.standard_error(bandwidth, best) + 1e-12
        return loss(bandwidth) if score(bandwidth) - score(best) <= margin else 1e12

    if score.records.n_rows > _FEW_ROWS:
        return best
    return minimise(if_tied, axes, best, scan=False)[0]


def error_in_changes(score: CurveOut, bandwidth: Bandwidth) -> float:
    """For the mean: the left-out error in changes between visits.

    A subject's own smooth curve largely cancels in them, the more so the closer the visits.
    Within a tenth of the domain, though, a change is mostly noise.
    """
    errors, gaps = score.changes(bandwidth)
    return float((errors**2 / (gaps**2 + 0.1**2)).sum())


def held_out_deviance(score: FoldOut, bandwidth: Bandwidth) -> float:
    """For the covariance: the held-out −2 log-likelihood at the best σ², and K up to six."""
    records, covariances = score.records, score.covariances(bandwidth)
    cells = score.nearest_node(records) * covariances.shape[1] + score.folds
    used, own = np.unique(cells, return_inverse=True)
    values, functions = eigenpairs(
        score.times, covariances.reshape(-1, *covariances.shape[2:])[used]
    )
    table = (functions * np.sqrt(values)[:, None, :])[:, :, :6]
    between = SplineBasis.on(score.times, 1).design(records.time)
    corners = table[own[records.subject, None], between.indices.reshape(-1, 2)]
    loadings = np.einsum("na,nak->nk", between.data.reshape(-1, 2), corners)
    gram = lower_gram(np.column_stack([loadings, records.response]), records)
    return float(noise_profile(Products(gram, records.n_rows))[1].min())
