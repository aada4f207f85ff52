"""`PredictionResults`: predictions with their bands, in the user's units."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.classes import within
from fpcovariate.fitted.functions import per_unit_time
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import build_query, by_class, check_request
from fpcovariate.fitted.query import Query
from fpcovariate.inference.critical import check_alpha
from fpcovariate.inference.regression.links import is_curved
from fpcovariate.inference.subjects.bands import Bands, GroupBands, MeanBands
from fpcovariate.inference.subjects.mixed import Mixed
from fpcovariate.inference.subjects.predictive import Predictive
from fpcovariate.inference.subjects.scales import (
    Expectation,
    expected_slope,
    for_new_subjects,
    is_marginal,
)
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.quadrature import normal_rule

_NODES, _WEIGHTS = normal_rule(5)
_STEP = 1e-3


class PredictionResults:
    """Predictions with their uncertainty, as `FPCAResults.get_prediction` returns them."""

    def __init__(
        self, model: FittedModel, query: Query, level: str, deriv: int, curved: bool = False
    ) -> None:
        self._model, self._query, self._level, self._deriv = model, query, level, deriv
        self._marginal = level == "population" and is_marginal(model, curved)
        # What turns the linear predictor's internal units into the user's.
        self._unit: Array | float = 1.0 if curved else model.design.response_scale
        if deriv:
            self._unit = self._unit * per_unit_time(model, query.targets.time)
        self._curve: Expectation | None = None
        with single_threaded_blas():
            self._bands = bands = self._bands_of(deriv)
            self._se = np.sqrt(bands.variance) * np.abs(self._unit)
            self._mean = bands.mean * self._unit if deriv else model.to_response(bands.mean)
            if curved:
                self._mean, self._se = self._curved_slopes(bands) if deriv else self._curved(bands)

    def _bands_of(self, deriv: int) -> Bands:
        law = Predictive(self._model, self._query, deriv)
        if self._level == "population":
            return MeanBands(law, self._marginal)
        return GroupBands(law) if self._level == "group" else Bands(law)

    def _curved(self, bands: Bands) -> tuple[Array, Array]:
        """The expected response, and its root mean squared error."""
        self._curve = Expectation.of(bands.law, bands.averaged)
        if isinstance(bands, MeanBands):
            freedom = bands.regression.residual_freedom
            bands.variance = bands.variance + self._curve.spread_error(bands.mean, freedom)
        values = [self._curve(bands.mean + node * np.sqrt(bands.variance)) for node in _NODES]
        deviations = values - np.average(values, 0, _WEIGHTS)
        mean = for_new_subjects(self._model, self._query, Expectation.of(bands.law)(bands.mean), 0)
        return mean, np.sqrt(np.average(deviations**2, 0, _WEIGHTS))

    def _curved_slopes(self, slopes: Bands) -> tuple[Array, Array]:
        """By the delta method, for the errors of the linear predictor's slope and level."""
        level = self._bands_of(0)
        expected = Expectation.of(level.law, not self._marginal)
        low, middle, high = (expected(level.mean + step) for step in (-_STEP, 0, _STEP))
        gain, bend = (high - low) / (2 * _STEP), (high - 2 * middle + low) / _STEP**2
        se = np.sqrt(gain**2 * slopes.variance + (bend * slopes.mean) ** 2 * level.variance)
        mean = expected_slope(self._model, self._query, level.mean, slopes.mean)
        return for_new_subjects(self._model, self._query, mean, 1) * self._unit, se * np.abs(
            self._unit
        )

    def __repr__(self) -> str:
        what = "slopes" if self._deriv else "values"
        return f"<PredictionResults: {len(self._query.index)} {what} at {self._level} level>"

    @property
    def predicted_mean(self) -> pd.Series:
        """What `FPCAResults.predict` gives."""
        return self._series(self._mean, "mean")

    @property
    def se_mean(self) -> pd.Series:
        """The root mean squared error of `predicted_mean`."""
        return self._series(self._se, "mean_se")

    @property
    def se_obs(self) -> pd.Series:
        """That of `predicted_mean` as a forecast of a new observation."""
        self._require_observed("se_obs")
        return self._series(self._observation_se(), "obs_se")

    def _observation_se(self) -> Array:
        bands = self._bands
        if self._curve is None:
            return np.sqrt(bands.observation_variance) * self._unit
        return np.sqrt(Expectation.of(bands.law, estimation=True).variance(bands.law.reported))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The (rows, 2) limits that `summary_frame` calls ``mean_ci``, or if `obs` ``obs_ci``."""
        alpha = check_alpha(alpha)
        if _flag("obs", obs):
            self._require_observed("obs=True")
        limits = self._observation_limits(alpha) if obs else self._curve_limits(alpha, False)
        return np.column_stack([self._query.align(part) for part in limits])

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
            population level, one of a new subject. The last two are absent for what is never
            observed: a slope, or the linear predictor of a count.
        """
        alpha = check_alpha(alpha)
        columns = {"mean": self._mean, "mean_se": self._se}
        limits = self._curve_limits(alpha, _flag("simultaneous", simultaneous))
        columns["mean_ci_lower"], columns["mean_ci_upper"] = limits
        if self._is_observed:
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._observation_limits(alpha)
        aligned = {name: self._query.align(values) for name, values in columns.items()}
        return pd.DataFrame(aligned, self._query.index)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self._query.align(values), self._query.index, name=name)

    @property
    def _is_observed(self) -> bool:
        return not self._deriv and (
            self._curve is not None or not self._model.process.family.discrete
        )

    def _require_observed(self, what: str) -> None:
        if not self._is_observed:
            raise FPCAError(
                f"`{what}` is about a new observation, and a slope or a count's linear predictor "
                "is never observed. Leave out `deriv` and `scale`."
            )

    def _curve_limits(self, alpha: float, simultaneous: bool) -> Array:
        with single_threaded_blas():
            half = self._bands.half_width(alpha, simultaneous) * np.array([[-1.0], [1.0]])
        if self._curve is not None:
            return np.sort([self._curve(link) for link in self._bands.mean + half], axis=0)
        if not self._deriv:
            return self._model.to_response(self._bands.mean + half)
        return self._mean + half * self._se / np.sqrt(np.maximum(self._bands.variance, 1e-300))

    def _observation_limits(self, alpha: float) -> Array:
        with single_threaded_blas():
            return self._as_observed(np.array(self._bands.observation_limits(alpha)))

    def _as_observed(self, limits: Array) -> Array:
        limits = self._model.to_response(limits)
        if self._curve is None or self._model.process.family.discrete:
            return limits
        return np.sort(self._model.design.response_inverse(limits), axis=0)


class _MixedResults(PredictionResults):
    """Each class's prediction, mixed by the subject's chances. The population's mean is as ever."""

    def __init__(
        self, model: FittedModel, query: Query, level: str, deriv: int, curved: bool = False
    ) -> None:
        super().__init__(model, query, level, deriv, curved)
        chances, queries = by_class(model, query)
        given = within(model)
        self._parts = [PredictionResults(given, own, "subject", deriv, curved) for own in queries]
        self._law = Mixed(chances, [part._bands.law for part in self._parts])
        if level == "subject":
            mixed = self._average(part._mean for part in self._parts)
            self._mean = np.where(query.has_history, mixed, self._mean)
            self._se = self._spread(lambda part: part._se)

    def _average(self, values: Iterable[Array]) -> Array:
        return (self._law.chances * list(values)).sum(axis=0)

    def _spread(self, own: Callable[[PredictionResults], Array]) -> Array:
        """The root mean squared error, from each class's `own` and its distance from the mean."""
        squares = (own(part) ** 2 + (part._mean - self._mean) ** 2 for part in self._parts)
        return np.sqrt(self._average(squares))

    def _observation_se(self) -> Array:
        return self._spread(PredictionResults._observation_se)

    def _curve_limits(self, alpha: float, simultaneous: bool) -> Array:
        parts, law = self._parts, self._law
        if self._level != "subject":
            return super()._curve_limits(alpha, simultaneous)
        if simultaneous:
            # Half of alpha is for the classes that are left out, and half for the others' bands.
            limits = np.array([part._curve_limits(alpha / 2, True) for part in parts])
            likely = law.chances > alpha / 2 / len(parts)
            lower = limits[:, 0].min(axis=0, where=likely, initial=np.inf)
            return np.array([lower, limits[:, 1].max(axis=0, where=likely, initial=-np.inf)])
        if self._curve is None:
            return law.normal_limits(alpha, *np.stack([(own._mean, own._se) for own in parts], 1))
        means, variances = np.stack([(own._bands.mean, own._bands.variance) for own in parts], 1)
        links, curves = law.normal_limits(alpha, means, variances**0.5), [p._curve for p in parts]
        return np.sort([self._average(own(link) for own in curves if own) for link in links], 0)

    def _observation_limits(self, alpha: float) -> Array:
        with single_threaded_blas():
            return self._as_observed(self._law.quantiles(ndtri([alpha / 2, 1 - alpha / 2])).T)


def results_for(
    model: FittedModel, query: Query, level: str, deriv: int, curved: bool
) -> PredictionResults:
    kind = PredictionResults if model.mixture is None else _MixedResults
    return kind(model, query, level, deriv, curved)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise FPCAError(f"{name}={value!r} is not allowed. Use True or False.")
    return bool(value)


def get_prediction(
    model: FittedModel, newdata: Any, history: Any, level: Any, deriv: Any, scale: Any
) -> PredictionResults:
    """See `FPCAResults.get_prediction`."""
    level, curved = check_request(model, level, deriv), is_curved(model, scale)
    noisy = not deriv and not model.process.family.discrete
    query = build_query(model, newdata, history, level, noisy)
    return results_for(model, query, level, deriv, curved)
