"""`Response`: the left side of the formula with its family, offset, trials and weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.checks import (
    Locate,
    counted,
    evaluate_finite,
    is_constant,
    require_finite,
    require_width,
    standardise,
)
from fpcovariate.inputs.formula.expressions import Expression, Moments
from fpcovariate.inputs.formula.inverse import Transform
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.frames.levels import recode
from fpcovariate.inputs.frames.values import (
    NUMBER,
    Level,
    Values,
    read_labels,
    read_quantities,
    read_values,
)
from fpcovariate.model.families import FOR_BINARY, Family, family_of


@dataclass(frozen=True)
class Response:
    """How the response is read, checked and scaled.

    Attributes
    ----------
    center, scale
        The internal response is (y − center) / scale, y being the transformed response.
    moments
        What center() and scale() learned, in the response and in the offset.
    labels
        The two labels of a binary response that has them, the event last.
    extremes
        The least and greatest training value of the column under a transform.
    trials, weights
        The names of their columns. Weights are divided by `weight_scale`.
    """

    expression: Expression
    family: str = Family.name
    trials: str | None = None
    weights: str | None = None
    center: float = 0.0
    scale: float = 1.0
    weight_scale: float = 1.0
    moments: Moments = field(default_factory=dict)
    labels: tuple[Level, ...] | None = None
    extremes: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for argument, name in (("trials", self.trials), ("weights", self.weights)):
            if name is not None and not isinstance(name, str):
                raise FPCAError(
                    f"`{argument}` must be the name of a column, not {type(name).__name__}. Put "
                    f'the values in the table and pass, for example, {argument}="n".'
                )
        if self.trials is not None and not self.kind.bounded:
            raise FPCAError(
                f'`trials` applies to family="{FOR_BINARY}", not "{self.family}". For the exposure '
                f"of a count, add offset(log({self.trials})) to the formula."
            )

    @property
    def kind(self) -> Family:
        """The family, before its link and shape are estimated."""
        return family_of(self.family)

    @property
    def may_have_labels(self) -> bool:
        return self.kind.bounded and self.trials is None and bool(self.expression.column)

    def read_sizes(self, frame: Frame, name: str) -> Values:
        """The column of trials or of weights."""
        values = read_quantities(frame.column(name), name)
        if values.kind != "number":
            raise FPCAError(f"`{name}` holds {values.kind}s. Give trials and weights as numbers.")
        sizes = np.where(values.missing, 0.0, values.data)

        def locate(position: int) -> str:
            return f"row {frame.index[position]} of `{frame.what}`"

        require_finite(sizes, name, locate)
        if name == self.trials:
            remedy = "Trials are whole numbers, from 0 up."
            _refuse((sizes < 0) | (sizes % 1 != 0), sizes, name, "impossible", locate, remedy)
        meaning = self.kind.weight_meaning
        remedy = f"A weight is a row's {meaning}: give a positive one, or 0 to leave the row out."
        _refuse(sizes < 0, sizes, name, "negative", locate, remedy)
        return values

    def refuse_labels(self, series: pd.Series) -> None:
        """Name the family for a response of two words, as this one takes only numbers."""
        words = series.dropna().astype(str).unique()
        if len(words) == 2 and not any(map(NUMBER.fullmatch, words)):
            raise FPCAError(
                f"`{self.expression.label}` must hold numbers, but has the labels {words[0]!r} and "
                f'{words[1]!r}. For a yes/no response, use family="{FOR_BINARY}" without `trials`.'
            ) from None

    def read_labels(self, series: pd.Series) -> Values:
        """A new column of a binary response, as 0 and 1. It may be coded so already."""
        assert self.labels is not None
        name = self.expression.label
        values = read_labels(series, name)
        coded = all(isinstance(label, str) for label in self.labels) and {*values.levels} <= {0, 1}
        values = recode(values, (0, 1) if coded else self.labels, name)
        return Values("number", values.data, values.missing)

    def evaluate(
        self, data: Mapping[str, Array], trials: Array | None, locate: Locate, learn: bool = False
    ) -> Array:
        """The left side on rows without missing entries, which must be possible in the family."""
        values = evaluate_finite(self.expression, data, self.moments, locate, learn)
        values, name = values.astype(float, copy=False), self.expression.label
        for bad, adjective, remedy in self.kind.refusals(values, trials, self.trials):
            _refuse(bad, values, name, adjective, locate, remedy)
        return np.round(values) if self.kind.discrete else values

    def scaled_to(
        self, values: Array, shift: Array | None, trials: Array | None, weights: Array | None
    ) -> Response:
        """This response with the scales of the training rows, in which it must vary."""
        name, family = self.expression.label, self.kind
        if not family.discrete and shift is not None:
            values, name = values - shift, f"{name} - offset"
        elif trials is not None:
            values, name = values / trials, f"{name} / {self.trials}"
        low, high = float(values.min()), float(values.max())
        if is_constant(low, high):
            raise _constant(name, self.labels[int(low)] if self.labels else f"{low:g}")
        weight_scale = 1.0 if weights is None else family.weight_scale(weights)
        if family.discrete:
            if shift is not None:
                _check_offset(shift, high)
            return replace(self, weight_scale=weight_scale)
        require_width(low, high, name)
        center, scale = _robust(values) if family.robust else standardise(values, name)
        return replace(self, center=center, scale=scale, weight_scale=weight_scale)

    def inverse(self, values: Any) -> Array:
        """Values of the left side, in the units of its column."""
        values, label = np.asarray(values, dtype=float), self.expression.label
        if self.expression.column is not None:
            return values
        remedy = "Keep to the scale of the formula, or fit a monotone transform of one column."
        if len(names := self.expression.columns) > 1:
            raise FPCAError(
                f"`{label}` reads {len(names)} columns, so it has no one column's units to go "
                f"back to. {remedy}"
            )
        transform = Transform(self.expression, self.moments)
        ends = self.extremes or self._near_center(transform)
        if not ends or not (direction := transform.direction(*ends)):
            raise FPCAError(
                f"`{label}` is not strictly monotone in `{names[0]}` over the fitted data, so "
                f"it cannot be turned back into `{names[0]}`. {remedy}"
            )
        return transform.invert(values, *ends[::direction])

    def observed_range(self) -> Array:
        """The least and greatest internal response under a transform; infinite if not known."""
        if self.extremes is None:
            return np.array([-np.inf, np.inf])
        ends = Transform(self.expression, self.moments)(np.array(self.extremes))
        return (np.sort(ends) - self.center) / self.scale

    def _near_center(self, transform: Transform) -> tuple[float, float] | None:
        """A short stretch around the mean response, for files of 0.1.0, which hold no extremes."""
        if any(role == "text" for _, role in self.expression.uses("number")):
            return None
        positive = np.geomspace(1e-30, 1e30, 20_000)
        for points in (positive, -positive[::-1]):
            side = np.sign(transform(points) - self.center)
            if len(crossings := np.flatnonzero(side[1:] * side[:-1] <= 0)):
                return float(points[crossings[0]]), float(points[crossings[0] + 1])
        return None


def learn_labels(series: pd.Series, name: str) -> tuple[tuple[Level, ...] | None, Values]:
    """A binary response's two labels if it has any, the event last, and the column as numbers."""
    values = read_values(series, name, {"bare"})
    if values.kind != "label":
        return None, values
    labels = [values.levels[code] for code in np.unique(values.data[~values.missing])]
    if all(isinstance(label, bool) for label in labels):
        return None, read_quantities(series, name)
    if len(labels) == 1:
        raise _constant(name, labels[0])
    if len(labels) > 2:
        listed = ", ".join(map(repr, labels[:6])) + ", …" * (len(labels) > 6)
        raise FPCAError(
            f"`{name}` has {len(labels):,} labels ({listed}), but a binary response has two. "
            f"Merge them, or name the event on the left of the formula: {name} == {labels[-1]!r}."
        )
    if not isinstance(series.dtype, pd.CategoricalDtype):
        # R sorts "no" before "Yes"; Python puts every capital first.
        labels.sort(key=lambda label: str(label).casefold())
    events = values.data == values.levels.index(labels[1])
    return tuple(labels), Values("number", events.astype(np.int64), values.missing)


def _check_offset(shift: Array, largest: float) -> None:
    """On the square-root link, a large count allows a wider offset."""
    # On the log or logit scale 40 is a ratio of 10¹⁷, which no two exposures have.
    if np.ptp(shift) > max(40.0, np.sqrt(largest)):
        raise FPCAError(
            f"The offset runs from {shift.min():g} to {shift.max():g}, which is too wide for the "
            "link scale, where it is added. Write an exposure with its logarithm, as in "
            "offset(log(days))."
        )


def _constant(name: str, value: Level) -> FPCAError:
    return FPCAError(
        f"The response `{name}` is constant ({value}), so there is no variation to decompose. "
        "Check that the formula names the right column."
    )


def _refuse(bad: Array, values: Array, name: str, kind: str, locate: Locate, remedy: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise FPCAError(
            f"`{name}` has {counted(int(bad.sum()), f'{kind} value')} (first: {values[first]:.10g} "
            f"in {locate(first)}). {remedy}"
        )


def _robust(values: Array) -> tuple[float, float]:
    """The median, and the scaled median deviation of the values that differ from it."""
    center = float(np.median(values))
    deviations = np.abs(values - center)
    # The factor is a normal distribution's standard deviation over its median absolute deviation.
    return center, 1.4826 * float(np.median(deviations[deviations > 0]))
