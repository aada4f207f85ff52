"""Penalised normal equations, by LAPACK itself: SciPy's checks cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from fpcovariate.arrays import Array


class Cholesky:
    """The factor of a matrix plus a diagonal, with a jitter if rounding demands one."""

    def __init__(self, matrix: Array, diagonal: Array) -> None:
        matrix, jitter = matrix.copy(), 1e-12
        own = np.einsum("kk->k", matrix)
        own += diagonal
        while True:
            self.lower, failed = lapack.dpotrf(matrix.T, lower=True)
            if not failed:
                return
            if jitter > 1e3:
                raise np.linalg.LinAlgError("The matrix is far from positive definite.")
            own += jitter * np.abs(own)
            jitter *= 100

    def solve(self, vector: Array) -> Array:
        return lapack.dpotrs(self.lower, vector, lower=True)[0] if len(vector) else vector

    def _inverse_root(self) -> Array:
        return lapack.dtrtri(self.lower, lower=True)[0] if self.lower.size else self.lower

    def inverse(self) -> Array:
        root = self._inverse_root()
        return root.T @ root

    def variances(self) -> Array:
        """The diagonal of `inverse`."""
        root = self._inverse_root()
        return np.einsum("jk,jk->k", root, root)
