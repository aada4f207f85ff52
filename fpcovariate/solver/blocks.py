"""A covariance with serial parts, as dense blocks of visits. Several blocks make a `Chain`."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.structure import Structure
from fpcovariate.solver.chain import Chain
from fpcovariate.solver.triangular import invert


def _diagonal(matrices: Array) -> Array:
    """A view."""
    return np.einsum("...ii->...i", matrices)


def _inner(left: Array, right: Array) -> Array:
    """Each subject's sum of products."""
    return np.einsum("sn,sn->s", left.reshape(len(left), -1), right.reshape(len(left), -1))


def _links(rows: Structure, start: Array, end: Array, derivative: bool = False) -> Array:
    """Each row's covariance with the states at its block's start, and then at its end."""
    since, until = np.maximum(rows.time - start, 0), np.maximum(end - rows.time, 0)
    before, after = [], []
    for part in rows.serial:
        back, ahead = (part.process.transition(lags, derivative) for lags in (since, until))
        weights = list(enumerate(np.moveaxis(part.weights, -1, 0)))
        for state in range(part.process.size):
            before.append(sum(own * back[..., k, state] for k, own in weights))
            after.append(sum(own * ahead[..., state, k] for k, own in weights))
    return np.stack(before + after, axis=-1)


class Blocks:
    """C, the covariance of (subjects, visits) `rows`. Only a single block may have loadings.

    Its methods are those of a `Solver`, and the products that a serial part's derivatives need.
    """

    def __init__(self, blocks: int, rows: Structure) -> None:
        (subjects, visits), self._chain = rows.time.shape, None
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
            self._chain = Chain(within, self._inverses, *self._joints(derivative=False))
            self.log_det += self._chain.log_det
            # Whether each state belongs to each serial part: (parts, states).
            self._owners = 1.0 * (cut.owners == np.arange(len(cut.serial))[:, None])

    def _cut(self, values: Array) -> Array:
        return values.reshape(*self._shape, *values.shape[2:])

    def _join(self, values: Array) -> Array:
        return values.reshape(len(values), self._shape[1] * self._shape[2], *values.shape[3:])

    def _joints(self, derivative: bool) -> tuple[Array, Array]:
        """The chain's links and transitions, or the slope of each in the log of its range."""
        links = _links(self._rows, self._starts[..., None], self._ends[..., None], derivative)
        return links, self._rows.transition(self._ends - self._starts, derivative)

    def solve(self, columns: Array) -> Array:
        cut = self._cut(columns)
        return self._join(self._inverses @ cut if self._chain is None else self._chain.solve(cut))

    @cached_property
    def _blocks(self) -> Array:
        return self._inverses if self._chain is None else self._chain.diagonal_blocks()

    @property
    def diagonal(self) -> Array:
        return self._join(_diagonal(self._blocks))

    @cached_property
    def _range_slopes(self) -> list[Array]:
        """Those of each serial part's covariance within blocks, in the log of its range."""
        parts = zip(self._rows.serial, self._serial, strict=True)
        return [covariance * part.process.elasticity(self._lags) for part, covariance in parts]

    @cached_property
    def _joint_slopes(self) -> tuple[Array, Array]:
        return self._joints(derivative=True)

    def _by_part(self, links: Array, sums: Array) -> Array:
        """links·sums over the states of each serial part in turn."""
        return links @ (sums * np.tile(self._owners, 2)[:, None, None, :, None])

    def gradients(self, left: Array, right: Array) -> tuple[Array, Array]:
        left, right, chain = self._cut(left), self._cut(right), self._chain
        weights = self._blocks - left @ flip(right)
        on_rows = np.array([np.einsum("...w,...w->...", weights, own) for own in self._serial])
        on_ranges = np.array([_inner(weights, slope) for slope in self._range_slopes])
        if chain is not None:
            size, regression = chain.transitions.shape[-1], chain.links @ flip(chain.outside)
            solved, sums = self._blocks @ regression, flip(chain.sums(right))
            on_links = -solved - left @ sums
            on_states = chain.outside + flip(regression) @ solved - chain.sums(left) @ sums
            (links, steps), both = self._joint_slopes, np.tile(self._owners, 2)
            on_rows += np.tensordot(both, on_links * chain.links, (1, 3))
            on_ranges += 2 * both @ np.einsum("sbvk,sbvk->ks", on_links, links)
            on_steps = np.einsum("sbjk,sbjk->ks", on_states[..., size:, :size], steps)
            on_ranges += 2 * self._owners @ on_steps
        return 2 * on_rows.reshape(len(on_rows), len(left), -1), on_ranges

    def forms(self, alpha: Array, columns: Array) -> Array:
        """Σ columnsᵀ((C⁻¹ − ααᵀ) ∘ part)·columns for each serial part: (parts, columns, columns).

        A chain gives zeros. Its blocks alone would mislead, as what lies between them cancels much.
        """
        if self._chain is not None:
            return np.zeros((len(self._serial), columns.shape[2], columns.shape[2]))
        alpha, cut = self._cut(alpha), self._cut(columns)
        weights, rows = self._blocks - alpha * flip(alpha), columns.reshape(-1, columns.shape[2])
        return np.array(
            [rows.T @ ((weights * own) @ cut).reshape(rows.shape) for own in self._serial]
        )

    def products(self, columns: Array) -> Array:
        """Each serial part's covariance times `columns`: (parts, subjects, visits, columns)."""
        cut = self._cut(columns)
        products = np.array([own @ cut for own in self._serial])
        if self._chain is not None:
            products += self._by_part(self._chain.links, self._chain.sums(cut))
        return products.reshape(-1, *columns.shape)

    def range_products(self, columns: Array) -> Array:
        """The slopes of `products`, each in the log of its part's range."""
        cut, chain = self._cut(columns), self._chain
        products = np.array([slope @ cut for slope in self._range_slopes])
        if chain is not None:
            (links, steps), sums = self._joint_slopes, chain.sums(cut)
            earlier, later = np.split(sums, 2, axis=2)
            inputs = flip(links) @ cut + np.concatenate([flip(steps) @ later, steps @ earlier], 2)
            products += self._by_part(links, sums) + self._by_part(chain.links, chain.carry(inputs))
        return products.reshape(-1, *columns.shape)

    def regress(
        self, subject: Array, points: Structure, solved: Array, explained: bool
    ) -> tuple[Array, Array]:
        chain, cut = self._chain, self._cut(solved)
        block = np.zeros(len(subject), dtype=np.intp)
        if chain is not None:
            block += (self._starts[subject, 1:] <= points.time[:, None]).sum(axis=1)
        where = subject, block
        own = self._rows.map(lambda values: values[where])
        near = points.map(lambda values: values[:, None]).covariance(own)[:, 0]
        means, variances = np.einsum("nv,nvc->nc", near, cut[where]), np.zeros(len(subject))
        if chain is not None:
            links = _links(points, self._starts[where], self._ends[where])
            means += np.einsum("ns,nsc->nc", links, chain.sums(cut)[where])
            if explained:
                far = np.einsum("nsr,nr->ns", chain.outside[where], links)
                near -= np.einsum("nvs,ns->nv", chain.links[where], far)
                variances += (far * links).sum(axis=1)
        if explained:
            variances += (np.einsum("nvw,nw->nv", self._blocks[where], near) * near).sum(axis=1)
        return means, variances
