"""The error of a predicted curve or mean, on the scale of the linear predictor."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from fpcovariate.arrays import Array, flip
from fpcovariate.fitted.query import Query
from fpcovariate.inference.critical import angle_turned, critical_value
from fpcovariate.inference.regression.estimate import regression
from fpcovariate.inference.subjects.predictive import Predictive, extrapolation
from fpcovariate.model.process import STEP

# Times at which a band is made simultaneous. A remainder's rough paths need more of them.
_SMOOTH_TIMES, _ROUGH_TIMES = 51, 101
_CURVES_AT_ONCE = 100
_MANY_DEGREES = 200


class Bands:
    """For the curves of subjects.

    Attributes
    ----------
    mean, variance : (rows,) arrays
        The prediction and its mean squared error, on the internal scales.
    averaged
        The share of the unknown curve's variance over which its expected response is an average.
    """

    averaged: Array | bool = False

    def __init__(self, law: Predictive) -> None:
        self.law, self.mean = law, law.reported
        self._squared_bias = (law.reported - law.mean) ** 2
        self.variance = law.curve_variance + self._squared_bias
        # Each curve's degrees of freedom. A subject's variance already allows for its error.
        self._freedom = np.full(law.query.targets.n_subjects, np.inf)

    @property
    def observation_variance(self) -> Array:
        """Of a continuous observation about the prediction."""
        law = self.law
        noise = law.process.family.variance(law.mean, law.size)
        return law.curve_variance + self._squared_bias + noise

    def half_width(self, alpha: float, simultaneous: bool) -> Array:
        distinct, kind = np.unique(self._freedom, return_inverse=True)
        critical = -stdtrit(distinct, alpha / 2)[kind]
        if simultaneous:
            # Each number of degrees of freedom needs a table, so all the large ones share one.
            large = self._freedom.min(initial=np.inf, where=self._freedom > _MANY_DEGREES)
            rounded = np.minimum(self._freedom, large).round()
            for freedom in np.unique(rounded):
                own, student = rounded == freedom, int(freedom) if freedom < np.inf else None
                critical[own] = critical_value(alpha, self._lengths[own], student)
        return critical[self.law.query.targets.subject] * np.sqrt(self.variance)

    def observation_limits(self, alpha: float) -> tuple[Array, Array]:
        """An observation is never surer than the curve or mean that it scatters about."""
        lower, upper = self.law.quantiles(ndtri(alpha / 2) * np.array([1.0, -1.0])).T
        if self.law.process.family.discrete:
            return lower, upper
        curve = self.law.curve_variance + self._squared_bias
        half = np.maximum(self.half_width(alpha, False), -ndtri(alpha / 2) * np.sqrt(curve))
        return np.minimum(lower, self.mean - half), np.maximum(upper, self.mean + half)

    @cached_property
    def _lengths(self) -> Array:
        """How far each curve's standardised error turns over the whole domain."""
        query = self.law.query
        rough = self.law.process.curve_at(query.targets.take(np.arange(0))).serial
        times = np.linspace(0, 1, _ROUGH_TIMES if rough else _SMOOTH_TIMES)
        covariates, parts = _first_covariates(query), [np.empty(0)]
        for start in range(0, len(covariates), _CURVES_AT_ONCE):
            curves = slice(start, start + _CURVES_AT_ONCE)
            grid = query.along(curves, times, covariates[curves])
            parts.append(angle_turned(self._error_covariance(grid, times)))
        return np.concatenate(parts)

    def _error_covariance(self, grid: Query, times: Array) -> Array:
        """(curves, times, times). What is estimated is taken to be correlated as the mean is."""
        law, posterior, covariates = self.law, self.law.process.posterior, grid.targets.covariates
        assert posterior is not None
        expansion = posterior.expansion
        modes = expansion.time(times)
        if law.deriv:
            modes = (expansion.time(times + STEP) - expansion.time(times - STEP)) / (2 * STEP)
        features = expansion.features(covariates)[grid.targets.subject]
        design = expansion.combine(np.tile(modes, (len(covariates), 1)), features)
        design = design.reshape(len(covariates), len(times), -1)
        covariance, own = (
            design @ posterior.covariance @ flip(design),
            Predictive(law.model, grid, law.deriv),
        )
        estimated = (own.curve_variance - own.variance).reshape(design.shape[:2])
        scale = np.sqrt(estimated / np.maximum(np.einsum("ntt->nt", covariance), 1e-300))
        covariance *= scale[:, :, None] * scale[:, None, :]
        covariance += grid.covariance(law.process, times, law.deriv)
        apart = (own.reported - own.mean).reshape(-1, len(times), 1)
        return covariance + apart @ flip(apart)


class GroupBands(Bands):
    """For a group's curve, from the law of a further curve of that group less its own variation."""

    def __init__(self, law: Predictive) -> None:
        super().__init__(law)
        self._within, targets = law.process.level(shared=False), law.query.targets
        own = np.concatenate(
            [self._within.curve_at(c, law.deriv).variance for c in targets.chunks()]
        )
        self.variance = self.variance - own * (1 + law.calibration.optimism)
        self.averaged = own / np.maximum(law.variance, 1e-300)

    def _error_covariance(self, grid: Query, times: Array) -> Array:
        own = self._within.curve_at(grid.targets, self.law.deriv)
        own = own.map(
            lambda values: values.reshape(grid.targets.n_subjects, len(times), *values.shape[1:])
        )
        return super()._error_covariance(grid, times) - own.covariance(own)


class MeanBands(Bands):
    """For the population's mean, from the regression behind `means`.

    The model's own mean is smoother. Its mean squared error is the regression's variance plus
    their squared difference. If `marginal`, the prediction is that regression's itself.
    """

    def __init__(self, law: Predictive, marginal: bool) -> None:
        super().__init__(law)
        self.regression, self._marginal = regression(law.model, marginal), marginal
        self.averaged = not marginal
        values, variance = self.regression.at(law.query.targets, law.deriv)
        self.mean = values if marginal else law.reported
        self.variance = variance + (self.mean - values) ** 2
        self.variance += extrapolation(law.process, law.query, law.deriv, subject=False)
        features = self.regression.surface.features(_first_covariates(law.query))
        self._freedom = self.regression.freedom(features)

    def _error_covariance(self, grid: Query, times: Array) -> Array:
        surface, covariates, deriv = (
            self.regression.surface,
            grid.targets.covariates,
            self.law.deriv,
        )
        errors = surface.curves(times + deriv * STEP, covariates)
        if deriv:
            errors = (errors - surface.curves(times - STEP, covariates)) / (2 * STEP)
        own = grid.evaluate(self.law.model.process, deriv).reshape(errors.shape[:2])
        errors[:, :, 0] = 0.0 if self._marginal else own - errors[:, :, 0]
        return errors @ flip(errors)


def _first_covariates(query: Query) -> Array:
    """Each curve's covariates, with those that change as they are in its first row."""
    _, covariates, subject = query.targets.places
    return covariates[subject[query.targets.offsets[:-1]]]
