"""The reduced-rank model and its Gaussian likelihood.

    yᵢ = Bᵢ (θ + L ξᵢ) + εᵢ,    ξᵢ ~ N(0, I),    εᵢ ~ N(0, σ² I)

Bᵢ holds the M basis functions at subject i's times and L has K columns. By Woodbury's
identity each subject costs one K×K factorisation, however many visits it has. The search takes
thousands of steps, so it works on `Projection`s, not on the rows as `process.solver` does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.projections import Projection
from fpcovariate.process.triangular import cholesky, invert_lower
from fpcovariate.splines.basis import SplineBasis

Sample = Sequence[Projection]


@dataclass(frozen=True, eq=False)
class Model:
    """The parameters: `coefficients` is (M, K + 1), the columns of L and then θ."""

    basis: SplineBasis
    coefficients: Array
    noise: float

    @property
    def rank(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @property
    def loadings(self) -> Array:
        return self.coefficients[:, :-1]

    @property
    def mean(self) -> Array:
        return self.coefficients[:, -1]

    @cached_property
    def _band_weights(self) -> Array:
        """The linear map from a subject's bands of BᵀB to WᵀBᵀBW, W being `coefficients`."""
        size, width = self.coefficients.shape
        columns = self.coefficients.T
        # Bands that run past the last function hold zeros, so their index may be clipped.
        later = np.minimum(np.arange(size)[:, None] + np.arange(self.basis.degree + 1), size - 1)
        weights = columns[:, None, :, None] * columns[:, later]
        weights[..., 0] /= 2
        return (weights + weights.swapaxes(0, 1)).reshape(width**2, -1)

    def condition(self, run: Projection) -> Conditional:
        """Condition the scores of a run of subjects on their data."""
        count, width = len(run.counts), self.rank + 1
        products = self._band_weights @ run.bands.reshape(count, -1).T
        cross = self.coefficients.T @ run.cross.T
        return Conditional.of(run, products.reshape(width, width, count), cross, self.noise)

    def log_likelihood(self, sample: Sample) -> float:
        return float(sum(self.condition(run).log_density.sum() for run in sample))

    def principal_axes(self) -> tuple[Array, Array]:
        """(M, M) coefficients of orthonormal functions, eigenfunctions first; K eigenvalues."""
        root = np.linalg.cholesky(self.basis.mass).T
        left, singular, _ = np.linalg.svd(root @ self.loadings)
        return np.linalg.solve(root, left), singular**2

    def truncated(self, rank: int) -> Model:
        """The model with only its leading `rank` eigen-pairs."""
        frame, values = self.principal_axes()
        loadings = frame[:, :rank] * np.sqrt(values[:rank])
        return replace(self, coefficients=np.column_stack([loadings, self.mean]))


@dataclass(frozen=True, eq=False)
class Conditional:
    """What a run of n subjects says about their scores, with rᵢ = yᵢ − Bᵢθ and Σᵢ = var(yᵢ).

    Attributes
    ----------
    log_density : (n,) array
    distance : (n,) array
        rᵢᵀ Σᵢ⁻¹ rᵢ.
    factor : (K + 1, K, n) array
        The Cholesky factor F of LᵀBᵢᵀBᵢL + σ²I, above the row F⁻¹LᵀBᵢᵀrᵢ.
    """

    log_density: Array
    distance: Array
    factor: Array
    noise: float

    @classmethod
    def of(cls, run: Projection, products: Array, cross: Array, noise: float) -> Conditional:
        """From the (K + 1, K + 1, n) WᵀBᵢᵀBᵢW and (K + 1, n) WᵀBᵢᵀyᵢ, where W = [L, θ]."""
        rank = len(cross) - 1
        system = products[:, :rank].copy()
        system[rank] = cross[:rank] - system[rank]
        factor = cholesky(system, noise)
        square = run.square - 2 * cross[rank] + products[rank, rank]
        distance = np.maximum(square - (factor[rank] ** 2).sum(axis=0), 0.0) / noise
        log_det = (run.counts - rank) * np.log(noise) + 2 * np.log(factor.diagonal()).sum(axis=1)
        log_density = -(run.counts * np.log(2 * np.pi) + log_det + distance) / 2
        return cls(log_density, distance, factor, noise)

    @cached_property
    def inverse_factor(self) -> Array:
        """F⁻¹: (K, K, n)."""
        return invert_lower(self.factor[:-1])

    @cached_property
    def scores(self) -> Array:
        """E(ξᵢ | yᵢ): (K, n)."""
        return np.einsum("jkn,jn->kn", self.inverse_factor, self.factor[-1])

    @cached_property
    def covariance(self) -> Array:
        """var(ξᵢ | yᵢ): (K, K, n)."""
        return self.noise * np.einsum("jkn,jln->kln", self.inverse_factor, self.inverse_factor)


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where an optimiser ended, and the log-likelihood at its start and after each iteration."""

    model: Model
    history: tuple[float, ...]
    converged: bool


def count_rows(sample: Sample) -> int:
    return int(sum(run.counts.sum() for run in sample))
