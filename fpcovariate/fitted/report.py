"""The table of errors for each way of choosing K: equations 4.1 and 4.2."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.engines.truncation import select, with_rank
from fpcovariate.errors import FPCAError, warn
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import expected_response, query_rows
from fpcovariate.fitted.query import Query, training_query
from fpcovariate.model.families import Family
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import size_of
from fpcovariate.solver.forecast import fitted

ROWS = ("FVE 80%", "FVE 90%", "AIC", "BIC", "Full")


def report(model: FittedModel, truth: Any = None, test: Any = None) -> pd.DataFrame:
    """See `FPCAResults.report`."""
    stored, names = model.remember("report", lambda: _fitting_errors(model)), _measures(model)
    table = pd.DataFrame(stored, list(ROWS[: len(stored)]), ["K", *names]).astype({"K": int})
    if truth is not None:
        query = _scoring(model, truth, "truth")
        table["MISE"] = _errors(model, query, _time_weights(query.targets), 1)[:, 0]
    if test is not None:
        query = _scoring(model, test, "test")
        errors = _errors(model, query, _visit_weights(query.targets), len(names))
        table[[f"test {name}" for name in names]] = errors
    return table


def _measures(model: FittedModel) -> list[str]:
    measure = model.process.family.measure
    return ["MSFE", measure] if measure else ["MSFE"]


def _choices(model: FittedModel) -> list[Process]:
    """The process under each row's rule. The criteria take the form that the fit used."""

    def choose() -> list[Process]:
        records, process = model.require_data("The error table").sample.records, model.process
        own, seed = model.settings.n_components, model.settings.seed
        form = "_conditional" if str(own).endswith("_conditional") else ""

        def cut(rule: str | float) -> Process:
            if rule != (own or "bic"):
                return select(process, records, rule, seed)
            count = process.n_components
            return process if process.projection else with_rank(process, records, count, seed)

        rules: list[str | float] = [0.8, 0.9, f"aic{form}", f"bic{form}"]
        return [*map(cut, rules)] + [process] * (not process.projection)

    return model.remember("choices", choose)


def _fitting_errors(model: FittedModel) -> Array:
    """For each row, K and the measures. The whole model's K is the rank of its covariance."""
    query = training_query(model, "The error table")
    counts = [fit.n_components if fit.projection else fit.spectrum.rank for fit in _choices(model)]
    weights = _visit_weights(query.targets)
    return np.column_stack([counts, _errors(model, query, weights, len(_measures(model)))])


def _errors(model: FittedModel, query: Query, weights: Array, count: int) -> Array:
    """The first `count` measures for each of the choices."""
    targets, family = query.targets, model.process.family
    plain, found = query.history is targets and not family.discrete, {}
    keys = [(bool(fit.projection), fit.n_components, fit.noise) for fit in _choices(model)]
    for key, fit in dict(zip(keys, _choices(model), strict=True)).items():
        if model.mixture and not fit.projection:
            y, mean = targets.response, expected_response(model, query)
        else:
            y, mean = targets.response, fitted(fit, targets) if plain else query.expected(fit)
        losses = [(y - mean) ** 2 * model.variance_scale]
        if count > 1:
            losses.append(family.loss(y, mean, size_of(fit, targets)))
        found[key] = np.array(losses) @ weights
    return np.array([found[key] for key in keys])


def _scoring(model: FittedModel, frame: Any, what: str) -> Query:
    """The query for a frame's complete rows, with their responses."""
    model.require_data(f"`{what}`")
    design = model.design
    if what == "truth":
        # A true curve is an expected value, which need not be a whole number.
        response = replace(design.response, family=Family.name, trials=None, labels=None)
        rows = replace(design, response=response).read(frame, response=True, what=what)
        rows = replace(rows, trials=design.read(frame, response=False, what=what).trials)
    else:
        rows = design.read(frame, response=True, what=what)
    query = query_rows(model, rows, None, "subject")
    if not len(query.rows):
        raise FPCAError(f"`{what}` has no complete row. Give rows with the columns of the data.")
    if lost := len(rows.time) - len(query.rows):
        warn(
            f"{lost} of {len(rows.time)} rows of `{what}` have missing values and were not scored."
        )
    if new := int((~query.has_history[query.targets.offsets[:-1]]).sum()):
        warn(
            f"{new} subjects of `{what}` are not in the fit, and were predicted by the mean alone."
        )
    return query


def _visit_weights(records: SubjectRecords) -> Array:
    """Equation 4.2: the mean over subjects of the mean over visits."""
    return 1 / (records.n_subjects * records.counts[records.subject])


def _time_weights(records: SubjectRecords) -> Array:
    """Equation 4.1 by the trapezoid rule, with each subject's times mapped to [0, 1]."""
    order, weights = np.lexsort((records.time, records.subject)), np.empty(records.n_rows)
    steps = np.diff(records.time[order]) * (np.diff(records.subject) == 0)
    weights[order] = np.append(steps, 0) + np.append(0, steps)
    weights += records.sum_by_subject(weights)[records.subject] == 0
    return weights / (records.n_subjects * records.sum_by_subject(weights)[records.subject])
