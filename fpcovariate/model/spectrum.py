"""Eigenfunctions and eigenvalues as functions of the covariates.

Sign rule: an eigenfunction's integral against 1 + t, over the domain mapped to [0, 1], is
positive. Where eigenfunctions vary, the rule holds for the median subject, and signs
continue from there along the first smooth covariate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigvalsh

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.quadrature import trapezoid_weights
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.knots import spread_nodes
from fpcovariate.splines.surfaces import Surface

# On the scale where the response has variance 1, anything smaller is rounding error.
LEAST_EIGENVALUE = 1e-12
_PATH_POINTS = 101


def _signs(grid: Array, functions: Array) -> Array:
    return np.where((trapezoid_weights(grid) * (1 + grid)) @ functions < 0, -1.0, 1.0)


def eigenpairs(grid: Array, covariance: Array) -> tuple[Array, Array]:
    """Solve ∫Γ(t, s)φ(s)ds = λφ(t) by the trapezoid rule, for (..., grid, grid) covariances.

    Returns descending (..., K) eigenvalues and (..., grid, K) eigenfunctions. K counts the
    eigenvalues that are positive in any of the matrices, and is at least one.
    """
    root = np.sqrt(trapezoid_weights(grid))
    values, vectors = np.linalg.eigh(covariance * root * root[:, None])
    values, vectors = values[..., ::-1], vectors[..., ::-1]
    rank = max(1, int((values > 100 * LEAST_EIGENVALUE).sum(axis=-1).max()))
    return np.maximum(values[..., :rank], LEAST_EIGENVALUE), vectors[..., :rank] / root[:, None]


@dataclass(frozen=True, eq=False)
class SharedComponents:
    """Eigenfunctions common to all subjects.

    `values` is (1, K), or (nodes, K) where eigenvalues vary over `nodes` of the first covariate.
    """

    functions: Surface
    values: Array
    nodes: Array | None = None

    @classmethod
    def from_covariance(cls, grid: Array, covariance: Array) -> SharedComponents:
        values, functions = eigenpairs(grid, covariance)
        functions = functions * _signs(grid, functions)
        return cls(Surface.through(grid, functions[:, None, :]), values[None])

    @classmethod
    def from_loadings(cls, grid: Array, basis: SplineBasis, loadings: Array) -> SharedComponents:
        """The eigen-pairs of Γ(t, s) = b(t)ᵀ L Lᵀ b(s), for (basis size, K) `loadings` L."""
        root = np.linalg.cholesky(grid_mass(basis, grid)).T
        left, singular, _ = np.linalg.svd(root @ loadings, full_matrices=False)
        coefficients = np.linalg.solve(root, left)
        coefficients *= _signs(grid, basis.dense(grid) @ coefficients)
        values = np.maximum(singular**2, LEAST_EIGENVALUE)
        return cls(Surface(basis, coefficients[:, None, :]), values[None])

    @property
    def rank(self) -> int:
        return self.functions.width

    @property
    def varies(self) -> bool:
        return self.nodes is not None

    @property
    def time_size(self) -> int:
        """The size of the grid, if the functions were found on one."""
        return self.functions.time_basis.size

    def first(self, count: int) -> SharedComponents:
        return replace(self, functions=self.functions.first(count), values=self.values[:, :count])

    leading = first

    def eigenvalues(self, covariates: Array) -> Array:
        """(subjects, K)."""
        if self.nodes is None:
            return np.broadcast_to(self.values, (len(covariates), self.rank))
        return SplineBasis.on(self.nodes, 1).design(covariates[:, 0]) @ self.values

    def total_variance(self, covariates: Array) -> Array:
        """The sum of all eigenvalues: (subjects,)."""
        return self.eigenvalues(covariates).sum(axis=1)

    def eigenfunctions(self, times: Array, covariates: Array) -> Array:
        """(subjects, times, K)."""
        return self.functions.curves(times, covariates)

    def loadings(self, time: Array, covariates: Array, subject: Array) -> Array:
        """√λₖ·φₖ at each row, as in `Surface.at_rows`: (rows, K)."""
        roots = np.sqrt(self.eigenvalues(covariates)[subject] if self.varies else self.values)
        return self.functions.at_rows(time, covariates, subject) * roots


@dataclass(frozen=True, eq=False)
class VaryingComponents:
    """The leading `rank` eigen-pairs of Γ(t, s, x) = Σₖ fₖ(t, x) fₖ(s, x), f being `factors`.

    `path` is (points, columns): covariates along which signs are kept continuous, starting
    from its row `origin`; `axis` is the column that ascends along it. If `tabulated`, the
    factors' coefficients are the ordered eigen-pairs at nodes of the covariate. `tail` is
    variance that the factors leave out.
    """

    factors: Surface
    rank: int
    grid: Array
    path: Array
    axis: int
    origin: int
    tabulated: bool = False
    tail: float = 0.0

    @classmethod
    def from_factors(
        cls, grid: Array, factors: Surface, records: SubjectRecords, tabulated: bool = False
    ) -> VaryingComponents:
        axis = next((column for term in records.terms for column in term.smooth), 0)
        median = np.median(records.covariates, axis=0)
        along = spread_nodes(records.covariates[:, axis], _PATH_POINTS)
        along = np.union1d(along, median[axis])
        path = np.tile(median, (len(along), 1))
        path[:, axis] = along
        origin = int(np.searchsorted(along, median[axis]))
        return cls(factors, factors.width, grid, path, axis, origin, tabulated)

    @classmethod
    def from_covariances(
        cls, grid: Array, covariances: Array, nodes: Array, records: SubjectRecords
    ) -> VaryingComponents:
        """From (nodes, grid, grid) covariances."""
        values, functions = eigenpairs(grid, covariances)
        loadings = (functions * np.sqrt(values)[:, None, :]).transpose(1, 0, 2)
        return cls.from_factors(grid, Surface.through(grid, loadings, nodes), records, True)

    @property
    def varies(self) -> bool:
        return True

    @property
    def time_size(self) -> int:
        return len(self.grid)

    def leading(self, count: int) -> VaryingComponents:
        """Exactly the first `count` of each subject's eigen-pairs."""
        return replace(self, rank=min(count, self.rank))

    def first(self, count: int) -> VaryingComponents:
        """Like `leading`, but a table is cut at its nodes, so each subject's problem is small."""
        factors = self.factors.first(count) if self.tabulated else self.factors
        return replace(self.leading(count), factors=factors)

    @cached_property
    def _mass(self) -> Array:
        return grid_mass(self.factors.time_basis, self.grid)

    @cached_property
    def _continuous(self) -> Surface:
        """The factors, each node's rotated towards the last so that they can be interpolated."""
        if not self.tabulated:
            return self.factors
        table = self.factors.coefficients.copy()
        for node in range(1, table.shape[1]):
            left, _, right = np.linalg.svd(table[:, node].T @ self._mass @ table[:, node - 1])
            table[:, node] = table[:, node] @ left @ right
        return replace(self.factors, coefficients=table)

    @cached_property
    def _products(self) -> Array:
        """(D, D, K, K) integrals of products of the factors' coefficient functions."""
        table = self._continuous.coefficients
        weighted = np.tensordot(self._mass, table, 1)
        return np.tensordot(table, weighted, (0, 0)).transpose(0, 2, 1, 3)

    def _gram(self, covariates: Array) -> Array:
        """∫ f fᵀ dt for each subject."""
        features, width = self.factors.features(covariates), self.factors.width
        if not self.tabulated:
            flat = row_kronecker(features, features) @ self._products.reshape(-1, width**2)
            return flat.reshape(-1, width, width)
        own, cross = self._neighbour_products
        flat = features**2 @ own + (features[:, :-1] * features[:, 1:]) @ cross
        return flat.reshape(-1, width, width)

    @cached_property
    def _neighbour_products(self) -> tuple[Array, Array]:
        """`_products` of each node with itself and, both ways, with the next: no others overlap."""
        table = self._continuous.coefficients.swapaxes(0, 1)
        weighted = (self._mass @ table).swapaxes(1, 2)
        own, cross = weighted @ table, weighted[:-1] @ table[1:]
        return own.reshape(len(own), -1), (cross + cross.swapaxes(1, 2)).reshape(len(cross), -1)

    def _unsigned(self, covariates: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self._gram(covariates))
        values = np.maximum(values[:, ::-1][:, : self.rank], LEAST_EIGENVALUE)
        return values, vectors[:, :, ::-1][:, :, : self.rank]

    @cached_property
    def _anchors(self) -> Array:
        """Correctly signed rotations along the path: (points, factors, rank)."""
        rotations = self._unsigned(self.path)[1]
        functions = self._continuous.curves(self.grid, self.path) @ rotations
        flips = np.where((functions[1:] * functions[:-1]).sum(axis=1) < 0, -1.0, 1.0)
        signs = np.vstack([np.ones(self.rank), np.cumprod(flips, axis=0)])
        signs *= signs[self.origin] * _signs(self.grid, functions[self.origin])
        return rotations * signs[:, None, :]

    def _decompose(self, covariates: Array) -> tuple[Array, Array]:
        values, rotations = self._unsigned(covariates)
        along = self.path[:, self.axis]
        nearest = np.searchsorted((along[1:] + along[:-1]) / 2, covariates[:, self.axis])
        agreement = (rotations * self._anchors[nearest]).sum(axis=1, keepdims=True)
        return values, np.where(agreement < 0, -rotations, rotations)

    def eigenvalues(self, covariates: Array) -> Array:
        """(subjects, K)."""
        values = np.linalg.eigvalsh(self._gram(covariates))[:, ::-1]
        return np.maximum(values[:, : self.rank], LEAST_EIGENVALUE)

    def total_variance(self, covariates: Array) -> Array:
        """The sum of all eigenvalues: (subjects,)."""
        return np.trace(self._gram(covariates), axis1=1, axis2=2) + self.tail

    def eigenfunctions(self, times: Array, covariates: Array) -> Array:
        """(subjects, times, K)."""
        values, rotations = self._decompose(covariates)
        return self._continuous.curves(times, covariates) @ (rotations / np.sqrt(values)[:, None])

    def loadings(self, time: Array, covariates: Array, subject: Array) -> Array:
        """√λₖ·φₖ at each row, as in `Surface.at_rows`: (rows, K)."""
        return self._continuous.at_rows(time, covariates, subject, self._decompose(covariates)[1])


Components = SharedComponents | VaryingComponents


def grid_mass(basis: SplineBasis, grid: Array) -> Array:
    """Inner products of the basis functions.

    They follow the trapezoid rule on `grid`, so that eigenfunctions are orthonormal as the
    user sees them, unless the grid is too coarse for the basis; then they are exact.
    """
    values = basis.dense(grid)
    mass = values.T @ (values * trapezoid_weights(grid)[:, None])
    return mass if eigvalsh(mass, basis.mass)[0] > 0.02 else basis.mass
