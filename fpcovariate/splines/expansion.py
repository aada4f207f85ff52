"""A function of time and covariates as a design matrix times one vector of coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.kronecker import Kronecker
from fpcovariate.splines.modes import Features, TimeModes
from fpcovariate.splines.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Expansion:
    """Products of time modes and features.

    The coefficients are those of the first `mode_counts[0]` modes alone; then of the first
    `mode_counts[1]` times each steady feature; then of the first `mode_counts[2]` times each
    changing one. Last comes one for each constant feature.
    """

    time: TimeModes
    features: Features
    mode_counts: tuple[int, int, int]

    @cached_property
    def _counts(self) -> Array:
        steady, constant = self.features.steady, self.features.constant
        changing = self.features.size - steady - constant
        return np.repeat([*self.mode_counts, 1], [1, steady, changing, constant])

    @cached_property
    def feature(self) -> Array:
        """Each coefficient's feature, counted from 1; 0 is the constant."""
        return np.repeat(np.arange(len(self._counts)), self._counts)

    @cached_property
    def mode(self) -> Array:
        """Each coefficient's time mode. Mode 0 is constant over time."""
        return np.concatenate([np.arange(count) for count in self._counts])

    @property
    def owner(self) -> Array:
        """Each coefficient's term, as a position in the records' terms; −1 for time alone."""
        return np.append(-1, self.features.owner)[self.feature]

    @property
    def size(self) -> int:
        return len(self.mode)

    @property
    def steady_size(self) -> int:
        """How many coefficients come before those of changing and constant features."""
        return self.mode_counts[0] + self.mode_counts[1] * self.features.steady

    def design(self, time: Array, covariates: Array) -> Array:
        """(rows, size), for a row of covariates at each time."""
        return self.combine(self.time(time), self.features(covariates))

    def combine(self, modes: Array, features: Array) -> Array:
        """`design`, from each row's time modes and features."""
        steady = row_kronecker(features[:, : self.features.steady], modes[:, : self.mode_counts[1]])
        return np.hstack([modes[:, : self.mode_counts[0]], steady, self._later(modes, features)])

    def _later(self, modes: Array, features: Array) -> Array:
        later = slice(self.steady_size, None)
        return features[:, self.feature[later] - 1] * modes[:, self.mode[later]]

    def columns(self, modes: Array, records: SubjectRecords, rows: Array | slice) -> Array:
        """The design without the steady features, at these `rows`, whose time `modes` are given.

        A solver needs no more, because a steady feature only scales a subject's modes.
        """
        if self.steady_size == self.size:
            return modes[:, : self.mode_counts[0]]
        _, covariates, owner = records.places
        later = self._later(modes, self.features(covariates[owner[rows]]))
        return np.hstack([modes[:, : self.mode_counts[0]], later])

    @cached_property
    def kronecker(self) -> Kronecker:
        """The design from its `columns`, where a changing feature's coefficient has its own."""
        changing = np.arange(self.size) - self.steady_size
        column = np.where(changing < 0, self.mode, self.mode_counts[0] + changing)
        return Kronecker(column, self.feature * (changing < 0))

    def table(self, coefficients: Array) -> Array:
        """(K, size) coefficients as (K, 1 + features, modes), with zeros where there are none."""
        table = np.zeros((len(coefficients), 1 + self.features.size, self.time.size))
        table[:, self.feature, self.mode] = coefficients
        return table

    def surface(self, coefficients: Array) -> Surface:
        """The K functions with these (K, size) coefficients."""
        table = self.features.full_mixing @ self.table(coefficients) @ self.time.to_spline.T
        return Surface(self.time.basis, table.transpose(2, 1, 0).copy(), self.features.blocks)

    def carry(self, coefficients: Array, old: Expansion) -> Array:
        """The nearest functions to those with `coefficients` in `old`, whose features are first."""
        table = old.table(coefficients)
        if old.time is not self.time:
            table = table @ (self.time.nearest(old.time.basis) @ old.time.to_spline).T
        table = np.pad(table, ((0, 0), (0, self.features.size - old.features.size), (0, 0)))
        return table[:, self.feature, self.mode]


@dataclass(frozen=True, eq=False)
class Posterior:
    """The mean's coefficients, their prior `precision` (a diagonal), and their `covariance`.

    The covariance is (XᵀV⁻¹X + diag(precision))⁻¹, as mgcv's Vp.
    """

    expansion: Expansion
    coefficients: Array
    precision: Array
    covariance: Array

    @property
    def freedom(self) -> Array:
        """Each coefficient's effective degrees of freedom."""
        return np.clip(1 - self.precision * np.diag(self.covariance), 0, 1)
