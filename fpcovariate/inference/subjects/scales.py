"""Predictions on the scale that is asked for: the link's, the formula's, or the column's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.fitted.functions import per_unit_time
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import build_query, check_request, over_classes
from fpcovariate.fitted.query import Query
from fpcovariate.inference.regression.estimate import regression
from fpcovariate.inference.regression.links import in_column_units, is_curved
from fpcovariate.inference.subjects.predictive import Predictive
from fpcovariate.parallel import single_threaded_blas

# Errors are averaged over their quantiles at these normal scores.
_SCORES = np.linspace(-4.0, 4.0, 33)
_WEIGHTS = np.exp(-(_SCORES**2) / 2)
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Expectation:
    """Each row's expected response in the column's units, as a function of its linear predictor.

    Attributes
    ----------
    spread
        What is averaged over. In a discrete family it is the (rows,) variance of the linear
        predictor; under a transform, (rows, scores) quantiles of the error.
    """

    model: FittedModel
    size: Array
    spread: Array

    @classmethod
    def of(
        cls, law: Predictive, curve: Array | bool = True, estimation: bool = False
    ) -> Expectation:
        """Averaged over the noise, and if asked over the subject's `curve` and the `estimation`.

        `curve` may be the share of its variance to average over.
        """
        unknown = law.curve_variance if estimation else law.variance * curve
        if law.process.family.discrete:
            return cls(law.model, law.size, unknown)
        errors = law.errors(_SCORES, estimated=False)
        errors -= np.average(errors, 1, _WEIGHTS)[:, None]
        share = (unknown + law.size) / (law.curve_variance + law.size)
        errors *= np.sqrt(share)[:, None]
        # An inverse such as exp magnifies the far tail, of which the data say nothing. So errors
        # end at the observed range, or at two standard deviations if that is further.
        least = 2 * np.sqrt(unknown + law.size)
        low, high = law.model.design.response.observed_range()[:, None] - law.reported
        ends = np.minimum(low, -least)[:, None], np.maximum(high, least)[:, None]
        return cls(law.model, law.size, np.clip(errors, *ends))

    def __call__(self, link: Array) -> Array:
        if self.model.process.family.discrete:
            return self.size * self.model.process.family.marginal_mean(link, self.spread)
        return self._average(self._values(link))

    def variance(self, link: Array) -> Array:
        """That of an observation about this expected value."""
        family = self.model.process.family
        if not family.discrete:
            return self._average((self._values(link) - self(link)[:, None]) ** 2)
        links = link[:, None] + np.sqrt(self.spread)[:, None] * 1.5 * _SCORES
        size, weights = self.size[:, None], _WEIGHTS**2.25
        squares = (size * family.mean(links) - self(link)[:, None]) ** 2
        return np.average(squares + family.variance(links, size), 1, weights)

    def spread_error(self, link: Array, freedom: float) -> Array:
        """What estimating the spread adds to this expected value's error, as a variance of `link`.

        A standard deviation on `freedom` degrees of freedom errs by 1/√(2·freedom) of itself.
        """
        power = 2 if self.model.process.family.discrete else 1
        wider = replace(self, spread=self.spread * (1 + _STEP) ** power)
        by_spread, by_link = np.array([wider(link), self(link + _STEP)]) - self(link)
        ratio = np.divide(by_spread, by_link, out=np.zeros(len(link)), where=by_link != 0)
        return ratio**2 / (2 * freedom)

    def _values(self, link: Array) -> Array:
        return in_column_units(self.model, link[:, None] + self.spread)

    @staticmethod
    def _average(values: Array) -> Array:
        """Over the finite values. A file of 0.1.0 has no observed range to keep them so."""
        weights = _WEIGHTS * np.isfinite(values)
        total = weights.sum(axis=1)
        sums = (np.where(weights > 0, values, 0.0) * weights).sum(axis=1)
        return np.divide(sums, total, out=values[:, len(_SCORES) // 2].copy(), where=total > 0)


def expected_slope(model: FittedModel, query: Query, link: Array, slope: Array) -> Array:
    """That of the expected response in internal time, where the linear predictor has `slope`."""
    before, after = (
        Expectation.of(Predictive(model, query.at_times(query.targets.time + step)))(
            link + step * slope
        )
        for step in (-_STEP, _STEP)
    )
    return (after - before) / (2 * _STEP)


def is_marginal(model: FittedModel, curved: bool) -> bool:
    """Whether a new subject's value on this scale comes from the marginal regression."""
    return curved and model.marginal and model.process.family.discrete


def for_new_subjects(model: FittedModel, query: Query, values: Array, deriv: int) -> Array:
    """Expected responses or their slopes, with the marginal regression's for new subjects.

    The model's own would hold only if the subjects' curves were normal, with one variance.
    """
    if not is_marginal(model, True) or (seen := query.has_history).all():
        return values
    fit, family, rows = (
        regression(model, True),
        model.process.family,
        query.targets.keep_rows(~seen),
    )
    eta, values = fit.at(rows)[0], values.copy()
    values[~seen] = family.slope(eta) * fit.at(rows, 1)[0] if deriv else family.mean(eta)
    values[~seen] *= 1.0 if rows.trials is None else rows.trials
    return values


def _predicted(model: FittedModel, query: Query, deriv: int, curved: bool) -> Array:
    """Values in the user's units, or slopes in the internal ones."""
    process = model.process
    if deriv:
        values = query.evaluate(process, 1)
        if not curved:
            return values
        values = expected_slope(model, query, query.evaluate(process), values)
        return for_new_subjects(model, query, values, 1)
    if not curved:
        return model.to_response(query.evaluate(process))
    if process.family.discrete:
        return for_new_subjects(model, query, query.expected(process), 0)
    law = Predictive(model, query)
    return Expectation.of(law)(law.reported)


def predict(
    model: FittedModel, newdata: Any, history: Any, level: Any, deriv: Any, scale: Any
) -> pd.Series:
    """See `FPCAResults.predict`."""
    level, curved, design = (
        check_request(model, level, deriv),
        is_curved(model, scale),
        model.design,
    )
    inverted = curved and not model.process.family.discrete
    query = build_query(model, newdata, history, level, inverted)
    with single_threaded_blas():
        values = over_classes(model, query, partial(_predicted, deriv=deriv, curved=curved))
    if deriv:
        values *= per_unit_time(model, query.targets.time)
        values *= 1.0 if curved else design.response_scale
    name = design.response_column if inverted else design.response_name
    return pd.Series(query.align(values), query.index, name=name)
