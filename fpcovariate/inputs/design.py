"""`Design`: what was learned from the training frame that is needed to read new ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, suggestion
from fpcovariate.inputs.checks import Locate, among_rows, evaluate_finite, rows_where
from fpcovariate.inputs.coding import Coding, Column
from fpcovariate.inputs.formula import Formula
from fpcovariate.inputs.frames.baseline import carried
from fpcovariate.inputs.frames.clock import Clock
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.frames.ids import read_ids
from fpcovariate.inputs.frames.levels import recode
from fpcovariate.inputs.frames.values import (
    Level,
    Values,
    as_series,
    decoded,
    read_labels,
    read_quantities,
)
from fpcovariate.inputs.response import Response
from fpcovariate.inputs.sample import Rows
from fpcovariate.inputs.time_axis import TimeAxis
from fpcovariate.records import Term


@dataclass(frozen=True)
class Variable:
    """A data column that the covariate terms read, summarised over subjects.

    Attributes
    ----------
    typical
        The median, or the most common level. Dates and durations are given in days.
    levels
        The values of a categorical column, baseline first; else None.
    quantiles
        At 0, 1, …, 100% for a numeric column; else None.
    changes
        Whether it stands inside tv() alone. It is then summarised over rows.
    """

    name: str
    typical: Level
    levels: tuple[Level, ...] | None
    quantiles: tuple[float, ...] | None
    changes: bool = False


@dataclass(frozen=True)
class Design:
    """The formula with the levels and scales of the training data. It holds no rows or ids.

    Attributes
    ----------
    clocks
        The type of each data column of numbers, dates or durations. The others hold labels.
    """

    coding: Coding
    time: TimeAxis
    response: Response
    variables: tuple[Variable, ...]
    clocks: dict[str, Clock]

    @property
    def parsed(self) -> Formula:
        return self.coding.formula

    @property
    def formula(self) -> str:
        return self.parsed.text

    @property
    def response_name(self) -> str:
        return self.parsed.response.label

    @property
    def response_column(self) -> str | None:
        """The data column that the left side reads; None if it reads several."""
        first, *others = self.parsed.response.columns
        return None if others else first

    @property
    def response_center(self) -> float:
        return self.response.center

    @property
    def response_scale(self) -> float:
        """The internal response is (y − center) / scale, y being the transformed response."""
        return self.response.scale

    @property
    def event(self) -> Level | None:
        """The label that counts as 1, if the response is two labels."""
        return self.response.labels[1] if self.response.labels else None

    @property
    def trials_name(self) -> str | None:
        return self.response.trials

    @property
    def weights_name(self) -> str | None:
        return self.response.weights

    @property
    def weight_scale(self) -> float:
        """What the user's weights are divided by."""
        return self.response.weight_scale

    @property
    def subject_name(self) -> str:
        return ":".join(self.parsed.subject)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.coding.terms

    @property
    def columns(self) -> tuple[Column, ...]:
        """One for each column of `SubjectRecords.covariates`; the smooth ones come first."""
        return self.coding.columns

    @property
    def changing(self) -> Array:
        """For each of `columns`, whether it may change from visit to visit."""
        return self.coding.changing

    def response_inverse(self, values: Any) -> Array:
        """Values of the formula's left side, of any shape, in the units of `response_column`.

        A value that the transform cannot take, such as a negative sqrt(y), gives the end of
        the column's range. A left side that is not a monotone function of one column is an error.
        """
        return self.response.inverse(values)

    def at(self, at: Any = None) -> Array:
        """The (1, columns) internal covariates of one subject, not clipped.

        Parameters
        ----------
        at
            None for the median subject; a mapping or Series from data column to value, the
            others being typical; or the value of the only covariate, or only smooth one.
        """
        if at is None:
            at = {}
        elif isinstance(at, pd.Series):
            at = at.to_dict()
        elif not isinstance(at, Mapping):
            at = {self._main_variable(): at}
        matrix = self.at_many(at)
        if len(matrix) != 1:
            raise FPCAError(
                f"`at` has {len(matrix)} values for a covariate. Give one value at a time."
            )
        return matrix

    def at_many(self, values: Mapping[str, Any]) -> Array:
        """The (m, columns) internal covariates for m values of some data columns."""
        names = [variable.name for variable in self.variables]
        for name in values:
            if name not in names:
                listed = ", ".join(f"`{known}`" for known in names) or "none"
                raise FPCAError(
                    f"`at` names `{name}`, which is not a covariate's column."
                    f"{suggestion(name, names)} The formula has: {listed}."
                )
        data = {}
        for name, variable in zip(names, self.variables, strict=True):
            series = as_series(values.get(name, variable.typical), name)
            column = self._column(series, name, days=True)
            if column.missing.any():
                raise FPCAError(f"`at` has a missing value for `{name}`. Give a value or omit it.")
            data[name] = column.decode(column.floats())
        lengths = {len(column) for column in data.values()} - {1}
        if len(lengths) > 1:
            raise FPCAError(
                f"The covariates in `at` have different lengths, {sorted(lengths)}. Give each "
                "the same number of values, or one."
            )
        n_rows = lengths.pop() if lengths else 1
        data = {name: np.broadcast_to(column, n_rows) for name, column in data.items()}
        known = dict.fromkeys(names, np.ones(n_rows, dtype=bool))
        return self.coding.encode(data, known, n_rows, lambda position: f"value {position} of `at`")

    def read(self, frame: Any, *, response: bool, what: str) -> Rows:
        """Read a new frame. No row is dropped or moved.

        Parameters
        ----------
        response
            Whether the frame must hold the response.
        what
            The argument's name, for messages.
        """
        table, formula = Frame(frame, what), self.parsed
        n_rows = len(table.index)

        def locate(position: int) -> str:
            return f"row {table.index[position]} of `{what}`"

        def complete(names: tuple[str, ...]) -> tuple[dict[str, Values], Array | slice, Locate]:
            columns = {name: self._column(table.column(name), name) for name in names}
            rows = rows_where(~np.logical_or.reduce([c.missing for c in columns.values()]))
            columns = {name: column.take(rows) for name, column in columns.items()}
            return columns, rows, among_rows(locate, rows)

        self._require_columns(table, response)
        time, observed, shift = np.full(n_rows, np.nan), None, None
        columns, rows, among = complete(formula.time.columns)
        time[rows] = self.time.read(columns, among)
        weights, trials = (
            self.response.read_sizes(table, name).floats() if name and name in table else None
            for name in (self.weights_name, self.trials_name)
        )
        weights = None if weights is None else weights / self.weight_scale
        if formula.offset:
            columns, rows, among = complete(formula.offset.columns)
            values = evaluate_finite(formula.offset, decoded(columns), self.response.moments, among)
            shift = np.full(n_rows, np.nan)
            shift[rows] = values / self.response_scale
        if response:
            columns, rows, among = complete(formula.response.columns)
            own = None if trials is None else trials[rows]
            values = self.response.evaluate(decoded(columns), own, among)
            observed = np.full(n_rows, np.nan)
            observed[rows] = (values - self.response_center) / self.response_scale

        subject, ids = np.full(n_rows, -1), None
        # Part of a key is a mistake, unless that part is there as a covariate.
        given = {name for name in formula.subject if name in table}
        if given == set(formula.subject) or given - set(formula.covariates):
            subject, ids = read_ids(table, formula.subject)
        covariates = self._covariates(table, subject, 0 if ids is None else len(ids), locate)
        absent = tuple(name for name in formula.covariates if name not in table)
        if observed is not None:
            observed[np.isnan(covariates[:, self.changing]).any(axis=1)] = np.nan
            if shift is not None:
                observed[np.isnan(shift)] = np.nan
            for sizes in (weights, trials):
                if sizes is not None:
                    observed[~(sizes > 0)] = np.nan
        return Rows(
            table.index, time, observed, subject, ids, covariates, absent, shift, weights, trials
        )

    def _require_columns(self, table: Frame, response: bool) -> None:
        """What belongs to a visit cannot be taken from the subject's other rows."""
        reasons = dict.fromkeys(self.coding.needed_by_row, "a term with tv() needs")
        reasons |= dict.fromkeys(self.parsed.offset_columns, "the offset() needs")
        if response and self.trials_name:
            reasons[self.trials_name] = "holds the trials, which the successes need"
        for name, reason in reasons.items():
            if name not in table:
                raise FPCAError(
                    f"`{table.what}` has no column `{name}`, which {reason} in every row. Add it."
                )

    def _covariates(self, table: Frame, subject: Array, n_subjects: int, locate: Locate) -> Array:
        data, known = {}, {}
        for name in self.parsed.covariates:
            values = np.broadcast_to(np.nan, len(subject))
            if name in table:
                column = self._column(table.column(name), name)
                values = column.floats()
                if name not in self.parsed.changing:
                    values = carried(values, subject, n_subjects)
            known[name] = ~np.isnan(values)
            if name not in self.clocks and known[name].any():
                values = column.decode(np.nan_to_num(values))
            data[name] = values
        return self.coding.encode(data, known, len(subject), locate)

    def _column(self, series: pd.Series, name: str, days: bool = False) -> Values:
        """Read a column as its namesake was read; `days` lets numbers stand for dates."""
        if self.response.labels and name == self.response_column:
            return self.response.read_labels(series)
        if self.time.levels and name == self.time.name:
            return self.time.values(series)
        if name in self.clocks:
            values = read_quantities(series, name)
            if not (days and values.kind == "number"):
                self.clocks[name].check(values, name)
            return values
        values = read_labels(series, name)
        levels = next((item.levels for item in self.variables if item.name == name), None)
        return values if levels is None else recode(values, levels, name)

    def _main_variable(self) -> str:
        """The column that a lone value in `at` is meant for."""
        names, smooth = self.parsed.covariates, self.parsed.smoothed
        if not names:
            raise FPCAError("The formula has no covariate, so `at` does not apply. Omit it.")
        if len(names) > 1 and len(smooth) != 1:
            example = f"{{{names[0]!r}: {self.variables[0].typical!r}}}"
            raise FPCAError(
                f"There are {len(names)} covariates, so `at` must name its column, as in "
                f"at={example}."
            )
        return (smooth or names)[0]
