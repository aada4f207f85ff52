"""`Coefficients`: the errors of the mean, which stay right when the fitted covariance is wrong.

With information I = XᵀV⁻¹X, prior precision P and B = (I + P)⁻¹, the covariance is B(M + P)B.
M is the score's variance as the subjects show it. Where M = I this is B, mgcv's Vp, and the part
BPB allows for smoothing bias. `smoothing_error` is added for the choice of P. Nothing is refitted.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.groups.anova import term_tests
from fpcovariate.inference.groups.sandwich import sandwich
from fpcovariate.inference.groups.smoothness import Sums, inverse, smoothing_error
from fpcovariate.inference.reference import reference
from fpcovariate.inputs.frames.levels import level_codes
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.expansion import Posterior
from fpcovariate.splines.surfaces import Surface

# M is estimated from about this many subjects and rows, which give a standard error to 1%.
_SUBJECTS, _ROWS, _LEAST_SUBJECTS = 5_000, 100_000, 500
# The part of M that comes from the model keeps a small group's tails lighter than this t's.
LEAST_FREEDOM = 4.0
# V is fitted to the same rows, which adds to the estimate's variance and takes from the residuals',
# as in Kenward and Roger's correction. Each costs about a row a parameter. The third row is for
# choosing V's form, and was set on simulated trials of 15 subjects a group.
_ROWS_A_PARAMETER = 3.0


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What answers about the mean need beyond the fit and its `reference`. It names no subject.

    Attributes
    ----------
    covariance : (p, p) array
        Of the coefficients in `reference(model).posterior`.
    scarcity : (1 + features, 1 + features) array
        Its quadratic form in [1, features] is one over the effective number of subjects there.
    residual_freedom
        The subjects, less the effective number of curves fitted to them.
    own_average, reference_average
        The subjects' average of `Surface.features`, for the model's mean and the reference's.
    tests : (terms, 3) array
        The table of `anova`.
    level_sizes
        The subjects at each level of each categorical data column, in the design's order.
    quartiles : (2, smooth columns) array
        The lower and the upper, for `effects`.
    """

    covariance: Array
    scarcity: Array
    residual_freedom: float
    own_average: Array
    reference_average: Array
    tests: Array
    level_sizes: Array
    quartiles: Array

    @cached_property
    def root(self) -> Array:
        """R such that RRᵀ is `covariance`, less the directions with next to no variance."""
        values, vectors = np.linalg.eigh(self.covariance)
        kept = values > 1e-14 * values[-1]
        return vectors[:, kept] * np.sqrt(values[kept])

    def freedom(self, features: Array) -> Array:
        """The degrees of freedom of the mean's standard error at (rows, features).

        For the mean of a group it is the group's size less one.
        """
        rows = np.column_stack([np.ones(len(features)), features])
        freedom = 1 / np.einsum("nf,nf->n", rows @ self.scarcity, rows) - 1
        return np.minimum(np.maximum(freedom, LEAST_FREEDOM), self.residual_freedom)


def coefficients(model: FittedModel) -> Coefficients:
    """The model's `Coefficients`. The first request costs one pass over a few thousand subjects."""
    return model.remember("coefficients", lambda: _estimate(model))


def _estimate(model: FittedModel) -> Coefficients:
    records = model.require_data("This standard error").sample.records
    records = records if model.adjusted else records.without_covariates()
    process = reference(model)
    posterior = process.posterior
    assert posterior is not None
    some, weights = _informative(records, model.settings.seed)
    information, variance = sandwich(process, some, weights)
    if some is not records and process.family.name != "t":
        information, variance = _extended(posterior, information, variance)
    prior = np.diag(posterior.precision)
    bread = inverse(information + prior)
    parameters = process.diagnostics.freedom["covariance"]
    spare_rows = max(records.n_rows - parameters, parameters)
    variance = variance * (1 + _ROWS_A_PARAMETER * parameters / spare_rows)
    sums = Sums(posterior, information, variance, bread)
    expansion, average = posterior.expansion, _average(process.mean, records)
    level = expansion.mode == 0
    spent = posterior.freedom[: expansion.steady_size][level[: expansion.steady_size]].sum()
    spare = max(records.n_subjects - float(spent), 1.0)
    features = expansion.features(some.covariates)
    centre = np.append(1.0, average @ expansion.features.mixing)
    smooth = sum(column.kind == "smooth" for column in model.design.columns)
    return Coefficients(
        bread @ (variance + prior) @ bread + smoothing_error(sums),
        _scarcity(posterior, features, weights, centre),
        spare,
        average if process is model.process else _average(model.process.mean, records),
        average,
        term_tests(sums, features, weights, spare),
        _level_sizes(model),
        np.quantile(records.places[1][:, :smooth], [0.25, 0.75], axis=0).reshape(2, -1),
    )


def _informative(records: SubjectRecords, seed: int) -> tuple[SubjectRecords, Array]:
    """Everyone, or a sample that favours rare covariates; and how many each subject stands for."""
    count = records.n_subjects
    size = np.clip(_ROWS * count // records.n_rows, _LEAST_SUBJECTS, _SUBJECTS)
    if count <= 2 * size:
        return records, np.ones(count)
    # Half of the chances are equal, and half follow the leverage in a regression on the columns.
    centred = records.covariates - records.covariates.mean(axis=0)
    leverage = np.einsum("nc,nc->n", centred @ np.linalg.pinv(centred.T @ centred), centred)
    chances = np.minimum(size * (1 / count + leverage / max(centred.shape[1], 1)) / 2, 1.0)
    order = records.shuffled(seed)
    chosen = np.sort(order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0])
    return records.take(chosen), 1 / chances[chosen]


def _extended(posterior: Posterior, information: Array, variance: Array) -> tuple[Array, Array]:
    """Everyone's I, which the fit knows, and an M in the same proportion to it as the sample's."""
    precision, whole = posterior.precision, inverse(posterior.covariance)
    # Under a far larger prior precision, a coefficient's own information is lost to rounding.
    known = precision < 1e6 * np.diag(information)
    whole = np.where(np.outer(known, known), whole - np.diag(precision), 0.0)
    whole = np.where(np.outer(~known, ~known), information, whole)
    ridge = 1e-8 * np.diag(information).max() * np.eye(len(whole))
    after, before = np.linalg.cholesky(whole + ridge), np.linalg.cholesky(information + ridge)
    carry = after @ solve_triangular(before, np.eye(len(whole)), lower=True)
    return whole, carry @ variance @ carry.T


def _average(surface: Surface, records: SubjectRecords) -> Array:
    """Each subject counts once, and shares that among its visits where covariates change."""
    total = np.zeros(surface.coefficients.shape[1])
    for chunk in records.chunks(100_000):
        if chunk.visit_covariates is None:
            total += surface.features(chunk.covariates).sum(axis=0)
        else:
            total += (1 / chunk.counts[chunk.subject]) @ surface.features(chunk.visit_covariates)
    return total / records.n_subjects


def _scarcity(posterior: Posterior, features: Array, weights: Array, centre: Array) -> Array:
    """(FᵀF)⁻¹ for the subjects' steady features, each counting as far as its penalty leaves it."""
    steady, count = posterior.expansion.features.steady, weights.sum()
    centred = features[:, :steady] - centre[1 : 1 + steady]
    gram = (centred.T * weights) @ centred
    left = np.maximum(posterior.freedom[posterior.expansion.mode == 0][1 : 1 + steady], 1e-9)
    shrunk = gram + np.diag(np.diag(gram) * (1 / left - 1) + 1e-9 * count)
    offsets = np.column_stack([-centre[1 : 1 + steady], np.eye(steady, len(centre) - 1)])
    scarcity = offsets.T @ np.linalg.solve(shrunk, offsets)
    scarcity[0, 0] += 1 / count
    return scarcity


def _level_sizes(model: FittedModel) -> Array:
    sample, sizes = model.require_data("Counting subjects").sample, [np.zeros(0, dtype=np.intp)]
    for variable in model.design.variables:
        if variable.levels is None:
            continue
        count = len(variable.levels)
        codes = level_codes(raw_values(model)[variable.name], variable.levels, variable.name)
        if variable.changes:
            codes = np.unique(sample.records.subject * count + codes) % count
        sizes.append(np.bincount(codes.astype(np.intp), minlength=count))
    return np.concatenate(sizes)


def raw_values(model: FittedModel) -> dict[str, Array]:
    return model.require_data("Averaging over the subjects").sample.variables
