"""Links: from the mean μ of one trial or count to the linear predictor η, and back."""

import numpy as np
from scipy import special

from fpcovariate.arrays import Array
from fpcovariate.quadrature import normal_grid

# Beyond this, exp(η) is no count that anyone has observed, and its square would overflow.
_LARGEST_LOG = 200.0


def softplus(eta: Array) -> Array:
    return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))


class Link:
    """A link gives the first three methods, and may give the others in a better form."""

    def predictor(self, mean: Array) -> Array:
        raise NotImplementedError

    def mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        """dμ/dη."""
        raise NotImplementedError

    def log_mean(self, eta: Array) -> Array:
        return np.log(np.maximum(self.mean(eta), 1e-300))

    def log_complement(self, eta: Array) -> Array:
        """log(1 − μ), where μ is a probability."""
        return np.log(np.maximum(1 - self.mean(eta), 1e-300))

    def average(self, eta: Array, variance: Array | float) -> Array:
        """The mean of μ where the linear predictor is normal about `eta`."""
        deviation = np.sqrt(variance)
        terms = (w * self.mean(eta + x * deviation) for x, w in zip(*normal_grid(), strict=True))
        return sum(terms, np.zeros(()))


class Identity(Link):
    def predictor(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return np.ones(np.shape(eta))

    def average(self, eta: Array, variance: Array | float) -> Array:
        return eta


class Log(Link):
    def predictor(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(self.log_mean(eta))

    def slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def log_mean(self, eta: Array) -> Array:
        return np.minimum(eta, _LARGEST_LOG)

    def average(self, eta: Array, variance: Array | float) -> Array:
        return self.mean(eta + variance / 2)


class SquareRoot(Link):
    """The inverse is softplus(η)², which is like η² but never turns back."""

    def predictor(self, mean: Array) -> Array:
        root = np.sqrt(mean)
        return root + np.log(-np.expm1(-root))

    def mean(self, eta: Array) -> Array:
        return softplus(np.maximum(eta, -_LARGEST_LOG)) ** 2

    def slope(self, eta: Array) -> Array:
        return 2 * softplus(eta) * special.expit(eta)


class Logit(Link):
    def predictor(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def slope(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def log_complement(self, eta: Array) -> Array:
        return -softplus(eta)


class Probit(Link):
    def predictor(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def log_mean(self, eta: Array) -> Array:
        return special.log_ndtr(eta)

    def log_complement(self, eta: Array) -> Array:
        return special.log_ndtr(-eta)

    def average(self, eta: Array, variance: Array | float) -> Array:
        return self.mean(eta / np.sqrt(1 + variance))
