"""The reduced-rank model and its Gaussian likelihood.

    yᵢ = Bᵢ (θ + L ξᵢ) + εᵢ,    ξᵢ ~ N(0, I),    εᵢ ~ N(0, σ² I)

Bᵢ holds the M basis functions at subject i's times and L has K columns. There is no remainder, so
the likelihood is that of `process.nested`: one K×K factorisation a subject. The search takes
thousands of steps, so the products come from `Projection`s, with no pass over the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.projections import Projection
from fpcovariate.solver.nested import Products
from fpcovariate.solver.triangular import invert_lower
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
        gram = (self._band_weights @ run.bands.reshape(count, -1).T).reshape(width, width, count)
        # The last row holds products with the mean, and must hold those with the residuals.
        cross = self.coefficients.T @ run.cross.T
        gram[-1] = cross - gram[-1]
        gram[-1, -1] = run.square - cross[-1] - gram[-1, -1]
        return Conditional(gram, run.counts, np.zeros(1), self.noise)

    def log_likelihood(self, sample: Sample) -> float:
        return sum(self.condition(run).log_likelihood for run in sample)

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
class Conditional(Products):
    """The products of a run of n subjects at one σ², and what they say about the scores."""

    noise: float

    @cached_property
    def _own_factor(self) -> Array:
        return super()._factor(self.noise)

    def _factor(self, noise: float) -> Array:
        return self._own_factor if noise == self.noise else super()._factor(noise)

    @property
    def distance(self) -> float:
        """Σ rᵢᵀ Σᵢ⁻¹ rᵢ, with rᵢ = yᵢ − Bᵢθ and Σᵢ = var(yᵢ)."""
        return float(self.nested(self.noise)[1][-1])

    @property
    def log_likelihood(self) -> float:
        deviance = np.add(*self.nested(self.noise))[-1]
        return float(-(self.counts.sum() * np.log(2 * np.pi) + deviance) / 2)

    @cached_property
    def inverse_factor(self) -> Array:
        """The inverse of the Cholesky factor of LᵀBᵢᵀBᵢL + σ²I: (K, K, n)."""
        return invert_lower(self._own_factor[:-1])

    @property
    def scores(self) -> Array:
        """E(ξᵢ | yᵢ): (K, n)."""
        return self.weights(self.noise).T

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
