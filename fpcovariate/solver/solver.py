"""The one solver: products with V⁻¹, where V is a subject's covariance as a `Structure`.

V = C + LLᵀ is inverted by Woodbury's identity, where C is noise alone or `Blocks`. For a short
series with serial parts, all of V is one dense block. The cost is linear in the visits.
"""

from __future__ import annotations

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.structure import Structure
from fpcovariate.solver.blocks import Blocks
from fpcovariate.solver.low_rank import Woodbury


class _Diagonal:
    """C, where it is noise alone."""

    def __init__(self, noise: Array) -> None:
        self.diagonal, self.log_det = 1 / noise, np.log(noise).sum(axis=1)

    def solve(self, columns: Array) -> Array:
        return columns * self.diagonal[..., None]

    def regress(
        self, subject: Array, points: Structure, solved: Array, explained: bool
    ) -> tuple[Array, Array]:
        return np.zeros((len(subject), solved.shape[2])), np.zeros(len(subject))


class Solver:
    """For the (subjects, visits) `rows` of a `Batch`. Padding has only noise, of variance one."""

    def __init__(self, blocks: int, rows: Structure) -> None:
        # With more loadings than visits, the dense block is the smaller system.
        dense = blocks == 1 and (rows.serial or rows.loadings.shape[2] >= rows.time.shape[1])
        self._size = size = 0 if dense else rows.loadings.shape[2]
        self._loadings, rest = self._split(rows)
        self._rest = Blocks(blocks, rest) if dense or rows.serial else _Diagonal(rows.noise)
        self.log_det = self._rest.log_det
        if size:
            self._scaled = self._rest.solve(self._loadings)
            self._across = flip(self._scaled).copy()
            # Rows whitened by C have noise of variance one, and there are no residuals yet.
            gram = np.zeros((size + 1, size + 1, len(rows.time)))
            gram[:-1, :-1] = (self._across @ self._loadings).T
            given = Woodbury(gram, 1.0)
            self.log_det = self.log_det + given.growth.sum(axis=0)
            # The covariance of the scores, given the visits.
            self._unknown = given.covariance
            self._gain = self._scaled @ self._unknown

    def _split(self, rows: Structure) -> tuple[Array, Structure]:
        """L, and the structure of C."""
        loadings, rest = rows.loadings[..., : self._size], rows.loadings[..., self._size :]
        return loadings, Structure(rows.time, rest, rows.serial, rows.noise)

    @property
    def serial(self) -> Blocks:
        """C, where there are serial parts."""
        assert isinstance(self._rest, Blocks)
        return self._rest

    def solve(self, columns: Array) -> Array:
        """V⁻¹ times (subjects, visits, columns)."""
        solved = self._rest.solve(columns)
        if self._size:
            solved -= self._gain @ (self._across @ columns)
        return solved

    @property
    def diagonal(self) -> Array:
        """That of V⁻¹: one over each row's variance given the subject's other rows."""
        if not self._size:
            return self._rest.diagonal
        return self._rest.diagonal - np.einsum("svk,svk->sv", self._gain, self._scaled)

    def serial_gradients(self, left: Array, right: Array) -> tuple[Array, Array]:
        """tr((V⁻¹ − left·rightᵀ) ∂V) for each serial part. left·rightᵀ must be symmetric.

        Returns those in the log of each row's weight, (parts, subjects, visits), and in the log of
        the range, (parts, subjects).
        """
        if self._size:
            left, right = np.dstack([left, self._gain]), np.dstack([right, self._scaled])
        return self.serial.gradients(left, right)

    def regress(
        self, subject: Array, points: Structure, solved: Array, explained: bool = False
    ) -> tuple[Array, Array]:
        """kᵀ·`solved` for each point, k being its covariance with its `subject`'s rows.

        With `solved` = V⁻¹y that is the conditional mean. Also returns kᵀV⁻¹k, if `explained`.
        """
        if not self._size:
            return self._rest.regress(subject, points, solved, explained)
        (loadings, rest), width = self._split(points), solved.shape[2]
        columns = np.dstack([solved, self._scaled]) if explained else solved
        found, variances = self._rest.regress(subject, rest, columns, explained)
        scores = (flip(self._loadings) @ solved)[subject]
        if explained:
            # How the point still moves with the scores, once C has taken its share.
            moves = loadings - found[:, width:]
            unknown = np.einsum("nkm,nm->nk", self._unknown[subject], moves) * moves
            variances += (loadings**2 - unknown).sum(axis=1)
        return found[:, :width] + np.einsum("nk,nkc->nc", loadings, scores), variances
