"""The restricted likelihood of an unstructured covariance Σ, with its exact derivatives.

The parameters are Σ's entries on and above the diagonal, so ∂Σ/∂θₖ is a constant matrix Eₖ. With
W = Σ⁻¹ on a subject's visits, α = Wr, and A = WXR for a root R of (XᵀWX)⁻¹, every derivative is
a sum of products of W, α and A.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.engines.mmrm.patterns import Patterns


class Restricted:
    """At one (visits, visits) `covariance`. It raises `LinAlgError` unless that is positive.

    Attributes
    ----------
    coefficients, root
        The generalised least-squares estimate, and R.
    deviance
        −2 log-likelihood, less a constant.
    """

    def __init__(self, patterns: Patterns, covariance: Array) -> None:
        self.patterns, self.covariance, table = patterns, covariance, patterns.table
        np.linalg.cholesky(covariance)
        both = patterns.seen[:, :, None] & patterns.seen[:, None, :]
        padded = np.where(both, covariance, np.eye(len(covariance)))
        self.inverses = np.linalg.inv(padded) * both
        solved = self.inverses[patterns.pattern] @ table
        products = np.tensordot(table, solved, ([0, 1], [0, 1]))
        lower, score = np.linalg.cholesky(products[:-1, :-1]), products[:-1, -1]
        self.root = np.linalg.inv(lower).T
        self.coefficients = self.root @ (score @ self.root)
        self.alpha = solved[:, :, -1] - solved[:, :, :-1] @ self.coefficients
        self.design = solved[:, :, :-1] @ self.root
        log_det = patterns.counts @ np.linalg.slogdet(padded)[1] + 2 * np.log(np.diag(lower)).sum()
        self.deviance = log_det + products[-1, -1] - score @ self.coefficients

    @cached_property
    def units(self) -> Array:
        """The Eₖ: (parameters, visits, visits)."""
        first, second = np.triu_indices(size := len(self.covariance))
        units, k = np.zeros((len(first), size, size)), np.arange(len(first))
        units[k, first, second] = units[k, second, first] = 1.0
        return units

    @cached_property
    def _squares(self) -> tuple[Array, Array, Array]:
        """Each pattern's sums of W, AAᵀ and ααᵀ."""
        return (
            self.patterns.counts[:, None, None] * self.inverses,
            self.patterns.sums(self.design @ flip(self.design)),
            self.patterns.sums(self.alpha[:, :, None] * self.alpha[:, None, :]),
        )

    def _traces(self, matrices: Array) -> Array:
        """Σ tr(S·Eₖ·W·Eₗ) over the patterns, whose S are `matrices`."""
        table = np.tensordot(matrices, self.inverses, (0, 0))
        return np.tensordot(
            np.tensordot(self.units, table, ([1, 2], [0, 2])), self.units, ((1, 2), (1, 2))
        )

    @property
    def score(self) -> Array:
        """The slope of the log-likelihood."""
        expected, fitted, seen = self._squares
        return np.tensordot(self.units, (seen + fitted - expected).sum(axis=0)) / 2

    @cached_property
    def changes(self) -> Array:
        """Σ AᵀEₖA, the slopes of the coefficients' covariance in the units of R: (k, p, p)."""
        parts = []
        for visit in range(len(self.covariance)):
            later = np.tensordot(self.design[:, visit:], self.design[:, visit], (0, 0))
            later[1:] += flip(later[1:]).copy()
            parts.append(later)
        return np.concatenate(parts)

    @cached_property
    def fisher(self) -> Array:
        """The expected information."""
        (expected, fitted, _), flat = self._squares, self.changes.reshape(len(self.units), -1)
        return (self._traces(expected - 2 * fitted) + flat @ flat.T) / 2

    @cached_property
    def observed(self) -> Array:
        """The observed information."""
        moves = np.tensordot(self.units, np.tensordot(self.alpha, self.design, (0, 0)))
        return self._traces(self._squares[2]) - moves @ moves.T - self.fisher

    @cached_property
    def is_concave(self) -> bool:
        return bool(np.linalg.eigvalsh(self.observed)[0] > 0)
