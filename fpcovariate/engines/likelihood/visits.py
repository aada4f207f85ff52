"""`Visits`: a batch of subjects, with the basis functions that have been evaluated on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import Batch
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.kronecker import FeaturePairs
from fpcovariate.splines.modes import Features, TimeModes

Found = TypeVar("Found")


def _remembered(method: Callable[..., Found]) -> Callable[..., Found]:
    """Like `functools.cache`, but the results are freed with the instance."""

    @wraps(method)
    def recall(self: Visits, *bases: object) -> Any:
        if (key := (method, *bases)) not in self._known:
            self._known[key] = method(self, *bases)
        return self._known[key]

    return recall


class Visits:
    """Arrays are (subjects, visits, columns), and zero on padding. Each is computed once."""

    def __init__(self, batch: Batch, records: SubjectRecords) -> None:
        self.batch, self.records, self.time = batch, records, records.time[batch.rows]
        self._known: dict[object, Any] = {}

    def weighted(self, values: Array) -> Array:
        """(subjects, ...) values, times how often each subject counts."""
        counts = self.records.subject_weights
        return values if counts is None else (values.T * counts[self.batch.subjects]).T

    @_remembered
    def modes(self, time: TimeModes) -> Array:
        return self.batch.padded(time(self.time))

    @_remembered
    def pairs(self, *features: Features) -> FeaturePairs:
        """Those of these features that are constant within a subject, side by side."""
        covariates = self.records.covariates[self.batch.subjects]
        parts = [own(covariates)[:, : own.steady] for own in features]
        return FeaturePairs(np.hstack([covariates[:, :0], *parts]))

    @_remembered
    def columns(self, expansion: Expansion) -> Array:
        modes, rows = self.modes(expansion.time), self.batch.rows
        found = expansion.columns(modes.reshape(rows.size, -1), self.records, rows.ravel())
        return found.reshape(*rows.shape, -1)

    @_remembered
    def design(self, expansion: Expansion) -> Array:
        """A column for every coefficient. It suits a small expansion with no changing features."""
        modes = self.modes(expansion.time).reshape(self.time.size, -1)
        features = self.pairs(expansion.features).features[:, 1:].repeat(self.time.shape[1], 0)
        return expansion.combine(modes, features).reshape(*self.time.shape, -1)
