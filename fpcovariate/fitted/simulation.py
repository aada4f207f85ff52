"""From the model to data: simulated subjects, and the curves that have given scores."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn, whole_number
from fpcovariate.fitted import functions
from fpcovariate.fitted.histories import warn_of_absent_weights
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import query_rows
from fpcovariate.fitted.ranges import check_covariates, check_times
from fpcovariate.inputs.formula.inverse import Transform
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.records import SubjectRecords, on_grid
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
    process, response = model.process, model.design.response
    drawn = process.family.draw(
        forecast.draw(process, records, rng), size_of(process, records), rng
    )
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


def inverse_transform(model: FittedModel, scores: Any, t: Any, at: Any) -> pd.DataFrame:
    """See `FPCAResults.inverse_transform`."""
    table, (times, labels) = _read_scores(model, scores), functions.resolve_times(model, t)
    covariates = _covariates(model, at, table.index)
    components, weights = (
        model.process.components,
        np.zeros((len(table), model.process.n_components)),
    )
    weights[:, : table.shape[1]] = table.to_numpy()
    weights /= np.sqrt(
        np.maximum(components.eigenvalues(covariates) * model.eigenvalue_scale, 1e-300)
    )
    curves = forecast.from_weights(model.process, weights, on_grid(covariates, times))
    return pd.DataFrame(model.to_response(curves).reshape(-1, len(times)), table.index, labels)


def _read_scores(model: FittedModel, scores: Any) -> pd.DataFrame:
    names = functions.component_names(model.process.n_components)
    try:
        table = scores.to_frame().T if isinstance(scores, pd.Series) else scores
        if not isinstance(table, pd.DataFrame):
            table = pd.DataFrame(np.atleast_2d(table))
        table = table.astype(float)
    except (TypeError, ValueError):
        raise FPCAError("`scores` must be a table of numbers, with a row a subject.") from None
    if not 1 <= table.shape[1] <= len(names):
        raise FPCAError(
            f"`scores` has {table.shape[1]} columns, but the fit has {len(names)} components. "
            "Give a column for each, or for the first few."
        )
    if not np.isfinite(table.to_numpy()).all():
        raise FPCAError("`scores` has missing or infinite values. Use 0 for an average score.")
    return (
        table.reindex(columns=names, fill_value=0.0) if table.columns.isin(names).all() else table
    )


def _covariates(model: FittedModel, at: Any, subjects: pd.Index) -> Array:
    """A row for each subject, from one value of `at` or from one a subject."""
    if isinstance(at, pd.DataFrame):
        if at.index.is_unique and subjects.isin(at.index).all():
            at = at.loc[subjects]
        names = [variable.name for variable in model.design.variables]
        at = {name: at[name].to_numpy() for name in names if name in at} or dict(at.items())
    covariates = model.design.at_many(at) if isinstance(at, Mapping) else model.design.at(at)
    if len(covariates) not in (1, len(subjects)):
        raise FPCAError(
            f"`at` has {len(covariates)} values for {len(subjects)} rows of `scores`. Give one "
            "value, or one for each row."
        )
    check_covariates(model, covariates)
    return np.broadcast_to(covariates, (len(subjects), covariates.shape[1]))
