"""The one solver: products with V⁻¹, where V = FFᵀ + remainder + noise is a subject's covariance.

Without a remainder V is `LowRank`. With one, a short series is one dense block, and a long one is a
`Chain` of blocks, whose state is the remainder's three and the K scores. The cost is linear in the
visits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.remainder import PARTS, Remainder
from fpcovariate.solver.chain import Chain
from fpcovariate.solver.low_rank import LowRank
from fpcovariate.solver.triangular import invert


@dataclass(frozen=True, eq=False)
class Points:
    """Values or slopes of the curve: each one's time, K loadings and `Remainder.reading`."""

    time: Array
    loadings: Array
    reading: Array

    @property
    def variance(self) -> Array:
        return (self.loadings**2).sum(axis=1) + (self.reading**2).sum(axis=1)

    def take(self, rows: Array) -> Points:
        return Points(self.time[rows], self.loadings[rows], self.reading[rows])


def _diagonal(matrices: Array) -> Array:
    """A view."""
    return np.einsum("...ii->...i", matrices)


class Solver:
    """For a `Batch`. Padding must have no loading or amplitude, and a noise variance of one.

    Parameters
    ----------
    time, noise, amplitude : (subjects, visits) arrays
    loadings : (subjects, visits, K) array
    """

    def __init__(
        self,
        blocks: int,
        time: Array,
        loadings: Array,
        noise: Array,
        remainder: Remainder | None = None,
        amplitude: Array | None = None,
    ) -> None:
        self._remainder, self._chain, self._low_rank = remainder, None, None
        # With more components than visits, the dense block is the smaller system.
        if remainder is None and (blocks > 1 or loadings.shape[2] < time.shape[1]):
            self._low_rank = LowRank(loadings, noise)
            self.log_det = self._low_rank.log_det
            return
        self._shape = shape = (len(time), blocks, time.shape[1] // blocks)
        self._time, self._loadings = time.reshape(shape), self._cut(loadings)
        self._amplitude = a = np.zeros(shape) if amplitude is None else amplitude.reshape(shape)
        within = self._loadings @ flip(self._loadings).copy()
        if remainder is not None:
            lags = np.abs(self._time[..., None] - self._time[..., None, :])
            self._parts = remainder.parts(lags, a[..., None] * a[..., None, :])
            within += self._parts[0]
            within += self._parts[1]
        _diagonal(within)[...] += noise.reshape(shape)
        self._inverses, log_det = invert(within)
        self.log_det = log_det.sum(axis=1)
        if blocks > 1:
            self._starts = self._time[:, :, 0]
            self._ends = np.append(self._starts[:, 1:], time[:, -1:], axis=1)
            self._chain = Chain(within, self._inverses, self._own_links(), self._transitions())
            self.log_det += self._chain.log_det

    def _cut(self, columns: Array) -> Array:
        return columns.reshape(*self._shape, columns.shape[-1])

    def _join(self, columns: Array) -> Array:
        return columns.reshape(len(columns), self._shape[1] * self._shape[2], columns.shape[-1])

    def solve(self, columns: Array) -> Array:
        """V⁻¹ times (subjects, visits, columns)."""
        if self._low_rank is not None:
            return self._low_rank.solve(columns)
        cut = self._cut(columns)
        return self._join(self._inverses @ cut if self._chain is None else self._chain.solve(cut))

    @cached_property
    def _blocks(self) -> Array:
        return self._inverses if self._chain is None else self._chain.diagonal_blocks()

    @property
    def diagonal(self) -> Array:
        """That of V⁻¹: one over each row's variance given the subject's other rows."""
        if self._low_rank is not None:
            return self._low_rank.diagonal
        return _diagonal(self._blocks).reshape(self._shape[0], -1)

    @property
    def _serial(self) -> Remainder:
        assert self._remainder is not None
        return self._remainder

    def _links(self, points: Points, start: Array, end: Array, derivative: bool = False) -> Array:
        """Each point's covariance with the state at its block's start, and at its end."""
        since = self._serial.transition(np.maximum(points.time - start, 0), derivative)
        until = self._serial.transition(np.maximum(end - points.time, 0), derivative)
        before = np.einsum("...ab,...a->...b", since, points.reading)
        after = np.einsum("...ab,...b->...a", until, points.reading)
        lasting = points.loadings * (not derivative)
        return np.concatenate([before, lasting, after, lasting], axis=-1)

    def _own_links(self, derivative: bool = False) -> Array:
        points = Points(self._time, self._loadings, self._serial.reading(self._amplitude))
        return self._links(points, self._starts[..., None], self._ends[..., None], derivative)

    def _transitions(self, derivative: bool = False) -> Array:
        size = self._loadings.shape[-1] + 3
        out = np.tile(np.eye(size) * (not derivative), (*self._shape[:2], 1, 1))
        out[..., :3, :3] = self._serial.transition(self._ends - self._starts, derivative)
        return out

    @cached_property
    def _chain_slopes(self) -> list[tuple[Array, Array]]:
        """The links' and the transitions' derivatives, in the order of `Remainder.parts`."""
        assert self._chain is not None
        states = np.pad(PARTS, ((0, 0), (0, self._loadings.shape[-1])))
        links, steps = self._own_links(True), self._transitions(True)
        by_variance = [(self._chain.links * np.tile(part, 2) / 2, 0 * steps) for part in states]
        return by_variance + [(links * np.tile(part, 2), steps * part) for part in states]

    def serial_traces(self, left: Array, right: Array) -> Array:
        """Σ tr((V⁻¹ − left·rightᵀ) ∂V) for the remainder's two log variances and two log ranges.

        left·rightᵀ must be symmetric.
        """
        left, right, chain = self._cut(left), self._cut(right), self._chain
        weights = self._blocks - left @ flip(right)
        traces = self._parts.reshape(4, -1) @ weights.ravel()
        if chain is not None:
            size, regression = chain.transitions.shape[-1], chain.links @ flip(chain.outside)
            solved, sums = self._blocks @ regression, flip(chain.sums(right))
            on_links = -solved - left @ sums
            on_states = chain.outside + flip(regression) @ solved - chain.sums(left) @ sums
            for k, (links, steps) in enumerate(self._chain_slopes):
                on_steps = np.vdot(on_states[..., size:, :size], steps)
                traces[k] += 2 * (np.vdot(on_links, links) + on_steps)
        return traces

    def serial_products(self, columns: Array) -> Array:
        """∂V times `columns`, for the same four parameters: (4, subjects, visits, columns)."""
        cut, chain = self._cut(columns), self._chain
        products = self._parts @ cut
        if chain is not None:
            size, sums = chain.transitions.shape[-1], chain.sums(cut)
            for k, (links, steps) in enumerate(self._chain_slopes):
                extra = flip(links) @ cut
                extra[:, :, :size] += flip(steps) @ sums[:, :, size:]
                extra[:, :, size:] += steps @ sums[:, :, :size]
                products[k] += links @ sums + chain.links @ chain.sums(0 * cut, extra)
        return products.reshape(4, *columns.shape)

    def regress(
        self, subject: Array, points: Points, solved: Array, explained: bool = False
    ) -> tuple[Array, Array]:
        """kᵀ·`solved` for each point, k being its covariance with its `subject`'s rows.

        With `solved` = V⁻¹y that is the conditional mean. Also returns kᵀV⁻¹k, if `explained`.
        """
        if self._low_rank is not None:
            return self._low_rank.regress(subject, points.loadings, solved, explained)
        chain, cut = self._chain, self._cut(solved)
        block = np.zeros(len(subject), dtype=np.intp)
        if chain is not None:
            block += (self._starts[subject, 1:] <= points.time[:, None]).sum(axis=1)
        where = subject, block
        near = np.einsum("nvk,nk->nv", self._loadings[where], points.loadings)
        if self._remainder is not None:
            lags = points.time[:, None] - self._time[where]
            near += self._remainder.between(points.reading, lags) * self._amplitude[where]
        means, variances = np.einsum("nv,nvc->nc", near, cut[where]), np.zeros(len(subject))
        if chain is not None:
            links = self._links(points, self._starts[where], self._ends[where])
            means += np.einsum("ns,nsc->nc", links, chain.sums(cut)[where])
            if explained:
                far = np.einsum("nsr,nr->ns", chain.outside[where], links)
                near -= np.einsum("nvs,ns->nv", chain.links[where], far)
                variances += (far * links).sum(axis=1)
        if explained:
            variances += (np.einsum("nvw,nw->nv", self._blocks[where], near) * near).sum(axis=1)
        return means, variances
