"""Predicted curves and scores for any rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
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
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.query import Query, joined, training_query
from fpcovariate.fitted.ranges import check_covariates, check_times
from fpcovariate.inputs.sample import Rows
from fpcovariate.records import SubjectRecords


class _Default(str):
    """A word that can be told from the same word as the user typed it."""


# The default `level` is each one's own curve, also where the groups' column is called "subject".
OWN_CURVE = _Default("subject")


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
