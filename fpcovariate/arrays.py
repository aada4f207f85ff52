"""Array types and the small numerical helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_BUCKETS = 1_024


def ranges(starts: Array, counts: Array) -> Array:
    """The concatenation of `arange(start, start + count)` over the pairs."""
    before = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(starts - before, counts)


def row_kronecker(left: Array, right: Array) -> Array:
    """Row by row Kronecker product: (n, a) and (n, b) give (n, a·b)."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def locate(edges: Array, values: Array) -> Array:
    """How many of the ascending `edges` are at most each finite value.

    This is `searchsorted(side="right")`. On many values a table of equal buckets is several
    times faster, because a binary search's branches cannot be predicted.
    """
    if len(values) < 2 * _BUCKETS or not 2 < len(edges) < _BUCKETS:
        return np.searchsorted(edges, values, side="right")
    scale = _BUCKETS / max(edges[-1] - edges[0], 1e-300)

    def bucket(points: Array) -> Array:
        return ((np.fmin(np.fmax(points, edges[0]), edges[-1]) - edges[0]) * scale).astype(np.intp)

    inside, own = np.bincount(bucket(edges), minlength=_BUCKETS + 1), bucket(values)
    found = (np.cumsum(inside) - inside).take(own)
    found += values >= edges.take(found)
    if inside.max() > 1:
        crowded = np.flatnonzero((inside > 1).take(own))
        found[crowded] = np.searchsorted(edges, values[crowded], side="right")
    return found


def snap(values: Array, lattice: Array) -> Array:
    """The position of the lattice point nearest to each value."""
    # Just past the midpoint, so that rounding cannot send a value on it either way.
    return locate(lattice[:-1] + np.diff(lattice) * (0.5 + 1e-6), values)


def flip(matrices: Array) -> Array:
    """Each of a stack of matrices, transposed."""
    return matrices.swapaxes(-1, -2)


def by_row(columns: Array, right: Array) -> Array:
    """(subjects, visits, n) `columns` times one (n, ...) `right`, as a single product."""
    flat = columns.reshape(-1, columns.shape[2]) @ right
    return flat.reshape(*columns.shape[:2], *right.shape[1:])


def over_rows(left: Array, right: Array) -> Array:
    """Σ leftᵀ·right over subjects and visits."""
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])
