"""The data by visit, with the subjects who have the same visits condensed into a few."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array, snap
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.expansion import Expansion


@dataclass(frozen=True, eq=False)
class Patterns:
    """Every sum of products over a pattern's subjects is the same over its rows of `table`.

    Attributes
    ----------
    seen, counts : (patterns, visits) and (patterns,) arrays
        Which visits each pattern has, and how many subjects.
    pattern : (rows,) ascending integer array
    table : (rows, visits, coefficients + 1) array
        The design and then the response, times the root of the weight. It is zero where not seen.
    """

    seen: Array
    counts: Array
    pattern: Array
    table: Array

    @classmethod
    def of(cls, records: SubjectRecords, expansion: Expansion) -> Patterns:
        visits, (time, covariates, owner) = expansion.time.basis.centres, records.places
        visit = snap(time, visits)
        response = records.response - (0 if records.shift is None else records.shift)
        rows = np.column_stack(
            [np.ones(len(time)), expansion.features(covariates)[owner], response]
        )
        if records.weights is not None:
            rows *= np.sqrt(records.weights)[:, None]
        keys = np.bincount(records.subject, 2.0**visit).astype(np.int64)
        keys, pattern, counts = np.unique(keys, return_inverse=True, return_counts=True)
        seen = (keys[:, None] >> np.arange(len(visits))) % 2 == 1
        wide = np.zeros((records.n_subjects, len(visits), rows.shape[1]))
        wide[records.subject, visit] = rows
        groups = np.split(wide[np.argsort(pattern, kind="stable")], np.cumsum(counts)[:-1])
        groups = list(map(_condensed, groups))
        wide = np.concatenate(groups)
        design = wide[:, :, expansion.feature] * expansion.time(visits)[:, expansion.mode]
        pattern = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        return cls(seen, counts, pattern, np.dstack([design, wide[:, :, -1]]))

    def sums(self, values: Array) -> Array:
        """Each pattern's sum of (rows, ...) values."""
        return np.add.reduceat(values, np.searchsorted(self.pattern, np.arange(len(self.seen))))


def _condensed(subjects: Array) -> Array:
    """As few (visits, columns) matrices as have the same sums of products."""
    count, visits, columns = subjects.shape
    if count <= visits + columns:
        return subjects
    flat = subjects.reshape(count, -1)
    values, vectors = np.linalg.eigh(flat.T @ flat)
    kept = values > 1e-13 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T.reshape(-1, visits, columns)
