"""The reduced-rank model fitted by Newton's method on a manifold (Peng and Paul 2009)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.geometry import Point, differentiate
from fpcovariate.engines.comparators.model import Likelihood, Model
from fpcovariate.engines.comparators.projections import Sample, subset
from fpcovariate.splines.basis import SplineBasis

_MAX_ITERATIONS = 500
# Gains in log-likelihood a row, below which a final fit and a candidate have converged.
_TOLERANCE, SEARCH_TOLERANCE = 1e-9, 1e-4
# The log-likelihood at a point, and the gradient and Hessian of the loss there.
Local = tuple[float, Array, Array]


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where the search ended, and the log-likelihood at its start and after each step."""

    point: Point
    history: tuple[float, ...]
    converged: bool


def maximise(
    sample: Sample, point: Point, tolerance: float = _TOLERANCE, known: Local | None = None
) -> Ascent:
    """Take Newton steps until less than `tolerance` a row is left to gain.

    A step is halved until it raises the likelihood, so the likelihood never falls.
    `known` describes the likelihood at `point`, if that has been worked out.
    """
    value, gradient, hessian = known or _local(sample, point)
    history, rows = [value], int(sum(run.counts.sum() for run in sample))
    for _ in range(_MAX_ITERATIONS):
        shift, promised = _newton_step(point, gradient, hessian)
        converged = promised <= tolerance * rows
        # A small gain can be lost in rounding, so the last step is tried only whole.
        for halvings in range(1 if converged else 20):
            trial = point.moved(shift / 2**halvings)
            if (there := Likelihood(trial.model, sample)).value > history[-1]:
                point = trial
                # If the gain is as promised, the likelihood is quadratic here and this is its top.
                surprise = abs(there.value - history[-1] - promised)
                converged |= surprise <= min(tolerance * rows, 0.02 * promised)
                history.append(there.value)
                break
        if converged or point is not trial:
            break
        gradient, hessian = differentiate(point, there)
    return Ascent(point, tuple(history), bool(converged))


def _local(sample: Sample, point: Point) -> Local:
    at = Likelihood(point.model, sample)
    return at.value, *differentiate(point, at)


def _newton_step(point: Point, gradient: Array, hessian: Array) -> tuple[Array, float]:
    """The step, which is at most one along each axis of curvature, and the gain it promises."""
    free, last = np.ones(len(gradient), dtype=bool), slice(-1 - point.rank, None)
    free[last] = (point.log_variances > point.floors + 1e-9) | (gradient[last] < 0)
    values, vectors = np.linalg.eigh(hessian * np.outer(free, free))
    vectors *= free[:, None]
    # Absolute curvatures turn the step away from a saddle rather than towards it. A little is
    # added to each, so that a direction the data say nothing about gets no step.
    slopes = gradient @ vectors
    steps = slopes / (np.abs(values) + 1e-4)
    return -vectors @ np.clip(steps, -1, 1), float(slopes @ steps / 2)


def start(sample: Sample, basis: SplineBasis, rank: int) -> Point:
    """A first guess: the leading components of the subjects' curves, as a few cosines fit them.

    The spare cosines keep the search out of most local maxima.
    """
    order = np.arange(min(basis.size, rank + 3))
    cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, basis.size), order)) / (1 + order)
    model = Model(basis, np.column_stack([cosines, np.zeros(basis.size)]), 0.25)
    for _ in range(4):
        # The scores' mean and covariance pass into θ and L, and the residuals' size into σ².
        at, change = Likelihood(model, sample), np.eye(len(order) + 1)
        scores = np.vstack([own.scores for own in at.given])
        unknown = np.vstack([own.covariance for own in at.given]).mean(axis=0)
        change[:-1, :-1] = np.linalg.cholesky(np.cov(scores.T, ddof=0) + unknown)
        change[:-1, -1] = scores.mean(axis=0)
        noise = max(model.noise * at.distance / at.rows, 1e-3)
        model = Model(basis, model.coefficients @ change, noise)
    return Point.of(model, rank)


def held_out(sample: Sample, point: Point, folds: Array) -> Iterator[float]:
    """Each fold's log-likelihood under a fit to the others, from `point`, the fit to all."""
    held = {fold: subset(sample, folds == fold) for fold in np.unique(folds)}
    parts = {fold: _local(own, point) for fold, own in held.items()}
    for fold, own in held.items():
        # These are sums over subjects, so the first step needs no pass over the other folds.
        rest = [part for other, part in parts.items() if other != fold]
        value, gradient, hessian = (reduce(np.add, terms) for terms in zip(*rest, strict=True))
        others, known = subset(sample, folds != fold), (value, gradient, hessian)
        yield Likelihood(maximise(others, point, SEARCH_TOLERANCE, known).point.model, own).value
