"""Rules for averaging over a distribution: `weights @ f(nodes)`, with weights that sum to one."""

from functools import cache

import numpy as np
from scipy.special import softmax

from fpcovariate.arrays import Array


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


def gamma_grid(shape: float) -> tuple[Array, Array]:
    """The trapezoid rule for a gamma variable of mean one, in the arcsinh of its logarithm.

    As a multiplier of precision, it reaches far enough down for a value 10⁵ scales out.
    """
    arcs = np.linspace(-3.9, 1.8, 32)
    logs = np.sinh(arcs)
    return np.exp(logs), softmax(shape * (logs - np.exp(logs)) + np.log(np.cosh(arcs)))
