"""Simulated subjects, drawn from the distribution that centiles and intervals describe."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn, whole_number
from fpcovariate.fitted.classes import within
from fpcovariate.fitted.histories import warn_of_absent_weights
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import query_rows
from fpcovariate.fitted.query import Query
from fpcovariate.fitted.ranges import check_covariates, check_times
from fpcovariate.inference.subjects.predictive import Predictive
from fpcovariate.inputs.formula.inverse import Transform
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.groups import group_codes
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.records import SubjectRecords
from fpcovariate.solver import forecast
from fpcovariate.solver.conditional import size_of


def simulate(model: FittedModel, design: Any, seed: Any) -> pd.DataFrame:
    """See `FPCAResults.simulate`."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    if design is None:
        sample = model.require_data("`simulate` without a `design`").sample
        frame, records, rows = _training_frame(model), sample.records, sample.order
    else:
        frame, (records, rows) = _as_pandas(design), _new_subjects(model, design)
    process, response, drawn = model.process, model.design.response, _draw(model, records, rng)
    name, values = response.expression.label, drawn
    if response.labels:
        values = np.array(response.labels, dtype=object)[drawn]
    elif not process.family.discrete:
        values = model.to_response(drawn)
    if response.expression.column:
        name = response.expression.column
    elif not process.family.discrete:
        # A left side that has no inverse becomes a column of its own.
        with suppress(FPCAError):
            name, values = response.expression.columns[0], response.inverse(values)
    frame[name] = pd.Series(values, rows).reindex(range(len(frame))).set_axis(frame.index)
    return frame


def _draw(model: FittedModel, records: SubjectRecords, rng: np.random.Generator) -> Array:
    if (mixture := model.mixture) is not None:
        classes = rng.choice(mixture.size, records.n_subjects, p=mixture.shares)
        model, records = within(model), mixture.given(records, classes)
    if model.training is None and "calibration" not in model.cache:
        # A model that was saved without its intervals has only its normal law.
        eta = forecast.draw(model.process, records, rng)
        return model.process.family.draw(eta, size_of(model.process, records), rng)
    with single_threaded_blas():
        return Predictive(model, Query.of(records, records).without_history()).draw(rng)


def _as_pandas(design: Any) -> pd.DataFrame:
    if isinstance(design, pd.DataFrame):
        return design.copy()
    table = Frame(design, "design")
    return pd.DataFrame({name: table.column(name) for name in table.names})


def _new_subjects(model: FittedModel, design: Any) -> tuple[SubjectRecords, Array]:
    """The design's complete rows, by subject and time, and their positions in it."""
    rows = model.design.read(design, response=False, what="design")
    if rows.ids is None:
        raise FPCAError(
            f"`design` has no `{model.design.subject_name}` column, so its rows cannot be "
            "grouped into subjects. Add the column."
        )
    warn_of_absent_weights(model, rows, "design")
    query = query_rows(model, rows, None, "subject")
    if len(np.unique(query.source)) < len(query.source):
        raise FPCAError("A covariate varies within a subject of `design`. Give each one value.")
    if lost := len(rows.time) - len(query.rows):
        warn(f"{lost} of {len(rows.time)} rows have missing inputs, so their responses are NaN.")
    targets = query.targets
    check_times(model, targets.time)
    check_covariates(model, targets.places[1])
    order = np.lexsort((targets.time, targets.subject))
    if (groups := group_codes(model.design.parsed, rows.ids)) is not None:
        targets = replace(targets, groups=groups[rows.subject[query.rows[targets.offsets[:-1]]]])
    return targets.reordered(order), query.rows[order]


def _training_frame(model: FittedModel) -> pd.DataFrame:
    """The training rows' columns, as far as the model kept them."""
    sample, design = model.require_data("`simulate`").sample, model.design
    records, ids = sample.records, sample.ids
    columns: dict[str, Any] = {
        name: ids.get_level_values(level).take(records.subject)
        for level, name in enumerate(design.parsed.subject)
    }
    columns[design.time.name] = design.time.from_unit(records.time)
    for variable in design.variables:
        if (values := sample.variables.get(variable.name)) is None:
            raise FPCAError(
                "A model saved by release 0.1.0 does not keep its covariates' values. Pass the "
                "rows as `design`."
            )
        values = values if variable.changes else values[records.subject]
        clock = design.clocks.get(variable.name)
        if clock is not None and clock.kind != "number":
            values = clock.times(values, np.inf)
        columns.setdefault(variable.name, values)
    if design.trials_name and records.trials is not None:
        columns.setdefault(design.trials_name, records.trials.astype(np.int64))
    if design.weights_name and records.weights is not None:
        columns.setdefault(design.weights_name, records.weights * design.weight_scale)
    if (offset := design.parsed.offset) and records.shift is not None:
        name, shift = offset.label, records.shift * design.response_scale
        transform = Transform(offset, design.response.moments)
        if len(offset.columns) == 1 and (direction := transform.direction(1.0, 2.0)):
            name, shift = offset.columns[0], transform.invert(shift, *(1.0, 2.0)[::direction])
        if not offset.columns or not set(offset.columns) <= set(columns):
            columns[name] = shift
    frame = pd.DataFrame(columns).infer_objects()
    return frame.take(np.argsort(sample.order)).set_axis(sample.index)
