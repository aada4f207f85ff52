"""The terms j = k that the covariance's smoother leaves out, from running sums.

Each is a sum, over the times in both of two windows, of a product of two kernel terms. For a
polynomial kernel that product is one polynomial, which is known from its values at a few nodes.
The sum is then a difference of two running sums, and its cost does not grow with the times.
"""

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.collapse import lagrange_nodes, lagrange_weights
from fpcovariate.engines.kernel.smoothing.kernels import Kernel


class Overlaps:
    """Sums over ascending `points`, each in a window of both the `first` and `second` targets.

    The kernel is continued past its support, so the sums are accurate only if `applies`.
    """

    def __init__(
        self, kernel: Kernel, bandwidth: float, points: Array, first: Array, second: Array
    ) -> None:
        order, radius = kernel.order or 0, bandwidth * kernel.edge
        low, width = second.min() - radius, first.max() - second.min() + 2 * radius
        self._weights = lagrange_weights((points - low) / width, 2 * order + 3)
        nodes = low + width * lagrange_nodes(2 * order + 3)
        self._offsets = nodes[:, None] - first, nodes[:, None] - second
        self._kernels = [(1 - (each / bandwidth) ** 2) ** (order // 2) for each in self._offsets]
        self._starts = [np.searchsorted(points, at - radius) for at in (first, second)]
        self._ends = [np.searchsorted(points, at + radius, side="right") for at in (first, second)]
        self._ordered = first[:, None] <= second
        self._meet = (self._ends[0][:, None] > self._starts[1]) & (
            self._starts[0][:, None] < self._ends[1]
        )

    @staticmethod
    def applies(kernel: Kernel, bandwidth: float, first: Array, second: Array) -> bool:
        """Whether the kernel is a polynomial, and no narrower than the spread of the targets."""
        return kernel.order is not None and bandwidth >= max(np.ptp(first), np.ptp(second))

    def running(self, weights: Array) -> Array:
        """For (points, z) `weights`, what the points before each give the nodes: (z, nodes, ·)."""
        sums = np.zeros((weights.shape[1], self._weights.shape[1], len(weights) + 1))
        np.cumsum(weights.T[:, None] * self._weights.T, axis=2, out=sums[..., 1:])
        return sums

    def sums(self, running: Array, p: int, q: int) -> Array:
        """Σ weights·K(δ/h)δᵖ·K(ε/h)ε^q, with δ and ε the offsets from two targets: (z, t, s)."""
        left, right = (
            k * d**n for k, d, n in zip(self._kernels, self._offsets, (p, q), strict=True)
        )

        def between(of_first: Array, of_second: Array) -> Array:
            before = (left * running[..., of_first]).swapaxes(1, 2) @ right
            return before - left.T @ (right * running[..., of_second])

        # Two windows overlap from the start of the later to the end of the earlier.
        sums = between(self._ends[0], self._starts[1])
        if not self._ordered.all():
            sums = np.where(self._ordered, sums, -between(self._starts[0], self._ends[1]))
        return sums if self._meet.all() else sums * self._meet
