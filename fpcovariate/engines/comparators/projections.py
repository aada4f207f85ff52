"""Each subject's data projected on a spline basis: all that a Gaussian likelihood needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import SplineBasis


@dataclass(frozen=True, eq=False)
class Projection:
    """BᵢᵀBᵢ, Bᵢᵀyᵢ and yᵢᵀyᵢ for a run of subjects, Bᵢ being the basis at subject i's times.

    Attributes
    ----------
    bands : (subjects, size, degree + 1) array
        `bands[i, a, d]` is entry (a, a + d) of BᵢᵀBᵢ, which has no other non-zero diagonals.
    cross : (subjects, size) array
    square, counts : (subjects,) arrays
    """

    bands: Array
    cross: Array
    square: Array
    counts: Array

    def gram(self) -> Array:
        """BᵢᵀBᵢ as a new (subjects, size, size) array."""
        count, size, width = self.bands.shape
        gram = np.zeros((count, size * size))
        for d in range(min(width, size)):
            diagonal = self.bands[:, : size - d, d]
            gram[:, d :: size + 1][:, : size - d] = diagonal
            gram[:, d * size :: size + 1] = diagonal
        return gram.reshape(count, size, size)


Sample = Sequence[Projection]


def project(records: SubjectRecords, basis: SplineBasis) -> list[Projection]:
    """The subjects in order, in runs whose Gram matrices fit the cache. Cost: O(rows)."""
    parts = [_project(chunk, basis) for chunk in records.chunks()]
    bands, cross, square = (np.concatenate(part) for part in zip(*parts, strict=True))
    step = max(64, 150_000 // basis.size**2)
    runs = (slice(first, first + step) for first in range(0, records.n_subjects, step))
    return [Projection(bands[run], cross[run], square[run], records.counts[run]) for run in runs]


def subset(sample: Sample, keep: Array) -> Sample:
    """The subjects for which the (subjects,) mask `keep` is true."""
    masks = np.split(keep, np.cumsum([len(run.counts) for run in sample])[:-1])
    return [
        Projection(run.bands[at], run.cross[at], run.square[at], run.counts[at])
        for run, at in zip(sample, masks, strict=True)
        if at.any()
    ]


def _project(records: SubjectRecords, basis: SplineBasis) -> tuple[Array, Array, Array]:
    width, count = basis.degree + 1, records.n_subjects
    (first, values), response = basis.local(records.time), records.response
    cells = first + records.subject * basis.size + np.arange(width)[:, None]

    def total(at: Array, weights: Array) -> Array:
        sums = np.bincount(at.ravel(), weights.ravel(), count * basis.size)
        return sums.reshape(count, basis.size)

    bands = [total(cells[: width - d], values[: width - d] * values[d:]) for d in range(width)]
    square = np.bincount(records.subject, response**2, count)
    return np.stack(bands, axis=2), total(cells, values * response), square
