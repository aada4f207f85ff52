"""Functions of time and covariates, held as tensor-product splines."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.splines.basis import SplineBasis, banded_rows
from fpcovariate.splines.knots import squeeze

_FEW_VISITS = 20


@dataclass(frozen=True, eq=False)
class Margin:
    """Functions of one covariate column: B-splines, mixed by `transform` if there is one."""

    column: int
    basis: SplineBasis
    bulk: tuple[float, float] = (0.0, 1.0)
    transform: Array | None = None

    def __call__(self, covariates: Array) -> Array:
        design = self.basis.dense(self.points(covariates))
        return design if self.transform is None else design @ self.transform

    def points(self, covariates: Array) -> Array:
        """Where on its basis each subject lies."""
        return squeeze(covariates[:, self.column], *self.bulk)


@dataclass(frozen=True, eq=False)
class Block:
    """The products of some margins' functions and some plain columns; with neither, 1."""

    margins: tuple[Margin, ...] = ()
    linear: tuple[int, ...] = ()

    @property
    def columns(self) -> list[int]:
        """The covariate columns that it reads."""
        return [*self.linear, *(margin.column for margin in self.margins)]

    def __call__(self, covariates: Array) -> Array:
        values = covariates[:, self.linear] if self.linear else np.ones((len(covariates), 1))
        for margin in self.margins:
            values = row_kronecker(values, margin(covariates))
        return values


@dataclass(frozen=True, eq=False)
class Surface:
    """K functions fₖ(t, x) = Σₐ Σ_d bₐ(t) c_d(x) coefficients[a, d, k].

    b is `time_basis`, and c is the `blocks` side by side.
    """

    time_basis: SplineBasis
    coefficients: Array
    blocks: tuple[Block, ...] = (Block(),)

    @classmethod
    def through(cls, grid: Array, values: Array, nodes: Array | None = None) -> Surface:
        """Interpolate (grid, nodes, K) `values`: cubic in time, linear in the first covariate."""
        basis = SplineBasis.through(grid)
        block = Block() if nodes is None else Block((Margin(0, SplineBasis.on(nodes, 1)),))
        return cls(basis, basis.interpolate(grid, values), (block,))

    @property
    def width(self) -> int:
        """K."""
        return int(self.coefficients.shape[2])

    @property
    def varies(self) -> bool:
        """Whether the functions depend on covariates."""
        return bool(self.coefficients.shape[1] > 1)

    def first(self, count: int) -> Surface:
        return replace(self, coefficients=self.coefficients[:, :, :count])

    def features(self, covariates: Array) -> Array:
        """c(x): (subjects, columns) gives (subjects, D)."""
        return np.hstack([block(covariates) for block in self.blocks])

    def _by_subject(self, covariates: Array) -> Array:
        size, depth, width = self.coefficients.shape
        flat = self.coefficients.transpose(1, 0, 2).reshape(depth, size * width)
        return (self.features(covariates) @ flat).reshape(len(covariates), size, width)

    def curves(self, times: Array, covariates: Array) -> Array:
        """Every subject at every time: (subjects, times, K)."""
        return self.time_basis.dense(times, continued=True) @ self._by_subject(covariates)

    def at_rows(
        self, time: Array, covariates: Array, subject: Array, mix: Array | None = None
    ) -> Array:
        """Row j at `time[j]` and `covariates[subject[j]]`: (rows, K). Call it chunk by chunk.

        `mix`, (subjects, K, M), turns each subject's K functions into M combinations of them.
        """
        first, values = self.time_basis.local(time, continued=True)
        size, depth, width = self.coefficients.shape
        if not self.varies and mix is None:
            return banded_rows(first, values, size) @ self.coefficients[:, 0]
        margin = self._sole_margin
        if margin is None or len(time) > _FEW_VISITS * len(covariates):
            own = self._by_subject(covariates)
            own = own if mix is None else own @ mix
            rows = banded_rows(first + subject * size, values, len(covariates) * size)
            return rows @ own.reshape(-1, own.shape[2])
        # A subject with few visits touches only a few entries of a table over the covariate.
        node, shares = margin.basis.local(margin.points(covariates))
        rows = banded_rows(
            first + node.take(subject) * size, values, (depth + 1 - len(shares)) * size
        )
        table = self.coefficients.swapaxes(0, 1).reshape(-1, width)
        found = np.zeros((len(time), width))
        for k, share in enumerate(shares):
            found += (rows @ table[k * size :][: rows.shape[1]]) * share.take(subject)[:, None]
        return found if mix is None else np.einsum("nk,nkm->nm", found, mix.take(subject, axis=0))

    @property
    def _sole_margin(self) -> Margin | None:
        """The margin, if the features are just one covariate's B-splines."""
        block, *others = self.blocks
        plain = not others and not block.linear and len(block.margins) == 1
        return block.margins[0] if plain and block.margins[0].transform is None else None
