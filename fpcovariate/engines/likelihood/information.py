"""The marginal likelihood of the factor model, its gradient and its Fisher information.

Subject i has yᵢ ~ N(Bᵢ Θ cᵢ, Σᵢ), with Σᵢ = Bᵢ Λᵢ Λᵢᵀ Bᵢᵀ + σ²I and Λᵢ = Σ_d dᵢ_d L_d. Everything
follows from vᵢ = BᵢᵀΣᵢ⁻¹rᵢ and Sᵢ = BᵢᵀΣᵢ⁻¹Bᵢ, and every sum over subjects is a matrix product.
The subject is the last axis of every array here, so that each step is one vectorised operation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.projections import project
from fpcovariate.engines.likelihood.bases import TimeModes
from fpcovariate.process.triangular import cholesky, invert_lower
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.surfaces import Block, Surface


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
    mean_gradient, loading_gradient
        Of the log-likelihood, in their parameters' shapes.
    residual_square, score_freedom
        Σ‖rᵢ − BᵢΛᵢξ̂ᵢ‖², and the degrees of freedom that the scores take from it.
    observed, expected : (P, P) arrays
        Σ vᵢvᵢᵀ and Σ Sᵢ. Where the first exceeds the second, a factor is missing.
    mean_fisher, loading_fisher
        The Fisher information of the flattened parameters.
    """

    deviances: Array
    mean_gradient: Array
    loading_gradient: Array
    residual_square: float
    score_freedom: float
    observed: Array
    expected: Array
    mean_fisher: Array
    loading_fisher: Array


@dataclass(frozen=True, eq=False)
class _Run:
    """A `Projection` with the subject last, and the subjects' cᵢ and dᵢ."""

    bands: Array
    cross: Array
    square: float
    n_rows: int
    c: Array
    d: Array

    def gram_times(self, vectors: Array) -> Array:
        """BᵢᵀBᵢ times each of the (K, P, subjects) `vectors`."""
        product = self.bands[0] * vectors
        for lag in range(1, len(self.bands)):
            product[:, :-lag] += self.bands[lag, :-lag] * vectors[:, lag:]
            product[:, lag:] += self.bands[lag, :-lag] * vectors[:, :-lag]
        return product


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
        self.time, self.mean_blocks, self.loading_blocks = time, mean_blocks, loading_blocks
        self.n_rows, self.n_subjects = records.n_rows, records.n_subjects
        c, d = (
            np.hstack([block(records.covariates) for block in blocks])
            for blocks in (mean_blocks, loading_blocks)
        )
        self._runs, self._gram, first = [], np.zeros((time.size, time.size)), 0
        for run in project(records, time.basis, max(c.shape[1], 4 * d.shape[1]), log_noise):
            own = slice(first, first := first + len(run.counts))
            bands, cross, *features = (x.T.copy() for x in (run.bands, run.cross, c[own], d[own]))
            self._runs.append(_Run(bands, cross, run.square.sum(), run.counts.sum(), *features))
            for lag, band in enumerate(bands.sum(axis=2)):
                self._gram += np.diag(band[: time.size - lag], lag)
        self._gram += np.triu(self._gram, 1).T

    def __call__(self, parameters: Parameters, nearby: Information | None = None) -> Information:
        """Cost: O(subjects·P²·(C² + K²D²)), whatever the number of visits.

        Given `nearby`, its Fisher matrices are kept, and the cost is O(subjects·P·(K + C + D)·K).
        """
        modes, size = self.time.to_spline, self.time.size
        spline = Parameters(
            parameters.mean @ modes.T, parameters.loadings @ modes.T, parameters.noise
        )
        sums = _sums(spline, self._runs[0], nearby is None)
        for run in self._runs[1:]:
            sums = [a + b for a, b in zip(sums, _sums(spline, run, nearby is None), strict=True)]
        deviances, on_mean, on_loadings, square, freedom, observed, explained, *packed = sums

        def rotated(fisher: Array) -> Array:
            """From (A, A, P, P) in B-splines to (A·P, A·P) in modes."""
            side = len(fisher) * size
            return (modes.T @ fisher @ modes).transpose(0, 2, 1, 3).reshape(side, side)

        if nearby is None:
            rank, depth, _ = spline.loadings.shape
            # The second term of the information pairs Tₐₘ with T_bₖ.
            crossed = packed[2].reshape(2 * (rank, depth, size)).transpose(3, 1, 0, 4, 2, 5)
            first = _unpack(packed[1], rank * depth, size) / spline.noise
            mean_fisher = rotated(_unpack(packed[0], spline.mean.shape[1], size) / spline.noise)
            loading_fisher = rotated(first + crossed.reshape(first.shape))
        else:
            mean_fisher, loading_fisher = nearby.mean_fisher, nearby.loading_fisher
        return Information(
            deviances,
            on_mean @ modes,
            on_loadings @ modes,
            float(square),
            float(freedom),
            modes.T @ observed @ modes,
            modes.T @ (self._gram - explained) @ modes / spline.noise,
            mean_fisher,
            loading_fisher,
        )


@cache
def _triangle(side: int) -> tuple[Array, Array, Array]:
    """Rows and columns of an upper triangle, and each entry's place in it or in its mirror."""
    rows, columns = np.triu_indices(side)
    places = np.empty((side, side), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places


def _unpack(packed: Array, side: int, size: int) -> Array:
    """Σᵢ Wᵢ ⊗ Mᵢ as (side, side, size, size), from the products of their upper triangles."""
    return packed.take(_triangle(size)[2], axis=1).take(_triangle(side)[2], axis=0)


def _sums(spline: Parameters, run: _Run, fisher: bool) -> list[Array]:
    """One run of subjects' share of what `Likelihood` adds up, in B-spline coordinates."""
    (rank, depth, size), count, noise = spline.loadings.shape, run.c.shape[1], spline.noise
    functions = np.empty((rank + 1, size, count))
    loadings, mean = functions[:-1], functions[-1]
    by_depth = spline.loadings.swapaxes(1, 2)
    loadings[:], mean[:] = by_depth @ run.d if depth > 1 else by_depth, spline.mean[0].T @ run.c
    products = run.gram_times(functions)
    reach, pull = products[:-1], np.subtract(run.cross, products[-1], out=products[-1])
    square = run.square - np.vdot(mean, run.cross + pull)

    factor = cholesky(np.einsum("kpn,lpn->kln", products, loadings), noise)
    inverse, step = invert_lower(factor[:-1]), np.arange(rank)
    scores = np.einsum("kjn,kn->jn", inverse, factor[-1])
    explained = (factor[-1] ** 2).sum(axis=1)
    gains = 2 * np.log(factor[step, step] / np.sqrt(noise)).sum(axis=1) - explained / noise

    # By Woodbury's identity: σ²S = BᵀB − UᵀU, T = SΛ, W = ΛᵀSΛ, and v.
    u = np.einsum("kjn,jpn->kpn", inverse, reach)
    t = np.einsum("kjn,kpn->jpn", inverse, u)
    w = np.eye(rank)[:, :, None] - noise * np.einsum("kjn,kln->jln", inverse, inverse)
    v = (pull - np.einsum("kpn,kn->pn", reach, scores)) / noise
    sums = [
        run.n_rows * np.log(noise) + square / noise + np.append(0, np.cumsum(gains)),
        (run.c @ v.T)[None],
        run.d @ (scores[:, None] * v - t).swapaxes(1, 2),
        square - explained.sum() - noise * np.vdot(scores, scores),
        np.einsum("kkn->", w),
        v @ v.T,
        (u @ u.swapaxes(1, 2)).sum(axis=0),
    ]
    return sums + _fisher_sums(run, u, t, w) if fisher else sums


def _fisher_sums(run: _Run, u: Array, t: Array, w: Array) -> list[Array]:
    """Upper triangles of Σ ccᵀ ⊗ σ²S and Σ (W ⊗ ddᵀ) ⊗ σ²S; then Σ (d ⊗ T)(d ⊗ T)ᵀ."""
    (rank, size, count), c, d = u.shape, run.c, run.d
    packed, less = np.empty((size * (size + 1) // 2, count)), -u
    for row, start in enumerate(np.diag(_triangle(size)[2])):
        own = packed[start : start + size - row]
        np.einsum("kn,kpn->pn", less[:, row], u[:, row:], out=own)
        own[: len(run.bands)] += run.bands[: len(own), row]
    rows, columns, _ = _triangle(len(c))
    (k, a), (m, b) = (np.divmod(index, len(d)) for index in _triangle(rank * len(d))[:2])
    wide = (t[:, None] * d[:, None]).reshape(-1, count)
    return [(c[rows] * c[columns]) @ packed.T, (w[k, m] * d[a] * d[b]) @ packed.T, wide @ wide.T]
