"""The law of a new observation about its prediction, learned from held-out visits.

Real noise is seldom Gaussian with one variance. So its variance may change smoothly with time,
with the predicted level, and with how erratic the subject's other visits are. The errors'
quantiles are the held-out ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from fpcovariate.arrays import Array
from fpcovariate.model.prediction import Query
from fpcovariate.process.conditional import condition
from fpcovariate.process.process import Process
from fpcovariate.splines.basis import SplineBasis

_TIME_BASIS = SplineBasis.on(np.linspace(0.0, 1.0, 6), 1)
# The internal response has mean 0 and variance 1.
_LEVEL_BASIS = SplineBasis.on(np.linspace(-3.0, 3.0, 7), 1)
# The prior s.d. of a coefficient of the log variance. It keeps small samples near a constant.
_PRIOR_SPREAD = 0.5
# A subject's own scatter is mixed with this many visits of the usual size.
_PRIOR_VISITS = 2.0
_TABLE_POINTS = 81
# A quantile with fewer errors beyond it is too noisy to keep, and would be one person's datum.
_LEAST_BEYOND = 2.5


def unrest(process: Process, query: Query) -> Array:
    """For each row, the log of its history's mean squared standardised residual, shrunk to 0."""
    distance, counts = condition(process, query.history).distance, query.history.counts
    ratio = (distance + _PRIOR_VISITS) / (counts + _PRIOR_VISITS)
    return np.log(ratio)[query.source[query.targets.subject]]


class Forecast(NamedTuple):
    """For each row: time, prediction, the curve's and the noise's variance, and `unrest`."""

    time: Array
    level: Array
    curve: Array
    noise: Array
    unrest: Array | float = 0.0

    def features(self) -> sparse.csr_array:
        parts = [_TIME_BASIS.design(self.time), _LEVEL_BASIS.design(self.level)]
        parts.append(sparse.csr_array(np.broadcast_to(self.unrest, len(self.time))[:, None]))
        return sparse.csr_array(sparse.hstack(parts))


@dataclass(frozen=True, eq=False)
class ErrorLaw:
    """How far observations fall from a `Forecast`.

    Attributes
    ----------
    shape
        Coefficients of the log of the factor by which the noise variance is multiplied.
    scores, quantiles
        Quantiles of the standardised errors, at the probabilities of these normal scores.
    """

    shape: Array
    scores: Array
    quantiles: Array

    @classmethod
    def of(cls, forecast: Forecast, errors: Array) -> ErrorLaw:
        shape = _fit_shape(forecast, errors)
        reach = -ndtri(min(_LEAST_BEYOND / (len(errors) + 1), 0.25))
        scores = np.linspace(-reach, reach, _TABLE_POINTS)
        # With these plotting positions a further error falls below the p-quantile with chance p.
        standardised = errors / _deviation(forecast, shape)
        return cls(shape, scores, np.quantile(standardised, ndtr(scores), method="weibull"))

    def limits(self, forecast: Forecast, alpha: float) -> Array:
        """The (2, rows) equal-tailed limits of the error. Beyond the table, tails are normal."""
        scores = ndtri(alpha / 2) * np.array([1.0, -1.0])
        stretch, centre = max(scores[1] / self.scores[-1], 1.0), np.median(self.quantiles)
        limits = centre + stretch * (np.interp(scores, self.scores, self.quantiles) - centre)
        return np.outer(limits, _deviation(forecast, self.shape))


def _deviation(forecast: Forecast, shape: Array) -> Array:
    return np.sqrt(forecast.curve + forecast.noise * np.exp(forecast.features() @ shape))


def _fit_shape(forecast: Forecast, errors: Array) -> Array:
    """Match the mean absolute error, which heavy tails disturb less than the mean square."""
    features, sizes = forecast.features(), np.abs(errors) * np.sqrt(np.pi / 2)

    def loss(shape: Array) -> tuple[float, Array]:
        noise = forecast.noise * np.exp(features @ shape)
        total = forecast.curve + noise
        ratio, pull = sizes / np.sqrt(total), shape / _PRIOR_SPREAD**2
        value = (np.log(total) / 2 + ratio).sum() + shape @ pull / 2
        return value, features.T @ ((1 - ratio) * noise / total / 2) + pull

    start, tight = np.zeros(features.shape[1]), {"ftol": 1e-14, "gtol": 1e-7}
    return np.asarray(minimize(loss, start, jac=True, method="L-BFGS-B", options=tight).x)
