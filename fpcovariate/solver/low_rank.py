"""V = FFᵀ + diag(noise), inverted through K×K systems by Woodbury's identity."""

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.solver.triangular import invert


class LowRank:
    """For (subjects, visits, K) `loadings` F. No visits × visits matrix is formed."""

    def __init__(self, loadings: Array, noise: Array) -> None:
        self._loadings, self._precision = loadings, 1 / noise[..., None]
        self._scaled, size = loadings * self._precision, loadings.shape[2]
        self._across, self.log_det = flip(self._scaled).copy(), np.log(noise).sum(axis=1)
        # The covariance of the scores, given the visits.
        self._unknown = np.zeros((len(noise), size, size))
        if size:
            self._unknown, growth = invert(self._across @ loadings + np.eye(size))
            self.log_det += growth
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
