"""What follows from a count's density, whatever its family."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy.special import kl_div, ndtr, ndtri

from fpcovariate.arrays import Array
from fpcovariate.model.families.gaussian import Family
from fpcovariate.quadrature import normal_rule, uniform_rule
from fpcovariate.records import SubjectRecords


class Discrete(Family):
    """A family of counts gives `name`, `links`, `title` and the first five methods.

    The log-density is `kernel`, which alone depends on η, plus `constant`. A row's weight
    multiplies it.
    """

    exact, discrete, measure = False, True, "deviance"
    heavier_tailed: ClassVar[str | None] = None
    mean_heading, all_zero = "Mean count", "Every count is zero"
    weight_meaning = "relative weight in the likelihood"
    if_fractional: ClassVar[str] = (
        "For rates, give the counts as the response and add offset(log(exposure))."
    )

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        raise NotImplementedError

    def constant(self, y: Array, size: Array) -> Array:
        raise NotImplementedError

    def variance(self, eta: Array, size: Array) -> Array:
        raise NotImplementedError

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        raise NotImplementedError

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def guess(self, y: Array, size: Array) -> tuple[Array, Array]:
        """η as one observation suggests it, and that guess's precision."""
        eta = self.predictor(y + 0.5)
        return eta, self.slope(eta) ** 2 / self.variance(eta, size)

    def _greatest(self, size: Array) -> Array:
        return size if self.bounded else np.full(len(size), 2.0**52)

    def marginal_cdf(self, y: Array, mean: Array, variance: Array, size: Array) -> Array:
        """A large count's chance falls steeply with η, so the nodes are placed where it falls."""
        deviation, (nodes, weights) = np.sqrt(np.maximum(variance, 1e-20)), uniform_rule(24)
        centre, precision = self.guess(np.clip(y, 0, self._greatest(size)), size)
        # Seven standard deviations of what the count says about η, within 5.5 of η's own.
        low, high = (
            np.clip((centre + side / np.sqrt(precision) - mean) / deviation, -5.5, 5.5)
            for side in (-7.0, 7.0)
        )
        points = low + (high - low) * np.concatenate([[0], nodes, [1]])[:, None]
        weights = weights[:, None] * np.exp(-(points[1:-1] ** 2) / 2)
        weights *= (ndtr(high) - ndtr(low)) / weights.sum(axis=0)
        weights = np.vstack([ndtr(low), weights, ndtr(-high)])
        return (weights * self.cdf(y, mean + deviation * points, size)).sum(axis=0)

    def marginal_quantile(self, chance: float, mean: Array, variance: Array, size: Array) -> Array:
        """By bisection out from a normal guess."""
        above, below = self._greatest(size).astype(float), np.full(len(mean), -1.0)
        own = self.guess(np.minimum(size * self.mean(mean), above), size)[1]
        trial = size * self.mean(mean + ndtri(chance) * np.sqrt(variance + 1 / own))
        trial = np.clip(np.round(trial), 0, above - 1)
        step = np.ceil(trial / 32 + 0.5)
        while len(rows := np.flatnonzero(above - below > 1)):
            y = trial[rows]
            enough = self.marginal_cdf(y, mean[rows], variance[rows], size[rows]) >= chance
            above[rows[enough]], below[rows[~enough]] = y[enough], y[~enough]
            stride = np.minimum(step[rows], (above[rows] - below[rows]) // 2)
            trial[rows], step = y + np.where(enough, -stride, stride), 2 * step
        return above

    def first_sites(self, records: SubjectRecords) -> SubjectRecords:
        trials = np.ones(records.n_rows) if records.trials is None else records.trials
        eta, precision = self.guess(records.response, trials)
        weights = 1.0 if records.weights is None else records.weights
        return records.with_response(eta, weights=precision * weights)

    def match(
        self, y: Array, size: Array, weights: Array, mean: Array, variance: Array, start: Array
    ) -> tuple[Array, Array, Array]:
        """By Gauss–Hermite quadrature about the mode of cavity × likelihood."""

        def height(eta: Array) -> Array:
            return weights * self.kernel(y, eta, size) - (eta - mean) ** 2 / (2 * variance)

        mode, (nodes, shares) = start, normal_rule(14)
        for _ in range(60):
            low, middle, high = height(mode + np.array([[-0.01], [0.0], [0.01]]))
            precision = np.maximum((2 * middle - low - high) * 1e4, 1 / variance)
            step = np.clip((high - low) * 50 / precision, -2, 2)
            mode = mode + step
            if (step**2 * precision).max() < 0.05:
                break
        scale = 1 / np.sqrt(precision)
        logs = height(mode + scale * nodes[:, None]) + (np.log(shares) + nodes**2 / 2)[:, None]
        top = logs.max(axis=0)
        total, first, second = nodes ** np.arange(3)[:, None] @ np.exp(logs - top)
        spread = np.maximum(second / total - (first / total) ** 2, 0.1) / precision
        # A site has some precision, though less in a wide cavity. The mean is matched either way.
        gained = np.maximum(1 / spread - 1 / variance, 1e-4 / np.maximum(variance, 1))
        response = mean + (mode + scale * first / total - mean) * (1 + 1 / (gained * variance))
        evidence = top + np.log(total * scale / np.sqrt(variance))
        return response, gained, evidence + weights * self.constant(y, size)

    def refusals(
        self, y: Array, trials: Array | None, trials_name: str | None = None
    ) -> Iterator[tuple[Array, str, str]]:
        needs, whole = f'family="{self.name}" needs whole numbers from 0 up.', np.round(y)
        yield y < 0, "negative", f"{needs} Set codes for missing values to NaN."
        # A proportion times its trials is whole only up to rounding.
        fractional = np.abs(y - whole) > 1e-9 * np.maximum(whole, 1)
        yield fractional, "fractional", f"{needs} {self.if_fractional}"

    def weight_scale(self, weights: Array) -> float:
        """Their arithmetic mean, so that the rows together count as many as they are."""
        return float((weights / len(weights)).sum())

    def loss(self, y: Array, expected: Array, size: Array) -> Array:
        """Poisson's deviance for all counts, so that their families compare."""
        return 2 * kl_div(y, expected)
