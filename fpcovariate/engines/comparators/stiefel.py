"""gFPCA: the reduced-rank model fitted by Newton's method on a manifold (Peng and Paul 2009)."""

from __future__ import annotations

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.geometry import BLOCKS, Point, differentiate
from fpcovariate.engines.comparators.likelihood import Ascent, Model, Sample, count_rows

# The gain in log-likelihood a row, below which a fit has converged.
_TOLERANCE = 1e-9
_MAX_ITERATIONS = 500
_HALVINGS = 20
# Added to every curvature, so that a direction the data say nothing about gets no step.
_LEAST_CURVATURE = 1e-4


def maximise(sample: Sample, model: Model) -> Ascent:
    """Take Newton steps in each block in turn, until a round promises no more gain.

    A step is halved until it raises the likelihood, so the likelihood never falls.
    """
    least_gain, point = _TOLERANCE * count_rows(sample), Point.of(model)
    history = [point.model.log_likelihood(sample)]
    for _ in range(_MAX_ITERATIONS):
        level, promised = history[-1], 0.0
        for block in BLOCKS:
            gradient, inverse = _newton_system(sample, point, block)
            shift = -inverse @ gradient
            gain = -gradient @ shift / 2
            promised += gain
            # A smaller gain would be lost in rounding, which would then decide the line search.
            if gain > least_gain / len(BLOCKS):
                point, level = _line_search(sample, point, level, block, shift)
        stalled = level == history[-1]
        history.append(level)
        if promised <= least_gain or stalled:
            return Ascent(point.model, tuple(history), bool(promised <= least_gain))
    return Ascent(point.model, tuple(history), False)


def _newton_system(sample: Sample, point: Point, block: str) -> tuple[Array, Array]:
    """A block's gradient, and the inverse of its Hessian made positive definite."""
    gradient, hessian = differentiate(sample, point, block)
    free = np.ones(len(gradient), dtype=bool)
    if block == "variances":
        free = (point.log_variances > point.floors + 1e-9) | (gradient < 0)
    values, vectors = np.linalg.eigh(hessian * np.outer(free, free))
    vectors *= free[:, None]
    # Absolute curvatures turn the step away from a saddle rather than towards it.
    return gradient, (vectors / (np.abs(values) + _LEAST_CURVATURE)) @ vectors.T


def _line_search(
    sample: Sample, point: Point, level: float, block: str, shift: Array
) -> tuple[Point, float]:
    shift = shift / max(1.0, np.linalg.norm(shift))
    for halvings in range(_HALVINGS):
        trial = point.moved(block, shift / 2**halvings)
        if (trial_level := trial.model.log_likelihood(sample)) > level:
            return trial, trial_level
    return point, level
