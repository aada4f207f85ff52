"""`means` and `contrasts`: from the user's `by`, `at` and `reference` to curves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.errors import FPCAError, one_of, suggestion, warn, whole_number
from fpcovariate.fitted.functions import resolve_times
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.ranges import check_covariates
from fpcovariate.fitted.sweep import pinned
from fpcovariate.fitted.wording import spell
from fpcovariate.inference.groups.curves import Question
from fpcovariate.inference.groups.population import Group, Scale
from fpcovariate.inference.regression.links import is_curved
from fpcovariate.inputs.design import Design, Variable

MOST_CURVES = 5_000
MEASURES = ("difference", "ratio", "odds_ratio")


def means(model: FittedModel, by: Any, **options: Any) -> Question:
    """See `FPCAResults.means`."""
    return _question(model, _read_by(model, by), **options)


def contrasts(
    model: FittedModel,
    by: Any,
    reference: Any = None,
    measure: Any = "difference",
    custom: Any = None,
    **options: Any,
) -> Question:
    """See `FPCAResults.contrasts`."""
    if not (values := _read_by(model, by)):
        raise FPCAError(
            'Contrasts need `by`, the column whose values are compared, as in by="arm".'
        )
    if custom is not None and reference is not None:
        raise FPCAError("`custom` already says what is compared. Leave out `reference`.")
    measure = one_of("measure", measure, MEASURES)
    base = None if reference is None else _group(model.design, values, reference, "reference=")
    own = None if custom is None else _read_custom(model.design, values, custom)
    question, groups = _question(model, values, **options), list(product(*values.values()))
    if len(names := question.names) < 2:
        raise FPCAError(f"`by` gives one group, {names[0]}. Give two values or more to compare.")
    if own is not None:
        labels = [str(label) for label in custom]
        weights = np.array([[row.get(group, 0.0) for group in groups] for row in own])
    else:
        pairs = _pairs(len(names), None if base is None else groups.index(base))
        sign = "-" if measure == "difference" else "/"
        labels = [f"{names[other]} {sign} {names[first]}" for first, other in pairs]
        weights = np.zeros((len(pairs), len(names)))
        np.put_along_axis(weights, np.array(pairs), np.array([-1.0, 1.0]), axis=1)
    question = replace(question, weights=weights, labels=labels, measure=measure)
    if question.null:
        _check_ratio(question, options.get("scale"))
    return question


def _pairs(count: int, base: int | None) -> list[tuple[int, int]]:
    if base is not None:
        return [(base, other) for other in range(count) if other != base]
    if (pairs := count * (count - 1) // 2) > MOST_CURVES:
        raise FPCAError(
            f"{count} groups make {pairs:,} pairs, and the limit is {MOST_CURVES:,}. "
            "Give a `reference`, or fewer values in `by`."
        )
    return list(combinations(range(count), 2))


def _read_custom(design: Design, by: dict[str, list[Any]], custom: Any) -> list[dict[Any, float]]:
    """For each contrast, the weight of each `_group` that it names."""
    rows = list(custom.values()) if isinstance(custom, Mapping) else []
    if not rows or not all(isinstance(row, Mapping | pd.Series) for row in rows):
        raise FPCAError(
            "`custom` must map each label to weights by level, as in "
            '{"doses - placebo": {"placebo": -1, "low": 0.5, "high": 0.5}}.'
        )
    for label, row in custom.items():
        weights = list(dict(row).values())
        if not all(isinstance(w, Real) and math.isfinite(w) for w in weights) or not any(weights):
            raise FPCAError(
                f"`custom` has the weights {weights} for {label!r}. Give finite numbers, not all 0."
            )
    return [
        {_group(design, by, key, "In `custom`, "): float(weight) for key, weight in row.items()}
        for row in rows
    ]


def _check_ratio(question: Question, scale: Any) -> None:
    model, asked = question.scale.model, f'measure="{question.measure}"'
    family, response = model.process.family, model.design.response.expression
    if question.deriv:
        raise FPCAError(f"{asked} compares means, not slopes. Leave out `deriv` or `measure`.")
    if family.discrete and not question.scale.curved:
        raise FPCAError(
            f'{asked} compares the groups\' expected responses. Leave out scale="link".'
        )
    if question.measure == "odds_ratio" and family.discrete and not family.bounded:
        raise FPCAError(f'Counts have no odds. Use measure="ratio" in place of {asked}.')
    if response.column is None and not family.discrete and scale is None:
        warn(
            f"{asked} compares means of `{response.label}`. For those in the column's own units, "
            'add scale="response".'
        )


def require_effects(model: FittedModel) -> None:
    if not model.design.terms:
        raise FPCAError("The formula has no covariate, so there is no effect to show. Add one.")
    if not model.adjusted:
        raise FPCAError(
            f"{model.settings.method} ignores the covariates, so they have no effect to show. "
            'Use method="mFPCA" or "fFPCA".'
        )


def _read_by(model: FittedModel, by: Any) -> dict[str, list[Any]]:
    """Each column's values, in the user's own type."""
    if by is None:
        return {}
    require_effects(model)
    if not isinstance(by, Mapping):
        by = dict.fromkeys(by if isinstance(by, list | tuple) else [str(by)])
    known, found = {variable.name: variable for variable in model.design.variables}, {}
    for name, values in by.items():
        if name not in known:
            raise FPCAError(
                f"`by` names `{name}`, which is not a covariate's column.{suggestion(name, known)} "
                f"The formula has: {', '.join(f'`{column}`' for column in known)}."
            )
        if values is None:
            values = _usual_values(model.design, known[name])
        found[name] = list(dict.fromkeys(values if pd.api.types.is_list_like(values) else [values]))
        if not found[name]:
            raise FPCAError(f"`by` has no value for `{name}`. Give one or more.")
    return found


def _usual_values(design: Design, variable: Variable) -> list[Any]:
    """The levels; or the quartiles, unless they or the values are too few."""
    if variable.levels is not None:
        return list(variable.levels)
    quantiles = np.array(variable.quantiles)
    values, ends = np.unique(quantiles[[25, 50, 75]]), quantiles[[0, -1]]
    # Of a column with two values, only the percentiles between two subjects are neither.
    if len(values) < 2 or np.isin(quantiles, ends).sum() >= max(91, len(quantiles) - 10):
        values = ends
    clock = design.clocks.get(variable.name)
    return list(values.tolist() if not clock or clock.kind == "number" else clock.times(values, 1))


def _group(design: Design, by: dict[str, list[Any]], given: Any, where: str) -> tuple[Any, ...]:
    """The values of `by` that the user's `given` stands for. A new number joins those in `by`."""
    if isinstance(given, Mapping):
        given = tuple(given.get(name) for name in by)
    elif isinstance(given, str) and given in (labels := _labels(by)):
        return list(product(*by.values()))[labels.index(given)]
    parts = tuple(given) if pd.api.types.is_list_like(given) else (given,)
    if len(parts) != len(by) or any(part is None for part in parts):
        raise FPCAError(
            f"{where}{given!r} must have a value for each of {', '.join(by)}. Give a tuple of "
            "them, or as a reference a mapping from column to value."
        )
    for (name, values), part in zip(by.items(), parts, strict=True):
        levels = next(item.levels for item in design.variables if item.name == name)
        if levels is not None and part not in levels:
            raise FPCAError(
                f"{where}{part!r} is not a level of `{name}`.{suggestion(part, levels)} Use "
                f"one of {', '.join(map(repr, levels))}."
            )
        if part not in values:
            try:
                design.at({name: part})
            except FPCAError as error:
                raise FPCAError(f"{where}{part!r} is not a value of `{name}`. {error}") from None
            values.insert(0, part)
    return parts


def _labels(by: Mapping[str, list[Any]]) -> list[str]:
    names = []
    for values in by.values():
        short = spell(pd.Index(values))
        names.append(short if len(set(short)) == len(values) else list(map(str, values)))
    return [", ".join(parts) or "mean" for parts in product(*names)]


def _question(
    model: FittedModel,
    by: Mapping[str, list[Any]],
    at: Any = None,
    deriv: Any = 0,
    scale: Any = None,
    since: Any = None,
) -> Question:
    """A mean for each combination of the values in `by`."""
    held, deriv = pinned(model, at), whole_number("deriv", deriv, 0, 1)
    if both := [name for name in by if name in held]:
        raise FPCAError(f"`{both[0]}` is in both `by` and `at`. Leave it out of one.")
    if (count := np.prod([float(len(values)) for values in by.values()])) > MOST_CURVES:
        raise FPCAError(f"`by` gives {count:,.0f} curves, and the limit is {MOST_CURVES:,}.")
    if since is not None:
        if pd.api.types.is_list_like(since):
            raise FPCAError(f"since={since!r} is not allowed. Give one time.")
        since = float(resolve_times(model, since)[0][0])
    compared = [dict(zip(by, values, strict=True)) for values in product(*by.values())]
    groups = [Group(model, held | own, model.design.at(held | own), own) for own in compared]
    if by:
        check_covariates(model, np.vstack([group.row for group in groups]))
    names, scale = _labels(by), Scale(model, is_curved(model, scale))
    return Question(
        groups, np.eye(len(groups)), names, scale, "mean", deriv, since, (*names,), (*by,), held
    )
