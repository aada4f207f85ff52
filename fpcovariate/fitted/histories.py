"""Finding the rows that each subject's curve is conditioned on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.frames.ids import match_ids, show_id
from fpcovariate.inputs.groups import group_codes, groups_of
from fpcovariate.inputs.responses import stack
from fpcovariate.inputs.sample import Rows
from fpcovariate.records import SubjectRecords


@dataclass(frozen=True, eq=False)
class History:
    """A `history` frame as records: a subject for each of `rows.ids`, or one without ids."""

    rows: Rows
    records: SubjectRecords


def read_history(model: FittedModel, frame: Any) -> History:
    """Rows with missing inputs are left out and counted; their subjects keep their place."""
    if model.member is None:
        history, usable = _read(model, frame)
    else:
        history, usable = _read_all(model, model.member.designs, frame)
    if lost := int((~usable).sum()):
        warn(f"{lost} of {len(usable)} rows of `history` have missing values and were not used.")
    return history


def _read(model: FittedModel, frame: Any) -> tuple[History, Array]:
    """With whether each row was used."""
    rows = model.design.read(frame, response=True, what="history")
    assert rows.response is not None
    subject, count = subjects_of(rows)
    covariates, own = training_covariates(model, rows.ids, count), steady_covariates(model, rows)
    complete = (subject >= 0) & ~np.isnan(own).any(axis=1)
    covariates[subject[complete]] = own[complete]
    _check_constant(model, rows, own, covariates[subject], complete)
    usable = (subject >= 0) & ~np.isnan(rows.time) & ~np.isnan(rows.response)
    warn_of_absent_weights(model, rows, "history")
    order = np.flatnonzero(usable)[np.lexsort((rows.time[usable], subject[usable]))]
    offsets = np.append(0, np.cumsum(np.bincount(subject[order], minlength=count)))
    records = as_records(model, rows, order, offsets, covariates)
    return History(
        rows, replace(records, groups=group_codes(model.design.parsed, rows.ids))
    ), usable


def _read_all(model: FittedModel, designs: Sequence[Design], frame: Any) -> tuple[History, Array]:
    """The same for every response that the frame has a column for."""
    table, parts, used = Frame(frame, "history"), {}, []
    for code, design in enumerate(designs):
        if any(name in table for name in design.parsed.response.columns):
            history, usable = _read(replace(model, design=design), frame)
            parts[code] = history.records
            used.append(usable)
    if not parts:
        names = ", ".join(f"`{design.response_name}`" for design in designs)
        raise FPCAError(f"`history` has none of the responses. Give at least one of {names}.")
    subjects = [np.arange(history.records.n_subjects)] * len(parts)
    records = stack(parts, subjects, history.records.covariates)
    rows = model.design.read(frame, response=False, what="history")
    return History(rows, records), np.any(used, axis=0)


def subjects_of(rows: Rows) -> tuple[Array, int]:
    """Each row's subject, and how many there are. A frame without ids is one subject."""
    if rows.ids is None:
        return np.zeros(len(rows.time), dtype=np.intp), 1
    return rows.subject, len(rows.ids)


def steady_covariates(model: FittedModel, rows: Rows) -> Array:
    """Each row's covariates, with zeros in the columns that do not describe its subject."""
    return np.where(model.design.changing | (not model.adjusted), 0.0, rows.covariates)


def as_records(
    model: FittedModel, rows: Rows, order: Array, offsets: Array, covariates: Array
) -> SubjectRecords:
    """The rows at `order`, with each array that the training records have.

    A row without a weight has the typical one, and without a column of trials it is one trial.
    """
    design, ones = model.design, np.ones(len(order))
    response = 0 * ones if rows.response is None else rows.response[order]
    records = SubjectRecords(rows.time[order], response, offsets, covariates)
    by_row: dict[str, Any] = {"shift": None if rows.shift is None else rows.shift[order]}
    if design.changing.any():
        visits = rows.covariates[order] if model.adjusted else 0.0
        by_row["visit_covariates"] = np.where(design.changing, visits, covariates[records.subject])
    if design.weights_name:
        weights = ones if rows.weights is None else rows.weights[order]
        by_row["weights"] = np.where(weights > 0, weights, 1.0)
    if design.trials_name:
        by_row["trials"] = ones if rows.trials is None else rows.trials[order]
    return replace(records, **by_row)


def warn_of_absent_weights(model: FittedModel, rows: Rows, what: str) -> None:
    if (name := model.design.weights_name) and rows.weights is None:
        warn(
            f"`{what}` has no column `{name}`, so each row is given the typical weight, "
            f"{model.design.weight_scale:.4g}. Add the column to say otherwise."
        )


def _check_constant(
    model: FittedModel, rows: Rows, given: Array, kept: Array, complete: Array
) -> None:
    differs = ~np.isclose(given, kept, rtol=1e-9, atol=1e-12) & complete[:, None]
    if differs.any():
        row, column = np.argwhere(differs)[0]
        if rows.ids is None:
            raise FPCAError(
                f"`history` has no `{model.design.subject_name}` column, so it is one subject, "
                f"but `{model.design.columns[column].label}` varies in it. Add the column."
            )
        raise FPCAError(
            f"`{model.design.columns[column].label}` varies within a subject of `history` (first: "
            f"{show_id(rows.ids, rows.subject[row])}). Give each subject one value."
        )


def training_positions(model: FittedModel, ids: pd.Index | None, count: int) -> Array:
    """Where each of `count` subjects stands among the training subjects, or -1."""
    if model.training is None or ids is None:
        return np.full(count, -1)
    return _match(model.training.everyone.ids, ids)


def _match(known: pd.Index, wanted: pd.Index) -> Array:
    """A group's id alone names none of its curves."""
    return match_ids(known, wanted) if known.nlevels == wanted.nlevels else np.full(len(wanted), -1)


def training_covariates(model: FittedModel, ids: pd.Index | None, count: int) -> Array:
    """The covariates that training knew for these subjects: NaN if none, 0 if none are needed."""
    covariates = np.full((count, len(model.design.columns)), np.nan if model.adjusted else 0.0)
    if model.training is not None:
        known = training_positions(model, ids, count)
        covariates[known >= 0] = model.training.everyone.records.covariates[known[known >= 0]]
    return np.where(model.design.changing, 0.0, covariates)


def require_covariates(model: FittedModel, history: History, records: SubjectRecords) -> None:
    """Rows cannot be conditioned on without their subject's covariates."""
    lacking = np.isnan(records.covariates).any(axis=1) & (records.counts > 0)
    if lacking.any():
        names = history.rows.absent or [variable.name for variable in model.design.variables]
        listed = ", ".join(f"`{name}`" for name in names)
        raise FPCAError(
            f"{int(lacking.sum())} subjects of `history` have no value of {listed}. Give it on at "
            "least one row of each subject."
        )


def gather(
    model: FittedModel, rows: Rows, history: History | None, training: bool
) -> SubjectRecords:
    """For each subject of `rows`: its rows in `history`, else in `training`, else none."""
    subject, count = subjects_of(rows)
    unknown = training_covariates(model, None, 1)
    sources = [SubjectRecords(np.empty(0), np.empty(0), np.zeros(2, dtype=np.intp), unknown)]
    position = np.zeros(count, dtype=np.intp)
    known = training_positions(model, rows.ids, count)
    if model.training is not None:
        sources.append(model.training.everyone.records.take(known[known >= 0]))
        if not training:
            sources[1] = sources[1].keep_rows(np.zeros(sources[1].n_rows, dtype=bool))
        position[known >= 0] = 1 + np.arange(sources[1].n_subjects)
    if history is not None:
        found = _find(model, history, rows)
        # An id with no usable row says no more than training does.
        found[(known >= 0) & (np.append(history.records.counts, 0)[found] == 0)] = -1
        before = sum(source.n_subjects for source in sources)
        sources.append(history.records.take(found[found >= 0]))
        position[found >= 0] = before + np.arange(sources[-1].n_subjects)
    records = SubjectRecords.concatenate([replace(s, groups=None) for s in sources]).take(position)

    own, offered = steady_covariates(model, rows), np.full(records.covariates.shape, np.nan)
    given = (subject >= 0) & ~np.isnan(own).any(axis=1)
    offered[subject[given]] = own[given]
    covariates = np.where(np.isnan(records.covariates), offered, records.covariates)
    visits = records.visit_covariates
    if visits is not None:
        visits = np.where(np.isnan(visits), covariates[records.subject], visits)
    return replace(records, covariates=covariates, visit_covariates=visits)


def with_groups(
    model: FittedModel, own: SubjectRecords, ids: pd.Index, history: History | None, training: bool
) -> tuple[SubjectRecords, Array]:
    """`own` among the other curves of their groups, and where each of its subjects is there.

    `own` has a subject for each of `ids`, and any further one is a group of its own. As in
    `gather`, a curve's rows in `history` take the place of its training rows.
    """
    formula, known = model.design.parsed, []
    codes, wanted = groups_of(formula, ids)
    parts = [replace(own, groups=np.append(codes, -1 - np.arange(own.n_subjects - len(ids))))]
    taken = [ids]
    if history is not None and history.rows.ids is not None:
        seen = np.flatnonzero(history.records.counts)
        known.append((history.rows.ids[seen], history.records.take(seen)))
    if training and model.training is not None:
        known.append((model.training.sample.ids, model.training.sample.records))
    for curves, records in known:
        group, groups = groups_of(formula, curves)
        # The spare last entry takes the ids that were not found.
        place, fresh = np.full(len(groups) + 1, -1), np.ones(len(curves) + 1, dtype=bool)
        place[match_ids(groups, wanted)] = np.arange(len(wanted))
        for earlier in taken:
            fresh[_match(curves, earlier)] = False
        others = np.flatnonzero((place[group] >= 0) & fresh[:-1])
        parts.append(replace(records.take(others), groups=place[group[others]]))
        taken.append(curves)
    whole = SubjectRecords.concatenate(parts)
    assert whole.groups is not None
    order = np.argsort(whole.groups, kind="stable")
    return whole.take(order), np.argsort(order)[: own.n_subjects]


def _find(model: FittedModel, history: History, rows: Rows) -> Array:
    if history.rows.ids is not None and rows.ids is not None:
        return _match(history.rows.ids, rows.ids)
    if history.records.n_subjects == 1 and (rows.ids is None or len(rows.ids) == 1):
        return np.zeros(1, dtype=np.intp)
    lacking = "newdata" if rows.ids is None else "history"
    raise FPCAError(
        f"`{lacking}` has no `{model.design.subject_name}` column, so its rows cannot be matched "
        "with subjects. Add the column."
    )
