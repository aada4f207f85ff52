"""Which training rows cannot be used, and what the user is told about them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.checks import counted
from fpcovariate.inputs.formula import Formula
from fpcovariate.inputs.frames.values import Values, decoded
from fpcovariate.inputs.response import Response

_MIN_SUBJECTS = 3


def find_gaps(
    formula: Formula, visits: Mapping[str, Values], baselines: Mapping[str, Array], subject: Array
) -> dict[str, Array]:
    """For each column that leaves rows unusable, which rows."""
    gaps = {":".join(formula.subject): subject < 0}
    for name, values in baselines.items():
        if (unknown := np.isnan(values)).any():
            gaps[name] = np.append(unknown, False)[subject]
    for name, column in visits.items():
        gaps[name] = column.missing | gaps[name] if name in gaps else column.missing
    return {name: rows for name, rows in gaps.items() if rows.any()}


def empty_rows(
    response: Response,
    sizes: Mapping[str, Values],
    visits: Mapping[str, Values],
    gaps: Mapping[str, Array],
) -> dict[str, Array]:
    """For the weights and the trials, the complete rows in which they are zero."""
    empty = {}
    for name, column in sizes.items():
        zero = (column.data == 0) & ~np.logical_or.reduce([column.missing, *gaps.values()])
        if name == response.trials and zero.any():
            # Successes without trials stay, to be refused with the other impossible values.
            inputs = decoded({own: visits[own].take(zero) for own in response.expression.columns})
            zero[zero] = ~(response.expression.evaluate(inputs, {}, learn=True) > 0)
        if zero.any():
            empty[name] = zero
    return empty


def _tally(gaps: Mapping[str, Array]) -> str:
    return ", ".join(
        f"`{name}` in {counted(int(rows.sum()), 'row')}" for name, rows in gaps.items()
    )


def usable_rows(
    gaps: Mapping[str, Array], empty: Mapping[str, Array], missing: str, index: pd.Index
) -> Array:
    unusable = np.logical_or.reduce([np.zeros(len(index), dtype=bool), *gaps.values()])
    if unusable.all():
        raise FPCAError(
            f"No row is complete. Values are missing for {_tally(gaps)}. Fill them in, or leave "
            "the column out of the formula."
        )
    if gaps and missing == "raise":
        raise FPCAError(
            f"Values are missing for {_tally(gaps)} (first: row {index[unusable.argmax()]}). "
            'Fill them in, or pass missing="drop" to leave those rows out.'
        )
    usable = ~np.logical_or.reduce([unusable, *empty.values()])
    if not usable.any():
        raise FPCAError(f"No row is left, with zeros for {_tally(empty)}. Give positive values.")
    return usable


def data_notes(
    formula: Formula,
    response: Response,
    columns: Mapping[str, Values],
    baselines: Mapping[str, Array],
    subject: Array,
    gaps: Mapping[str, Array],
    empty: Mapping[str, Array],
) -> tuple[str, ...]:
    notes = [f"Rows were dropped for missing values: {_tally(gaps)}."] if gaps else []
    if empty:
        notes.append(f"Rows were left out for a weight or trials of zero: {_tally(empty)}.")
    if response.labels:
        other, event = response.labels
        notes.append(f"The event is `{formula.response.label}` = {event!r}; {other!r} counts as 0.")
    for name, column in columns.items():
        if column.from_text:
            notes.append(f"`{name}` holds text, which was read as {column.kind}s.")
        if name != formula.time.column and column.kind in ("date", "duration"):
            since = " since 1970" if column.kind == "date" else ""
            notes.append(f"`{name}` is measured in days{since}.")
        if name in baselines and column.missing.any():
            recorded = np.append(~np.isnan(baselines[name]), False)
            if count := int(recorded[subject[column.missing]].sum()):
                notes.append(
                    f"`{name}` was carried to {counted(count, 'row')} from the same subject's "
                    "rows that record it."
                )
    return tuple(notes)


def check_counts(counts: Array, formula: Formula, n_dropped: int, repeats: bool) -> None:
    key = ":".join(formula.subject)
    after = (
        f" after dropping {counted(n_dropped, 'row')} with missing values or no weight"
        if n_dropped
        else ""
    )
    if len(counts) < _MIN_SUBJECTS:
        raise FPCAError(
            f"`{key}` identifies only {counted(len(counts), 'subject')}{after}; at least "
            f"{_MIN_SUBJECTS} are needed. The column after `|` must tell the curves apart."
        )
    if repeats and counts.max() < 2:
        raise FPCAError(
            f"No subject has two visits{after}: each `{key}` occurs once, so the covariance "
            "cannot be estimated. The column after `|` must identify subjects, not rows. If the "
            "table has a column for each time, reshape it with DataFrame.melt. If ids stand "
            "on a subject's first row only, fill them down."
        )
