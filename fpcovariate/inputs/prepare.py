"""From a formula and a frame to `SubjectRecords`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, one_of
from fpcovariate.inputs.baseline import subject_range, varies
from fpcovariate.inputs.checks import (
    counted,
    evaluate_finite,
    is_constant,
    require_finite,
    standardise,
)
from fpcovariate.inputs.clock import Clock
from fpcovariate.inputs.coding import Coding, learn_coding
from fpcovariate.inputs.design import Design, Variable
from fpcovariate.inputs.expressions import Moments
from fpcovariate.inputs.formula import Formula, parse
from fpcovariate.inputs.frames import Frame
from fpcovariate.inputs.ids import read_ids, show_id
from fpcovariate.inputs.levels import level_codes
from fpcovariate.inputs.sample import Sample
from fpcovariate.inputs.time_axis import learn_time
from fpcovariate.inputs.values import Values, plain, read_values
from fpcovariate.records import SubjectRecords

_MIN_SUBJECTS = 3


def prepare(
    formula: str, data: Any, *, missing: str = "drop", domain: Any = None
) -> tuple[Design, Sample]:
    """Check a long table against a formula and put it on the internal scales.

    The work is linear in the rows if they come sorted by subject and time; else there is a sort.

    Parameters
    ----------
    data
        One row a visit. It is never changed.
    missing : {"drop", "raise"}
        What to do with rows that lack a value. A covariate that another row of the same
        subject records is not lacking.
    domain
        `(low, high)` in the time column's own type; by default the observed range.

    Examples
    --------
    >>> data = {"id": [1, 1, 2, 2, 3], "t": [4, 0, 1, 2, 3], "y": [1.0, 2.0, 4.0, 3.0, 5.0]}
    >>> design, sample = prepare("y ~ s(t) | id", data)
    >>> sample.records.time
    array([0.  , 1.  , 0.25, 0.5 , 0.75])
    """
    parsed = parse(formula)
    missing = one_of("missing", missing, ("drop", "raise"))
    frame = Frame(data, "data")
    columns = {
        name: read_values(frame.column(name), name, roles) for name, roles in parsed.roles.items()
    }
    subject, ids = read_ids(frame, parsed.subject)
    if not len(subject):
        raise FPCAError("`data` has no rows. Give one row for each visit of each subject.")
    baselines = {name: _baseline(name, parsed, columns, subject, ids) for name in parsed.covariates}
    gaps = _gaps(parsed, columns, baselines, subject)
    notes = _notes(parsed, columns, baselines, subject, gaps)

    index = frame.index
    visits = {name: columns[name] for name in (*parsed.response.columns, *parsed.time.columns)}
    if gaps:
        used = _complete_rows(gaps, missing, index)
        index, subject = index[used], subject[used]
        visits = {name: column.take(used) for name, column in visits.items()}
    counts = np.bincount(subject, minlength=len(ids))
    if not (kept := counts > 0).all():
        subject, ids, counts = (np.cumsum(kept) - 1)[subject], ids[kept], counts[kept]
        ids = ids.remove_unused_levels() if isinstance(ids, pd.MultiIndex) else ids
        baselines = {name: values[kept] for name, values in baselines.items()}
    _check_counts(counts, parsed, len(frame.index) - len(index))

    def locate(position: int) -> str:
        return f"row {index[position]}"

    axis, time = learn_time(parsed.time, visits, domain, locate)
    moments: Moments = {}
    inputs = {name: visits[name].decode(visits[name].floats()) for name in parsed.response.columns}
    response = evaluate_finite(parsed.response, inputs, moments, locate, learn=True)
    order, time, response = _sorted(subject, time, response.astype(float, copy=False))
    offsets = np.append(0, np.cumsum(counts))
    _check_curves(time, response, offsets, parsed)
    center, scale = standardise(response, parsed.response.label)
    response = response - center
    response /= scale

    values = {name: columns[name].decode(own) for name, own in baselines.items()}
    orders = {name: columns[name].levels for name in baselines}
    coding, covariates = learn_coding(parsed, values, orders, len(ids), lambda i: show_id(ids, i))
    design = Design(
        coding,
        axis,
        center,
        scale,
        moments,
        tuple(_variable(name, own, columns[name], coding) for name, own in values.items()),
        {name: Clock.of(column) for name, column in columns.items() if column.kind != "label"},
    )
    records = SubjectRecords(time, response, offsets, covariates, coding.terms)
    return design, Sample(records, ids, index, order, len(frame.index) - len(index), notes)


def _baseline(
    name: str, formula: Formula, columns: Mapping[str, Values], subject: Array, ids: pd.Index
) -> Array:
    """Each subject's one value of a covariate, NaN if none of its rows records it."""
    column = columns[name]
    low, high = subject_range(column.floats(), subject, len(ids))
    varying = varies(low, high)
    if not varying.any():
        return low
    recorded = np.flatnonzero(~column.missing & (subject >= 0))
    require_finite(column.floats()[recorded], name, lambda j: show_id(ids, subject[recorded[j]]))
    time = formula.time.label
    if name in formula.time.columns:
        raise FPCAError(
            f"`{name}` is the time, so it cannot be in a covariate too. Every covariate's effect "
            "already changes with time; a value at baseline needs a column of its own."
        )
    if not any(
        varies(*subject_range(columns[other].floats(), subject, len(ids))).any()
        for other in formula.time.columns
    ):
        raise FPCAError(
            f"Time and covariate seem to be swapped: `{time}` is constant within every subject, "
            f"and `{name}` is not. The first s() is time, so write s({name}) + s({time})."
        )
    first = int(varying.argmax())
    extremes = np.array([low[first], high[first]])
    shown = Clock.of(column).times(extremes, 1) if column.kind in ("date", "duration") else None
    start, end = map(plain, column.decode(extremes) if shown is None else shown)
    key = list(formula.subject) if len(formula.subject) > 1 else formula.subject[0]
    recipe = f'df.groupby({key!r})[{name!r}].transform("first")'.replace("'", '"')
    raise FPCAError(
        f"`{name}` varies within {counted(int(varying.sum()), 'subject')} (first: "
        f"{show_id(ids, first)}, from {start!r} to {end!r}). A covariate must be constant within "
        f"a subject. For its baseline value, sort by time and use `{recipe}`."
    )


def _gaps(
    formula: Formula, columns: Mapping[str, Values], baselines: Mapping[str, Array], subject: Array
) -> dict[str, Array]:
    """For each column that leaves rows unusable, which rows."""
    gaps = {":".join(formula.subject): subject < 0}
    for name, values in baselines.items():
        if (unknown := np.isnan(values)).any():
            gaps[name] = np.append(unknown, False)[subject]
    for name in (*formula.response.columns, *formula.time.columns):
        gaps[name] = columns[name].missing | gaps[name] if name in gaps else columns[name].missing
    return {name: rows for name, rows in gaps.items() if rows.any()}


def _tally(gaps: Mapping[str, Array]) -> str:
    return ", ".join(
        f"`{name}` in {counted(int(rows.sum()), 'row')}" for name, rows in gaps.items()
    )


def _complete_rows(gaps: Mapping[str, Array], missing: str, index: pd.Index) -> Array:
    unusable = np.logical_or.reduce(list(gaps.values()))
    if unusable.all():
        raise FPCAError(
            f"No row is complete. Values are missing for {_tally(gaps)}. Fill them in, or leave "
            "the column out of the formula."
        )
    if missing == "raise":
        raise FPCAError(
            f"Values are missing for {_tally(gaps)} (first: row {index[unusable.argmax()]}). "
            'Fill them in, or pass missing="drop" to leave those rows out.'
        )
    return ~unusable


def _notes(
    formula: Formula,
    columns: Mapping[str, Values],
    baselines: Mapping[str, Array],
    subject: Array,
    gaps: Mapping[str, Array],
) -> tuple[str, ...]:
    notes = [f"Rows were dropped for missing values: {_tally(gaps)}."] if gaps else []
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


def _check_counts(counts: Array, formula: Formula, n_dropped: int) -> None:
    key = ":".join(formula.subject)
    after = f" after dropping {counted(n_dropped, 'row')} with missing values" if n_dropped else ""
    if len(counts) < _MIN_SUBJECTS:
        raise FPCAError(
            f"`{key}` identifies only {counted(len(counts), 'subject')}{after}; at least "
            f"{_MIN_SUBJECTS} are needed. The column after `|` must tell the curves apart."
        )
    if counts.max() < 2:
        raise FPCAError(
            f"No subject has two visits{after}: each `{key}` occurs once, so the covariance "
            "cannot be estimated. The column after `|` must identify subjects, not rows. If the "
            "table has a column for each time, reshape it with DataFrame.melt."
        )


def _check_curves(time: Array, response: Array, offsets: Array, formula: Formula) -> None:
    if (time[offsets[:-1]] == time[offsets[1:] - 1]).all():
        raise FPCAError(
            f"No subject has two visits at different times: `{formula.time.label}` is constant "
            "within every subject. The first s() must hold the time of each visit."
        )
    if is_constant(float(response.min()), float(response.max())):
        raise FPCAError(
            f"The response `{formula.response.label}` is constant ({response[0]:g}), so there is "
            "no variation to decompose. Check that the formula names the right column."
        )


def _sorted(subject: Array, time: Array, response: Array) -> tuple[Array, Array, Array]:
    """The order by subject, time and response, with time and response in that order."""
    # One sort on a combined key is several times faster than three. Rounding can only make
    # keys equal, never reverse them, and equal keys are then settled exactly.
    key = time * 0.5
    key += subject
    if (key[1:] > key[:-1]).all():
        return np.arange(len(key)), time, response
    order = np.argsort(key)
    key = key[order]
    equal = key[1:] == key[:-1]
    tied = np.flatnonzero(np.append(equal, False) | np.append(False, equal))
    rows = order[tied]
    order[tied] = rows[np.lexsort((rows, response[rows], time[rows], subject[rows]))]
    return order, time[order], response[order]


def _variable(name: str, values: Array, column: Values, coding: Coding) -> Variable:
    factors = zip(coding.formula.factors, coding.levels, strict=True)
    levels = next((own for item, own in factors if own and item.expression.column == name), None)
    if levels is None and column.kind == "label":
        seen = set(values)
        levels = tuple(level for level in column.levels if level in seen)
    if levels is not None:
        counts = np.bincount(level_codes(values, levels, name).astype(np.intp))
        return Variable(name, levels[counts.argmax()], levels, None)
    places = np.arange(101) * (len(values) - 1) / 100
    quantiles = np.interp(places, np.arange(len(values)), np.sort(values)).tolist()
    return Variable(name, quantiles[50], None, tuple(quantiles))
