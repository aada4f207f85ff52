"""The reduced-rank model and its Gaussian likelihood.

    yᵢ = Bᵢ (θ + L ξᵢ) + εᵢ,    ξᵢ ~ N(0, I),    εᵢ ~ N(0, σ² I)

Bᵢ holds the M basis functions at subject i's times and L has K columns. There is no remainder, so
a subject takes one K×K factorisation. The search takes hundreds of steps, so the products come
from `Projection`s, with no pass over the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.projections import Projection, Sample
from fpcovariate.solver.low_rank import Woodbury
from fpcovariate.splines.basis import SplineBasis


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

    def condition(self, run: Projection) -> Woodbury:
        """Condition the scores of a run of subjects on their data."""
        count, width = len(run.counts), self.rank + 1
        gram = (self._band_weights @ run.bands.reshape(count, -1).T).reshape(width, width, count)
        # The last row holds products with the mean, and must hold those with the residuals.
        cross = self.coefficients.T @ run.cross.T
        gram[-1] = cross - gram[-1]
        gram[-1, -1] = run.square - cross[-1] - gram[-1, -1]
        return Woodbury(gram, self.noise)


class Likelihood:
    """The `value` of the log-likelihood, and the scores `given` each run of the sample."""

    def __init__(self, model: Model, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self.given = [model.condition(run) for run in sample]
        self.rows = int(sum(run.counts.sum() for run in sample))
        # Σ rᵢᵀΣᵢ⁻¹rᵢ, with rᵢ = yᵢ − Bᵢθ and Σᵢ = var(yᵢ).
        self.distance = float(sum(own.distances[-1] for own in self.given))
        log_det = self.rows * np.log(model.noise) + sum(own.growth.sum() for own in self.given)
        self.value = float(-(self.rows * np.log(2 * np.pi) + log_det + self.distance) / 2)
