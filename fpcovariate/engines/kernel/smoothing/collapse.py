"""Exact binning in time: many rows become weights on a few hundred nodes.

Repeated times simply merge. Otherwise the window edges t_g ± h cut the domain into cells. In
each, every kernel term that a moment needs is one polynomial, so it equals its Lagrange
interpolant on a few nodes, and a row can hand its weight to those nodes with no error. The
Gaussian kernel is not a polynomial; on short cells its interpolant is exact to rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from fpcovariate.arrays import Array, locate
from fpcovariate.engines.kernel.smoothing.kernels import Kernel
from fpcovariate.records import SubjectRecords

_FEW_TIMES = 1_200
_GAUSSIAN_NODES = 14


def lagrange_nodes(size: int) -> Array:
    """Chebyshev's points on [0, 1]."""
    return (chebyshev.chebpts1(size) + 1) / 2


def lagrange_weights(points: Array, size: int) -> Array:
    """The (points, size) weights that interpolate a polynomial from `lagrange_nodes`."""
    return chebyshev.chebvander(2 * points - 1, size - 1) @ _from_values(size)


@cache
def _from_values(size: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(size), size - 1))


@dataclass(frozen=True, eq=False)
class Collapse:
    """Nodes in time; `edges` are the cells' boundaries, or None if the nodes are the times."""

    nodes: Array
    edges: Array | None = None

    @classmethod
    def exact(cls, times: Array, targets: Array, kernel: Kernel, bandwidth: float) -> Collapse:
        """For the ascending distinct `times`, smoothed at `targets`."""
        if len(times) <= _FEW_TIMES:
            return cls(times)
        if kernel.order is None:
            size = _GAUSSIAN_NODES
            cells = int(min(np.ceil(1.5 * (times[-1] - times[0]) / bandwidth), len(times)))
            edges = np.linspace(times[0], times[-1], cells + 1)
        else:
            size, radius = 2 * kernel.order + 3, bandwidth * kernel.edge
            edges = np.concatenate([times[[0, -1]], targets - radius, targets + radius])
            edges = np.unique(np.clip(edges, times[0], times[-1]))
        if size * (len(edges) - 1) >= len(times):
            return cls(times)
        local = lagrange_nodes(size)
        return cls((edges[:-1, None] + np.diff(edges)[:, None] * local).ravel(), edges)

    def spread(self, records: SubjectRecords, *values: Array) -> list[sparse.csr_array]:
        """For the constant 1 and then each of `values`, (subjects, nodes) sums over rows."""
        if self.edges is None:
            columns = locate(self.nodes[1:], records.time)[:, None]
            weights = np.ones(columns.shape)
        else:
            size = len(self.nodes) // (len(self.edges) - 1)
            cell = locate(self.edges[1:-1], records.time)
            local = (records.time - self.edges[cell]) / np.diff(self.edges)[cell]
            weights = lagrange_weights(local, size)
            columns = cell[:, None] * size + np.arange(size)
        pattern = columns.ravel(), records.offsets * columns.shape[1]
        shape = (records.n_subjects, len(self.nodes))
        entries = [weights, *(weights * value[:, None] for value in values)]
        return [sparse.csr_array((entry.ravel(), *pattern), shape) for entry in entries]
