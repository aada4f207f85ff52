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


class LowRank:
    """For (subjects, visits, K) `loadings` L and any noise. No visits × visits matrix is formed."""

    def __init__(self, loadings: Array, noise: Array) -> None:
        self._loadings, self._precision = loadings, 1 / noise[..., None]
        self._scaled, size = loadings * self._precision, loadings.shape[2]
        self._across = flip(self._scaled).copy()
        # The weighted rows have noise of variance one, and there are no residuals yet.
        gram = np.zeros((size + 1, size + 1, len(noise)))
        gram[:-1, :-1] = (self._across @ loadings).T
        given = Woodbury(gram, 1.0)
        self.log_det = np.log(noise).sum(axis=1) + given.growth.sum(axis=0)
        # The covariance of the scores, given the visits.
        self._unknown = given.covariance
        self._gain = self._scaled @ self._unknown

    def solve(self, columns: Array) -> Array:
        solved = columns * self._precision
        if self._gain.size:
            solved -= self._gain @ (self._across @ columns)
        return solved

    @property
    def diagonal(self) -> Array:
        return self._precision[..., 0] - np.einsum("svk,svk->sv", self._gain, self._scaled)

    def regress(
        self, subject: Array, loadings: Array, solved: Array, explained: bool
    ) -> tuple[Array, Array]:
        """`Solver.regress`, for points with these (points, K) `loadings`."""
        means = np.einsum("nk,nkc->nc", loadings, (flip(self._loadings) @ solved)[subject])
        if not explained:
            return means, np.zeros(len(subject))
        known = loadings - np.einsum("nkm,nm->nk", self._unknown[subject], loadings)
        return means, (known * loadings).sum(axis=1)
