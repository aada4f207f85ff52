"""How many subjects of each group were seen at each time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.regression.schedule import schedule
from fpcovariate.inputs.design import Design, Variable
from fpcovariate.inputs.frames.levels import level_codes
from fpcovariate.inputs.frames.values import as_series, read_quantities
from fpcovariate.solver.conditional import size_of

# Without a schedule, a subject counts at the times within this share of the domain of a visit.
REACH = 0.1
# A number with no more values than this, such as a dose, marks groups as a factor does.
_FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class Attendance:
    """The groups that the data columns in `names` form. NaN is a count that is not known.

    Attributes
    ----------
    cells : (groups, names) array
        The `codes` of each group that has subjects. There is none if a column has many values.
    subjects : (groups,) array
    seen, extreme : (groups, windows) arrays
        The subjects in each of the `windows`; and −1 where a discrete response is always zero
        there, or 1 where it is always at its greatest.
    """

    names: tuple[str, ...]
    cells: Array
    subjects: Array
    seen: Array
    extreme: Array


@dataclass(frozen=True, eq=False)
class Counts:
    """One group's row of an `Attendance`. `cell` tells it from other groups."""

    cell: tuple[Any, ...]
    subjects: float
    seen: Array
    extreme: Array


def windows(model: FittedModel) -> Array:
    """(windows, 3): the middle, start and end of each stretch of time in which subjects count."""
    if len(visits := schedule(model)):
        return visits + np.array([0, -1e-9, 1e-9])
    return np.linspace(0, 1, 101)[:, None] + np.array([0, -REACH, REACH])


def attendance(model: FittedModel, names: tuple[str, ...]) -> Attendance | None:
    """None if the model was saved without its data, and without this table."""
    tables: tuple[Attendance, ...] = model.cache.get("attendance", ())
    found = next((table for table in tables if table.names == names), None)
    if found is None and model.training is not None:
        if not set(names) <= set(model.training.sample.variables):
            return None
        found = _count(model, names)
        model.cache["attendance"] = (*tables, found)
    return found


def counts(model: FittedModel, values: Mapping[str, Any]) -> Counts:
    """Of the subjects with these values. A column with many values restricts nobody."""
    names = tuple(
        item.name
        for item in model.design.variables
        if item.name in values and (item.levels or _marks_groups(model, item, values[item.name]))
    )
    table, size = attendance(model, names), len(windows(model))
    asked = [codes(model.design, name, [values[name]])[0] for name in names]
    if table is None:
        return Counts((*names, *asked), np.nan, np.full(size, np.nan), np.zeros(size))
    own, parts = (table.cells == asked).all(axis=1), (table.subjects, table.seen, table.extreme)
    return Counts((*names, *asked), *(part[own].sum(axis=0) for part in parts))


def _marks_groups(model: FittedModel, variable: Variable, value: Any) -> bool:
    table = attendance(model, (variable.name,))
    return table is not None and codes(model.design, variable.name, [value])[0] in table.cells


def codes(design: Design, name: str, values: Any) -> Array:
    """The user's values of a data column as numbers: a level's position, or the quantity itself."""
    levels = next(item.levels for item in design.variables if item.name == name)
    if levels is None:
        return read_quantities(as_series(values, name), name).floats()
    return level_codes(np.array(values, dtype=object), levels, name)


def row_codes(model: FittedModel, variable: Variable) -> Array:
    """`codes` at each training row."""
    sample = model.require_data("Counting subjects").sample
    values = sample.variables[variable.name]
    if variable.levels is not None:
        values = level_codes(values, variable.levels, variable.name)
    return (values if variable.changes else values[sample.records.subject]).astype(float)


def _count(model: FittedModel, names: tuple[str, ...]) -> Attendance:
    records, spans = model.require_data("Counting subjects").sample.records, windows(model)
    cells, cell = np.empty((1, 0)), np.zeros(records.n_rows, dtype=np.intp)
    for variable in (item for item in model.design.variables if item.name in names):
        own, values = pd.factorize(row_codes(model, variable))
        if variable.levels is None and len(values) > _FEW_VALUES:
            nothing = np.empty((0, len(spans)))
            return Attendance(names, np.empty((0, len(names))), np.empty(0), nothing, nothing)
        cell, pairs = pd.factorize(cell * len(values) + own)
        cells = np.column_stack([cells[pairs // len(values)], values[pairs % len(values)]])
    first = np.searchsorted(spans[:, 2], records.time)
    last = np.searchsorted(spans[:, 1], records.time, side="right")

    def tally(rows: Array, start: Array) -> Array:
        """How many of these rows cover each window, from window `start` on."""
        width, place = len(spans) + 1, cell[rows] * (len(spans) + 1)
        steps = np.bincount(place + start, minlength=len(cells) * width)
        steps -= np.bincount(place + last[rows], minlength=len(steps))
        return np.cumsum(steps.reshape(-1, width), axis=1)[:, :-1].astype(float)

    # A subject's later rows count only for the windows that its earlier ones did not reach.
    member = records.subject * len(cells) + cell
    order = np.argsort(member, kind="stable")
    fresh = np.diff(member[order], prepend=-1) > 0
    seen = tally(order, np.maximum(first[order], np.roll(last[order], 1) * ~fresh))
    extreme, family = np.zeros(seen.shape), model.process.family
    if family.discrete:
        above, below = records.response > 0, records.response < size_of(model.process, records)
        extreme -= (seen > 0) & (tally(above, first[above]) == 0)
        extreme += family.bounded & (seen > 0) & (tally(below, first[below]) == 0)
    subjects = np.bincount(cell[order][fresh], minlength=len(cells)).astype(float)
    return Attendance(names, cells, subjects, seen, extreme)


def seen_at(model: FittedModel, group: Counts, times: Array) -> Array:
    """The group's subjects at these times. Between scheduled visits there are none."""
    spans = windows(model)
    nearest = np.abs(times[:, None] - spans[:, 0]).argmin(axis=1)
    inside = (times >= spans[nearest, 1]) & (times <= spans[nearest, 2])
    return np.where(inside, group.seen[nearest], 0)
