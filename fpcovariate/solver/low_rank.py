"""V = LLᵀ + noise, inverted through K×K systems by Woodbury's identity."""

from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.solver.triangular import cholesky, invert_lower


class Woodbury:
    """Vᵢ = LᵢLᵢᵀ + σ²I for n subjects, from the Cholesky factor of LᵢᵀLᵢ + σ²I.

    `gram` is (K + 1, K + 1, n): the lower triangle of [L r]ᵀ[L r], where r holds the residuals.
    The factor's leading part is that of the leading columns of L, so one serves every smaller K.
    """

    def __init__(self, gram: Array, noise: float) -> None:
        self._gram, self._noise, self._factor = gram, noise, cholesky(gram[:, :-1], noise)

    @property
    def growth(self) -> Array:
        """(K, n): what each column of L adds to log|Vᵢ|."""
        return np.log(np.einsum("kkn->kn", self._factor[:-1]) ** 2 / self._noise)

    @property
    def distances(self) -> Array:
        """Σ rᵢᵀVᵢ⁻¹rᵢ with the first 1, 2, … K columns of L."""
        explained = np.cumsum(np.einsum("kn,kn->k", self._factor[-1], self._factor[-1]))
        return np.maximum((self._gram[-1, -1].sum() - explained) / self._noise, 1e-12)

    @cached_property
    def root(self) -> Array:
        """(n, K, K) matrices R, where RRᵀ = (LᵀL + σ²I)⁻¹."""
        return np.ascontiguousarray(invert_lower(self._factor[:-1]).T)

    @property
    def scores(self) -> Array:
        """(n, K): E(ξᵢ | rᵢ), where rᵢ = Lᵢξᵢ + noise and ξᵢ is standard normal."""
        return np.einsum("njk,kn->nj", self.root, self._factor[-1])

    @cached_property
    def covariance(self) -> Array:
        """(n, K, K): var(ξᵢ | rᵢ)."""
        return self._noise * self.root @ flip(self.root).copy()
