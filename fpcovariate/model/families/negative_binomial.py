"""Poisson counts with a gamma multiplier."""

import numpy as np
from scipy.special import betainc, betaln, gammaln

from fpcovariate.arrays import Array
from fpcovariate.model.families.poisson import Poisson


class NegativeBinomial(Poisson):
    """The extra variance is constant on the link's scale: μ²/shape, or μ/shape under "sqrt"."""

    name, title, heavier_tailed = "negativebinomial", "negative binomial", None
    shapes = (10.0, 1e-8, 1e6)

    @property
    def _shape(self) -> float:
        assert self.shape is not None
        return self.shape

    def _theta(self, eta: Array) -> Array | float:
        """That of the variance μ + μ²/θ."""
        return self._shape if self.link == "log" else self._shape * self.mean(eta)

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        theta = self._theta(eta)
        if self.link == "log":
            log_mean = self.links[self.link].log_mean(eta)
            return y * log_mean - (y + theta) * np.log1p(np.exp(log_mean) / theta)
        return gammaln(y + theta) - gammaln(theta) - theta * np.log1p(1 / self._shape)

    def constant(self, y: Array, size: Array) -> Array:
        shape = self._shape
        if self.link == "log":
            return -betaln(y + 1, shape) - np.log(y + shape) - y * np.log(shape)
        return -gammaln(y + 1) - y * np.log1p(shape)

    def variance(self, eta: Array, size: Array) -> Array:
        return self.mean(eta) * (1 + self.mean(eta) / self._theta(eta))

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        theta = self._theta(eta)
        chance = theta / (theta + self.mean(eta))
        return np.where(y < 0, 0.0, betainc(theta, np.maximum(y, 0) // 1 + 1, chance))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        theta = self._theta(eta)
        return rng.poisson(np.minimum(rng.gamma(theta, self.mean(eta) / theta), 1e18))

    def describe(self) -> str:
        if self.link == "log":
            return f"{self.title}, variance = mean + mean^2 / {self._shape:.4g}"
        return f"{self.title}, variance = {1 + 1 / self._shape:.4g} * mean"
