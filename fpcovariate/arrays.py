"""Array types and the small numerical helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def trapezoid_weights(points: Array) -> Array:
    """Weights w for which `w @ f(points)` is the trapezoid rule; `points` ascend."""
    half = np.diff(points) / 2
    return np.append(half, 0.0) + np.append(0.0, half)


def ranges(starts: Array, counts: Array) -> Array:
    """The concatenation of `arange(start, start + count)` over the pairs."""
    before = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(starts - before, counts)


def row_kronecker(left: Array, right: Array) -> Array:
    """Row by row Kronecker product: (n, a) and (n, b) give (n, a·b)."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])
