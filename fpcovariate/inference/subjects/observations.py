"""The model's law of an observation whose linear predictor is normal."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.model.families import Discrete, Family
from fpcovariate.solver.conditional import condition, size_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# In standard deviations: of the linear predictor, and of what one observation says about it.
_WIDEST, _WINDOW = 5.5, 7.0
# Logs of the multiplier of precision that makes a normal law Student's.
_ARCS = np.linspace(-3.9, 1.8, 48)
_LEAST_CHANCE = 1e-15
_LARGEST_COUNT = 2.0**52


def cdf(family: Family, y: Array, mean: Array, variance: Array, size: Array) -> Array:
    """The chance of at most `y`, where the linear predictor has this `mean` and `variance`."""
    if isinstance(family, Discrete):
        return _discrete_cdf(family, y, mean, np.sqrt(np.maximum(variance, 1e-20)), size)
    if family.shape is None:
        return ndtr((y - mean) / np.sqrt(variance + size))
    logs = np.sinh(_ARCS)
    weights = np.exp(family.shape / 2 * (logs - np.expm1(logs))) * np.cosh(_ARCS)
    terms = (
        weight * ndtr((y - mean) / np.sqrt(variance + size * np.exp(-log)))
        for log, weight in zip(logs, weights / weights.sum(), strict=True)
    )
    return sum(terms, np.zeros(len(y)))


def _discrete_cdf(family: Discrete, y: Array, mean: Array, deviation: Array, size: Array) -> Array:
    """A large count's chance falls steeply with η, so the nodes are placed where it falls."""
    centre, precision = family.guess(np.clip(y, 0, _greatest(family, size)), size)
    low, high = (
        np.clip((centre + side / np.sqrt(precision) - mean) / deviation, -_WIDEST, _WIDEST)
        for side in (-_WINDOW, _WINDOW)
    )
    points = low + (high - low) * (np.concatenate([[-1], _NODES, [1]])[:, None] + 1) / 2
    weights = _WEIGHTS[:, None] * np.exp(-(points[1:-1] ** 2) / 2)
    weights *= (ndtr(high) - ndtr(low)) / weights.sum(axis=0)
    weights = np.vstack([ndtr(low), weights, ndtr(-high)])
    return (weights * family.cdf(y, mean + deviation * points, size)).sum(axis=0)


def _greatest(family: Family, size: Array) -> Array:
    return size if family.name == "binomial" else np.full(len(size), _LARGEST_COUNT)


def quantile(family: Discrete, chance: float, mean: Array, variance: Array, size: Array) -> Array:
    """The least count whose `cdf` is at least `chance`, by bisection out from a normal guess."""
    above, below = _greatest(family, size).astype(float), np.full(len(mean), -1.0)
    own = family.guess(np.minimum(size * family.mean(mean), above), size)[1]
    trial = size * family.mean(mean + ndtri(chance) * np.sqrt(variance + 1 / own))
    trial = np.clip(np.round(trial), 0, above - 1)
    step = np.ceil(trial / 32 + 0.5)
    while len(rows := np.flatnonzero(above - below > 1)):
        y = trial[rows]
        enough = cdf(family, y, mean[rows], variance[rows], size[rows]) >= chance
        above[rows[enough]], below[rows[~enough]] = y[enough], y[~enough]
        stride = np.minimum(step[rows], (above[rows] - below[rows]) // 2)
        trial[rows], step = y + np.where(enough, -stride, stride), 2 * step
    return above


def normal_scores(
    family: Family, y: Array, mean: Array, variance: Array, size: Array, share: Array | float = 0.5
) -> Array:
    """Φ⁻¹ of `cdf`. A count's own chance is included up to this `share`."""
    if family.name == "gaussian":
        return (y - mean) / np.sqrt(variance + size)
    chances = cdf(family, y, mean, variance, size)
    if family.discrete:
        chances = share * chances + (1 - share) * cdf(family, y - 1, mean, variance, size)
    return ndtri(np.clip(chances, _LEAST_CHANCE, 1 - _LEAST_CHANCE))


def quantile_residuals(model: FittedModel, seed: int = 0) -> Array:
    """Randomised quantile residuals (Dunn and Smyth 1996), in the order of the training records.

    Each row is judged against the model's law for it given the subject's other rows. Where the
    model is right, each residual is standard normal.
    """
    records, process = model.require_data("Quantile residuals").sample.records, model.process
    rng, parts = np.random.default_rng(seed), []
    for chunk in records.chunks():
        given, size = condition(process, chunk).cavities, size_of(process, chunk)
        law = given.mean, given.variance, size
        parts.append(normal_scores(process.family, chunk.response, *law, rng.random(len(size))))
    return np.concatenate(parts)
