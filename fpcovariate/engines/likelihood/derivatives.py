"""The derivatives ∂V of each of a `Structure`'s three forms, in the products that a fit needs.

With α = V⁻¹r and W = V⁻¹ − ααᵀ − V⁻¹XΩXᵀV⁻¹, where Ω is the covariance of the mean's
coefficients, the restricted deviance has the gradient tr(W ∂V). Its curvature is about
(∂V α)ᵀV⁻¹(∂V α), the average information.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.structure import Serial
from fpcovariate.solver.solver import Solver


@dataclass(frozen=True, eq=False)
class Residuals:
    """A batch at the best mean, where W = V⁻¹ − left·rightᵀ.

    `alpha` is (subjects, visits, 1). `diagonal` is that of W + ααᵀ, and `shares` is one over each
    row's weight, which multiplies its noise. `processes` identifies the solver's serial parts.
    """

    solver: Solver
    alpha: Array
    left: Array
    right: Array
    diagonal: Array
    shares: Array
    processes: list[int]


class Derivatives(Protocol):
    """Those of one term. The `columns` of the classes below are (subjects, visits, n) arrays."""

    def products(self, at: Residuals, curved: bool) -> tuple[Array, Array | None]:
        """Each subject's tr(W ∂V), (subjects, n); and if `curved` ∂V α, (subjects, visits, n)."""


@dataclass(frozen=True, eq=False)
class OfLoadings:
    """Each of the K `loadings` has its own coefficients for the same `columns`."""

    loadings: Array
    columns: Array

    def products(self, at: Residuals, curved: bool) -> tuple[Array, Array | None]:
        loadings, columns = self.loadings, self.columns
        pulls = at.solver.solve(loadings) - at.left @ (flip(at.right) @ loadings)
        traces = 2 * (flip(pulls) @ columns).reshape(len(columns), -1)
        if not curved:
            return traces, None
        scores, by_column = ((flip(at.alpha) @ own)[:, 0] for own in (loadings, columns))
        moves = np.einsum("svn,sk->svkn", columns, scores)
        moves += np.einsum("svk,sn->svkn", loadings, by_column)
        return traces, moves.reshape(*columns.shape[:2], -1)


@dataclass(frozen=True, eq=False)
class OfNoise:
    """`columns` holds the slopes of σ² itself."""

    columns: Array

    def products(self, at: Residuals, curved: bool) -> tuple[Array, Array | None]:
        on_rows = (at.diagonal - at.alpha[:, :, 0] ** 2) * at.shares
        traces = np.einsum("sv,svn->sn", on_rows, self.columns)
        return traces, self.columns * (at.alpha * at.shares[:, :, None]) if curved else None


@dataclass(frozen=True, eq=False)
class OfSerial:
    """The slopes in the log variance of each of the `parts`, then in each one's log range, and then
    in the coefficients of a log amplitude that they share.

    That amplitude's `columns` start with the constant, which has no coefficient.
    """

    parts: tuple[Serial, ...]
    columns: Array

    def products(self, at: Residuals, curved: bool) -> tuple[Array, Array | None]:
        own = [at.processes.index(id(part.process)) for part in self.parts]
        on_rows, on_ranges = (each[own] for each in at.solver.serial_gradients(at.left, at.right))
        on_amplitude = np.einsum("sv,svn->sn", on_rows.sum(axis=0), self.columns[:, :, 1:])
        traces = np.hstack([on_rows.sum(axis=2).T / 2, on_ranges.T, on_amplitude])
        if not curved:
            return traces, None
        products = at.solver.serial.products(self.columns * at.alpha)[own]
        total = products.sum(axis=0)
        amplitude = total[:, :, 1:] + self.columns[:, :, 1:] * total[:, :, :1]
        ranges = at.solver.serial.range_products(at.alpha)[own]
        return traces, np.concatenate([*products[..., :1], *ranges, amplitude], axis=2)
