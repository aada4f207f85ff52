"""Counts whose variance is their mean."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy.special import gammaincc, gammaln

from fpcovariate.arrays import Array
from fpcovariate.model.families.discrete import Discrete
from fpcovariate.model.families.links import Link, Log, SquareRoot


class Poisson(Discrete):
    name, title = "poisson", "Poisson"
    links: ClassVar[Mapping[str, Link]] = {"log": Log(), "sqrt": SquareRoot()}
    heavier_tailed: ClassVar[str | None] = "negativebinomial"

    def candidate_links(self, offset: bool) -> tuple[str, ...]:
        # An offset is an exposure, which only the log link turns into a rate.
        return ("log",) if offset else tuple(self.links)

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        log_mean = self.links[self.link].log_mean(eta)
        return y * log_mean - np.exp(log_mean)

    def constant(self, y: Array, size: Array) -> Array:
        return -gammaln(y + 1)

    def variance(self, eta: Array, size: Array) -> Array:
        return self.mean(eta)

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        return np.where(y < 0, 0.0, gammaincc(np.maximum(y, 0) // 1 + 1, self.mean(eta)))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.mean(eta), 1e18))
