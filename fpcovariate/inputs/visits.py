"""What `visit()` needs from the data: visits in order, and enough subjects at each."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array, snap
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.checks import counted
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.frames.ids import show_id
from fpcovariate.inputs.frames.levels import level_codes, recode
from fpcovariate.inputs.frames.values import (
    NUMBER,
    Values,
    read_labels,
    read_quantities,
    read_values,
)
from fpcovariate.inputs.sample import Sample
from fpcovariate.limits import MAX_VISITS

_OTHERWISE = "or use s() in place of visit()"


def in_order(series: pd.Series, name: str, levels: Any) -> Values:
    """A column of visits that are labels, given the formula's `levels` if it has any."""
    labels = read_values(series, name, {"bare"})
    if levels is not None:
        return recode(labels if labels.kind == "label" else read_labels(series, name), levels, name)
    if all(NUMBER.fullmatch(str(level)) for level in labels.levels):
        return read_quantities(series, name)
    if getattr(getattr(series.dtype, "pyarrow_dtype", series.dtype), "ordered", False):
        return labels
    listed = ", ".join(map(repr, labels.levels[:3])) + ", ..." * (len(labels.levels) > 3)
    raise FPCAError(
        f"`{name}` holds text ({listed}) that has no order. List the visits in order, as in "
        f"visit({name}, levels=[{listed}]), or make the column an ordered categorical."
    )


def check_visits(design: Design, sample: Sample, adjusted: bool) -> None:
    """Raise an error if a mean at each visit, or the covariance of each pair, cannot be had."""
    records, name = sample.records, design.time.name
    if (count := len(records.visits)) > MAX_VISITS:
        raise FPCAError(
            f"`{name}` has {count:,} different values, and visit() takes at most {MAX_VISITS}. "
            f"Use s({design.parsed.time.label}), or the column that holds the planned visit."
        )
    times = design.time.from_unit(records.visits)
    visits = [f"`{name}` = {f'{time:.10g}' if isinstance(time, float) else time}" for time in times]
    visit = snap(records.time, records.visits)
    if len(twice := np.flatnonzero((np.diff(visit) == 0) & (np.diff(records.subject) == 0))):
        raise FPCAError(
            f"{show_id(sample.ids, records.subject[twice[0]])} has two rows at "
            f"{visits[visit[twice[0]]]} ({counted(len(twice), 'such row')} in all). visit() takes "
            f"one row a subject and visit. Average or drop the repeats, {_OTHERWISE}."
        )
    seen = np.zeros((records.n_subjects, count), dtype=np.float32)
    seen[records.subject, visit] = 1
    if len(apart := np.argwhere(seen.T @ seen == 0)):
        raise FPCAError(
            f"No subject was seen at both {visits[apart[0, 0]]} and {visits[apart[0, 1]]}, so "
            f"their covariance cannot be estimated. Leave one of them out, {_OTHERWISE}."
        )
    if adjusted:
        _check_groups(design, sample, visit, visits)
    _check_columns(design, sample, visit, visits, adjusted)


def _check_groups(design: Design, sample: Sample, visit: Array, visits: list[str]) -> None:
    for item in design.variables:
        if item.levels is None or item.name in design.parsed.constant:
            continue
        codes = level_codes(sample.variables[item.name], item.levels, item.name).astype(np.intp)
        seen = np.zeros((len(item.levels), len(visits)), dtype=bool)
        seen[codes if item.changes else codes[sample.records.subject], visit] = True
        if len(empty := np.argwhere(~seen)):
            raise FPCAError(
                f"Nobody whose `{item.name}` is {item.levels[empty[0, 0]]!r} was seen at "
                f"{visits[empty[0, 1]]}, so that mean cannot be estimated. Leave out that visit or "
                f"that level, write const({item.name}) if its effect is constant, {_OTHERWISE}."
            )


def _check_columns(
    design: Design, sample: Sample, visit: Array, visits: list[str], adjusted: bool
) -> None:
    """The columns must differ within each visit, and leave some of the response unexplained."""
    records, terms = sample.records, design.terms * adjusted
    free, fixed = (
        [column for term in terms if term.constant == kind for column in term.linear]
        for kind in (False, True)
    )
    between = 1 + sum(len(term.linear) for term in terms if not term.changes)
    if records.n_subjects < (least := between + len(visits)):
        raise FPCAError(
            f"There are too few subjects for the covariance: {len(visits)} visits and these terms "
            f"need at least {least}, and there are {records.n_subjects}. Leave out visits or "
            f"covariates, {_OTHERWISE}."
        )
    (_, covariates, owner), left = records.places, []
    for k, where in enumerate(visits):
        rows = np.flatnonzero(visit == k)
        if len(rows) <= 1 + len(free):
            raise FPCAError(
                f"There are too few subjects at {where}: {len(rows)}, where its mean and variance "
                f"need {2 + len(free)}. Leave that visit out, {_OTHERWISE}."
            )
        own = covariates[owner[rows]]
        table = np.column_stack([np.ones(len(rows)), own[:, free], records.response[rows]])
        upper = np.linalg.qr(np.hstack([table, own[:, fixed]]), mode="r") / np.sqrt(len(rows))
        if (lost := _first_lost(upper, table.shape[1])) == 1 + len(free):
            raise FPCAError(
                f"At {where}, `{design.response_name}` is the same for everyone or equals a "
                "covariate, as a baseline does. Drop the rows of that visit, and keep the baseline "
                "as a covariate."
            )
        if lost is not None:
            raise _inseparable(design, free[lost - 1], f"at {where}")
        left.append(np.asarray(upper)[1 + len(free) :, 2 + len(free) :])
    if (
        fixed
        and (lost := _first_lost(np.linalg.qr(np.vstack(left), mode="r"), len(fixed))) is not None
    ):
        raise _inseparable(design, fixed[lost], "within each visit")


def _first_lost(upper: Any, columns: int) -> int | None:
    """Which of the first columns those before it determine, from the R of their QR."""
    lost = np.flatnonzero(np.abs(np.append(np.diag(upper), np.zeros(columns))[:columns]) < 1e-7)
    return int(lost[0]) if len(lost) else None


def _inseparable(design: Design, column: int, where: str) -> FPCAError:
    return FPCAError(
        f"`{design.columns[column].label}` is the same for everyone {where}, or follows from the "
        "other terms there, so its effect cannot be estimated. Remove the term, or merge levels."
    )
