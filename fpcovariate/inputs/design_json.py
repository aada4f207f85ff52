"""A `Design` as JSON types, and back from JSON that cannot be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.coding import Coding
from fpcovariate.inputs.design import Design, Variable
from fpcovariate.inputs.formula import Formula, parse
from fpcovariate.inputs.formula.expressions import Expression, Moments
from fpcovariate.inputs.frames.clock import Clock, time_zone
from fpcovariate.inputs.frames.values import Level
from fpcovariate.inputs.response import Response
from fpcovariate.inputs.time_axis import TimeAxis
from fpcovariate.limits import MAX_LEVELS
from fpcovariate.model.families import FAMILIES


def encode(design: Design) -> dict[str, Any]:
    """Only what the formula does not determine is written."""
    time, coding, response = design.time, design.coding, design.response
    stored = {
        "formula": design.formula,
        "response": {
            "scaling": (response.center, response.scale),
            **_fields(response, "moments family trials weights weight_scale labels extremes"),
        },
        "time": {
            "clock": asdict(time.clock),
            "scaling": (time.low, time.span),
            **_fields(time, "bracket moments levels"),
        },
        "covariates": _fields(coding, "levels scaling moments"),
        "variables": [_fields(own, "name typical levels quantiles") for own in design.variables],
        "clocks": {name: asdict(clock) for name, clock in design.clocks.items()},
    }
    return _lists(stored)


def decode(stored: Any) -> Design:
    """Rebuild a design, checking every entry against the formula."""
    try:
        return _design(stored)
    except FPCAError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError, OverflowError) as error:
        raise FPCAError(
            f"The stored description of the data is damaged ({type(error).__name__}: {error}). "
            "Fit and save the model again."
        ) from error


def _fields(part: Any, names: str) -> dict[str, Any]:
    return {name: getattr(part, name) for name in names.split()}


def _lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _lists(item) for key, item in value.items()}
    return [_lists(item) for item in value] if isinstance(value, tuple | list) else value


def _require(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"invalid {part}")


def _design(stored: Any) -> Design:
    formula = parse(stored["formula"])
    clocks = {name: _clock(clock) for name, clock in stored["clocks"].items()}
    numeric = {name for name, roles in formula.roles.items() if "number" in roles}
    _require(numeric <= set(clocks) <= set(formula.roles), "column types")
    variables = tuple(_variable(item, formula, clocks) for item in stored["variables"])
    _require(tuple(item.name for item in variables) == formula.covariates, "covariates")
    return Design(
        _coding(stored["covariates"], formula, clocks),
        _time(stored["time"], formula.time, clocks),
        _response(stored["response"], formula),
        variables,
        clocks,
    )


def _response(stored: Any, formula: Formula) -> Response:
    extremes = None
    if stored["extremes"] is not None:
        low, high = map(_number, stored["extremes"])
        extremes = low, high
    response = Response(
        formula.response,
        stored["family"],
        stored["trials"],
        stored["weights"],
        *_scaling(stored["scaling"]),
        _number(stored["weight_scale"]),
        _moments(stored["moments"], filter(None, [formula.response, formula.offset])),
        _levels(stored["labels"]),
        extremes,
    )
    _require(response.family in FAMILIES and response.weight_scale > 0, "family or weights")
    labels = response.labels
    _require(labels is None or (len(labels) == 2 and response.may_have_labels), "labels")
    return response


def _number(value: Any) -> float:
    _require(type(value) in (int, float) and math.isfinite(value), "number")
    return float(value)


def _scaling(pair: Any) -> tuple[float, float]:
    center, scale = map(_number, pair)
    _require(scale > 0, "scale")
    return center, scale


def _moments(stored: Any, expressions: Iterable[Expression]) -> Moments:
    return {key: _scaling(stored[key]) for item in expressions for key in item.learned()}


def _levels(stored: Any) -> tuple[Level, ...] | None:
    if stored is None:
        return None
    _require(isinstance(stored, list) and stored, "levels")
    _require(all(type(level) in (str, int, float, bool) for level in stored), "levels")
    _require(len(set(stored)) == len(stored), "levels")
    return tuple(stored)


def _clock(stored: Any) -> Clock:
    clock = Clock(**stored)
    _require(clock.kind in ("number", "date", "duration"), "type of time")
    _number(clock.origin)
    if isinstance(clock.origin, int) or clock.kind != "number":
        bound = 2**63 * (1 if clock.kind == "number" else 1000)
        _require(isinstance(clock.origin, int) and abs(clock.origin) < bound, "origin of time")
    if clock.zone is not None:
        _require(clock.kind == "date" and time_zone(clock.zone), "time zone")
    return clock


def _time(stored: Any, expression: Expression, clocks: dict[str, Clock]) -> TimeAxis:
    clock, bracket = _clock(stored["clock"]), None
    if stored["bracket"] is not None:
        first, last = map(_number, stored["bracket"])
        _require(first != last and len(expression.columns) == 1, "time range")
        bracket = first, last
    scaling, levels = _scaling(stored["scaling"]), _levels(stored["levels"])
    if levels:
        _require(scaling == (0, len(levels) - 1) and clock == Clock() and not bracket, "visits")
    elif bracket or expression.column is not None:
        _require(clock.kind == clocks[expression.columns[0]].kind, "type of time")
    moments = _moments(stored["moments"], [expression])
    return TimeAxis(expression, clock, *scaling, bracket, moments, levels)


def _coding(stored: Any, formula: Formula, clocks: dict[str, Clock]) -> Coding:
    levels = tuple(map(_levels, stored["levels"]))
    for factor, own in zip(formula.factors, levels, strict=True):
        if own is None:
            column = factor.expression.column
            _require(factor.role != "categorical" and (not column or column in clocks), "levels")
        else:
            _require(factor.role != "smooth" and 2 <= len(own) <= MAX_LEVELS, "levels")
    moments = _moments(stored["moments"], [factor.expression for factor in formula.factors])
    coding = Coding(formula, levels, moments, tuple(map(_scaling, stored["scaling"])))
    _require(len(coding.columns) == len(coding.scaling), "columns")
    return coding


def _variable(stored: Any, formula: Formula, clocks: dict[str, Clock]) -> Variable:
    name, typical, levels = stored["name"], stored["typical"], _levels(stored["levels"])
    if levels is not None:
        _require(typical in levels and stored["quantiles"] is None, "typical level")
        _require(name not in clocks or str not in map(type, levels), "levels")
        return Variable(name, typical, levels, None, name in formula.changing)
    quantiles = tuple(map(_number, stored["quantiles"]))
    _require(name in clocks and len(quantiles) == 101, "quantiles")
    return Variable(name, _number(typical), None, quantiles, name in formula.changing)
