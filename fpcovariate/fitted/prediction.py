"""Predicted curves and scores for any rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, one_of, warn
from fpcovariate.fitted import functions
from fpcovariate.fitted.classes import class_chances, within
from fpcovariate.fitted.histories import (
    History,
    as_records,
    gather,
    read_history,
    require_covariates,
    steady_covariates,
    subjects_of,
    warn_of_absent_weights,
    with_groups,
)
from fpcovariate.fitted.member import Member
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.ranges import check_covariates, check_times
from fpcovariate.inputs.sample import Rows
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver import forecast
from fpcovariate.solver.forecast import Forecast


class _Default(str):
    """A word that can be told from the same word as the user typed it."""


# The default `level` is each one's own curve, also where the groups' column is called "subject".
OWN_CURVE = _Default("subject")


@dataclass(frozen=True, eq=False)
class Query:
    """What to predict, and from what.

    Attributes
    ----------
    targets
        The rows to predict. Each of its "subjects" is one curve: rows that share a subject
        and covariates. Its response is meaningless unless the frame's was read.
    history
        The rows that subjects are conditioned on; at population level, one subject with none.
    source : (curves,) integer array
        Each curve's subject in `history`.
    rows : (target rows,) integer array
        Each target row's position in `index`. Rows with missing inputs have no target.
    """

    targets: SubjectRecords
    history: SubjectRecords
    source: Array
    rows: Array
    index: pd.Index

    def align(self, values: Array) -> Array:
        """Values for the target rows in the caller's order, NaN where an input was missing."""
        aligned = np.full(len(self.index), np.nan)
        aligned[self.rows] = values
        return aligned

    @property
    def has_history(self) -> Array:
        """Whether each target row's subject, or its group, has visits to condition on."""
        visits = self.history.sum_by_unit(self.history.counts)[self.history.unit]
        return visits[self.source[self.targets.subject]] > 0

    def at_level(self, level: str, process: Process) -> Query:
        """A group's curve is the prediction for a further curve of it, which has no rows."""
        history = self.history
        if level == "subject":
            return self
        if level == "population" or not process.links(history):
            return self.without_history()
        starts = history.unit_offsets[:-1]
        wider = history.take(np.insert(np.arange(history.n_subjects), starts, starts))
        blanks = starts + np.arange(len(starts))
        wider = wider.keep_rows(~np.isin(wider.subject, blanks))
        return replace(self, history=wider, source=blanks[history.unit[self.source]])

    @property
    def noise_ratio(self) -> Array | float:
        """The noise at each target row, as a multiple of that of the process."""
        return 1.0

    def without_history(self) -> Query:
        """The same rows, for subjects of whom only the covariates are known."""
        nothing = np.zeros(self.history.n_rows, dtype=bool)
        return replace(self, history=self.history.keep_rows(nothing))

    def at_times(self, time: Array) -> Query:
        """The same rows, moved to other times."""
        return replace(self, targets=replace(self.targets, time=time))

    def evaluate(self, process: Process, deriv: int = 0) -> Array:
        """The linear predictor at the target rows, or its slope, on the internal scales."""
        return forecast.predict(process, self.history, self.targets, self.source, deriv)

    def forecast(self, process: Process, deriv: int = 0) -> Forecast:
        """The same under the whole model, with its variances."""
        return forecast.forecast(process, self.history, self.targets, self.source, deriv, True)

    def along(self, curves: slice, times: Array, covariates: Array) -> Query:
        """Some of the curves at all `times`, each with these covariates."""
        return Query.among(self.history, self.source[curves], on_grid(covariates, times))

    def covariance(self, process: Process, times: Array, deriv: int) -> Array:
        """That of each curve at `times`, given the history."""
        return forecast.covariance_given(process, self.history, self.source, times, deriv)

    def expected(self, process: Process) -> Array:
        """The expected response at the target rows, on the internal scale."""
        if not process.family.discrete:
            return self.evaluate(process)
        whole = self.forecast(replace(process, posterior=None))
        link = self.evaluate(process) if process.projection else whole.mean
        trials = 1.0 if self.targets.trials is None else self.targets.trials
        return trials * process.family.marginal_mean(link, whole.variance)

    @classmethod
    def of(cls, history: SubjectRecords, targets: SubjectRecords) -> Query:
        """Curve i of `targets` given subject i of `history`."""
        rows = np.arange(targets.n_rows)
        return cls(targets, history, np.arange(targets.n_subjects), rows, pd.RangeIndex(len(rows)))

    @classmethod
    def among(cls, history: SubjectRecords, source: Array, targets: SubjectRecords) -> Query:
        """Curve i of `targets` given subject `source[i]` of `history`, and its group."""
        history, source = history.with_siblings(source)
        return replace(cls.of(history, targets), source=source)

    @classmethod
    def on_grid(cls, history: SubjectRecords, times: Array, covariates: Array) -> Query:
        """The curves of the subjects of `history` at all `times`, each with these covariates."""
        return cls.of(history, on_grid(covariates, times))


@dataclass(frozen=True, eq=False)
class JointQuery(Query):
    """For one of several responses. `history` has its own rows, and `stacked` those of them all.

    A subject with no row at all is left to the response's own process, as the population is.
    """

    stacked: SubjectRecords
    member: Member

    @property
    def has_history(self) -> Array:
        return self.stacked.counts[self.source[self.targets.subject]] > 0

    @property
    def noise_ratio(self) -> Array:
        return np.where(self.has_history, self.member.joint.total_noise[self.member.code], 1.0)

    def without_history(self) -> Query:
        return Query(
            self.targets, self.history, self.source, self.rows, self.index
        ).without_history()

    def evaluate(self, process: Process, deriv: int = 0) -> Array:
        found = self.member.predict(process, self.stacked, self.targets, self.source, deriv)
        return np.where(self.has_history, found, forecast.mean_curve(process, self.targets, deriv))

    def forecast(self, process: Process, deriv: int = 0) -> Forecast:
        found = self.member.forecast(self.stacked, self.targets, self.source, deriv)
        alone = self.without_history().forecast(process, deriv)
        return Forecast(*np.where(self.has_history, astuple(found), astuple(alone)))

    def along(self, curves: slice, times: Array, covariates: Array) -> Query:
        rows = self.stacked.take(self.source[curves])
        return joined(self.member, Query.on_grid(rows, times, covariates))

    def covariance(self, process: Process, times: Array, deriv: int) -> Array:
        found = forecast.covariance_given(
            *self.member.given(self.stacked), self.source, times, deriv
        )
        alone = self.without_history().covariance(process, times, deriv)
        return np.where(self.stacked.counts[:, None, None] > 0, found, alone)


def joined(member: Member | None, query: Query) -> Query:
    """`query` as it must be if its history holds several responses."""
    rows = query.history
    if member is None or not rows.n_rows:
        return query
    own = replace(rows.keep_rows(rows.measures(member.code)), response_code=None)
    return JointQuery(query.targets, own, query.source, query.rows, query.index, rows, member)


def training_query(model: FittedModel, purpose: str) -> Query:
    """The training rows, given all that was seen of their subjects."""
    training = model.require_data(purpose)
    sample, subjects = training.sample, np.arange(model.facts.n_subjects)
    query = Query(sample.records, training.history, subjects, sample.order, sample.index)
    return joined(model.member, query)


def check_request(model: FittedModel, level: Any, deriv: Any) -> str:
    """The level as "subject", "group" or "population". A column's name comes before those words."""
    functions.check_deriv(deriv)
    levels, formula = {"subject": "subject", "population": "population"}, model.design.parsed
    if formula.group:
        levels |= dict(zip(formula.level_names, ("group", "subject"), strict=True))
    if level is OWN_CURVE:
        return "subject"
    exact = isinstance(level, str) and level in levels
    return levels[level if exact else one_of("level", level, levels)]


def build_query(
    model: FittedModel, newdata: Any, history: Any, level: str, noisy: bool = False
) -> Query:
    """The query behind `predict`, with its warnings. With no `newdata`, the history's own rows.

    `noisy` says that the answer depends on the rows' noise, and so on their weights.
    """
    if level == "population" and history is not None:
        raise FPCAError('level="population" is the mean alone and uses no `history`. Omit one.')
    past = None if history is None else read_history(model, history)
    if newdata is None and past is None:
        query = training_query(model, "Prediction without `newdata`")
    else:
        if past and newdata is None:
            rows = replace(past.rows, response=None)
        else:
            rows = model.design.read(
                newdata, response=False, what="newdata", by_group=level == "group"
            )
        query = query_rows(model, rows, past, level)
        _warn_about(model, query, past, level)
        if noisy and newdata is not None:
            warn_of_absent_weights(model, rows, "newdata")
    return query.at_level(level, model.process)


def query_rows(
    model: FittedModel, rows: Rows, past: History | None, level: str, training: bool = True
) -> Query:
    """The query for rows already read, which need a response if it was read. It never warns.

    Unless `training` is false, a subject without a `past` has its training rows as its history.
    """
    if rows.ids is None and past is None and level == "subject":
        raise FPCAError(
            f"The data have no `{model.design.subject_name}` column, so there is no subject to "
            'predict for. Add it, or use level="population" for the mean.'
        )
    history = gather(model, rows, past, training)
    if past is not None:
        require_covariates(model, past, history)
    subject, covariates = subjects_of(rows)[0], steady_covariates(model, rows)
    fallback = np.vstack([history.covariates, np.full((1, covariates.shape[1]), np.nan)])
    covariates = np.where(np.isnan(covariates), fallback[subject], covariates)
    if not model.adjusted:
        covariates[:] = 0.0
    lacking = np.isnan(covariates).any(axis=1)
    if rows.absent and (lacking & (subject >= 0)).any():
        listed = ", ".join(f"`{name}`" for name in rows.absent)
        raise FPCAError(f"The data have no column {listed}, which new subjects need. Add it.")
    usable = ~np.isnan(rows.time) & ~lacking & ((subject >= 0) | (level == "population"))
    if model.adjusted:
        usable &= ~np.isnan(rows.covariates[:, model.design.changing]).any(axis=1)
    for values in (rows.shift, rows.trials, rows.response):
        if values is not None:
            usable &= ~np.isnan(values)
    order = np.flatnonzero(usable)
    order = order[np.argsort(subject[order], kind="stable")]
    subject, covariates = subject[order], covariates[order]
    fresh = np.ones(len(order), dtype=bool)
    fresh[1:] = (subject[1:] != subject[:-1]) | (covariates[1:] != covariates[:-1]).any(axis=1)
    starts = np.flatnonzero(fresh)
    targets = as_records(model, rows, order, np.append(starts, len(order)), covariates[starts])
    # The subject appended has no rows, and serves rows without an id, whose position is -1.
    history = replace(
        history,
        offsets=np.append(history.offsets, history.n_rows),
        covariates=np.nan_to_num(fallback),
    )
    source = subject[starts] % history.n_subjects
    if rows.ids is not None and level != "population" and model.process.level(shared=True).terms:
        history, positions = with_groups(model, history, rows.ids, past, training)
        source = positions[source]
        if past is not None:
            require_covariates(model, past, history)
    return joined(model.member, Query(targets, history, source, order, rows.index))


def _warn_about(model: FittedModel, query: Query, past: History | None, level: str) -> None:
    if lost := len(query.index) - len(query.rows):
        warn(
            f"{lost} of {len(query.index)} rows have missing inputs, so their predictions are NaN."
        )
    times, covariates, _ = query.targets.places
    if past is not None:
        times = np.append(times, query.history.time)
        _, known, subject = query.history.places
        covariates = np.vstack([covariates, known[subject]])
    check_times(model, times)
    check_covariates(model, covariates)
    if model.training is None and past is None and level != "population":
        warn(
            "This model was saved without its data, so it knows no subject and predicts the "
            'mean. Pass the subjects\' rows as `history`, or use level="population".'
        )


def by_class(model: FittedModel, query: Query) -> tuple[Array, list[Query]]:
    """The (classes, target rows) chances, and for each class the query to put to `within`."""
    assert model.mixture is not None
    given, chances = model.mixture.given, class_chances(model, query.history)
    queries = [
        replace(query, targets=given(query.targets, k), history=given(query.history, k))
        for k in range(model.mixture.size)
    ]
    return chances[query.source[query.targets.subject]].T, queries


def over_classes(
    model: FittedModel, query: Query, expected: Callable[[FittedModel, Query], Array]
) -> Array:
    """An `expected` value at the target rows, averaged over any hidden classes.

    A subject without visits has the population's, whatever the classes.
    """
    whole = expected(model, query)
    if model.mixture is None or not query.has_history.any():
        return whole
    chances, queries = by_class(model, query)
    mixed = (chances * [expected(within(model), own) for own in queries]).sum(axis=0)
    return np.where(query.has_history, mixed, whole)


def expected_response(model: FittedModel, query: Query) -> Array:
    """`Query.expected`, for a fit that may have classes."""
    return over_classes(model, query, lambda fit, own: own.expected(fit.process))


def fitted_values(model: FittedModel) -> Array:
    """The expected response at the rows of the training records, on the internal scale."""
    if not model.process.family.discrete and model.mixture is None:
        return model.fitted
    query = training_query(model, "`fittedvalues`")
    return model.remember("expected", lambda: expected_response(model, query))


def scores(model: FittedModel) -> pd.DataFrame:
    """Those of the training subjects, and of any who have only other responses."""
    training = model.require_data("`scores`")
    records, ids = training.everyone.records, training.everyone.ids
    if len(ids) == model.facts.n_subjects:
        return functions.scores(model, model.weights, records.covariates, ids)
    standard = model.remember("all_weights", lambda: model.weights_of(records))
    return functions.scores(model, standard, records.covariates, ids)


def transform(model: FittedModel, history: Any) -> pd.DataFrame:
    records, ids = subjects_in(model, history)
    return functions.scores(model, model.weights_of(records), records.covariates, ids)


def subjects_in(model: FittedModel, history: Any) -> tuple[SubjectRecords, pd.Index]:
    """The rows of `history`, checked for scoring, and its ids."""
    past = read_history(model, history)
    require_covariates(model, past, past.records)
    check_times(model, past.records.time)
    check_covariates(model, past.records.places[1])
    records = replace(past.records, covariates=np.nan_to_num(past.records.covariates))
    return records, pd.RangeIndex(1) if past.rows.ids is None else past.rows.ids
