"""Sums over subjects for coefficients that multiply a column by a feature of the subject.

Within a subject such a design is B ⊗ x: columns B times features x that do not change. So the
solver sees B alone, however many features there are.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array, by_row, flip, over_rows, row_kronecker


@cache
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a matrix's upper triangle, and where each entry is among them."""
    first, second = np.triu_indices(size)
    positions = np.empty((size, size), dtype=np.intp)
    positions[first, second] = positions[second, first] = np.arange(len(first))
    return first, second, positions


def _some(columns: Array, which: Array) -> Array:
    """The ascending `which` along the last axis: a view, if they are consecutive."""
    if len(which) and which[-1] - which[0] < len(which):
        return columns[..., which[0] : which[-1] + 1]
    return columns.take(which, axis=-1)


class FeaturePairs:
    """For (subjects, F) `features`. Equal subjects, as in a level of a factor, count as one.

    Attributes
    ----------
    features : (subjects, 1 + F) array
        x, which starts with the constant.
    """

    def __init__(self, features: Array) -> None:
        self.features = self._rows = np.column_stack([np.ones(len(features)), features])
        self._count = self.features.shape[1]
        self._owner: Array | None = None
        # With fewer features, looking for equal subjects costs more than it saves.
        if self._count > 15:
            # Rows as bytes sort several times faster than with np.unique(axis=0).
            whole = np.ascontiguousarray(self._rows).view(f"V{self._count * self._rows.itemsize}")
            _, first, owner = np.unique(whole[:, 0], return_index=True, return_inverse=True)
            if len(first) < len(features):
                self._rows, self._owner = self._rows[first], owner

    @cached_property
    def _products(self) -> Array:
        """The product of each pair of features, once: (pairs, subjects)."""
        (first, second, _), across = _triangle(self._count), self._rows.T.copy()
        return across[first] * across[second]

    def sums(self, blocks: Array) -> Array:
        """Σᵢ xᵢxᵢᵀ ⊗ blocksᵢ, for symmetric (subjects, d, d) `blocks`."""
        rows, count, depth = self._rows, self._count, blocks.shape[1]
        first, second, positions = _triangle(depth)
        values = blocks.reshape(len(blocks), -1).take(first * depth + second, axis=1)
        if self._owner is not None:
            columns = np.ones(len(values)), self._owner, np.arange(len(values) + 1)
            values = sparse.csc_array(columns, (len(rows), len(values))) @ values
        if count < depth**2:
            found = (self._products @ values).take(_triangle(count)[2], axis=0)
        else:
            found = (rows.T @ row_kronecker(rows, values)).reshape(count, count, -1)
        return found.take(positions, axis=2).swapaxes(1, 2).reshape(count * depth, -1)

    def forms(self, matrix: Array) -> Array:
        """(xᵢ ⊗ I)ᵀ·matrix·(xᵢ ⊗ I), for a symmetric `matrix`: (subjects, d, d)."""
        rows, count, depth = self._rows, self._count, len(matrix) // self._count
        first, second, positions = _triangle(depth)
        table = matrix.reshape(count, depth, count, depth).swapaxes(1, 2)[:, :, first, second]
        if count < depth**2:
            first, second, _ = _triangle(count)
            both = table[first, second] + table[second, first] * (first < second)[:, None]
            found = self._products.T @ both
        else:
            half = (rows @ table.reshape(count, -1)).reshape(len(rows), count, -1)
            found = (rows[:, None, :] @ half)[:, 0]
        return (found if self._owner is None else found[self._owner]).take(positions, axis=1)


class Kronecker:
    """Coefficient p multiplies `column[p]` by `feature[p]`, where feature 0 is the constant.

    Subject i's weights on the columns are Tᵢ times the coefficients. Every column has a
    coefficient of its own, and the *scaled* ones have one for each feature too.
    """

    def __init__(self, column: Array, feature: Array) -> None:
        self.column, self.feature = column, feature
        scaled = np.bincount(column) > 1
        self._scaled, self._plain = np.flatnonzero(scaled), np.flatnonzero(~scaled)
        # Sums are made for each feature times the scaled columns, and then for the plain ones.
        self._coefficient = np.lexsort((column, feature, ~scaled[column]))
        self._position = np.argsort(self._coefficient)
        self._width, self._first_plain = len(scaled), len(column) - len(self._plain)

    @classmethod
    def plain(cls, size: int) -> Kronecker:
        """With a column for every coefficient."""
        return cls(np.arange(size), np.zeros(size, dtype=np.intp))

    def weights(self, pairs: FeaturePairs, coefficients: Array) -> Array:
        """Tᵢ·coefficients: (subjects, columns)."""
        table = np.zeros((pairs.features.shape[1], self._width))
        table[self.feature, self.column] = coefficients
        return pairs.features @ table

    def lift(self, pairs: FeaturePairs, values: Array) -> Array:
        """Tᵢᵀ·valuesᵢ, for (subjects, ..., columns) values: (subjects, ..., coefficients)."""
        shape = len(values), *[1] * (values.ndim - 2), -1
        return values[..., self.column] * pairs.features[:, self.feature].reshape(shape)

    def sums(self, pairs: FeaturePairs, values: Array) -> Array:
        """The sum of `lift` over subjects."""
        return (pairs.features.T @ values)[self.feature, self.column]

    def products(self, pairs: FeaturePairs, columns: Array, solved: Array) -> Array:
        """Σ TᵢᵀBᵢᵀV⁻¹BᵢTᵢ, for (subjects, visits, columns) B and V⁻¹B."""
        scaled, plain = (_some(columns, own) for own in (self._scaled, self._plain))
        rest = over_rows(plain, _some(solved, self._plain))
        return self._assembled(pairs, flip(scaled) @ solved, rest)

    def total(self, pairs: FeaturePairs, matrices: Array) -> Array:
        """Σ Tᵢᵀ·matrixᵢ·Tᵢ, for symmetric (subjects, columns, columns) matrices."""
        rest = matrices.sum(axis=0)[np.ix_(self._plain, self._plain)]
        return self._assembled(pairs, matrices.take(self._scaled, axis=1), rest)

    def _assembled(self, pairs: FeaturePairs, rows: Array, rest: Array) -> Array:
        """From the scaled `rows` of each subject's matrix, and the sum of the plain block."""
        if not self._scaled.size:
            return self._ordered(rest)
        if not self._plain.size:
            return self._ordered(pairs.sums(rows))
        cross = pairs.features.T @ rows.take(self._plain, axis=2).reshape(len(rows), -1)
        cross, effects = cross.reshape(-1, len(rest)), pairs.sums(rows.take(self._scaled, axis=2))
        return self._ordered(np.block([[effects, cross], [cross.T, rest]]))

    def _ordered(self, matrix: Array) -> Array:
        return matrix.take(self._position, 0).take(self._position, 1)

    def covariances(self, pairs: FeaturePairs, covariance: Array) -> Array:
        """Tᵢ·covariance·Tᵢᵀ: (subjects, columns, columns)."""
        identity = np.broadcast_to(np.eye(self._width), (len(pairs.features), *[self._width] * 2))
        return self.spread(pairs, covariance, identity)

    def spread(self, pairs: FeaturePairs, covariance: Array, rows: Array) -> Array:
        """Each subject's (n, columns) `rows` times Tᵢ·covariance·Tᵢᵀ.

        The scaled columns must come first, as a mean's do.
        """
        ordered = covariance.take(self._coefficient, 0).take(self._coefficient, 1)
        depth, split, (subjects, count) = len(self._scaled), self._first_plain, pairs.features.shape
        if not depth:
            return by_row(rows, ordered)
        scaled, plain = rows[:, :, :depth], rows[:, :, depth:]
        first = scaled @ pairs.forms(ordered[:split, :split])
        if not self._plain.size:
            return first
        cross = pairs.features @ ordered[:split, split:].reshape(count, -1)
        cross = cross.reshape(subjects, depth, -1)
        rest = scaled @ cross + by_row(plain, ordered[split:, split:])
        return np.concatenate([first + plain @ flip(cross), rest], axis=2)
