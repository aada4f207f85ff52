"""`TimeAxis`: the map between the user's times and the unit interval."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn
from fpcovariate.inputs.checks import (
    Locate,
    counted,
    evaluate_finite,
    require_finite,
    require_width,
)
from fpcovariate.inputs.formula.expressions import Expression, Moments
from fpcovariate.inputs.formula.inverse import Transform
from fpcovariate.inputs.frames.clock import Clock
from fpcovariate.inputs.frames.levels import recode
from fpcovariate.inputs.frames.values import (
    Level,
    Values,
    as_series,
    decoded,
    read_labels,
    read_quantities,
)


@dataclass(frozen=True)
class TimeAxis:
    """Internal time is (the expression inside s() − `low`) / `span`.

    The user's times are values of the time column, if the expression is that column or a
    strictly monotone function of it. Otherwise they are values of the expression.

    Attributes
    ----------
    span
        The length of the domain on the scale inside s(), in days for dates and durations.
    bracket
        For a monotone function of a column, the column's values at internal times 0 and 1.
    levels
        The visits in order, if they are labels. They stand at the times 0, 1, 2 and so on.
    """

    expression: Expression
    clock: Clock
    low: float
    span: float
    bracket: tuple[float, float] | None = None
    moments: Moments = field(default_factory=dict)
    levels: tuple[Level, ...] | None = None

    @property
    def name(self) -> str:
        """What the user's times are values of: "t" for both s(t) and s(log(t))."""
        return self.expression.columns[0] if self.bracket else self.expression.label

    @property
    def unit(self) -> str:
        """The unit of time: "days" for dates and durations, else empty."""
        return "" if self.clock.kind == "number" else "days"

    def values(self, series: pd.Series) -> Values:
        """The user's times, which must be of the fitted type."""
        if self.levels:
            return recode(read_labels(series, self.name), self.levels, self.name)
        self.clock.check(values := read_quantities(series, self.name), self.name)
        return values

    def to_unit(self, t: Any) -> Array:
        """Internal times, not clipped, of a scalar or array-like in the user's own type."""
        values = self.values(as_series(t, self.name))
        if values.missing.any():
            raise FPCAError(
                f"The times asked for have {counted(int(values.missing.sum()), 'missing value')}. "
                "Leave them out."
            )
        elapsed, locate = self.clock.elapsed(values), "position {}".format
        require_finite(elapsed, self.name, locate)
        if self.bracket:
            elapsed = evaluate_finite(self.expression, {self.name: elapsed}, self.moments, locate)
        return (elapsed - self.low) / self.span

    def from_unit(self, u: Any) -> pd.Index:
        """The user's times, in their own type, at these internal times."""
        u = np.atleast_1d(np.asarray(u, dtype=float))
        if self.levels:
            codes = np.round(np.clip(u, 0, 1) * self.span).astype(np.intp)
            return pd.CategoricalIndex(
                pd.Categorical.from_codes(codes, self.levels, True), name=self.name
            )
        if self.bracket:
            width = abs(self.bracket[1] - self.bracket[0])
            return self.clock.times(self._invert(u), width).rename(self.name)
        return self.clock.times(self.low + u * self.span, self.span).rename(self.name)

    def elapsed(self, u: Array) -> Array:
        """The share of the domain that has passed at these internal times, in the user's time."""
        if not self.bracket:
            return u
        return (self._invert(u) - self.bracket[0]) / (self.bracket[1] - self.bracket[0])

    def slope(self, u: Any) -> Array:
        """du/dt at these internal times, per unit of the user's time or per day.

        Where the transform is infinitely steep, as sqrt(t) is at 0, it warns and gives NaN.
        """
        u = np.atleast_1d(np.asarray(u, dtype=float))
        if not self.bracket:
            return np.full(u.shape, 1 / self.span)
        # A finite slope is the same over a longer step; an infinite one looks smaller.
        slope, longer = self._secant(u, 1e-6), self._secant(u, 16e-6)
        steep = (np.abs(slope) > 1.02 * np.abs(longer)) | np.isinf(slope)
        if steep.any():
            warn(
                f"The slope of `{self.expression.label}` is infinite at `{self.name}` = "
                f"{self.from_unit(u[steep][0])[0]}, so derivatives there are NaN. Ask for other "
                f"times, or fit s({self.name})."
            )
        return np.where(steep, np.nan, slope)

    def _secant(self, u: Array, step: float) -> Array:
        # The transform may be undefined just outside the domain, as sqrt(t) is at 0.
        before = np.where(u >= 0, np.maximum(u - step, 0), u - step)
        after = np.where(u <= 1, np.minimum(u + step, 1), u + step)
        with np.errstate(divide="ignore"):
            return (after - before) / (self._invert(after) - self._invert(before))

    def read(self, columns: Mapping[str, Values], locate: Locate) -> Array:
        """Internal times of rows without missing entries, from the columns inside s()."""
        return (self._inside(columns, locate) - self.low) / self.span

    def _inside(self, columns: Mapping[str, Values], locate: Locate, learn: bool = False) -> Array:
        """The values of the expression inside s(); a plain column is measured by the clock."""
        if (name := self.expression.column) is not None:
            data = {name: self.clock.elapsed(columns[name])}
        else:
            data = decoded({name: columns[name] for name in self.expression.columns})
        values = evaluate_finite(self.expression, data, self.moments, locate, learn)
        return values.astype(float, copy=False)

    @property
    def _transform(self) -> Transform:
        return Transform(self.expression, self.moments)

    def _invert(self, u: Array) -> Array:
        assert self.bracket is not None
        targets, position = np.unique(u, return_inverse=True)
        found = self._transform.invert(self.low + targets * self.span, *self.bracket)
        found = np.select([targets == 0, targets == 1], list(self.bracket), found)
        return found[position].reshape(u.shape)


def learn_time(
    expression: Expression, columns: Mapping[str, Values], domain: Any, locate: Locate
) -> tuple[TimeAxis, Array]:
    """The axis for these rows, none with a missing entry, and their internal times."""
    source = columns[expression.columns[0]]
    if source.kind == "label" and expression.column and len(used := np.unique(source.data)) > 1:
        levels, span = tuple(source.levels[code] for code in used), len(used) - 1.0
        axis = TimeAxis(expression, Clock(), 0.0, span, levels=levels)
        return axis, np.searchsorted(used, source.data) / span
    axis = TimeAxis(expression, Clock.of(source), 0.0, 1.0)
    if expression.column is not None:
        require_finite(source.data, expression.label, locate)
        _warn_of_compact_dates(source, expression.label)
        start = source if domain is None else _ends(domain, axis)
        origin = start.data.min().item() * start.tick
        axis = replace(axis, clock=replace(axis.clock, origin=origin))
    values = axis._inside(columns, locate, learn=True)
    low, high = float(values.min()), float(values.max())
    if low == high:
        raise FPCAError(
            f"`{expression.label}` has one distinct value, so there is no curve to estimate. "
            "The first s() of the formula must hold the time of each visit."
        )
    if expression.column is None:
        axis = _with_bracket(axis, source, domain)
    if axis.bracket:
        low, high = sorted(axis._transform(np.array(axis.bracket)).tolist())
    elif domain is not None:
        low, high = axis.clock.elapsed(_ends(domain, axis)).tolist()
    axis = replace(axis, low=low, span=require_width(low, high, expression.label))
    values = values - low
    values /= axis.span
    if domain is not None and (outside := (values < -1e-12) | (values > 1 + 1e-12)).any():
        first, last = axis.from_unit([values.min(), values.max()])
        raise FPCAError(
            f"`domain` leaves out {counted(int(outside.sum()), 'row')}: `{axis.name}` runs from "
            f"{first} to {last}. Widen `domain`, or drop those rows from the data."
        )
    return axis, np.clip(values, 0, 1, out=values)


def _warn_of_compact_dates(source: Values, name: str) -> None:
    """As numbers, 20231231 and 20240101 are 8,870 apart."""
    data = source.data
    if source.kind != "number" or not 19000101 <= data[0] <= 20991231:
        return
    month, day = data // 100 % 100, data % 100
    if ((data % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
        warn(
            f"`{name}` is read as numbers, but {data[0]:.0f} looks like a date. If so, convert "
            'it with pandas.to_datetime(..., format="%Y%m%d").'
        )


def _with_bracket(axis: TimeAxis, source: Values, domain: Any) -> TimeAxis:
    """Speak in the column's own units if the expression can be inverted, else in its own."""
    plain = replace(axis, clock=Clock())
    if len(axis.expression.columns) > 1 or source.kind == "label":
        return plain
    observed = np.unique(source.floats())
    sign = axis._transform.direction(observed[0], observed[-1])
    if not sign or not (sign * np.diff(axis._transform(observed)) >= 0).all():
        return plain
    ends = observed[[0, -1]]
    if domain is not None:
        ends = _ends(domain, axis).floats()
        if axis._transform.direction(*ends) != sign:
            raise FPCAError(
                f"`{axis.expression.label}` is not finite and monotone over all of `domain`, "
                f"which is in the units of `{axis.expression.columns[0]}`. Narrow `domain`."
            )
    first, last = ends[::sign].tolist()
    return replace(axis, bracket=(first, last))


def _ends(domain: Any, axis: TimeAxis) -> Values:
    ends = read_quantities(as_series(domain, "domain"), "domain")
    axis.clock.check(ends, "domain")
    if len(ends.data) != 2 or not np.isfinite(ends.floats()).all() or ends.data[0] >= ends.data[1]:
        raise FPCAError(
            f"`domain` must be a pair (low, high) of finite times with low < high, not {domain!r}."
        )
    return ends
