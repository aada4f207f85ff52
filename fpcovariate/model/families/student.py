"""Student's t: a normal whose precision has a gamma multiplier."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from fpcovariate.arrays import Array
from fpcovariate.model.families.gaussian import Family
from fpcovariate.quadrature import gamma_grid
from fpcovariate.records import SubjectRecords


class StudentT(Family):
    """`shape` is the degrees of freedom, and `size` the squared scale."""

    name, title, shapes = "t", "Student t", (5.0, 2.05, 60.0)
    exact, robust, heavier_tailed = False, True, None

    @property
    def _freedom(self) -> float:
        assert self.shape is not None
        return self.shape

    def variance(self, eta: Array, size: Array) -> Array:
        return size * self._freedom / (self._freedom - 2) + 0 * eta

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        return stdtr(self._freedom, (y - eta) / np.sqrt(size))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return eta + np.sqrt(size) * rng.standard_t(self._freedom, eta.shape)

    def marginal_cdf(self, y: Array, mean: Array, variance: Array, size: Array) -> Array:
        multipliers, weights = gamma_grid(self._freedom / 2)
        return weights @ ndtr((y - mean) / np.sqrt(variance + size / multipliers[:, None]))

    def marginal_quantile(self, chance: float, mean: Array, variance: Array, size: Array) -> Array:
        """Newton's steps cannot overshoot: they start too near, and the cdf is concave there."""
        multipliers, weights = gamma_grid(self._freedom / 2)
        roots = 1 / np.sqrt(variance + size / multipliers[:, None])
        upper = max(chance, 1 - chance)
        reach = np.maximum(
            ndtri(upper) * np.sqrt(variance), stdtrit(self._freedom, upper) * np.sqrt(size)
        )
        for _ in range(30):
            density = weights @ (roots * np.exp(-((reach * roots) ** 2) / 2)) / np.sqrt(2 * np.pi)
            step = (weights @ ndtr(-reach * roots) - (1 - upper)) / density
            reach = reach + step
            if (np.abs(step) <= 1e-6 * reach).all():
                break
        return mean + np.sign(chance - 0.5) * reach

    def first_sites(self, records: SubjectRecords) -> SubjectRecords:
        # The response has a robust scale of one, so this tames the grossest values at once.
        departure = records.response - _usual_values(records)[records.subject]
        weights = 1.0 if records.weights is None else records.weights
        return records.with_response(records.response, weights=weights / (1 + (departure / 4) ** 2))

    def match(
        self, y: Array, size: Array, weights: Array, mean: Array, variance: Array, start: Array
    ) -> tuple[Array, Array, Array]:
        """Only the mean is matched, by reweighting: the variance could need a negative weight."""
        multipliers, prior = gamma_grid(self._freedom / 2)
        own = size / weights / multipliers[:, None]
        precision = 1 / (variance + own)
        logs = (np.log(precision) - precision * (y - mean) ** 2) / 2
        logs += np.log(np.maximum(prior, 1e-300))[:, None]
        top = logs.max(axis=0)
        chances = np.exp(logs - top)
        pulls = chances * precision
        evidence = top + np.log(chances.sum(axis=0) / np.sqrt(2 * np.pi))
        return y, size * pulls.sum(axis=0) / (pulls * own).sum(axis=0), evidence

    @property
    def information(self) -> float:
        return (self._freedom + 1) / (self._freedom + 3)

    def describe(self) -> str:
        return f"{self.title} with {self._freedom:.1f} degrees of freedom"


def _usual_values(records: SubjectRecords) -> Array:
    """Each subject's middle value, or of two the nearer to zero. One visit alone is not trusted."""
    ordered = np.append(records.response[np.lexsort((records.response, records.subject))], 0.0)
    starts, counts = records.offsets[:-1], records.counts
    low, high = ordered[starts + (counts - 1) // 2], ordered[starts + counts // 2]
    return np.clip(0.0, low, high) * (counts > 1)
