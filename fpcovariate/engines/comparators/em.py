"""rFPCA: the reduced-rank model fitted by EM (James, Hastie and Sugar 2000)."""

from __future__ import annotations

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.likelihood import (
    Ascent,
    Model,
    Sample,
    count_rows,
)
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.splines.basis import SplineBasis

# Gains in log-likelihood a row, below which a final fit and a candidate have converged.
_TOLERANCE, _SEARCH_TOLERANCE = 1e-9, 1e-5
_MAX_ITERATIONS, _SEARCH_ITERATIONS = 500, 50
# The weight, in rows, that holds a coefficient at its last value when the data say nothing
# about it. This damping neither moves the maximum nor lowers the likelihood.
_DAMPING = 1e-4
_PILOT_STEPS = 4
_LONGEST_LEAP = 256.0


def step(sample: Sample, model: Model) -> tuple[Model, float]:
    """One parameter-expanded EM step: the new model, and the old one's log-likelihood.

    With wᵢ = (ξᵢ, 1) and W = [L, θ], the M-step is one regression,
    (Σ BᵢᵀBᵢ ⊗ E wᵢwᵢᵀ) vec W = vec Σ Bᵢᵀyᵢ E wᵢᵀ. Its cost is linear in the subjects.
    """
    size, width = model.coefficients.shape
    bands = np.zeros((size * (model.basis.degree + 1), width**2))
    target, moments = np.zeros((size, width)), np.zeros((width, width))
    log_likelihood = square = 0.0
    for run in sample:
        given, count = model.condition(run), len(run.counts)
        first = np.ones((width, count))
        first[:-1] = given.scores
        second = first[:, None] * first
        second[:-1, :-1] += given.covariance
        bands += (second.reshape(-1, count) @ run.bands.reshape(count, -1)).T
        target += (first @ run.cross).T
        moments += second.sum(axis=2)
        square += run.square.sum()
        log_likelihood += given.log_likelihood

    gram = _block_banded(bands.reshape(size, -1, width, width))
    flat, right = model.coefficients.ravel(), target.ravel()
    flat = flat + np.linalg.solve(gram + _DAMPING * np.eye(len(gram)), right - gram @ flat)
    noise = (square - flat @ (2 * right - gram @ flat)) / count_rows(sample)

    # Parameter expansion: estimate the scores' mean and covariance too, and fold them into θ
    # and L. Plain EM barely moves in these directions when the noise is small.
    moments /= moments[-1, -1]
    centre = moments[:-1, -1]
    expansion = np.eye(width)
    expansion[:-1, :-1] = np.linalg.cholesky(moments[:-1, :-1] - centre[:, None] * centre)
    expansion[:-1, -1] = centre
    coefficients = flat.reshape(size, width) @ expansion
    return Model(model.basis, coefficients, max(float(noise), LEAST_NOISE)), float(log_likelihood)


def _block_banded(bands: Array) -> Array:
    """The symmetric matrix whose block (a, a + d) is `bands[a, d]`, itself symmetric."""
    size, depth, width, _ = bands.shape
    matrix = np.zeros((size, width, size, width))
    row, offset = np.nonzero(np.arange(size)[:, None] + np.arange(depth) < size)
    matrix[row, :, row + offset] = matrix[row + offset, :, row] = bands[row, offset]
    return matrix.reshape(size * width, size * width)


def maximise(
    sample: Sample, model: Model, tolerance: float = _TOLERANCE, limit: int | None = None
) -> Ascent:
    """Run EM from `model` until an iteration gains less than `tolerance` a row.

    An iteration takes two EM steps, leaps along the path that they trace (SQUAREM; Varadhan
    and Roland 2008) and steps again. A leap that would lower the likelihood is not taken.
    """
    limit = _MAX_ITERATIONS if limit is None else limit
    least_gain, longest = tolerance * count_rows(sample), 4.0
    once, level = step(sample, model)
    history = [level]
    for _ in range(limit):
        twice, level = step(sample, once)
        leap, length = _extrapolate(model, once, twice, longest)
        landed, leap_level = step(sample, leap)
        if leap_level >= level:
            model, longest = landed, min(max(longest, 4 * length), _LONGEST_LEAP)
        else:
            model, longest = twice, max(length / 4, 1.0)
        once, level = step(sample, model)
        history.append(level)
        if level - history[-2] < least_gain:
            return Ascent(model, tuple(history), True)
    return Ascent(model, tuple(history), False)


def _extrapolate(start: Model, once: Model, twice: Model, longest: float) -> tuple[Model, float]:
    """The leap and its length; length 1 gives `twice`."""
    path = np.array([np.append(m.coefficients, np.log(m.noise)) for m in (start, once, twice)])
    velocity, bend = path[1] - path[0], path[2] - 2 * path[1] + path[0]
    speed, curvature = np.sqrt(velocity @ velocity), np.sqrt(bend @ bend)
    length = longest if speed >= longest * curvature else max(speed / curvature, 1.0)
    point = path[0] + 2 * length * velocity + length**2 * bend
    noise = np.exp(np.clip(point[-1], np.log(LEAST_NOISE), -np.log(LEAST_NOISE)))
    return Model(start.basis, point[:-1].reshape(start.coefficients.shape), float(noise)), length


def start(sample: Sample, basis: SplineBasis, rank: int) -> Model:
    """An rFPCA fit from scratch, converged far enough to compare with others.

    It starts from the leading components of a short run at a higher rank, which in turn
    starts from cosines. The spare components keep it out of most local maxima.
    """
    order = np.arange(min(basis.size, rank + 3))
    cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, basis.size), order)) / (1 + order)
    pilot = Model(basis, np.column_stack([cosines, np.zeros(basis.size)]), 0.25)
    for _ in range(_PILOT_STEPS):
        pilot, _ = step(sample, pilot)
    return refit(sample, pilot.truncated(rank))


def refit(sample: Sample, model: Model) -> Model:
    """Run EM from `model`, far enough to compare the result with other candidates."""
    return maximise(sample, model, _SEARCH_TOLERANCE, _SEARCH_ITERATIONS).model
