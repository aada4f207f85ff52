"""`Query`: the rows to predict, and the visits to predict them from."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.fitted.member import Member
from fpcovariate.fitted.model import FittedModel
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver import forecast
from fpcovariate.solver.forecast import Forecast


class _Default(str):
    """A word that can be told from the same word as the user typed it."""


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
