"""Expectation propagation: each observation as a Gaussian pseudo-observation, its *site*.

A row's *cavity* is the normal distribution of its linear predictor given all other rows. The site
is chosen so that cavity × site has the mean and variance of cavity × likelihood, or as near as
the family's `match` can come.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.families import Family
from fpcovariate.records import SubjectRecords

_CHUNK = 8_192


@dataclass(frozen=True, eq=False)
class Cavities:
    """The mean and variance of each row's linear predictor, given the other rows.

    `noise` is the model's σ² at the row, before any weight: one in the discrete families.
    """

    mean: Array
    variance: Array
    noise: Array

    @classmethod
    def of(cls, working: SubjectRecords, solved: Array, diagonal: Array, noise: Array) -> Cavities:
        """From V⁻¹r and the diagonal of V⁻¹."""
        own = noise if working.weights is None else noise / working.weights
        total = 1 / np.maximum(diagonal, 1e-12 / own)
        return cls(working.response - solved * total, np.maximum(total - own, 1e-7 * own), noise)


def _or_ones(values: Array | None, records: SubjectRecords) -> Array:
    return np.ones(records.n_rows) if values is None else values


@dataclass(frozen=True, eq=False)
class Sites:
    """Matched pseudo-responses and weights, and the log-probability of each row in its cavity."""

    response: Array
    weights: Array
    log_evidence: Array

    @classmethod
    def match(
        cls, family: Family, records: SubjectRecords, working: SubjectRecords, cavities: Cavities
    ) -> Sites:
        trials, weights = _or_ones(records.trials, records), _or_ones(records.weights, records)
        own = cavities.noise / _or_ones(working.weights, records)
        gain = cavities.variance / (cavities.variance + own)
        fitted = cavities.mean + gain * (working.response - cavities.mean)
        out = np.empty((3, records.n_rows))
        for part, rows in family.parts(records):
            size = trials if part.discrete else cavities.noise
            arguments = records.response, size, weights, cavities.mean, cavities.variance, fitted
            for chunk in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
                out[:, chunk] = part.match(*(values[chunk] for values in arguments))
        return cls(*out)

    def blended(self, working: SubjectRecords, pace: float) -> SubjectRecords:
        """`working`, moved towards these sites in their natural parameters."""
        kept = (1 - pace) * _or_ones(working.weights, working)
        weights = kept + pace * self.weights
        response = self.response + kept / weights * (working.response - self.response)
        return working.with_response(response, weights=weights)

    def change(self, working: SubjectRecords, cavities: Cavities) -> Array:
        """How far each site would move its row's curve, squared and in standard deviations."""
        old, new = (
            cavities.variance / (cavities.variance + cavities.noise / weights)
            for weights in (_or_ones(working.weights, working), self.weights)
        )
        shift = new * (self.response - cavities.mean) - old * (working.response - cavities.mean)
        return shift**2 / (cavities.variance * (1 - old)) + ((new - old) / (1 - old)) ** 2 / 2

    def correction(self, working: SubjectRecords, cavities: Cavities) -> Array:
        """What each row adds to the working records' Gaussian log-likelihood."""
        total = cavities.variance + cavities.noise / _or_ones(working.weights, working)
        distance = (working.response - cavities.mean) ** 2 / total
        return self.log_evidence + (np.log(2 * np.pi * total) + distance) / 2


def reshaped(
    family: Family, records: SubjectRecords, working: SubjectRecords, cavities: Cavities, at: Sites
) -> tuple[Family, float]:
    """One Newton step in the log of the family's shape, and the fall in deviance it promises."""
    if family.shapes is None or family.shape is None:
        return family, 0.0
    (usual, least, most), delta = family.shapes, 0.05
    below, above = (
        Sites.match(replace(family, shape=shape), records, working, cavities)
        for shape in family.shape * np.exp([-delta, delta])
    )
    low, middle, high = (records.row_total(own.log_evidence) for own in (below, at, above))
    # A mild prior settles a shape that the data would send to infinity.
    slope = (high - low) / (2 * delta) - np.log(family.shape / usual) / 9
    bend = max((2 * middle - low - high) / delta**2, abs(slope)) + 1 / 9
    shape = float(np.clip(family.shape * np.exp(slope / bend), least, most))
    return replace(family, shape=shape), float(slope * np.log(shape / family.shape))
