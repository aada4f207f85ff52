"""Rules of integration, as `weights @ f(nodes)`. A distribution's weights sum to one."""

from functools import cache

import numpy as np
from scipy.special import softmax

from fpcovariate.arrays import Array


def trapezoid_weights(points: Array) -> Array:
    """Weights w for which `w @ f(points)` is the trapezoid rule; `points` ascend."""
    half = np.diff(points) / 2
    return np.append(half, 0.0) + np.append(0.0, half)


@cache
def normal_rule(size: int) -> tuple[Array, Array]:
    """Gauss–Hermite, for a standard normal. It is exact for polynomials below degree 2·size."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


@cache
def uniform_rule(size: int) -> tuple[Array, Array]:
    """Gauss–Legendre, on [0, 1]. It is exact for polynomials below degree 2·size."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def normal_grid() -> tuple[Array, Array]:
    """The trapezoid rule for a standard normal. Unlike Gauss's, it suits a steep function."""
    nodes = np.linspace(-6.0, 6.0, 49)
    return nodes, softmax(-(nodes**2) / 2)


def student_grid(freedom: float) -> tuple[Array, Array]:
    """The trapezoid rule for Student's t, reaching far into the upper tail."""
    nodes = np.arange(-6.0, 16.0, 0.4)
    return nodes, softmax(-(freedom + 1) / 2 * np.log1p(nodes**2 / freedom))


def gamma_grid(shape: float) -> tuple[Array, Array]:
    """The trapezoid rule for a gamma variable of mean one, in the arcsinh of its logarithm.

    As a multiplier of precision, it reaches far enough down for a value 10⁵ scales out.
    """
    arcs = np.linspace(-3.9, 1.8, 32)
    logs = np.sinh(arcs)
    return np.exp(logs), softmax(shape * (logs - np.exp(logs)) + np.log(np.cosh(arcs)))
