"""Expectation propagation: each observation as a Gaussian pseudo-observation, its *site*.

A row's *cavity* is the normal law of its linear predictor given all other rows. The site is
chosen so that cavity × site has the mean and variance of cavity × likelihood. For the t family
only the mean is matched, by reweighting the row, since the variance could need a negative weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fpcovariate.arrays import Array
from fpcovariate.model.families import Discrete, Family
from fpcovariate.records import SubjectRecords

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(14)
# Logs of the t's precision multiplier, reaching far enough down for a value 10⁵ scales out.
_ARCS = np.linspace(-3.9, 1.8, 32)
_LOG_MULTIPLIERS = np.sinh(_ARCS)
# A site that would have less precision is given this much, or less still in a wide cavity. The
# mean is matched either way.
_LEAST_PRECISION = 1e-4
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


def first_sites(family: Family, records: SubjectRecords) -> SubjectRecords:
    """The working records from which the iteration starts: Gaussian ones, with weights."""
    if isinstance(family, Discrete):
        eta, precision = family.guess(records.response, _or_ones(records.trials, records))
        return records.with_response(eta, weights=precision * _or_ones(records.weights, records))
    if family.name == "gaussian":
        return records
    # The response has a robust scale of one, so this tames the grossest values at once.
    departure = records.response - _usual_values(records)[records.subject]
    weights = _or_ones(records.weights, records) / (1 + (departure / 4) ** 2)
    return records.with_response(records.response, weights=weights)


def _usual_values(records: SubjectRecords) -> Array:
    """Each subject's middle value, or of two the nearer to zero. One visit alone is not trusted."""
    ordered = np.append(records.response[np.lexsort((records.response, records.subject))], 0.0)
    starts, counts = records.offsets[:-1], records.counts
    return np.clip(0.0, ordered[starts + (counts - 1) // 2], ordered[starts + counts // 2]) * (
        counts > 1
    )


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
        weights, trials = _or_ones(records.weights, records), _or_ones(records.trials, records)
        out, current = np.empty((3, records.n_rows)), _or_ones(working.weights, records)
        for start in range(0, records.n_rows, _CHUNK):
            rows = slice(start, start + _CHUNK)
            y, mean, variance = records.response[rows], cavities.mean[rows], cavities.variance[rows]
            if isinstance(family, Discrete):
                gain = variance / (variance + 1 / current[rows])
                guess = mean + gain * (working.response[rows] - mean)
                found = _discrete(family, y, trials[rows], weights[rows], mean, variance, guess)
            else:
                found = _student(family, y, cavities.noise[rows], weights[rows], mean, variance)
            out[:, rows] = found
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


def _discrete(
    family: Discrete, y: Array, size: Array, power: Array, mean: Array, variance: Array, mode: Array
) -> tuple[Array, Array, Array]:
    """By Gauss–Hermite quadrature about the mode of cavity × likelihood."""

    def height(eta: Array) -> Array:
        return power * family.kernel(y, eta, size) - (eta - mean) ** 2 / (2 * variance)

    for _ in range(60):
        low, middle, high = height(mode + np.array([[-0.01], [0.0], [0.01]]))
        precision = np.maximum((2 * middle - low - high) * 1e4, 1 / variance)
        step = np.clip((high - low) * 50 / precision, -2, 2)
        mode = mode + step
        if (step**2 * precision).max() < 0.05:
            break
    scale = 1 / np.sqrt(precision)
    logs = height(mode + scale * _NODES[:, None]) + (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None]
    top = logs.max(axis=0)
    total, first, second = _NODES ** np.arange(3)[:, None] @ np.exp(logs - top)
    spread = np.maximum(second / total - (first / total) ** 2, 0.1) / precision
    weights = np.maximum(1 / spread - 1 / variance, _LEAST_PRECISION / np.maximum(variance, 1))
    response = mean + (mode + scale * first / total - mean) * (1 + 1 / (weights * variance))
    evidence = top + np.log(total * scale / np.sqrt(2 * np.pi * variance))
    return response, weights, evidence + power * family.constant(y, size)


def _student(
    family: Family, y: Array, noise: Array, weights: Array, mean: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The t is a normal whose precision has a gamma multiplier, over which this sums."""
    assert family.shape is not None
    prior = family.shape / 2 * (_LOG_MULTIPLIERS - np.exp(_LOG_MULTIPLIERS)) + np.log(
        np.cosh(_ARCS)
    )
    own = np.exp(-_LOG_MULTIPLIERS)[:, None] * (noise / weights)
    precision = 1 / (variance + own)
    logs = (np.log(precision) - precision * (y - mean) ** 2) / 2 + prior[:, None]
    top = logs.max(axis=0)
    chances = np.exp(logs - top)
    pulls = chances * precision
    evidence = top + np.log(chances.sum(axis=0) / np.sqrt(2 * np.pi)) - special.logsumexp(prior)
    return y, noise * pulls.sum(axis=0) / (pulls * own).sum(axis=0), evidence


def reshaped(
    family: Family, records: SubjectRecords, working: SubjectRecords, cavities: Cavities, at: Sites
) -> tuple[Family, float]:
    """One Newton step in the log of the family's shape, and the fall in deviance it promises."""
    if family.shapes is None or family.shape is None:
        return family, 0.0
    (usual, least, most), delta = family.shapes, 0.05
    low, high = (
        Sites.match(replace(family, shape=shape), records, working, cavities).log_evidence.sum()
        for shape in family.shape * np.exp([-delta, delta])
    )
    # A mild prior settles a shape that the data would send to infinity.
    slope = (high - low) / (2 * delta) - np.log(family.shape / usual) / 9
    bend = max((2 * at.log_evidence.sum() - low - high) / delta**2, abs(slope)) + 1 / 9
    shape = float(np.clip(family.shape * np.exp(slope / bend), least, most))
    return replace(family, shape=shape), float(slope * np.log(shape / family.shape))
