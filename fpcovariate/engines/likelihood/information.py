"""The marginal likelihood of the factor model, its gradient and its Fisher information.

Subject i has yᵢ ~ N(Bᵢ Θ cᵢ, Σᵢ), with Σᵢ = Bᵢ Λᵢ Λᵢᵀ Bᵢᵀ + σ²I and Λᵢ = Σ_d dᵢ_d L_d. Everything
follows from vᵢ = BᵢᵀΣᵢ⁻¹rᵢ and Sᵢ = BᵢᵀΣᵢ⁻¹Bᵢ, and every sum over subjects is a matrix product.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.eigen.batched import cholesky, invert_lower
from fpcovariate.engines.likelihood.bases import TimeModes
from fpcovariate.records import SubjectRecords
from fpcovariate.smoothing.projections import Projection, project
from fpcovariate.smoothing.surfaces import Block, Surface


@dataclass(frozen=True, eq=False)
class Parameters:
    """Θ as (1, C, P) and L as (K, D, P), in the time modes, and σ²."""

    mean: Array
    loadings: Array
    noise: float

    @property
    def rank(self) -> int:
        return len(self.loadings)


@dataclass(frozen=True, eq=False)
class Information:
    """Sums over subjects at one value of the parameters.

    Attributes
    ----------
    deviances : (K + 1,) array
        −2 log-likelihood, less its constant, with the first 0, 1, … K factors.
    mean_gradient, mean_fisher, loading_gradient, loading_fisher
        Of the log-likelihood. A gradient has its parameter's shape; a matrix is for it flattened.
    residual_square, score_freedom
        Σ‖rᵢ − BᵢΛᵢξ̂ᵢ‖², and the degrees of freedom that the scores take from it.
    observed, expected : (P, P) arrays
        Σ vᵢvᵢᵀ and Σ Sᵢ. Where the first exceeds the second, a factor is missing.
    """

    deviances: Array
    mean_gradient: Array
    mean_fisher: Array
    loading_gradient: Array
    loading_fisher: Array
    residual_square: float
    score_freedom: float
    observed: Array
    expected: Array


class Likelihood:
    """The data, reduced once to what the likelihood needs on these bases."""

    def __init__(
        self,
        records: SubjectRecords,
        time: TimeModes,
        mean_blocks: tuple[Block, ...],
        loading_blocks: tuple[Block, ...],
        log_noise: Surface | None = None,
    ) -> None:
        self.time, self.n_rows, self.n_subjects = time, records.n_rows, records.n_subjects
        c, d = (
            np.hstack([block(records.covariates) for block in blocks])
            for blocks in (mean_blocks, loading_blocks)
        )
        self._runs, first = [], 0
        for run in project(records, time.basis, max(c.shape[1], 4 * d.shape[1]), log_noise):
            own = slice(first, first := first + len(run.counts))
            self._runs.append((run, c[own], d[own]))

    def __call__(self, parameters: Parameters) -> Information:
        """Cost: O(subjects·P²·(C² + K²D²)), whatever the number of visits."""
        modes, size = self.time.to_spline, self.time.size
        mean, loadings = parameters.mean @ modes.T, parameters.loadings @ modes.T
        spline, sums = Parameters(mean, loadings, parameters.noise), None
        for run in self._runs:
            part = _sums(spline, *run)
            terms = [getattr(part, field.name) for field in fields(part)]
            sums = terms if sums is None else [a + b for a, b in zip(sums, terms, strict=True)]
        total = Information(*(sums or ()))

        def rotated(fisher: Array) -> Array:
            """From (A, A, P, P) in B-splines to (A·P, A·P) in modes."""
            side = len(fisher) * size
            return (modes.T @ fisher @ modes).transpose(0, 2, 1, 3).reshape(side, side)

        return Information(
            total.deviances,
            total.mean_gradient @ modes,
            rotated(total.mean_fisher),
            total.loading_gradient @ modes,
            rotated(total.loading_fisher),
            total.residual_square,
            total.score_freedom,
            modes.T @ total.observed @ modes,
            modes.T @ total.expected @ modes,
        )


def _symmetric_sums(upper: Array, matrices: Array, side: int) -> Array:
    """Σᵢ Wᵢ ⊗ Mᵢ as (side, side, P, P), from the upper triangles of the symmetric Wᵢ."""
    count, size, _ = matrices.shape
    packed = (upper.T @ matrices.reshape(count, -1)).reshape(-1, size, size)
    sums = np.empty((side, side, size, size))
    rows, columns = np.triu_indices(side)
    sums[rows, columns] = sums[columns, rows] = packed
    return sums


def _sums(spline: Parameters, run: Projection, c: Array, d: Array) -> Information:
    """One run of subjects, in B-spline coordinates, with Fisher matrices as (A, A, P, P)."""
    (rank, depth, size), count, noise = spline.loadings.shape, len(c), spline.noise
    gram, mean = run.gram(), c @ spline.mean[0]
    pull = run.cross - np.einsum("iab,ib->ia", gram, mean)
    square = run.square - np.einsum("ia,ia->i", mean, run.cross + pull)

    if depth == 1:
        loadings = spline.loadings[:, 0].T
        reach = (gram.reshape(-1, size) @ loadings).reshape(count, size, rank)
    else:
        loadings = (d @ spline.loadings.transpose(1, 2, 0).reshape(depth, -1)).reshape(
            count, size, rank
        )
        reach = gram @ loadings
    bordered = np.concatenate([reach, pull[:, :, None]], axis=2).swapaxes(1, 2) @ loadings
    factor = cholesky(np.ascontiguousarray(bordered.transpose(1, 2, 0)), noise)
    inverse, step = invert_lower(factor[:-1]), np.arange(rank)
    scores = np.einsum("kjn,kn->nj", inverse, factor[-1])
    spread = np.ascontiguousarray(np.einsum("kjn,kln->jln", inverse, inverse).transpose(2, 0, 1))

    explained = (factor[-1] ** 2).sum(axis=1)
    gains = 2 * np.log(factor[step, step] / np.sqrt(noise)).sum(axis=1) - explained / noise
    base = run.counts.sum() * np.log(noise) + square.sum() / noise

    # By Woodbury's identity: T = SΛ, W = ΛᵀSΛ, then v and σ²S.
    t = reach @ spread
    w = np.eye(rank) - noise * spread
    v = (pull - np.einsum("iak,ik->ia", reach, scores)) / noise
    gram -= t @ np.ascontiguousarray(reach.swapaxes(1, 2))

    rows, columns = np.triu_indices(c.shape[1])
    mean_fisher = _symmetric_sums(c[:, rows] * c[:, columns] / noise, gram, c.shape[1])
    side = rank * depth
    (k, a), (m, b) = (np.divmod(index, depth) for index in np.triu_indices(side))
    fisher = _symmetric_sums(w[:, k, m] * d[:, a] * d[:, b] / noise, gram, side)
    # The second term of the information pairs Tₐₘ with T_bₖ.
    wide = row_kronecker(d, t.reshape(count, -1)) if depth > 1 else t.reshape(count, -1)
    crossed = (wide.T @ wide).reshape(depth, size, rank, depth, size, rank)
    fisher += crossed.transpose(5, 0, 2, 3, 1, 4).reshape(fisher.shape)
    gradient = row_kronecker(scores, d).T @ v
    gradient = gradient.reshape(rank, depth, size) - wide.sum(axis=0).reshape(
        depth, size, rank
    ).transpose(2, 0, 1)
    return Information(
        base + np.append(0, np.cumsum(gains)),
        (c.T @ v)[None],
        mean_fisher,
        gradient,
        fisher,
        square.sum() - explained.sum() - noise * (scores**2).sum(),
        np.einsum("ikk->", w),
        v.T @ v,
        mean_fisher[0, 0],
    )
