"""`Regression`: means that hold when the model is a little wrong.

A group's mean is the augmented estimator: the average of its subjects' responses, adjusted for
the covariates, with each gap filled by its expected value given the subject's visits. When the
filling uses that same mean, the estimate solves the estimating equations

    Σᵢ Xᵢᵀ V⁻¹ (yᵢ − Xᵢβ) = Pβ

where the working covariance V is common to all subjects. The penalty P is next to nothing at
scheduled visits, and light elsewhere. With I = XᵀV⁻¹X and B = (I + P)⁻¹, the errors have the
covariance B(M + S)B. M is the variance of the left side as the subjects show it, and S is that of
Pβ under the prior, which allows for smoothing bias.

An expected count, or a mean in the column's own units, has the same equations on Pearson
residuals. Their weights are those of a canonical link, so that fitted and raw totals agree. They
are solved for independent rows, and one step of Fisher scoring then brings in V. That is as
efficient as many steps, which can swing for ever on very skewed counts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.reference import reference
from fpcovariate.inference.regression import covariance
from fpcovariate.inference.regression.anova import Sums, term_tests
from fpcovariate.inference.regression.kenward_roger import KenwardRoger
from fpcovariate.inference.regression.links import in_column_units, response_link
from fpcovariate.inference.regression.sandwich import (
    Subjects,
    gaussian_form,
    inverse,
    normal_equations,
    score_variance,
    subjects_of,
)
from fpcovariate.inference.regression.schedule import schedule, visit_modes
from fpcovariate.model.families.links import Identity, Link
from fpcovariate.model.process import STEP, Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import mean_at
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.surfaces import Surface

# At irregular times, the prior lets an effect bend by a quarter of the response's standard
# deviation. With twice as much, bands cover as often and are 5% wider.
_STIFFNESS = 16.0
# The share of the prior's precision that penalises a mean at a scheduled visit. It only settles
# what no row informs. A discrete response needs more, for a group and visit without events.
_FREE, _FREE_IF_DISCRETE = 1e-4, 1e-2
_MOST_FREE, _MOST_STEPS = 1_000, 100


@dataclass(frozen=True, eq=False)
class Regression:
    """What answers about groups rest on. It names no subject.

    Attributes
    ----------
    surface
        Its first function is the linear predictor, on the internal scales. The others are its
        error's loadings on independent standard normal sources.
    average : (D,) array, if it is known
        The subjects' average of `surface.features`.
    leverage : (D, D) array
        Its quadratic form in those features is one over the effective number of subjects there.
    residual_freedom
        The independent units, less the effective number of curves fitted to them.
    tests : (terms, 2 or 6) array, if they are known
        The p-values of `anova`, and in a `visit()` fit each test's F and degrees of freedom.
    forms : (1 + k, sources, sources) array, in a `visit()` fit
        Quadratic forms in an error's loadings: its variance if the covariance were known, and how
        that moves with each of k independent errors of the covariance.
    """

    surface: Surface
    average: Array | None
    leverage: Array
    residual_freedom: float
    tests: Array | None
    forms: Array | None = None

    def satterthwaite(self, errors: Array) -> Array:
        """The degrees of freedom of estimates whose errors have these (n, sources) loadings."""
        assert self.forms is not None
        plain, *moves = (((errors @ form) * errors).sum(axis=1) ** 2 for form in self.forms)
        exact = np.full(len(errors), self.residual_freedom)
        return np.divide(2 * plain, np.sum(moves, axis=0), out=exact, where=plain > 0)

    def at(self, rows: SubjectRecords, deriv: int = 0) -> tuple[Array, Array]:
        """The linear predictor, its offset included, or its slope; and the variance of that."""
        size, _, width = self.surface.coefficients.shape
        parts = []
        for chunk in rows.chunks(max(2_000_000 // (size * width), 100)):
            found = self.surface.at_rows(*chunk.later(deriv * STEP).places)
            if deriv:
                found = (found - self.surface.at_rows(*chunk.later(-STEP).places)) / (2 * STEP)
            parts.append([found[:, 0], (found[:, 1:] ** 2).sum(axis=1)])
        values, variances = np.hstack(parts)
        return values + (0 if deriv or rows.shift is None else rows.shift), variances

    def freedom(self, features: Array, seen: Array | float = np.inf, least: float = 4) -> Array:
        """The degrees of freedom of the mean's standard error at (rows, D) features.

        They are the effective number of subjects there, or the number `seen`, less one. Where
        those are very few, the estimate borrows from other times and its error from the model,
        which keeps its tails as light as those of a t with `least` degrees.
        """
        leverage = np.einsum("nd,nd->n", features @ self.leverage, features)
        subjects = np.fmin(1 / np.maximum(leverage, 1e-300), seen)
        return np.minimum(np.maximum(subjects - 1, least), self.residual_freedom)


def regression(model: FittedModel, marginal: bool = False) -> Regression:
    """That of the formula's left side or a family's link scale; or of the `marginal` mean.

    The marginal mean is the population's expected response, in its column's own units.
    """
    return model.remember("marginal_" * marginal + "regression", lambda: _fit(model, marginal))


@dataclass(frozen=True, eq=False)
class _Equations:
    """The rows' response has the mean `link.mean(η)`, and a precision proportional to `size`."""

    records: SubjectRecords
    expansion: Expansion
    penalty: Array
    working: Process
    link: Link
    size: Array | float = 1.0

    def residuals(self, eta: Array) -> tuple[Array, Array]:
        """Pearson's, and their slope in the linear predictor."""
        slope = self.link.slope(eta)
        slope = np.copysign(np.maximum(np.abs(slope), 1e-12 * np.abs(slope).max()), slope)
        scale = np.sqrt(self.size * np.abs(slope))
        return scale * (self.records.response - self.link.mean(eta)) / slope, scale

    def standardised(self, eta: Array) -> _Equations:
        """With residuals of mean square one at `eta`."""
        return replace(self, size=self.size / max(np.mean(self.residuals(eta)[0] ** 2), 1e-12))

    def runs(self, residuals: Array, scale: Array) -> Iterator[Subjects]:
        records = self.records.with_response(residuals)
        return subjects_of(self.working, records, self.expansion, scale)

    def step(self, eta: Array) -> tuple[Array, Array, Array]:
        """A step of Fisher scoring from `eta`: the coefficients, their η, and the information."""
        (residuals, scale), shift = self.residuals(eta), self.records.shift
        residuals += scale * (eta if shift is None else eta - shift)
        information, score = normal_equations(self.runs(residuals, scale))
        coefficients = inverse(information + np.diag(self.penalty)) @ score
        eta = mean_at(self.expansion.surface(coefficients[None]), self.records)
        return coefficients, eta, information

    def solve(self, eta: Array) -> Array:
        """The η at which a step moves the estimate by less than a tenth of its standard error."""
        last = np.zeros(self.expansion.size)
        for count in range(_MOST_STEPS):
            coefficients, target, information = self.step(eta)
            moved, last = coefficients - last, coefficients
            if count and moved @ information @ moved < 0.01:
                return target
            # Steps are kept short of where exp(η) overshoots.
            eta = eta + (target - eta) / max(np.abs(target - eta).max() / 2, 1)
        raise FPCAError(
            "The population's expected response did not converge. Use fewer covariates, or "
            'scale="link".'
        )


def _fit(model: FittedModel, marginal: bool) -> Regression:
    records = model.require_data("This answer").sample.records
    records = records if model.adjusted else records.without_covariates()
    process, seed, visits = reference(model), model.settings.seed, schedule(model)[:, 0]
    if model.settings.scheduled and not marginal:
        return _repeated_measures(process, records)
    expansion, eta = _expansion(process, records, visits), mean_at(process.mean, records)
    prior = _prior(expansion, process, records.sample(1_000, seed))
    penalty = prior
    if len(visits):
        plain = np.append(True, expansion.features.roughness == 0)[expansion.feature]
        free = plain & ~np.append(False, _changes(expansion, records))[expansion.feature]
        if marginal and process.family.discrete:
            prior = penalty = prior * np.where(free, _FREE_IF_DISCRETE, 1)
        else:
            penalty = prior * np.where(free, _FREE, 1)
    if marginal:
        equations, eta = _marginal(model, records, expansion, penalty, eta)
    else:
        working, rows = gaussian_form(process, records)
        working = covariance.pooled(working, records, seed)
        equations = _Equations(rows, expansion, penalty, working, Identity())
    coefficients, fitted, information = equations.step(eta)
    bread, (residuals, scale) = inverse(information + np.diag(penalty)), equations.residuals(eta)
    variance = score_variance(equations.runs(residuals - scale * (fitted - eta), scale), bread)
    sums = Sums(expansion, coefficients, information, variance, bread, penalty**2 / prior)
    return _from_sums(sums, records, bool(len(visits)))


def _expansion(process: Process, records: SubjectRecords, visits: Array) -> Expansion:
    """The model's own; or on a schedule, its features at each visit."""
    assert process.posterior is not None
    own = process.posterior.expansion
    if not len(visits):
        return own
    time = visit_modes(visits, records)
    depth = min(max(_MOST_FREE // max(own.features.steady, 1), own.mode_counts[1]), time.size)
    return Expansion(time, own.features, (time.size, depth, min(own.mode_counts[2], time.size)))


def _prior(expansion: Expansion, process: Process, some: SubjectRecords) -> Array:
    """Each coefficient's precision: it may be as large as the model found, and rougher besides.

    The model may smooth a weak effect to a constant, whose band would admit no other shape.
    """
    assert process.posterior is not None
    own = process.posterior.expansion
    found = np.zeros((1 + own.features.size, max(own.time.size, expansion.time.size)))
    found[own.feature, own.mode] = 1 / np.maximum(process.posterior.precision, 1e-4)
    across = np.append(0.0, expansion.features.roughness)[expansion.feature]
    roughness = (1 + expansion.time.roughness[expansion.mode]) * (1 + across) - 1
    unit = min(np.mean(process.curve_at(some).variance + process.noise_at(some)), 1.0)
    return 1 / (
        found[expansion.feature, expansion.mode] + 1 / (_STIFFNESS * roughness / unit + 0.01)
    )


def _marginal(
    model: FittedModel, records: SubjectRecords, expansion: Expansion, penalty: Array, eta: Array
) -> tuple[_Equations, Array]:
    """The equations, with a covariance fitted to the residuals of independent rows, and their η."""
    process, link = reference(model), response_link(model)
    size = 1.0 if records.weights is None else records.weights
    if not process.family.discrete:
        response = in_column_units(model, records.response)
    else:
        trials = 1.0 if records.trials is None else records.trials
        response, size = records.response / trials, size * trials
    rows = replace(records, response=response, weights=None, trials=None)
    equations = _Equations(rows, expansion, penalty, covariance.independent(process), link, size)
    eta = equations.standardised(eta).solve(eta)
    equations = equations.standardised(eta)
    residuals = rows.with_response(equations.residuals(eta)[0], shift=None)
    return replace(equations, working=covariance.fitted_to(residuals, model.settings.seed)), eta


def _changes(expansion: Expansion, records: SubjectRecords) -> Array:
    """Whether each feature has a `tv()`."""
    return np.array([records.terms[term].changes for term in expansion.features.owner], dtype=bool)


def _from_sums(sums: Sums, records: SubjectRecords, scheduled: bool) -> Regression:
    expansion, bread = sums.expansion, sums.bread
    values, vectors = np.linalg.eigh(bread @ (sums.variance + np.diag(sums.shrinkage)) @ bread)
    kept = values > 1e-14 * values[-1]
    sources = (vectors[:, kept] * np.sqrt(values[kept])).T
    spent = np.clip(np.einsum("ab,ba->a", bread, sums.information)[expansion.mode == 0], 1e-9, 1)
    fit = _assemble(expansion, np.vstack([sums.coefficients, sources]), spent, records)
    features, changes = expansion.features(records.covariates), _changes(expansion, records)
    tests = term_tests(sums, features, changes, records.unit, fit.residual_freedom, scheduled)
    return replace(fit, tests=tests)


def _repeated_measures(process: Process, records: SubjectRecords) -> Regression:
    """A `visit()` fit's own estimate, with the errors that its analysis plan names."""
    assert process.posterior is not None
    errors, expansion = KenwardRoger(process, records), process.posterior.expansion
    (sources, forms), spent = errors.sources(), np.ones(1 + expansion.features.size)
    fit = _assemble(expansion, np.vstack([process.posterior.coefficients, sources]), spent, records)
    return replace(fit, tests=errors.tests(), forms=forms)


def _assemble(
    expansion: Expansion, functions: Array, spent: Array, records: SubjectRecords
) -> Regression:
    """`spent` has the effective degrees of freedom of the constant and of each feature."""
    surface, between = expansion.surface(functions), np.append(True, ~_changes(expansion, records))
    spent, mixing = spent[between], expansion.features.full_mixing[:, between]
    # The leverage is (FᵀF)⁻¹ for the subjects' own features, as far as the penalty leaves each.
    design = surface.features(records.covariates) @ mixing
    ridge = len(design) * (design.var(axis=0) * (1 / spent - 1) + 1e-9)
    leverage = mixing @ np.linalg.solve(design.T @ design + np.diag(ridge), mixing.T)
    if records.groups is not None:
        # A mean's weights are summed by group before they are squared. A feature uses up the
        # groups' degrees of freedom only as far as it varies between groups.
        sums = records.sum_by_unit(design) @ np.linalg.solve(
            design.T @ design + np.diag(ridge), mixing.T
        )
        leverage, spent = sums.T @ sums, spent * _between_groups(design, records)
    spare = max(records.n_units - float(spent.sum()), 1.0)
    return Regression(surface, _average(surface, records), leverage, spare, None)


def _between_groups(columns: Array, records: SubjectRecords) -> Array:
    """The share of each of the (subjects, n) columns' variance that is not within groups."""
    means = records.sum_by_unit(columns) / np.diff(records.unit_offsets)[:, None]
    return 1 - (columns - means[records.unit]).var(axis=0) / (columns.var(axis=0) + 1e-12)


def _average(surface: Surface, records: SubjectRecords) -> Array:
    """Each subject counts once, and shares that among its visits where covariates change."""
    total = np.zeros(surface.coefficients.shape[1])
    for chunk in records.chunks(100_000):
        if chunk.visit_covariates is None:
            total += surface.features(chunk.covariates).sum(axis=0)
        else:
            total += (1 / chunk.counts[chunk.subject]) @ surface.features(chunk.visit_covariates)
    return total / records.n_subjects
