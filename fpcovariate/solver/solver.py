"""The one solver: products with V⁻¹, where V is a subject's covariance as a `Structure`.

Without serial parts V is `LowRank`. With them, a short series is one dense block, and a long one is
a `Chain` of blocks, whose state is theirs and the K scores. The cost is linear in the visits.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.structure import Structure
from fpcovariate.solver.chain import Chain
from fpcovariate.solver.low_rank import LowRank
from fpcovariate.solver.triangular import invert


def _diagonal(matrices: Array) -> Array:
    """A view."""
    return np.einsum("...ii->...i", matrices)


def _inner(left: Array, right: Array) -> Array:
    """Each subject's sum of products."""
    return np.einsum("sn,sn->s", left.reshape(len(left), -1), right.reshape(len(left), -1))


class Solver:
    """For the (subjects, visits) `rows` of a `Batch`. Padding has only noise, of variance one."""

    def __init__(self, blocks: int, rows: Structure) -> None:
        (subjects, visits), self._chain, self._low_rank = rows.time.shape, None, None
        # With more loadings than visits, the dense block is the smaller system.
        if not rows.serial and (blocks > 1 or rows.loadings.shape[2] < visits):
            self._low_rank = LowRank(rows.loadings, rows.noise)
            self.log_det = self._low_rank.log_det
            return
        self._shape = subjects, blocks, visits // blocks
        self._rows = cut = rows.map(self._cut)
        self._lags = np.abs(cut.time[..., None] - cut.time[..., None, :])
        self._serial = [part.process.correlation(self._lags) for part in cut.serial]
        within = cut.loadings @ flip(cut.loadings).copy()
        for part, covariance in zip(cut.serial, self._serial, strict=True):
            covariance *= np.einsum("...v,...w->...vw", part.weights[..., 0], part.weights[..., 0])
            within += covariance
        _diagonal(within)[...] += cut.noise
        self._inverses, log_det = invert(within)
        self.log_det = log_det.sum(axis=1)
        if blocks > 1:
            self._starts = cut.time[:, :, 0]
            self._ends = np.append(self._starts[:, 1:], rows.time[:, -1:], axis=1)
            self._chain = Chain(within, self._inverses, self._own_links(), self._transitions())
            self.log_det += self._chain.log_det

    def _cut(self, values: Array) -> Array:
        return values.reshape(*self._shape, *values.shape[2:])

    def _join(self, values: Array) -> Array:
        return values.reshape(len(values), self._shape[1] * self._shape[2], *values.shape[3:])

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
        return self._join(_diagonal(self._blocks))

    @staticmethod
    def _links(rows: Structure, start: Array, end: Array, derivative: bool = False) -> Array:
        """Each row's covariance with the state at its block's start, and at its end."""
        since = rows.transition(np.maximum(rows.time - start, 0), derivative)
        until = rows.transition(np.maximum(end - rows.time, 0), derivative)
        weights, lasting = rows.state_weights, rows.loadings * (not derivative)
        before = np.einsum("...ab,...a->...b", since, weights)
        after = np.einsum("...ab,...b->...a", until, weights)
        return np.concatenate([before, lasting, after, lasting], axis=-1)

    def _own_links(self, derivative: bool = False) -> Array:
        return self._links(self._rows, self._starts[..., None], self._ends[..., None], derivative)

    def _transitions(self, derivative: bool = False) -> Array:
        states = len(self._rows.owners)
        size = states + self._rows.loadings.shape[-1]
        out = np.tile(np.eye(size) * (not derivative), (*self._shape[:2], 1, 1))
        out[..., :states, :states] = self._rows.transition(self._ends - self._starts, derivative)
        return out

    @cached_property
    def _range_slopes(self) -> list[Array]:
        """Those of each serial part's covariance within blocks, in the log of its range."""
        parts = zip(self._rows.serial, self._serial, strict=True)
        return [covariance * part.process.elasticity(self._lags) for part, covariance in parts]

    @cached_property
    def _chain_parts(self) -> list[tuple[Array, Array, Array]]:
        """For each serial part: its links, and their and the transitions' slopes in log range."""
        assert self._chain is not None
        owners = np.append(self._rows.owners, [-1] * self._rows.loadings.shape[-1])
        links, steps = self._own_links(True), self._transitions(True)
        return [
            (self._chain.links * np.tile(own, 2), links * np.tile(own, 2), steps * own)
            for own in owners == np.arange(len(self._serial))[:, None]
        ]

    def serial_gradients(self, left: Array, right: Array) -> tuple[Array, Array]:
        """tr((V⁻¹ − left·rightᵀ) ∂V) for each serial part. left·rightᵀ must be symmetric.

        Returns those in the log of each row's weight, (parts, subjects, visits), and in the log of
        the range, (parts, subjects).
        """
        left, right, chain = self._cut(left), self._cut(right), self._chain
        weights = self._blocks - left @ flip(right)
        on_rows = np.array([np.einsum("...w,...w->...", weights, own) for own in self._serial])
        on_ranges = np.array([_inner(weights, slope) for slope in self._range_slopes])
        if chain is not None:
            size, regression = chain.transitions.shape[-1], chain.links @ flip(chain.outside)
            solved, sums = self._blocks @ regression, flip(chain.sums(right))
            on_links = -solved - left @ sums
            on_states = chain.outside + flip(regression) @ solved - chain.sums(left) @ sums
            for k, (own, links, steps) in enumerate(self._chain_parts):
                on_rows[k] += np.einsum("...s,...s->...", on_links, own)
                on_steps = _inner(on_states[..., size:, :size], steps)
                on_ranges[k] += 2 * (_inner(on_links, links) + on_steps)
        return 2 * on_rows.reshape(len(on_rows), len(left), -1), on_ranges

    def serial_forms(self, alpha: Array, columns: Array) -> Array:
        """Σ columnsᵀ((V⁻¹ − ααᵀ) ∘ part)·columns for each serial part: (parts, columns, columns).

        A chain gives zeros. Its blocks alone would mislead, as what lies between them cancels much.
        """
        if self._chain is not None:
            return np.zeros((len(self._serial), columns.shape[2], columns.shape[2]))
        alpha, cut = self._cut(alpha), self._cut(columns)
        weights, rows = self._blocks - alpha * flip(alpha), columns.reshape(-1, columns.shape[2])
        return np.array(
            [rows.T @ ((weights * own) @ cut).reshape(rows.shape) for own in self._serial]
        )

    def serial_products(self, columns: Array) -> Array:
        """Each serial part's covariance times `columns`: (parts, subjects, visits, columns)."""
        cut = self._cut(columns)
        products = np.array([own @ cut for own in self._serial])
        if self._chain is not None:
            sums = self._chain.sums(cut)
            products += [own @ sums for own, _, _ in self._chain_parts]
        return products.reshape(-1, *columns.shape)

    def range_products(self, columns: Array) -> Array:
        """The slopes of `serial_products`, each in the log of its part's range."""
        cut, chain = self._cut(columns), self._chain
        products = np.array([slope @ cut for slope in self._range_slopes])
        if chain is not None:
            size, sums = chain.transitions.shape[-1], chain.sums(cut)
            for k, (_, links, steps) in enumerate(self._chain_parts):
                extra = flip(links) @ cut
                extra[:, :, :size] += flip(steps) @ sums[:, :, size:]
                extra[:, :, size:] += steps @ sums[:, :, :size]
                products[k] += links @ sums + chain.links @ chain.sums(0 * cut, extra)
        return products.reshape(-1, *columns.shape)

    def regress(
        self, subject: Array, points: Structure, solved: Array, explained: bool = False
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
        own = self._rows.map(lambda values: values[where])
        near = points.map(lambda values: values[:, None]).covariance(own)[:, 0]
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
