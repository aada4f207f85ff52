"""The law of an observation, given the linear predictor η.

`size` is what else a row's law needs: its noise variance (Gaussian and t) or its trials
(binomial). Counts ignore it. All arguments broadcast.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from fpcovariate.arrays import Array

# Beyond this, exp(η) is no count that anyone has observed, and its square would overflow.
_LARGEST_LOG = 200.0


def _softplus(eta: Array) -> Array:
    return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))


@dataclass(frozen=True)
class Family:
    """The Gaussian family, and the methods that the others replace.

    `shape` is the t's degrees of freedom, or the negative binomial's θ in the variance μ + μ²/θ
    (μ + μ/θ under the "sqrt" link).
    """

    link: str = "identity"
    shape: float | None = None

    name: ClassVar[str] = "gaussian"
    links: ClassVar[tuple[str, ...]] = ("identity",)
    discrete: ClassVar[bool] = False
    # The first guess at `shape`, and its limits.
    shapes: ClassVar[tuple[float, float, float] | None] = None

    def mean(self, eta: Array) -> Array:
        """The inverse link. For the binomial it is the chance in one trial."""
        return eta

    def variance(self, eta: Array, size: Array) -> Array:
        return size + 0 * eta

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        return special.ndtr((y - eta) / np.sqrt(size))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.sqrt(size))

    def deviance(self, y: Array, mean: Array, size: Array) -> Array:
        """Each row's error of prediction, where `mean` is as `mean()` gives it."""
        return (y - mean) ** 2


class StudentT(Family):
    """`size` is the squared scale."""

    name, shapes = "t", (5.0, 2.05, 60.0)

    @property
    def _freedom(self) -> float:
        assert self.shape is not None
        return self.shape

    def variance(self, eta: Array, size: Array) -> Array:
        return size * self._freedom / (self._freedom - 2) + 0 * eta

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        return special.stdtr(self._freedom, (y - eta) / np.sqrt(size))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return eta + np.sqrt(size) * rng.standard_t(self._freedom, eta.shape)


class Discrete(Family):
    """The log-density is `kernel`, which alone depends on η, plus `constant`."""

    discrete = True

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        raise NotImplementedError

    def constant(self, y: Array, size: Array) -> Array:
        raise NotImplementedError

    def guess(self, y: Array, size: Array) -> tuple[Array, Array]:
        """η as one observation suggests it, and that guess's precision."""
        raise NotImplementedError


class Poisson(Discrete):
    """The "sqrt" link's inverse is softplus(η)², which is like η² but never turns back."""

    name, links = "poisson", ("log", "sqrt")

    def _log_mean(self, eta: Array) -> Array:
        if self.link == "log":
            return np.minimum(eta, _LARGEST_LOG)
        return 2 * np.log(_softplus(np.maximum(eta, -_LARGEST_LOG)))

    def mean(self, eta: Array) -> Array:
        return np.exp(self._log_mean(eta))

    def variance(self, eta: Array, size: Array) -> Array:
        return self.mean(eta)

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        log_mean = self._log_mean(eta)
        return y * log_mean - np.exp(log_mean)

    def constant(self, y: Array, size: Array) -> Array:
        return -special.gammaln(y + 1)

    def guess(self, y: Array, size: Array) -> tuple[Array, Array]:
        mean = y + 0.5
        root = np.sqrt(mean)
        eta = np.log(mean) if self.link == "log" else root + np.log(-np.expm1(-root))
        slope = mean if self.link == "log" else 2 * root * special.expit(eta)
        return eta, slope**2 / self.variance(eta, size)

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        return np.where(y < 0, 0.0, special.gammaincc(np.maximum(y, 0) // 1 + 1, self.mean(eta)))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.mean(eta), 1e18))

    def deviance(self, y: Array, mean: Array, size: Array) -> Array:
        """Poisson's, for the negative binomial too, so that the two compare."""
        return 2 * special.kl_div(y, mean)


class NegativeBinomial(Poisson):
    """The extra variance is constant on the link's scale: μ²/shape, or μ/shape under "sqrt"."""

    name, shapes = "negativebinomial", (10.0, 1e-8, 1e6)

    def _theta(self, eta: Array) -> Array | float:
        assert self.shape is not None
        return self.shape if self.link == "log" else self.shape * self.mean(eta)

    def variance(self, eta: Array, size: Array) -> Array:
        return self.mean(eta) * (1 + self.mean(eta) / self._theta(eta))

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        assert self.shape is not None
        if self.link == "log":
            log_mean = self._log_mean(eta)
            return y * log_mean - (y + self.shape) * np.log1p(np.exp(log_mean) / self.shape)
        theta = self._theta(eta)
        ways = special.gammaln(y + theta) - special.gammaln(theta)
        return ways - theta * np.log1p(1 / self.shape)

    def constant(self, y: Array, size: Array) -> Array:
        assert self.shape is not None
        if self.link == "log":
            return (
                -special.betaln(y + 1, self.shape) - np.log(y + self.shape) - y * np.log(self.shape)
            )
        return -special.gammaln(y + 1) - y * np.log1p(self.shape)

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        theta = self._theta(eta)
        chance = theta / (theta + self.mean(eta))
        return np.where(y < 0, 0.0, special.betainc(theta, np.maximum(y, 0) // 1 + 1, chance))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        theta = self._theta(eta)
        return rng.poisson(np.minimum(rng.gamma(theta, self.mean(eta) / theta), 1e18))


class Binomial(Discrete):
    name, links = "binomial", ("logit", "probit")

    def mean(self, eta: Array) -> Array:
        return special.expit(eta) if self.link == "logit" else special.ndtr(eta)

    def variance(self, eta: Array, size: Array) -> Array:
        return size * self.mean(eta) * self.mean(-eta)

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        if self.link == "logit":
            return y * eta - size * _softplus(eta)
        return y * special.log_ndtr(eta) + (size - y) * special.log_ndtr(-eta)

    def constant(self, y: Array, size: Array) -> Array:
        return -special.betaln(y + 1, size - y + 1) - np.log(size + 1)

    def guess(self, y: Array, size: Array) -> tuple[Array, Array]:
        chance = (y + 0.25) / (size + 0.5)
        spread = chance * (1 - chance)
        if self.link == "logit":
            return special.logit(chance), (size + 1) * spread
        eta = special.ndtri(chance)
        return eta, (size + 1) * np.exp(-(eta**2)) / (2 * np.pi * spread)

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        whole = np.clip(y // 1, 0, np.maximum(size - 1, 0))
        inside = special.betainc(np.maximum(size - whole, 1), whole + 1, self.mean(-eta))
        return np.where(y < 0, 0.0, np.where(y >= size, 1.0, inside))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(size).astype(np.int64), self.mean(eta))

    def deviance(self, y: Array, mean: Array, size: Array) -> Array:
        return 2 * (
            special.rel_entr(y, size * mean) + special.rel_entr(size - y, size * (1 - mean))
        )


FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Family, StudentT, Poisson, NegativeBinomial, Binomial)
}


def family_of(name: str, link: str | None = None, shape: float | None = None) -> Family:
    """With the family's usual link and first guess at its shape, where these are not given."""
    kind = FAMILIES[name]
    return kind(link or kind.links[0], shape or (kind.shapes[0] if kind.shapes else None))
