"""Many small positive-definite systems at once.

The batch is the last axis, so every step is one vectorised operation. For matrices this
small that is several times faster than calling LAPACK for each.
"""

import numpy as np

from fpcovariate.arrays import Array, flip

# LAPACK is the faster for larger matrices, and for fewer.
_LARGEST, _LEAST_BATCH = 16, 120


def cholesky(matrices: Array, ridge: float | Array = 0.0) -> Array:
    """Lower Cholesky factors of (K, K, n) matrices plus `ridge`·I; only lower triangles are read.

    Given (K + m, K, n), the m extra rows b come back as L⁻¹b: forward substitution for free.
    """
    factor = np.zeros_like(matrices)
    for k in range(matrices.shape[1]):
        column = matrices[k:, k] - np.einsum("ijn,jn->in", factor[k:, :k], factor[k, :k])
        # Mathematically the pivot is at least the ridge; rounding must not take it lower.
        column[0] = np.maximum(column[0], 0.0) + ridge
        np.divide(column, np.sqrt(column[0]), out=factor[k:, k])
    return factor


def invert_lower(factor: Array) -> Array:
    """Inverses of (K, K, n) lower-triangular matrices."""
    inverse = np.zeros_like(factor)
    for k in range(len(factor)):
        inverse[k, k] = 1 / factor[k, k]
        inverse[k, :k] = -np.einsum("jn,jin->in", factor[k, :k], inverse[:k, :k]) * inverse[k, k]
    return inverse


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log determinants of (..., K, K) positive-definite matrices, batch first."""
    size = matrices.shape[-1]
    flat = matrices.reshape(-1, size, size)
    if len(flat) < _LEAST_BATCH or size > _LARGEST:
        factor = np.linalg.cholesky(matrices)
        lower = np.linalg.inv(factor)
        return flip(lower) @ lower, 2 * np.log(np.einsum("...kk->...k", factor)).sum(axis=-1)
    factor = cholesky(np.ascontiguousarray(flat.transpose(1, 2, 0)), 1e-300)
    log_det = 2 * np.log(np.einsum("kkn->kn", factor)).sum(axis=0)
    lower = np.ascontiguousarray(invert_lower(factor).transpose(2, 0, 1))
    inverses = flip(lower).copy() @ lower
    return inverses.reshape(matrices.shape), log_det.reshape(matrices.shape[:-2])
