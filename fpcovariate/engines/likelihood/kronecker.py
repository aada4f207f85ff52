"""Sums over subjects for coefficients that multiply a column by a feature of the subject.

Within a subject such a design is B ⊗ x: columns B times features x that do not change. So the
solver sees B alone, however many features there are.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array, flip, over_rows, row_kronecker
from fpcovariate.splines.expansion import Expansion


class FeaturePairs:
    """For (subjects, F) features x. Equal subjects, as in a level of a factor, count as one."""

    def __init__(self, features: Array) -> None:
        self.features, self._rows, self._count = features, features, features.shape[1]
        self._owner: Array | None = None
        # With fewer features, looking for equal subjects costs more than it saves.
        if self._count >= 12:
            # Rows as bytes sort several times faster than with np.unique(axis=0).
            whole = np.ascontiguousarray(features).view(f"V{self._count * features.itemsize}")
            _, first, owner = np.unique(whole[:, 0], return_index=True, return_inverse=True)
            if len(first) < len(features):
                self._rows, self._owner = features[first], owner

    @cached_property
    def _products(self) -> Array:
        """The product of each pair of features, once."""
        first, second = np.triu_indices(self._count)
        return self._rows[:, first] * self._rows[:, second]

    @cached_property
    def _positions(self) -> Array:
        """Where each of the F² pairs is in `_products`."""
        upper = np.zeros((self._count, self._count), dtype=np.intp)
        upper[np.triu_indices(self._count)] = np.arange(self._products.shape[1])
        return np.maximum(upper, upper.T).ravel()

    def sums(self, blocks: Array) -> Array:
        """Σᵢ xᵢxᵢᵀ ⊗ blocksᵢ, for (subjects, d, d) `blocks`: (F·d, F·d)."""
        rows, count, depth = self._rows, self._count, blocks.shape[1]
        values = blocks.reshape(len(blocks), depth**2)
        if self._owner is not None:
            columns = np.ones(len(values)), self._owner, np.arange(len(values) + 1)
            values = sparse.csc_array(columns, (len(rows), len(values))) @ values
        if count < depth**2:
            found = (self._products.T @ values).take(self._positions, axis=0)
        else:
            found = rows.T @ row_kronecker(rows, values)
        found = found.reshape(count, count, depth, depth).swapaxes(1, 2)
        return found.reshape(count * depth, count * depth)

    def forms(self, matrix: Array, depth: int) -> Array:
        """(xᵢ ⊗ I)ᵀ·matrix·(xᵢ ⊗ I), for an (F·d, F·d) `matrix`: (subjects, d, d)."""
        rows, count = self._rows, self._count
        table = matrix.reshape(count, depth, count, depth).swapaxes(1, 2)
        if count < depth**2:
            first, second = np.triu_indices(count)
            both = table[first, second] + table[second, first] * (first < second)[:, None, None]
            found = self._products @ both.reshape(len(first), depth**2)
        else:
            half = (rows @ table.reshape(count, -1)).reshape(len(rows), count, -1)
            found = rows[:, None, :] @ half
        found = found.reshape(len(rows), depth, depth)
        return found if self._owner is None else found[self._owner]


class Kronecker:
    """Coefficient p multiplies `column[p]` by `feature[p]`, where feature 0 is the constant.

    Subject i's weights on the columns are Tᵢ times the coefficients. Every column has a
    coefficient of its own, and the *scaled* ones have one for each feature too.
    """

    def __init__(self, column: Array, feature: Array) -> None:
        self.column, self.feature = column, feature
        self._width, self._scaled = int((feature == 0).sum()), np.unique(column[feature > 0])
        later = self._width + (feature - 1) * len(self._scaled) + self._scaled.searchsorted(column)
        # Sums are made for the columns, and then for each feature times the scaled columns.
        self._position = np.where(feature > 0, later, column)
        self._coefficient = np.argsort(self._position)

    @classmethod
    def of(cls, own: Expansion) -> Kronecker:
        """On its `Visits.columns`, where a coefficient of a changing feature has its own."""
        changing = np.arange(own.size) - own.steady_size
        column = np.where(changing < 0, own.mode, own.mode_counts[0] + changing)
        return cls(column, own.feature * (changing < 0))

    def weights(self, pairs: FeaturePairs, coefficients: Array) -> Array:
        """Tᵢ·coefficients: (subjects, columns)."""
        ordered, (subjects, count) = coefficients[self._coefficient], pairs.features.shape
        own = np.tile(ordered[: self._width], (subjects, 1))
        effects = ordered[self._width :].reshape(count, len(self._scaled))
        own[:, self._scaled] += pairs.features @ effects
        return own

    def sums(self, pairs: FeaturePairs, values: Array) -> Array:
        """Σ Tᵢᵀ·valuesᵢ, for (subjects, columns) values."""
        effects = pairs.features.T @ values[:, self._scaled]
        return np.append(np.ones(len(values)) @ values, effects)[self._position]

    def products(self, pairs: FeaturePairs, columns: Array, solved: Array) -> Array:
        """Σ TᵢᵀBᵢᵀV⁻¹BᵢTᵢ, for (subjects, visits, columns) B and V⁻¹B."""
        whole = over_rows(columns, solved)
        if self._scaled.size:
            own = flip(columns.take(self._scaled, axis=2)) @ solved
            cross = (pairs.features.T @ own.reshape(len(own), -1)).reshape(-1, self._width)
            effects = pairs.sums(own.take(self._scaled, axis=2))
            whole = np.vstack([np.hstack([whole, cross.T]), np.hstack([cross, effects])])
        return whole.take(self._position, 0).take(self._position, 1)

    def covariances(self, pairs: FeaturePairs, covariance: Array) -> Array:
        """Tᵢ·covariance·Tᵢᵀ: (subjects, columns, columns), or one matrix if all are the same."""
        ordered = covariance.take(self._coefficient, 0).take(self._coefficient, 1)
        width, depth, (subjects, count) = self._width, len(self._scaled), pairs.features.shape
        if not depth:
            return ordered
        out = np.tile(ordered[:width, :width], (subjects, 1, 1))
        cross = pairs.features @ ordered[width:, :width].reshape(count, depth * width)
        # Only the mean asks for this, and its scaled columns come first.
        out[:, :depth] += cross.reshape(subjects, depth, width)
        out[:, :, :depth] += flip(cross.reshape(subjects, depth, width))
        out[:, :depth, :depth] += pairs.forms(ordered[width:, width:], depth)
        return out
