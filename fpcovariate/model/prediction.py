"""Predicted curves and scores for any rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, one_of, warn
from fpcovariate.inputs.sample import Rows
from fpcovariate.model import functions
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.histories import History, gather, read_history, require_covariates
from fpcovariate.model.ranges import check_covariates, check_times
from fpcovariate.process import forecast
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Query:
    """What to predict, and from what.

    Attributes
    ----------
    targets
        The rows to predict. Each of its "subjects" is one curve: rows that share a subject
        and covariates. Its response is meaningless.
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

    def evaluate(self, process: Process, deriv: int = 0) -> Array:
        """The curves at the target rows, or their slopes, on the internal scales."""
        return forecast.predict(process, self.history, self.targets, self.source, deriv)


def difference_points(model: FittedModel, time: Array) -> tuple[Array, Array, Array]:
    """Times a and b, and a factor c, such that c·(f(b) − f(a)) is df/dt in the user's time."""
    slope = model.design.time.slope(np.clip(time, 0, 1))
    return time - _STEP, time + _STEP, slope / (2 * _STEP)


def check_request(level: Any, deriv: Any) -> str:
    """The level's proper spelling."""
    if isinstance(deriv, bool) or deriv not in (0, 1):
        raise FPCAError(f"deriv={deriv!r} is not allowed. Use 0 for the curve or 1 for its slope.")
    return one_of("level", level, ["subject", "population"])


def build_query(model: FittedModel, newdata: Any, history: Any, level: str) -> Query:
    """The query behind `predict`, with its warnings. With no `newdata`, the history's own rows."""
    if level == "population" and history is not None:
        raise FPCAError('level="population" is the mean alone and uses no `history`. Omit one.')
    past = None if history is None else read_history(model, history)
    if newdata is None and past is None:
        sample = model.require_data("Prediction without `newdata`").sample
        records = sample.records
        query = Query(records, records, np.arange(records.n_subjects), sample.order, sample.index)
    else:
        rows = past.rows if past and newdata is None else _read(model, newdata)
        query = query_rows(model, rows, past, level)
        _warn_about(model, query, past, level)
    if level == "population":
        nobody = query.history.keep_rows(np.zeros(query.history.n_rows, dtype=bool))
        query = replace(query, history=nobody)
    return query


def _read(model: FittedModel, newdata: Any) -> Rows:
    return model.design.read(newdata, response=False, what="newdata")


def query_rows(model: FittedModel, rows: Rows, past: History | None, level: str) -> Query:
    """The query for rows already read. It warns of nothing."""
    if rows.ids is None and past is None and level == "subject":
        raise FPCAError(
            f"The data have no `{model.design.subject_name}` column, so there is no subject to "
            'predict for. Add it, or use level="population" for the mean.'
        )
    history = gather(model, rows, past)
    if past is not None:
        require_covariates(model, past, history)
    subject = np.zeros(len(rows.time), dtype=np.intp) if rows.ids is None else rows.subject
    fallback = np.vstack([history.covariates, np.full((1, rows.covariates.shape[1]), np.nan)])
    covariates = np.where(np.isnan(rows.covariates), fallback[subject], rows.covariates)
    if not model.adjusted:
        covariates[:] = 0.0
    lacking = np.isnan(covariates).any(axis=1)
    if rows.absent and (lacking & (subject >= 0)).any():
        listed = ", ".join(f"`{name}`" for name in rows.absent)
        raise FPCAError(f"The data have no column {listed}, which new subjects need. Add it.")
    usable = ~np.isnan(rows.time) & ~lacking & ((subject >= 0) | (level == "population"))
    order = np.flatnonzero(usable)
    order = order[np.argsort(subject[order], kind="stable")]
    subject, covariates = subject[order], covariates[order]
    fresh = np.ones(len(order), dtype=bool)
    fresh[1:] = (subject[1:] != subject[:-1]) | (covariates[1:] != covariates[:-1]).any(axis=1)
    starts = np.flatnonzero(fresh)
    targets = SubjectRecords(
        rows.time[order], np.zeros(len(order)), np.append(starts, len(order)), covariates[starts]
    )
    # The subject appended has no rows, and serves rows without an id, whose position is -1.
    history = replace(
        history,
        offsets=np.append(history.offsets, history.n_rows),
        covariates=np.nan_to_num(fallback),
    )
    return Query(targets, history, subject[starts] % history.n_subjects, order, rows.index)


def _warn_about(model: FittedModel, query: Query, past: History | None, level: str) -> None:
    if lost := len(query.index) - len(query.rows):
        warn(
            f"{lost} of {len(query.index)} rows have missing inputs, so their predictions are NaN."
        )
    times, covariates = query.targets.time, query.targets.covariates
    if past is not None:
        times = np.append(times, query.history.time)
        covariates = np.vstack([covariates, query.history.covariates[query.history.counts > 0]])
    check_times(model, times)
    check_covariates(model, covariates)
    if model.training is None and past is None and level == "subject":
        warn(
            "This model was saved without its data, so it knows no subject and predicts the "
            'mean. Pass the subjects\' rows as `history`, or use level="population".'
        )


def predict(model: FittedModel, newdata: Any, history: Any, level: Any, deriv: Any) -> pd.Series:
    query = build_query(model, newdata, history, check_request(level, deriv))
    if deriv == 0:
        values = model.to_response(query.evaluate(model.process))
    else:
        factor = model.design.time.slope(np.clip(query.targets.time, 0, 1))
        values = query.evaluate(model.process, 1) * factor * model.design.response_scale
    return pd.Series(query.align(values), query.index, name=model.design.response_name)


def transform(model: FittedModel, history: Any) -> pd.DataFrame:
    past = read_history(model, history)
    require_covariates(model, past, past.records)
    check_times(model, past.records.time)
    check_covariates(model, past.records.covariates)
    records = replace(past.records, covariates=np.nan_to_num(past.records.covariates))
    weights = forecast.weights(model.process, records)
    ids = pd.RangeIndex(1) if past.ids is None else past.ids
    return functions.scores(model, weights, records.covariates, ids)
