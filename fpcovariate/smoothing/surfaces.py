"""Functions of time and covariates, held as tensor-product splines."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.smoothing.splines import SplineBasis, squeeze


@dataclass(frozen=True, eq=False)
class Margin:
    """Functions of one covariate column: B-splines, mixed by `transform` if there is one."""

    column: int
    basis: SplineBasis
    bulk: tuple[float, float] = (0.0, 1.0)
    transform: Array | None = None

    def __call__(self, covariates: Array) -> Array:
        design = self.basis.design(squeeze(covariates[:, self.column], *self.bulk))
        return design.toarray() if self.transform is None else design @ self.transform


@dataclass(frozen=True, eq=False)
class Block:
    """The products of some margins' functions and some plain columns; with neither, 1."""

    margins: tuple[Margin, ...] = ()
    linear: tuple[int, ...] = ()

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
        return self.time_basis.continued(times).toarray() @ self._by_subject(covariates)

    def at_rows(
        self, time: Array, covariates: Array, subject: Array, mix: Array | None = None
    ) -> Array:
        """Row j at `time[j]` and `covariates[subject[j]]`: (rows, K). Call it chunk by chunk.

        `mix`, (subjects, K, M), turns each subject's K functions into M combinations of them.
        """
        design = self.time_basis.continued(time)
        if not self.varies and mix is None:
            return design @ self.coefficients[:, 0]
        own = self._by_subject(covariates) if mix is None else self._by_subject(covariates) @ mix
        size = self.time_basis.size
        columns = design.indices + np.repeat(subject * size, self.time_basis.degree + 1)
        shape = (len(time), len(covariates) * size)
        spread = sparse.csr_array((design.data, columns, design.indptr), shape)
        return spread @ own.reshape(-1, own.shape[2])
