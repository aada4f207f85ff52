"""Kernels, scaled so that K(0) = 1: a sum of weights then counts observations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array


@dataclass(frozen=True)
class Kernel:
    """A symmetric kernel.

    Attributes
    ----------
    of_square
        K as a function of u².
    area, square_area
        ∫K and ∫K².
    order
        The degree of K as a polynomial on its support, or None.
    edge
        Where the support ends, in bandwidths.
    """

    of_square: Callable[[Array], Array]
    area: float
    square_area: float
    order: int | None
    edge: float = 1.0

    @property
    def scale(self) -> float:
        """The bandwidth that smooths about as much as an Epanechnikov bandwidth of one."""
        return (4 / 3) / self.area

    def powers(self, points: Array, targets: Array, bandwidth: float, count: int) -> Array:
        """K(δ/h)·δᵖ for δ = point − target and p < `count`: (count, points, targets)."""
        offset = points[:, None] - targets
        powers = np.empty((count, *offset.shape))
        powers[0] = self.of_square(np.square(offset / bandwidth))
        for p in range(1, count):
            np.multiply(powers[p - 1], offset, out=powers[p])
        return powers


# A point exactly one bandwidth away is inside the uniform window, however the units round.
_CLOSED = 1 + 1e-9

KERNELS = {
    "epanechnikov": Kernel(lambda u2: np.maximum(1 - u2, 0), 4 / 3, 16 / 15, 2),
    "gaussian": Kernel(lambda u2: np.exp(-u2 / 2), np.sqrt(2 * np.pi), np.sqrt(np.pi), None),
    "quartic": Kernel(lambda u2: np.maximum(1 - u2, 0) ** 2, 16 / 15, 256 / 315, 4),
    "uniform": Kernel(lambda u2: 1.0 * (u2 <= _CLOSED**2), 2.0, 2.0, 0, _CLOSED),
}
