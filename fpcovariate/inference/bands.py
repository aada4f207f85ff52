"""Bands for predicted curves, and intervals for new observations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inference.calibration import calibration, noise_variance
from fpcovariate.inference.critical import check_alpha, critical_value, path_length
from fpcovariate.inference.curve_errors import (
    PIECE_ROWS,
    beyond_reach,
    estimation_factors,
    has_history,
    pieces,
    refit_predictions,
    subject_factors,
    variance,
)
from fpcovariate.inference.observations import Forecast, unrest
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.prediction import Query, build_query, check_request, difference_points
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.records import SubjectRecords

_LEAST_PATH_POINTS = 51


class PredictionResults:
    """Predictions with their uncertainty, as `FPCAResults.get_prediction` returns them."""

    def __init__(self, model: FittedModel, query: Query, level: str, deriv: int) -> None:
        self._model, self._query, self._level, self._deriv = model, query, level, deriv
        self._calibration = calibration(model)
        # On the internal scale: the prediction, and three variances that add up to an
        # observation's.
        columns = np.empty((4, query.targets.n_rows))
        with single_threaded_blas():
            for start, piece in zip(
                range(0, query.targets.n_rows, PIECE_ROWS), pieces(query), strict=True
            ):
                mean, subject, estimation = self._evaluate(piece)
                noise = noise_variance(model.process, self._calibration.misfit, piece.targets)
                found = mean, variance(subject), variance(estimation), noise
                columns[:, start : start + PIECE_ROWS] = found
        self._mean, self._subject, self._estimation, self._noise = columns

    def __repr__(self) -> str:
        what = "slopes" if self._deriv else "values"
        return f"<PredictionResults: {len(self._query.index)} {what} at {self._level} level>"

    @property
    def predicted_mean(self) -> pd.Series:
        """What `FPCAResults.predict` gives."""
        return pd.Series(self._in_units(self._mean), self._query.index, name="mean")

    @property
    def se_mean(self) -> pd.Series:
        """The root mean squared error of `predicted_mean`."""
        values = np.sqrt(self._curve_variance + self._estimation)
        values = self._query.align(values * self._model.design.response_scale)
        return pd.Series(values, self._query.index, name="mean_se")

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """The predictions with 1 − `alpha` intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        simultaneous : bool
            Whether the ``mean_ci`` band holds at all times of the domain at once, for each curve,
            whatever rows were asked for. The ``obs_ci`` interval is always for one observation.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for the noise-free
            curve, then ``obs_ci_lower`` and ``obs_ci_upper`` for a new observation: at
            population level, one of a new subject. Slopes are never observed, so with
            ``deriv=1`` the last two are absent.
        """
        alpha = check_alpha(alpha)
        if not isinstance(simultaneous, bool | np.bool_):
            raise FPCAError(f"simultaneous={simultaneous!r} is not allowed. Use True or False.")
        length = self._lengths[self._query.targets.subject] if simultaneous else 0.0
        half = self._half_width(alpha, length, self._curve_variance)
        offsets = {"mean_ci_lower": -half, "mean_ci_upper": half}
        if not self._deriv:
            lower, upper = self._observation_limits(alpha)
            # An observation is never surer than the subject's curve that it scatters about.
            least = self._half_width(alpha, 0.0, self._subject)
            offsets["obs_ci_lower"] = np.minimum(lower, -least)
            offsets["obs_ci_upper"] = np.maximum(upper, least)
        columns = {"mean": self._in_units(self._mean), "mean_se": self.se_mean.to_numpy()}
        columns |= {name: self._in_units(self._mean + part) for name, part in offsets.items()}
        return pd.DataFrame(columns, self._query.index)

    @property
    def _curve_variance(self) -> Array | float:
        return self._subject if self._level == "subject" else 0.0

    def _in_units(self, values: Array) -> Array:
        if self._deriv:
            return self._query.align(values * self._model.design.response_scale)
        return self._query.align(self._model.to_response(values))

    def _half_width(self, alpha: float, length: Array | float, curve: Array | float) -> Array:
        # The jackknife's part rests on few degrees of freedom, so it takes Student's value.
        normal = critical_value(alpha, length)
        student = critical_value(alpha, length, self._calibration.jackknife.freedom)
        return np.sqrt(normal**2 * curve + student**2 * self._estimation)

    def _observation_limits(self, alpha: float) -> Array:
        query, laws = self._query, self._calibration
        curve = self._subject + self._estimation
        erratic = unrest(self._model.process, query)
        forecast = Forecast(query.targets.time, self._mean, curve, self._noise, erratic)
        limits = (law.limits(forecast, alpha) for law in (laws.seen, laws.unseen))
        return np.where(has_history(query), *limits)

    @cached_property
    def _lengths(self) -> Array:
        """Each curve's `path_length` over the whole domain."""
        parts = [np.empty(0)]
        times = np.linspace(0.0, 1.0, max(self._model.settings.grid, _LEAST_PATH_POINTS))
        with single_threaded_blas():
            for piece in _on_grid(self._query, times):
                _, subject, factors = self._evaluate(piece)
                if self._level == "subject":
                    factors = np.hstack([subject, factors])
                parts.append(path_length(factors.reshape(-1, len(times), factors.shape[1])))
        return np.concatenate(parts)

    def _evaluate(self, piece: Query) -> tuple[Array, Array, Array]:
        """The prediction, the subject's factors and the estimation's, of values or slopes."""
        if not self._deriv:
            return self._values(piece)
        *times, factor = difference_points(self._model, piece.targets.time)
        before, after = (
            self._values(replace(piece, targets=replace(piece.targets, time=time)))
            for time in times
        )
        mean, subject, estimation = (b - a for a, b in zip(before, after, strict=True))
        return mean * factor, subject * factor[:, None], estimation * factor[:, None]

    def _values(self, piece: Query) -> tuple[Array, Array, Array]:
        """Where the prediction has gone level, the rise that it forgoes is one more error."""
        mean, subject, estimation = found = self._as_fitted(piece)
        edge, ratio = beyond_reach(piece)
        forgone = np.zeros(len(mean))
        if ratio.any():
            rises = [far - near for far, near in zip(found, self._as_fitted(edge), strict=True)]
            forgone = ratio * rises[0]
            subject = subject + ratio[:, None] * rises[1]
            estimation = estimation + ratio[:, None] * rises[2]
        return mean, subject, np.column_stack([estimation, forgone])

    def _as_fitted(self, piece: Query) -> tuple[Array, Array, Array]:
        process, errors = self._model.process, self._calibration
        values = refit_predictions(errors.jackknife, piece)
        return (
            piece.evaluate(process),
            subject_factors(process, errors.misfit, piece),
            estimation_factors(process, errors.jackknife, piece, values),
        )


def get_prediction(
    model: FittedModel, newdata: Any, history: Any, level: Any, deriv: Any
) -> PredictionResults:
    """See `FPCAResults.get_prediction`."""
    level = check_request(level, deriv)
    return PredictionResults(model, build_query(model, newdata, history, level), level, deriv)


def subject_curves(
    model: FittedModel, positions: Array, alpha: float = 0.05
) -> tuple[Array, Array, Array]:
    """The curves of the training subjects at `positions`, with their pointwise bands.

    Returns the prediction and its lower and upper limits in the response's units, each
    (subjects, grid).
    """
    records = model.require_data("Drawing subjects' curves").sample.records
    history, times = records.take(np.asarray(positions, dtype=np.intp)), model.settings.times
    query = _grid_query(history, np.arange(history.n_subjects), history.covariates, times)
    frame = PredictionResults(model, query, "subject", 0).summary_frame(alpha)
    mean, lower, upper = (
        frame[name].to_numpy().reshape(-1, len(times))
        for name in ("mean", "mean_ci_lower", "mean_ci_upper")
    )
    return mean, lower, upper


def _grid_query(history: SubjectRecords, source: Array, covariates: Array, times: Array) -> Query:
    """A curve at all `times` for each row of `covariates`."""
    size = len(source) * len(times)
    offsets = np.arange(len(source) + 1) * len(times)
    targets = SubjectRecords(np.tile(times, len(source)), np.zeros(size), offsets, covariates)
    return Query(targets, history, source, np.arange(size), pd.RangeIndex(size))


def _on_grid(query: Query, times: Array) -> Iterator[Query]:
    """The query's curves at all `times`, a few whole curves at a time."""
    step = max(1, PIECE_ROWS // len(times))
    for start in range(0, len(query.source), step):
        curves = slice(start, start + step)
        needed, source = np.unique(query.source[curves], return_inverse=True)
        history = query.history.take(needed)
        yield _grid_query(history, source, query.targets.covariates[curves], times)
