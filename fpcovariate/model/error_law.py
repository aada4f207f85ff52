"""`ErrorLaw`: how a continuous response scatters about its prediction.

The model's errors are normal, and real ones seldom are. So the law is learned from standardised
errors: first their scale by regression, then their quantiles, which may have regressions too.
Each step counts only as far as the data support it, so that normal data give the normal law.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, softmax, stdtr, stdtrit

from fpcovariate.arrays import Array, flip
from fpcovariate.splines.basis import SplineBasis

_TIME_BASIS = SplineBasis.on(np.linspace(0.0, 1.0, 5), 1)
_LEVEL_KNOTS = 5
# The scale is that of a t law with these degrees of freedom, which gross values hardly move.
_SCALE_FREEDOM = 5.0
# The normal scores at which quantiles have regressions, and the prior s.d. of a coefficient.
_REGRESSED = np.linspace(-1.95, 1.95, 7)
_SLOPE_SPREAD = 0.5
_TABLE_POINTS = 33
# A quantile with fewer errors beyond it is too noisy to keep, and would be one person's datum.
_LEAST_BEYOND = 2.5
# The prior mean of the scale's slope in `Regressors.scatter`. It is 0 if all subjects are
# equally erratic and 0.5 if each has a scale of its own, which real studies come near.
_SCATTER_SLOPE = 0.4
_STEPS = 12


@dataclass(frozen=True, eq=False)
class Regressors:
    """What the law of each row's error may depend on.

    Attributes
    ----------
    level, variance : (rows,) arrays
        The predicted value, and its error's variance under the model.
    scatter : (rows,) array
        The log of the mean squared standardised residual of the subject's other visits.
    covariates : (rows, columns) array
        Of order one.
    """

    time: Array
    level: Array
    variance: Array
    scatter: Array
    covariates: Array

    @classmethod
    def concatenate(cls, *parts: Regressors) -> Regressors:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, rows: Array | slice) -> Regressors:
        return Regressors(*(values[rows] for values in vars(self).values()))

    def blocks(self, knots: Array) -> list[Array]:
        """The columns of the regressions, in groups that share a prior."""
        level = SplineBasis.on(knots, 1).dense(self.level)
        return [_TIME_BASIS.dense(self.time), level, self.covariates, self.scatter[:, None]]


@dataclass(frozen=True, eq=False)
class ErrorLaw:
    """An error is its scale times a variable with the given quantiles. It holds no row.

    Attributes
    ----------
    knots
        Of the functions of the predicted level.
    log_scale : (columns,) array
        Coefficients of the log of the scale over the model's standard deviation.
    scores, quantiles : (points,) arrays
        Quantiles at the probabilities of these normal scores. Beyond them, tails are normal.
    slopes : (7, columns + 2) array
        How the quantiles move with the regressors.
    freedom
        The law is itself an estimate, so normal scores are widened to Student's with this many
        degrees of freedom.
    """

    knots: Array
    log_scale: Array
    scores: Array
    quantiles: Array
    slopes: Array
    freedom: float

    @classmethod
    def normal(cls, rows: Regressors, freedom: float) -> ErrorLaw:
        """The model's own law."""
        knots, scores = _knots(rows.level), np.array([-1.0, 0.0, 1.0])
        size = sum(block.shape[1] for block in rows.take(slice(1)).blocks(knots))
        slopes = np.zeros((len(_REGRESSED), size + 2))
        return cls(knots, np.zeros(size), scores, scores, slopes, freedom)

    @classmethod
    def of(cls, rows: Regressors, errors: Array, subject: Array, freedom: float) -> ErrorLaw:
        """Learn from `errors`, which are correlated within a `subject`."""
        law, standard = cls.normal(rows, freedom), errors / np.sqrt(rows.variance)
        law = replace(law, log_scale=_fit_scale(rows.blocks(law.knots), standard, subject))
        scale, columns = law._columns(rows)
        errors = errors / scale
        effect = _design_effect(np.sign(errors - np.median(errors)), subject)
        widest = -ndtri(min(_LEAST_BEYOND / (len(errors) / effect + 1), 0.25))
        # A regressor bears that effect in full if it is constant within subjects, and hardly at
        # all if it varies only within them. These do both.
        weight = effect**-0.5
        table = replace(law, scores=np.linspace(-widest, widest, _TABLE_POINTS))
        slopes, spent = _fit_slopes(columns, errors, weight)
        candidates = [
            replace(table, quantiles=table.scores * np.sqrt(np.mean(errors**2))),
            table._tabulated(columns, errors),
            replace(table, slopes=slopes)._tabulated(columns, errors),
        ]
        # They are averaged by Akaike's criterion, with the quantiles' loss for a deviance.
        losses = weight * np.array([each._loss(columns, errors) for each in candidates])
        shares = softmax(-(losses + np.array([0, 1, 1 + spent])) / 2)
        quantiles = shares @ [each.quantiles for each in candidates]
        return replace(table, quantiles=quantiles, slopes=shares[-1] * slopes)

    def errors(self, rows: Regressors, scores: Array) -> Array:
        """(rows, scores): each row's quantiles at the probabilities of these normal scores."""
        scale, columns = self._columns(rows)
        widened = -np.sign(scores) * stdtrit(self.freedom, ndtr(-np.abs(scores)))
        return scale[:, None] * self._at(columns, widened)

    def normal_scores(self, rows: Regressors, errors: Array) -> Array:
        """The inverse of `errors`, for one error a row."""
        scale, columns = self._columns(rows)
        table, errors = self._table(columns), errors / scale
        row, middle = np.arange(len(errors)), len(self.scores) // 2
        below = (table < errors[:, None]).sum(axis=1)
        low = np.where(below == len(self.scores), middle, np.maximum(below - 1, 0))
        high = np.where(below == 0, middle, np.minimum(below, len(self.scores) - 1))
        share = (errors - table[row, low]) / (table[row, high] - table[row, low])
        found = self.scores[low] + share * (self.scores[high] - self.scores[low])
        return -np.sign(found) * ndtri(np.maximum(stdtr(self.freedom, -np.abs(found)), 1e-300))

    def _columns(self, rows: Regressors) -> tuple[Array, Array]:
        """Each row's scale, and the regressors of its quantiles."""
        columns = np.hstack(rows.blocks(self.knots))
        scale = np.sqrt(rows.variance) * np.exp(columns @ self.log_scale)
        # With the last two, a quantile can keep to a floor while the mean moves away from it.
        level = np.clip(rows.level, self.knots[0], self.knots[-1])
        absolute = np.column_stack([level - self.knots[0], np.ones(len(level))])
        floor = absolute / np.hypot(scale, np.ptp(self.knots) / 10)[:, None]
        return scale, np.hstack([columns, floor])

    def _moves(self, columns: Array) -> Array:
        return columns @ (SplineBasis.on(_REGRESSED, 1).dense(self.scores) @ self.slopes).T

    def _table(self, columns: Array) -> Array:
        """Each row's quantiles, put in order where the regressions cross."""
        return np.sort(self.quantiles + self._moves(columns), axis=1) + 1e-6 * self.scores

    def _at(self, columns: Array, scores: Array) -> Array:
        """The quantiles at (scores,) or (rows, scores) normal scores, with linear tails."""
        table, scores = self._table(columns), np.atleast_2d(scores)
        place = np.interp(scores, self.scores, np.arange(len(self.scores)))
        below = np.minimum(place.astype(np.intp), len(self.scores) - 2)
        low, high = (np.take_along_axis(table, below + step, axis=1) for step in (0, 1))
        middle = table[:, [len(self.scores) // 2]]
        stretch = np.maximum(np.abs(scores) / self.scores[-1], 1.0)
        return middle + stretch * (low + (place - below) * (high - low) - middle)

    def _tabulated(self, columns: Array, errors: Array) -> ErrorLaw:
        ordered = np.sort(errors - self._moves(columns).T, axis=1)
        # With these positions a further error falls below the p-quantile with chance p.
        ranks, places = np.arange(len(errors)), ndtr(self.scores) * (len(errors) + 1) - 1
        found = [np.interp(at, ranks, own) for at, own in zip(places, ordered, strict=True)]
        return replace(self, quantiles=np.array(found))

    def _loss(self, columns: Array, errors: Array) -> float:
        misses = errors[:, None] - self._at(columns, _REGRESSED)
        return float((misses * (ndtr(_REGRESSED) - (misses < 0)) * _loss_weights()).mean(1).sum())


def _knots(level: Array) -> Array:
    """Evenly through the bulk of the predictions."""
    low, high = np.quantile(level, [0.01, 0.99])
    return np.linspace(low, max(high, low + 0.1), _LEVEL_KNOTS)


def _design_effect(values: Array, subject: Array) -> float:
    """How many of the rows are worth one independent row."""
    values = values - values.mean()
    return max(float((np.bincount(subject, values) ** 2).sum() / (values @ values + 1e-300)), 1.0)


def _loss_weights() -> Array:
    """They make each quantile's loss a log-likelihood for standard normal errors."""
    chances = ndtr(_REGRESSED)
    return np.exp(-(_REGRESSED**2) / 2) / np.sqrt(2 * np.pi) / (chances * (1 - chances))


def _fit_scale(blocks: list[Array], errors: Array, subject: Array) -> Array:
    """By Fisher scoring, with each block's prior variance from MacKay's fixed point."""
    group = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    columns = np.hstack(blocks)
    columns, nu = columns - columns.mean(axis=0), _SCALE_FREEDOM
    prior = np.append(np.zeros(len(group) - 1), _SCATTER_SLOPE)
    found, variances = prior, np.full(len(blocks), 0.1)
    log_scale = np.log(np.abs(errors).mean() + 1e-12)

    def score() -> Array:
        squares = (errors * np.exp(-log_scale - columns @ found)) ** 2
        return (nu + 1) * squares / (nu + squares) - 1

    each, weight = 2 * nu / (nu + 3), 1 / _design_effect(score(), subject)
    information = weight * each * columns.T @ columns
    for _ in range(2 * _STEPS):
        scores, covariance = score(), np.linalg.inv(information + np.diag(1 / variances[group]))
        log_scale += scores.mean() / each
        moved = covariance @ (information @ (found - prior) + weight * columns.T @ scores)
        found = prior + moved
        spent = np.bincount(group, np.einsum("ab,ba->a", covariance, information), len(blocks))
        variances = np.clip(np.bincount(group, moved**2, len(blocks)) / (spent + 1e-9), 1e-8, 1.0)
    # The functions of time add up to one, so they carry the constant.
    return found + (group == 0) * (log_scale - np.hstack(blocks).mean(axis=0) @ found)


def _fit_slopes(columns: Array, errors: Array, weight: float) -> tuple[Array, float]:
    """Ridge quantile regressions by reweighted least squares, and their degrees of freedom."""
    design = np.column_stack([np.ones(len(errors)), columns])
    ridge = np.diag(np.append(0.0, np.full(columns.shape[1], _SLOPE_SPREAD**-2)))
    weights, chances = weight * _loss_weights()[:, None], ndtr(_REGRESSED)[:, None]
    found = np.quantile(errors, chances) * np.eye(1, design.shape[1])
    for floor in np.geomspace(0.3, 0.01, _STEPS):
        own = weights / (2 * np.maximum(np.abs(errors - found @ design.T), floor))
        left = flip(design * own[..., None]) @ design + ridge
        right = (own * errors + weights * (chances - 0.5)) @ design
        found = np.linalg.solve(left, right[..., None])[..., 0]
    information = weight * design.T @ design / 2
    return found[:, 1:], float(np.trace(np.linalg.solve(information + ridge, information))) - 1
