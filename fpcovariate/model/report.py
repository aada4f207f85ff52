"""The table of errors for each way of choosing K: equations 4.1 and 4.2."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.prediction import Query, query_rows
from fpcovariate.process.forecast import fitted
from fpcovariate.process.process import Process
from fpcovariate.process.truncation import select
from fpcovariate.records import SubjectRecords

ROWS = ("FVE 80%", "FVE 90%", "AIC", "BIC")


def report(model: FittedModel, truth: Any = None, test: Any = None) -> pd.DataFrame:
    """See `FPCAResults.report`."""
    counts, errors = model.remember("report", lambda: _fitting_errors(model)).T
    table = pd.DataFrame({"K": counts.astype(int), "MSFE": errors}, index=list(ROWS))
    for name, what, frame in (("MISE", "truth", truth), ("test MSFE", "test", test)):
        if frame is not None:
            query, observed, weights = _scoring(model, frame, what)
            table[name] = [
                weights @ (query.evaluate(choice) - observed) ** 2 * model.variance_scale
                for choice in _choices(model)
            ]
    return table


def _choices(model: FittedModel) -> list[Process]:
    """The decomposition under each row's rule. The criteria take the form that the fit used."""

    def choose() -> list[Process]:
        records, own = (
            model.require_data("The error table").sample.records,
            model.settings.n_components,
        )
        form = "_conditional" if str(own).endswith("_conditional") else ""
        return [
            model.process
            if rule == own
            else select(model.process, records, rule, model.settings.seed)
            for rule in (0.8, 0.9, f"aic{form}", f"bic{form}")
        ]

    return model.remember("choices", choose)


def _fitting_errors(model: FittedModel) -> Array:
    """(4, 2): K and MSFE for each row."""
    records = model.require_data("The error table").sample.records
    weights = _visit_weights(records) * model.variance_scale
    return np.array(
        [
            (
                choice.n_components,
                weights @ (fitted(choice, records) - records.response) ** 2,
            )
            for choice in _choices(model)
        ]
    )


def _scoring(model: FittedModel, frame: Any, what: str) -> tuple[Query, Array, Array]:
    """The query for a frame's complete rows, their responses, and their weights in the average."""
    model.require_data(f"`{what}`")
    rows = model.design.read(frame, response=True, what=what)
    assert rows.response is not None
    order = np.argsort(rows.time, kind="stable")
    rows = replace(
        rows,
        time=np.where(np.isnan(rows.response), np.nan, rows.time)[order],
        subject=rows.subject[order],
        covariates=rows.covariates[order],
    )
    query = query_rows(model, rows, None, "subject")
    if not len(query.rows):
        raise FPCAError(f"`{what}` has no complete row. Give rows with the columns of the data.")
    if lost := len(order) - len(query.rows):
        warn(f"{lost} of {len(order)} rows of `{what}` have missing values and were not scored.")
    if new := int((query.history.counts[query.source] == 0).sum()):
        warn(
            f"{new} subjects of `{what}` are not in the fit, and were predicted by the mean alone."
        )
    weigh = _time_weights if what == "truth" else _visit_weights
    return query, np.asarray(rows.response)[order][query.rows], weigh(query.targets)


def _visit_weights(records: SubjectRecords) -> Array:
    """Equation 4.2: the mean over subjects of the mean over visits."""
    return 1 / (records.n_subjects * records.counts[records.subject])


def _time_weights(records: SubjectRecords) -> Array:
    """Equation 4.1 by the trapezoid rule, with each subject's times mapped to [0, 1]."""
    steps = np.diff(records.time) * (np.diff(records.subject) == 0)
    weights = np.append(steps, 0) + np.append(0, steps)
    weights += records.sum_by_subject(weights)[records.subject] == 0
    return weights / (records.n_subjects * records.sum_by_subject(weights)[records.subject])
