"""From a formula and a frame to `SubjectRecords`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, one_of, warn
from fpcovariate.inputs.checks import (
    Locate,
    counted,
    evaluate_finite,
    require_finite,
)
from fpcovariate.inputs.coding import Coding, learn_coding
from fpcovariate.inputs.design import Design, Variable
from fpcovariate.inputs.formula import Formula, parse
from fpcovariate.inputs.frames.baseline import subject_range, varies
from fpcovariate.inputs.frames.clock import Clock
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.frames.ids import read_ids, show_id
from fpcovariate.inputs.frames.levels import level_codes
from fpcovariate.inputs.frames.values import Values, decoded, plain, read_values
from fpcovariate.inputs.gaps import check_counts, data_notes, empty_rows, find_gaps, usable_rows
from fpcovariate.inputs.groups import check_groups, group_codes
from fpcovariate.inputs.repeats import copied_rows
from fpcovariate.inputs.response import Response, learn_labels
from fpcovariate.inputs.sample import Sample
from fpcovariate.inputs.time_axis import learn_time
from fpcovariate.inputs.visits import in_order
from fpcovariate.model.families import FAMILIES, Family
from fpcovariate.records import SubjectRecords


def prepare(
    formula: str,
    data: Any,
    *,
    missing: str = "drop",
    domain: Any = None,
    family: str = Family.name,
    trials: str | None = None,
    weights: str | None = None,
    like: Design | None = None,
) -> tuple[Design, Sample]:
    """Check a long table against a formula and put it on the internal scales.

    The work is linear in the rows if they come sorted by subject and time; else there is a sort.

    Parameters
    ----------
    data
        One row a visit. It is never changed.
    missing : {"drop", "raise"}
        What to do with rows that lack a value. A covariate that another row of the same
        subject records is not lacking, unless it is a tv().
    domain
        `(low, high)` in the time column's own type; by default the observed range.
    family
        Its name. It says which responses are possible, and how they are scaled.
    trials, weights
        The names of their columns. Rows where either is zero are left out.
    like
        For one of several responses, the design of them all. Its time axis and coding are kept,
        and a subject needs no second visit of this response.

    Examples
    --------
    >>> data = {"id": [1, 1, 2, 2, 3], "t": [4, 0, 1, 2, 3], "y": [1.0, 2.0, 4.0, 3.0, 5.0]}
    >>> design, sample = prepare("y ~ s(t) | id", data)
    >>> sample.records.time
    array([0.  , 1.  , 0.25, 0.5 , 0.75])
    """
    parsed = parse(formula)
    missing = one_of("missing", missing, ("drop", "raise"))
    if parsed.scheduled and domain is not None:
        raise FPCAError("visit() does not take `domain`: the visits make the range of time.")
    response = Response(parsed.response, one_of("family", family, FAMILIES), trials, weights)
    frame = Frame(data, "data")
    response, columns = _read_columns(frame, parsed, response)
    sizes = {
        name: response.read_sizes(frame, name) for name in (trials, weights) if name is not None
    }
    subject, ids = read_ids(frame, parsed.subject)
    if not len(subject):
        raise FPCAError("`data` has no rows. Give one row for each visit of each subject.")
    baselines = {
        name: _baseline(name, parsed, columns, subject, ids)
        for name in parsed.covariates
        if name not in parsed.changing
    }
    by_visit = parsed.response.columns + parsed.time.columns + parsed.offset_columns
    visits = {name: columns[name] for name in by_visit + parsed.changing}
    gaps = find_gaps(parsed, sizes | visits, baselines, subject)
    empty = empty_rows(response, sizes, visits, gaps)
    notes = data_notes(parsed, response, columns, baselines, subject, gaps, empty)

    index = frame.index
    if gaps or empty:
        used = usable_rows(gaps, empty, missing, index)
        index, subject = index[used], subject[used]
        visits = {name: column.take(used) for name, column in visits.items()}
        sizes = {name: column.take(used) for name, column in sizes.items()}
    counts = np.bincount(subject, minlength=len(ids))
    if not (kept := counts > 0).all():
        subject, ids, counts = (np.cumsum(kept) - 1)[subject], ids[kept], counts[kept]
        ids = ids.remove_unused_levels() if isinstance(ids, pd.MultiIndex) else ids
        baselines = {name: values[kept] for name, values in baselines.items()}
    n_dropped = len(frame.index) - len(index)
    check_counts(counts, parsed, n_dropped, repeats=like is None)
    check_groups(parsed, groups := group_codes(parsed, ids))

    def locate(position: int) -> str:
        return f"row {index[position]}"

    if like is None:
        axis, time = learn_time(parsed.time, visits, domain, locate)
    else:
        axis, time = like.time, np.clip(like.time.read(visits, locate), 0, 1)
    response, order, records = _records(
        parsed, response, visits, sizes, subject, counts, time, locate
    )
    _check_times(parsed, records, repeats=like is None)
    _warn_of_copies(parsed, records, visits, order, locate)

    raw = baselines | {name: visits[name].floats()[order] for name in parsed.changing}
    values = {name: columns[name].decode(raw[name]) for name in parsed.covariates}
    orders = {name: columns[name].levels for name in values}
    if like is None:
        coding, covariates, by_row = learn_coding(
            parsed, values, orders, counts, lambda i: show_id(ids, i)
        )
        variables = tuple(
            _variable(name, own, columns[name], coding) for name, own in values.items()
        )
    else:
        coding, variables = replace(like.coding, formula=parsed), like.variables
        covariates, by_row = coding.matrices(values, counts)
    design = Design(
        coding,
        axis,
        response,
        variables,
        {name: Clock.of(column) for name, column in columns.items() if column.kind != "label"},
    )
    records = replace(records, covariates=covariates, terms=coding.terms, visit_covariates=by_row)
    return design, Sample(
        replace(records, groups=groups), ids, index, order, n_dropped, notes, values
    )


def _read_columns(
    frame: Frame, formula: Formula, response: Response
) -> tuple[Response, dict[str, Values]]:
    """The formula's columns, and the response with its labels if it has any."""
    columns = {}
    for name, roles in formula.roles.items():
        series = frame.column(name, name in formula.response.columns + formula.time.columns)
        if response.may_have_labels and name == formula.response.column:
            labels, columns[name] = learn_labels(series, name)
            response = replace(response, labels=labels)
            continue
        try:
            columns[name] = read_values(series, name, roles)
        except FPCAError:
            if name == formula.response.column:
                response.refuse_labels(series)
            raise
    if formula.scheduled and (visit := formula.time.column):
        series, levels = frame.column(visit, True), formula.visit_levels
        if levels is not None or columns[visit].kind == "label":
            columns[visit] = in_order(series, visit, levels)
    for expression in formula.expressions:
        dates = [name for name in expression.columns if columns[name].kind == "date"]
        named = {columns[name].zone is not None: name for name in dates}
        if len(named) > 1:
            raise FPCAError(
                f"In `{expression.label}`, `{named[True]}` has a time zone and `{named[False]}` "
                f"has none, so the time between them is unknown. Give `{named[False]}` its zone, "
                f'as with .dt.tz_localize("{Clock.of(columns[named[True]]).zone}").'
            )
    return response, columns


def _records(
    formula: Formula,
    response: Response,
    visits: Mapping[str, Values],
    sizes: Mapping[str, Values],
    subject: Array,
    counts: Array,
    time: Array,
    locate: Locate,
) -> tuple[Response, Array, SubjectRecords]:
    """The response with its scales, the order of the rows, and the records but for covariates."""
    trials, weights = (
        None if name is None else sizes[name].floats()
        for name in (response.trials, response.weights)
    )
    inputs = decoded({name: visits[name] for name in formula.response.columns})
    values, shift = response.evaluate(inputs, trials, locate, learn=True), None
    first, *others = inputs.values()
    if formula.response.column is None and not others and first.dtype != object:
        response = replace(response, extremes=(float(first.min()), float(first.max())))
    if formula.offset:
        inputs = decoded({name: visits[name] for name in formula.offset.columns})
        shift = evaluate_finite(formula.offset, inputs, response.moments, locate, learn=True)
    order, time, values = _sorted(subject, time, values)
    shift, trials, weights = (
        None if own is None else own[order] for own in (shift, trials, weights)
    )
    offsets = np.append(0, np.cumsum(counts))
    response = response.scaled_to(values, shift, trials, weights)
    values = values - response.center
    values /= response.scale
    records = SubjectRecords(
        time,
        values,
        offsets,
        np.empty((len(counts), 0)),
        shift=None if shift is None else shift / response.scale,
        weights=None if weights is None else weights / response.weight_scale,
        trials=trials,
    )
    return response, order, records


def _check_times(formula: Formula, records: SubjectRecords, repeats: bool) -> None:
    time, offsets = records.time, records.offsets
    if repeats and (time[offsets[:-1]] == time[offsets[1:] - 1]).all():
        raise FPCAError(
            f"No subject has two visits at different times: `{formula.time.label}` is constant "
            "within every subject. The first s() must hold the time of each visit."
        )
    if time.min() == time.max():
        raise FPCAError(
            "It was measured at one time only, so it has no curve. Make it a covariate."
        )


def _warn_of_copies(
    formula: Formula,
    records: SubjectRecords,
    visits: Mapping[str, Values],
    order: Array,
    locate: Locate,
) -> None:
    tied = records.time[1:] == records.time[:-1]
    tied[records.offsets[1:-1] - 1] = False
    if not tied.any():
        return
    first, *rest = formula.response.columns
    recorded = records.response if rest else visits[first].floats()[order]
    others = [visits[name].floats()[order] for name in formula.changing]
    others += [own for own in (records.shift, records.weights, records.trials) if own is not None]
    if len(copies := copied_rows(records.subject, records.time, recorded, others)):
        warn(
            f"`data` has {counted(len(copies), 'exactly repeated row')}, with the subject, time, "
            f"response and covariates of another (first: {locate(order[copies].min())}). Copies "
            "make the noise look smaller than it is. Unless they are separate measurements, "
            "remove the duplicates with DataFrame.drop_duplicates()."
        )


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
    if isinstance(start, float) and isinstance(end, float) and f"{start:.6g}" != f"{end:.6g}":
        start, end = float(f"{start:.6g}"), float(f"{end:.6g}")
    key = list(formula.subject) if len(formula.subject) > 1 else formula.subject[0]
    recipe = f'df.groupby({key!r})[{name!r}].transform("first")'.replace("'", '"')
    raise FPCAError(
        f"`{name}` varies within {counted(int(varying.sum()), 'subject')} (first: "
        f"{show_id(ids, first)}, from {start!r} to {end!r}). A covariate must be constant within "
        f"a subject, unless it is written tv({name}) throughout the formula. For its baseline "
        f"value, sort by time and use `{recipe}`."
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
    changes = name in coding.formula.changing
    if levels is not None:
        counts = np.bincount(level_codes(values, levels, name).astype(np.intp))
        return Variable(name, levels[counts.argmax()], levels, None, changes)
    places = np.arange(101) * (len(values) - 1) / 100
    quantiles = np.interp(places, np.arange(len(values)), np.sort(values)).tolist()
    return Variable(name, quantiles[50], None, tuple(quantiles), changes)
