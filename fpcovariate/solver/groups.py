"""V = W + ZZᵀ for curves in groups, where W is block diagonal by curve and Z by group.

Each curve is solved on its own, and then a group's few coefficients u by Woodbury's identity. So
the cost is linear in a group's curves.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import Batch, batches
from fpcovariate.solver.solver import Solver
from fpcovariate.solver.triangular import invert


class GroupSolver:
    """For whole groups, the `solvers` of their W, and the (rows, R) `loadings` Z.

    Attributes
    ----------
    unknown : (groups, R, R) array
        The covariance Ω of u, given the group's rows.
    weighted, gain : (rows, R) arrays
        W⁻¹Z and W⁻¹ZΩ. Within a group, V⁻¹ = W⁻¹ − gain·weightedᵀ.
    log_det : (groups,) array
    """

    def __init__(
        self, records: SubjectRecords, solvers: Iterable[tuple[Batch, Solver]], loadings: Array
    ) -> None:
        self.records, self.solvers, self.loadings = records, list(solvers), loadings
        self._groups = list(batches(records.offsets[records.unit_offsets]))
        self.weighted = self.within(loadings)
        precision = np.eye(loadings.shape[1]) + self.products(loadings, self.weighted)
        self.unknown, self.log_det = invert(precision)
        self.gain = self.spread(self.weighted, self.unknown)
        for batch, solver in self.solvers:
            self.log_det += np.bincount(
                records.unit[batch.subjects], solver.log_det, len(precision)
            )

    def within(self, columns: Array) -> Array:
        """W⁻¹ times (rows, columns)."""
        solved = np.empty(columns.shape)
        for batch, solver in self.solvers:
            batch.scatter(solver.solve(batch.gather(columns)), solved)
        return solved

    def products(self, left: Array, right: Array) -> Array:
        """Each group's leftᵀ·right, for (rows, a) and (rows, b) arrays: (groups, a, b)."""
        out = np.zeros((self.records.n_units, left.shape[1], right.shape[1]))
        for batch in self._groups:
            out[batch.subjects] = flip(batch.gather(left)) @ right.take(batch.rows, axis=0)
        return out

    def spread(self, rows: Array, matrices: Array) -> Array:
        """Each of the (rows, a) times its group's among (groups, a, b) `matrices`: (rows, b)."""
        out = np.empty((len(rows), matrices.shape[2]))
        for batch in self._groups:
            batch.scatter(rows.take(batch.rows, axis=0) @ matrices[batch.subjects], out)
        return out

    def effects(self, columns: Array) -> Array:
        """The conditional mean of u if a column were the residuals: (groups, R, columns)."""
        return self.products(self.gain, columns)

    def solve(self, columns: Array) -> Array:
        """V⁻¹ times (rows, columns)."""
        return self.within(columns) - self.spread(self.weighted, self.effects(columns))

    @property
    def diagonal(self) -> Array:
        """That of V⁻¹."""
        own = np.empty(self.records.n_rows)
        for batch, solver in self.solvers:
            batch.scatter(solver.diagonal, own)
        return own - np.einsum("nr,nr->n", self.gain, self.weighted)

    def distances(self, residuals: Array) -> Array:
        """Each curve's squared Mahalanobis distance, given the other curves of its group.

        That is αᵀ(W + ZΩ₋Zᵀ)α on the curve's rows, where α = V⁻¹r, and Ω₋ is Ω without them.
        """
        records, columns = self.records, residuals[:, None]
        alpha, own = (
            self.solve(columns),
            columns - self.spread(self.loadings, self.effects(columns)),
        )
        out = np.bincount(records.subject, (alpha * own)[:, 0], records.n_subjects)
        precision = np.eye(self.loadings.shape[1]) + self.products(self.loadings, self.weighted)
        for batch, _ in self.solvers:
            across = flip(batch.gather(self.loadings))
            others = precision[records.unit[batch.subjects]] - across @ batch.gather(self.weighted)
            pull = across @ batch.gather(alpha)
            out[batch.subjects] += (pull * np.linalg.solve(others, pull)).sum(axis=(1, 2))
        return out
