"""Is the time basis fine enough? Lack-of-fit tests on the residuals, and a check on the cure."""

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.cross_validation import snap
from fpcovariate.process.conditional import condition, left_out_errors
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.knots import spread_nodes

# As a share of the residual variance.
_WORTHWHILE = 0.005


def is_too_coarse(model: Process, records: SubjectRecords) -> bool:
    """Whether the residuals have structure in time that the basis cannot follow.

    These are score tests for adding fine bins in time to the mean, to each factor and to each
    covariate's effect, and a test that a subject's consecutive residuals are alike.
    """
    size = model.mean.time_basis.size
    bins = spread_nodes(records.time[:: 1 + records.n_rows // 200_000], 3 * size)
    if len(bins) <= size:
        return False
    given, subject = condition(model, records, spread=True), records.subject
    errors = records.response - given.fitted
    if _runs_together(errors, records):
        return True
    centred = records.covariates - records.covariates.mean(axis=0)
    weights = np.column_stack([given.weights, np.ones(records.n_subjects), centred])[subject]
    scores = errors[:, None] * weights
    # A factor's score also has a term from the log determinant, which makes its mean zero.
    loadings = model.components.loadings(records.time, records.covariates, subject)
    spread = given.spread @ given.spread.swapaxes(1, 2)
    for k in range(model.n_components):
        scores[:, k] -= np.einsum("nl,nl->n", loadings, spread[subject, k])

    # Rows are sorted, so one subject's rows in one bin are adjacent; they count as one.
    cell = snap(records.time, bins)
    starts = np.flatnonzero(np.diff(subject * len(bins) + cell, prepend=-1))
    pooled, chance = np.add.reduceat(scores, starts), len(bins) - size / 3
    for own, weight in zip(pooled.T, weights.T, strict=True):
        sums, squares = (np.bincount(cell[starts], part, len(bins)) for part in (own, own**2))
        statistic = (sums**2 / (squares + 1e-300)).sum()
        gain = ((sums**2 - squares) / (np.bincount(cell, weight**2, len(bins)) + 1e-300)).sum()
        if statistic > chance + 3 * np.sqrt(2 * chance) and gain > _WORTHWHILE * (errors @ errors):
            return True
    return False


def _runs_together(errors: Array, records: SubjectRecords) -> bool:
    """Under the model, fitting the scores leaves consecutive residuals negatively correlated."""
    products = (errors[1:] * errors[:-1])[np.diff(records.subject) == 0]
    return bool(products.sum() > max(4 * np.linalg.norm(products), 0.05 * (errors @ errors)))


def prediction_error(model: Process, records: SubjectRecords, optimism: float) -> float:
    """The error on visits left out in turn, raised for `optimism` coefficients a row.

    A finer basis must lower it. The likelihood would not do: where a response is nearly constant
    at some times, as counts are at zero, it rewards a basis that drives σ² to nothing.
    """
    return float(np.mean(left_out_errors(model, records) ** 2)) * (1 + 2 * optimism)
