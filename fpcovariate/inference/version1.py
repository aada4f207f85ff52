"""The bands that release 0.1.0 stored in its model files. They are evaluated here, never made.

That release wrote the error of a curve as a sum of independent standard normal sources. Each has
a column of *factors*, its effect at each row, so sums of their products are covariances.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import Query
from fpcovariate.inference.critical import critical_value, path_length
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver.conditional import condition, noise_of, solve
from fpcovariate.splines.basis import TANGENT_REACH, SplineBasis
from fpcovariate.splines.surfaces import Surface

CACHE_KEY = "version1_bands"
# Of an `ErrorLaw`: six functions of time, seven of the level, and the subject's own scatter.
N_FEATURES = 14
_SPARE, _SLOW, _QUICK = 4, 4, 12
_STEP = 1e-5
_PIECE_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Fits without each group of a `share` of the subjects, and the mean's negated bias."""

    refits: tuple[Process, ...]
    share: float
    bias: Surface

    @property
    def freedom(self) -> int:
        return len(self.refits) - 1

    def factors(self, values: Array, bias: Array) -> Array:
        """From a quantity's (..., refits) `values` and its (...) `bias`: (..., refits + 1)."""
        scale = np.sqrt(self.share * self.freedom / len(self.refits))
        deviations = scale * (values - values.mean(axis=-1, keepdims=True))
        return np.concatenate([deviations, bias[..., None]], axis=-1)


@dataclass(frozen=True)
class Misfit:
    """Variances of a model richer than the fit.

    They are multiples of the eigenvalues in use and of the next few, the variances of a slow and
    a quick smooth departure, and what is left of σ².
    """

    used: float
    spare: float
    slow: float
    quick: float
    noise: float


@dataclass(frozen=True, eq=False)
class ErrorLaw:
    """Coefficients of the log of the noise's factor, and errors' quantiles at normal scores."""

    shape: Array
    scores: Array
    quantiles: Array

    def limits(self, features: Array, curve: Array, noise: Array, alpha: float) -> Array:
        scores = ndtri(alpha / 2) * np.array([1.0, -1.0])
        stretch, centre = max(scores[1] / self.scores[-1], 1.0), np.median(self.quantiles)
        limits = centre + stretch * (np.interp(scores, self.scores, self.quantiles) - centre)
        return np.outer(limits, np.sqrt(curve + noise * np.exp(features @ self.shape)))


@dataclass(frozen=True, eq=False)
class Calibration:
    """With laws for subjects `seen` before and `unseen`, and the covariates' `quartiles`."""

    jackknife: Jackknife
    misfit: Misfit
    seen: ErrorLaw
    unseen: ErrorLaw
    quartiles: Array


def stored(model: FittedModel) -> Calibration | None:
    """The bands of a file from release 0.1.0, if the model came with any."""
    return model.cache.get(CACHE_KEY)


class StoredBands:
    """The same members as `bands.Bands`."""

    def __init__(self, model: FittedModel, query: Query, subject: bool, deriv: int) -> None:
        self._model, self._query, self._subject, self._deriv = model, query, subject, deriv
        self._stored: Calibration = model.cache[CACHE_KEY]
        parts = [np.empty((3, 0))]
        for piece in _pieces(query):
            mean, own, estimation = self._factors(piece)
            parts.append(np.stack([mean, (own**2).sum(axis=1), (estimation**2).sum(axis=1)]))
        self.mean, self._own, self._estimation = np.hstack(parts)
        self.variance = self._own * subject + self._estimation
        process = model.process
        self._noise = noise_of(process, query.targets) * self._stored.misfit.noise / process.noise

    @property
    def observation_variance(self) -> Array:
        return self._own + self._estimation + self._noise

    def half_width(self, alpha: float, simultaneous: bool) -> Array:
        length = self._lengths[self._query.targets.subject] if simultaneous else 0.0
        return self._half_width(alpha, length, self._own * self._subject)

    def _half_width(self, alpha: float, length: Array | float, own: Array) -> Array:
        student = critical_value(alpha, length, self._stored.jackknife.freedom)
        return np.sqrt(critical_value(alpha, length) ** 2 * own + student**2 * self._estimation)

    def observation_limits(self, alpha: float) -> tuple[Array, Array]:
        query, history = self._query, self._query.history
        scatter = (condition(self._model.process, history).distance + 2) / (history.counts + 2)
        features = np.column_stack(
            [
                SplineBasis.on(np.linspace(0.0, 1.0, 6), 1).dense(query.targets.time),
                SplineBasis.on(np.linspace(-3.0, 3.0, 7), 1).dense(self.mean),
                np.log(scatter)[query.source[query.targets.subject]],
            ]
        )
        seen, unseen = (
            law.limits(features, self._own + self._estimation, self._noise, alpha)
            for law in (self._stored.seen, self._stored.unseen)
        )
        lower, upper = np.where(query.has_history, seen, unseen)
        least = self._half_width(alpha, 0.0, self._own)
        return self.mean + np.minimum(lower, -least), self.mean + np.maximum(upper, least)

    @cached_property
    def _lengths(self) -> Array:
        times, parts = np.linspace(0, 1, max(self._model.settings.grid, 51)), [np.empty(0)]
        grid = replace(self._query, targets=on_grid(self._query.targets.covariates, times))
        for piece in _pieces(grid):
            _, own, estimation = self._factors(piece)
            factors = np.hstack([own * self._subject, estimation])
            factors = factors.reshape(-1, len(times), factors.shape[1])
            parts.append(path_length(factors))
        return np.concatenate(parts)

    def _factors(self, piece: Query) -> tuple[Array, Array, Array]:
        """The prediction, the subject's factors and the estimation's, of values or slopes."""
        if not self._deriv:
            return self._continued(piece)
        time = piece.targets.time
        before, after = (self._continued(piece.at_times(time + h)) for h in (-_STEP, _STEP))
        mean, own, estimation = ((b - a) / (2 * _STEP) for a, b in zip(before, after, strict=True))
        return mean, own, estimation

    def _continued(self, piece: Query) -> tuple[Array, Array, Array]:
        """Where the prediction has gone level, the rise that it forgoes is one more error."""
        time = piece.targets.time
        ratio = np.abs(time - np.clip(time, -TANGENT_REACH, 1 + TANGENT_REACH)) / TANGENT_REACH
        far = self._fitted(piece)
        near = self._fitted(piece.at_times(np.clip(time, 0, 1))) if ratio.any() else far
        own, estimation = (far[k] + ratio[:, None] * (far[k] - near[k]) for k in (1, 2))
        return far[0], own, np.column_stack([estimation, ratio * (far[0] - near[0])])

    def _fitted(self, piece: Query) -> tuple[Array, Array, Array]:
        process, jackknife = self._model.process, self._stored.jackknife
        values = np.column_stack([piece.evaluate(refit) for refit in jackknife.refits])
        silent = replace(piece, history=piece.history.with_response(0 * piece.history.response))
        bias = silent.evaluate(replace(process, mean=jackknife.bias))
        own = _subject_factors(process, self._stored.misfit, piece)
        return piece.evaluate(process), own, jackknife.factors(values, bias)


def _pieces(query: Query) -> Iterator[Query]:
    """A few whole curves at a time, each beside its own history."""
    first = 0
    for targets in query.targets.chunks(_PIECE_ROWS) if query.targets.n_rows else ():
        source = query.source[first : (first := first + targets.n_subjects)]
        yield Query.of(query.history.take(source), targets)


def _directions(process: Process, records: SubjectRecords) -> Array:
    """The functions that the richer model combines: loadings first, then the departures."""
    where, used = (records.time, records.covariates, records.subject), process.n_components
    longer = process.spectrum.first(used + _SPARE)
    loadings = np.zeros((records.n_rows, used + _SPARE))
    loadings[:, : longer.rank] = longer.loadings(*where)
    loadings[:, :used] = process.components.loadings(*where)
    basis, points = SplineBasis.on(np.linspace(0, 1, _QUICK - 2)), np.linspace(0, 1, _QUICK)
    slow = basis.interpolate(points, np.polynomial.legendre.legvander(2 * points - 1, _SLOW - 1))
    quick = basis.dense(records.time, continued=True)
    return np.hstack([loadings, quick @ slow, quick])


def _subject_factors(process: Process, misfit: Misfit, piece: Query) -> Array:
    """What the visits leave unknown about the curve, under the richer model: (rows, sources)."""
    used, history = process.n_components, piece.history
    past, values = _directions(process, history), _directions(process, piece.targets)
    # Each visit's weight in the predicted scores, which carry over each source and the noise.
    gains = solve(process, history, past[:, :used])
    columns = np.hstack([past, gains * noise_of(process, history)[:, None]])
    sums = np.stack([history.sum_by_subject(columns, gain.copy()) for gain in gains.T], axis=1)
    sizes, vectors = np.linalg.eigh(sums[:, :, -used:])
    sums[:, :, -used:] = vectors * np.sqrt(np.maximum(sizes, 0))[:, None, :]
    carried = np.einsum("nk,nks->ns", values[:, :used], sums[piece.targets.subject])
    variances = misfit.used, misfit.spare, misfit.slow, misfit.quick, misfit.noise / process.noise
    deviations = np.repeat(np.sqrt(variances), [used, _SPARE, _SLOW, _QUICK, used])
    return (np.pad(values, ((0, 0), (0, used))) - carried) * deviations
