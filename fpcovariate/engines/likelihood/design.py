"""A batch's design matrices, and sums over its subjects that use their Kronecker structure.

Within a subject the mean's steady columns are B ⊗ c: time modes B times features c that do not
change. So the solver sees B alone, however many features there are.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip, row_kronecker
from fpcovariate.engines.likelihood.model import Bases
from fpcovariate.process.batches import Batch
from fpcovariate.records import SubjectRecords


class BatchDesign:
    """All arrays are (subjects, visits, columns) or (subjects, columns), and zero on padding."""

    def __init__(self, batch: Batch, records: SubjectRecords, bases: Bases) -> None:
        self.batch, self._bases, mean = batch, bases, bases.mean
        self.time, self._covariates = records.time[batch.rows], records.covariates[batch.subjects]
        self.modes = batch.padded(mean.time(self.time))
        self.features = mean.features(self._covariates)[:, : mean.features.steady].copy()
        self.changing = np.empty((*self.time.shape, 0))
        if records.visit_covariates is not None:
            features = mean.features(records.visit_covariates[batch.rows.ravel()])
            modes = self.modes[:, :, : mean.depths[2]].reshape(len(features), -1)
            columns = row_kronecker(features[:, mean.features.steady :], modes)
            self.changing = columns.reshape(*self.time.shape, -1)

    @cached_property
    def factor_features(self) -> Array:
        return self._bases.factors.features(self._covariates)

    @cached_property
    def shapes(self) -> Array:
        """The time modes of log σ² and log a."""
        return self.batch.padded(self._bases.noise.time(self.time))

    @cached_property
    def noise(self) -> Array:
        """The design of log σ²."""
        features = self._bases.noise.features(self._covariates)[:, None, :] * self.shapes[:, :, :1]
        return np.concatenate([self.shapes[:, :, : self._bases.noise.depths[0]], features], axis=2)

    def mean_modes(self, coefficients: Array) -> Array:
        """Each subject's own coefficients of the time modes."""
        (size, depth, _), steady = self._bases.mean.depths, self._bases.mean.steady_size
        own = np.tile(coefficients[:size], (len(self.time), 1))
        own[:, :depth] += self.features @ coefficients[size:steady].reshape(-1, depth)
        return own

    def mean_columns(self, coefficients: Array) -> Array:
        """The weights on [modes, changing] that give the mean: (subjects, columns, 1)."""
        shared = np.tile(coefficients[self._bases.mean.steady_size :], (len(self.time), 1))
        return np.hstack([self.mean_modes(coefficients), shared])[:, :, None]

    def loadings(self, table: Array) -> Array:
        """The factors at each visit, from `Expansion.table`."""
        if table.shape[1] == 1:
            flat = self.modes.reshape(-1, table.shape[2]) @ table[:, 0].T
            return flat.reshape(*self.time.shape, len(table))
        own = np.tensordot(self.factor_features, table[:, 1:].transpose(1, 2, 0), 1)
        return self.modes @ (own + table[:, 0].T)

    def spread(self, by_mode: Array, features: Array, depths: tuple[int, int, int]) -> Array:
        """Σᵢ of (subjects, modes, n) values times the subject's features: (coefficients, n)."""
        effects = features.T @ by_mode[:, : depths[1]].reshape(len(by_mode), -1)
        effects = effects.reshape(features.shape[1] * depths[1], by_mode.shape[2])
        return np.vstack([by_mode[:, : depths[0]].sum(axis=0), effects])

    def mean_products(self, solved: Array) -> Array:
        """XᵀV⁻¹[X r], given V⁻¹[modes, changing, r]. Only the upper triangle is filled."""
        mean, features = self._bases.mean, self.features
        (size, depth, _), steady, count = mean.depths, mean.steady_size, features.shape[1]
        by_mode, out = flip(self.modes) @ solved, np.zeros((mean.size, mean.size + 1))
        sums = self.spread(by_mode, features, mean.depths)
        out[:size, :steady], out[:steady, steady:] = sums[:, :size].T, sums[:, size:]
        inner = by_mode[:, :depth, :depth].reshape(len(features), -1)
        if count < depth**2:
            effects = row_kronecker(features, features).T @ inner
        else:
            effects = features.T @ row_kronecker(features, inner)
        effects = effects.reshape(count, count, depth, depth).swapaxes(1, 2)
        out[size:steady, size:steady] = effects.reshape(steady - size, steady - size)
        if steady < mean.size:
            rest = solved[:, :, size:].reshape(self.time.size, -1)
            out[steady:, steady:] = self.changing.reshape(len(rest), -1).T @ rest
        return out

    def mode_covariances(self, covariance: Array) -> Array:
        """That of `mean_modes`, from that of the steady coefficients."""
        (size, depth, _), features = self._bases.mean.depths, self.features
        subjects, count = features.shape
        out = np.tile(covariance[:size, :size], (subjects, 1, 1))
        cross = features @ covariance[size:, :size].reshape(count, depth * size)
        out[:, :depth] += cross.reshape(subjects, depth, size)
        out[:, :, :depth] += flip(cross.reshape(subjects, depth, size))
        effects = covariance[size:, size:].reshape(count, depth, count, depth).swapaxes(1, 2)
        if count < depth**2:
            inner = row_kronecker(features, features) @ effects.reshape(count**2, depth**2)
        else:
            half = (features @ effects.reshape(count, -1)).reshape(subjects, count, -1)
            inner = features[:, None, :] @ half
        out[:, :depth, :depth] += inner.reshape(subjects, depth, depth)
        return out
