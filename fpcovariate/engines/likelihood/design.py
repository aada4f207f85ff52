"""A batch's design matrices, and sums over its subjects that use their Kronecker structure.

Within a subject the mean's steady columns are B ⊗ c: time modes B times features c that do not
change. So the solver sees B alone, however many features there are.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip, row_kronecker
from fpcovariate.engines.likelihood.feature_pairs import FeaturePairs
from fpcovariate.engines.likelihood.model import Bases
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import Batch


def by_row(columns: Array, right: Array) -> Array:
    """(subjects, visits, n) `columns` times one (n, ...) `right`, as a single product."""
    flat = columns.reshape(-1, columns.shape[2]) @ right
    return flat.reshape(*columns.shape[:2], *right.shape[1:])


def over_rows(left: Array, right: Array) -> Array:
    """Σ leftᵀ·right over subjects and visits."""
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, -1).T @ right.reshape(rows, -1)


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

    @cached_property
    def _mean_pairs(self) -> FeaturePairs:
        return FeaturePairs(self.features)

    @cached_property
    def _factor_pairs(self) -> FeaturePairs:
        return FeaturePairs(self.factor_features)

    def mean_columns(self, coefficients: Array) -> Array:
        """Each subject's weights on [modes, changing, r] that give r less the mean."""
        (size, depth, _), steady = self._bases.mean.depths, self._bases.mean.steady_size
        own = np.empty((len(self.time), size + self.changing.shape[2] + 1))
        own[:] = np.concatenate([-coefficients[:size], -coefficients[steady:], [1.0]])
        own[:, :depth] -= self.features @ coefficients[size:steady].reshape(-1, depth)
        return own[:, :, None]

    def loadings(self, table: Array) -> Array:
        """The factors at each visit, from `Expansion.table`."""
        if table.shape[1] == 1:
            return by_row(self.modes, table[:, 0].T)
        own = np.tensordot(self.factor_features, table[:, 1:].transpose(1, 2, 0), 1)
        return self.modes @ (own + table[:, 0].T)

    def spread(self, by_mode: Array, features: Array, depths: tuple[int, int, int]) -> Array:
        """Σᵢ of (subjects, modes, n) values times the subject's features: (coefficients, n)."""
        effects = features.T @ by_mode[:, : depths[1]].reshape(len(by_mode), -1)
        effects = effects.reshape(features.shape[1] * depths[1], by_mode.shape[2])
        total = np.ones(len(by_mode)) @ by_mode.reshape(len(by_mode), -1)
        return np.vstack([total.reshape(by_mode.shape[1:])[: depths[0]], effects])

    def mean_products(self, solved: Array) -> Array:
        """XᵀV⁻¹[X r], given V⁻¹[modes, changing, r]. Only the upper triangle is filled."""
        mean, features = self._bases.mean, self.features
        (size, depth, _), steady = mean.depths, mean.steady_size
        by_mode, out = flip(self.modes) @ solved, np.zeros((mean.size, mean.size + 1))
        sums = self.spread(by_mode, features, mean.depths)
        out[:size, :steady], out[:steady, steady:] = sums[:, :size].T, sums[:, size:]
        out[size:steady, size:steady] = self._mean_pairs.sums(by_mode[:, :depth, :depth])
        if steady < mean.size:
            out[steady:, steady:] = over_rows(self.changing, solved[:, :, size:])
        return out

    def mode_covariances(self, covariance: Array) -> Array:
        """That of each subject's weights on the time modes, from that of the steady coefficients"""
        (size, depth, _), features = self._bases.mean.depths, self.features
        subjects, count = features.shape
        out = np.tile(covariance[:size, :size], (subjects, 1, 1))
        cross = features @ covariance[size:, :size].reshape(count, depth * size)
        out[:, :depth] += cross.reshape(subjects, depth, size)
        out[:, :, :depth] += flip(cross.reshape(subjects, depth, size))
        out[:, :depth, :depth] += self._mean_pairs.forms(covariance[size:, size:], depth)
        return out

    def factor_products(self, moves: Array, solved: Array, rank: int) -> Array:
        """Σ MᵀV⁻¹M over all parameters, given V⁻¹·`moves`.

        `moves` has the columns of M for each factor's time modes alone, then for the other
        parameters. A feature's columns are some of those times the feature.
        """
        features, (size, depth, _) = self.factor_features, self._bases.factors.depths
        plain = over_rows(moves, solved)
        if not features.size or not rank:
            return plain
        starts, count = np.arange(rank)[:, None], features.shape[1]
        scaled = (starts * size + np.arange(depth)).ravel()
        own = flip(moves.take(scaled, axis=2)) @ solved
        cross = (features.T @ own.reshape(len(own), -1)).reshape(-1, len(plain))
        effects = self._factor_pairs.sums(own.take(scaled, axis=2))
        # From [moves, feature × factor × mode] to the parameters' order, factor by factor.
        later = len(plain) + np.arange(len(cross)).reshape(count, rank, depth).swapaxes(0, 1)
        by_factor = np.hstack([starts * size + np.arange(size), later.reshape(rank, -1)])
        order = np.append(by_factor, np.arange(rank * size, len(plain)))
        return np.block([[plain, cross.T], [cross, effects]]).take(order, 0).take(order, 1)
