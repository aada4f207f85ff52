"""Sums and quadratic forms in pairs of the subjects' features."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array, row_kronecker

# With fewer features, looking for equal subjects costs more than it saves.
_MANY_FEATURES = 12


class FeaturePairs:
    """For (subjects, F) features x. Equal subjects, as in a level of a factor, count as one."""

    def __init__(self, features: Array) -> None:
        self._rows, self._count = features, features.shape[1]
        self._owner: Array | None = None
        if self._count >= _MANY_FEATURES:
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
            found = row_kronecker(rows, rows) @ table.reshape(count**2, depth**2)
        else:
            half = (rows @ table.reshape(count, -1)).reshape(len(rows), count, -1)
            found = rows[:, None, :] @ half
        found = found.reshape(len(rows), depth, depth)
        return found if self._owner is None else found[self._owner]
