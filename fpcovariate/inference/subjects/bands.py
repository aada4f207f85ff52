"""The error of a predicted curve or mean, on the scale of the linear predictor."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from fpcovariate.arrays import Array, flip
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import Query
from fpcovariate.inference.critical import angle_turned, critical_value
from fpcovariate.inference.groups.coefficients import coefficients
from fpcovariate.inference.subjects.predictive import Predictive, extrapolation
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.solver.forecast import covariance_given

# Times at which a band is made simultaneous. A remainder's rough paths need more of them.
_SMOOTH_TIMES, _ROUGH_TIMES = 51, 101
_CURVES_AT_ONCE = 100
_MANY_DEGREES = 200
_STEP = 1e-5


class Bands:
    """For the curves of subjects, or if not `subject` for the population's mean.

    Attributes
    ----------
    mean, variance : (rows,) arrays
        The prediction and its mean squared error, on the internal scales.
    """

    def __init__(self, model: FittedModel, query: Query, subject: bool, deriv: int) -> None:
        self.law = law = Predictive(model, query, deriv)
        self._subject, self.mean = subject, law.reported
        self._posterior = posterior = law.process.posterior
        assert posterior is not None
        if subject:
            self._covariance, known = posterior.covariance, law.curve_variance
        else:
            self._covariance = coefficients(model).covariance
            robust = replace(law.process, posterior=replace(posterior, covariance=self._covariance))
            known = query.forecast(robust, deriv).estimation
            known += extrapolation(robust, query, deriv, subject=False)
        self._squared_bias = (law.reported - law.mean) ** 2
        self.variance = known + self._squared_bias

    @property
    def observation_variance(self) -> Array:
        """Of a continuous observation about the prediction."""
        law = self.law
        noise = law.process.family.variance(law.mean, law.size)
        return law.curve_variance + self._squared_bias + noise

    @cached_property
    def _freedom(self) -> Array:
        """Each curve's degrees of freedom. A subject's variance already allows for its error."""
        model, targets = self.law.model, self.law.query.targets
        if self._subject:
            return np.full(targets.n_subjects, np.inf)
        assert self._posterior is not None
        features = self._posterior.expansion.features(_first_covariates(self.law.query))
        return coefficients(model).freedom(features)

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
        law, query = self.law, self.law.query
        rough = self._subject and law.process.term(Remainder) is not None
        times = np.linspace(0, 1, _ROUGH_TIMES if rough else _SMOOTH_TIMES)
        covariates, parts = _first_covariates(query), [np.empty(0)]
        for start in range(0, len(covariates), _CURVES_AT_ONCE):
            curves = slice(start, start + _CURVES_AT_ONCE)
            grid = Query.on_grid(
                query.history.take(query.source[curves]), times, covariates[curves]
            )
            parts.append(angle_turned(self._error_covariance(grid, times)))
        return np.concatenate(parts)

    def _error_covariance(self, grid: Query, times: Array) -> Array:
        """(curves, times, times). What is estimated is taken to be correlated as the mean is."""
        assert self._posterior is not None
        law, expansion, covariates = self.law, self._posterior.expansion, grid.targets.covariates
        modes = expansion.time(times)
        if law.deriv:
            modes = (expansion.time(times + _STEP) - expansion.time(times - _STEP)) / (2 * _STEP)
        features = expansion.features(covariates)[grid.targets.subject]
        design = expansion.combine(np.tile(modes, (len(covariates), 1)), features)
        design = design.reshape(len(covariates), len(times), -1)
        covariance = design @ self._covariance @ flip(design)
        own = Predictive(law.model, grid, law.deriv)
        if self._subject:
            estimated = (own.curve_variance - own.variance).reshape(design.shape[:2])
            scale = np.sqrt(estimated / np.maximum(np.einsum("ntt->nt", covariance), 1e-300))
            covariance *= scale[:, :, None] * scale[:, None, :]
            covariance += covariance_given(law.process, grid.history, times, law.deriv)
        apart = (own.reported - own.mean).reshape(-1, len(times), 1)
        return covariance + apart @ flip(apart)


def _first_covariates(query: Query) -> Array:
    """Each curve's covariates, with those that change as they are in its first row."""
    _, covariates, subject = query.targets.places
    return covariates[subject[query.targets.offsets[:-1]]]
