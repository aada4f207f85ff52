"""`means` and `contrasts`: from the user's `by`, `at` and `reference` to curves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.errors import FPCAError, suggestion, warn, whole_number
from fpcovariate.fitted.functions import resolve_times
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.ranges import check_covariates
from fpcovariate.fitted.sweep import pinned
from fpcovariate.fitted.wording import spell
from fpcovariate.inference.groups.coefficients import coefficients
from fpcovariate.inference.groups.curves import Curves, Question
from fpcovariate.inference.groups.population import Group, Scale
from fpcovariate.inference.version1 import stored
from fpcovariate.inputs.design import Design, Variable

MOST_CURVES = 5_000


def means(model: FittedModel, by: Any, t: Any, at: Any, deriv: Any, scale: Any) -> Curves:
    """See `FPCAResults.means`."""
    question = _question(model, _read_by(model, by), at, deriv, scale)
    return Curves(question, list(question.names), *resolve_times(model, t))


def contrasts(
    model: FittedModel, by: Any, t: Any, reference: Any, at: Any, deriv: Any, scale: Any
) -> Curves:
    """See `FPCAResults.contrasts`."""
    if not (values := _read_by(model, by)):
        raise FPCAError(
            'Contrasts need `by`, the column whose values are compared, as in by="arm".'
        )
    base = None if reference is None else _reference(model.design, values, reference)
    question = _question(model, values, at, deriv, scale)
    if len(names := question.names) < 2:
        raise FPCAError(f"`by` gives one group, {names[0]}. Give two values or more to compare.")
    pairs = list(combinations(range(len(names)), 2))
    if base is not None:
        pairs = [(base, other) for other in range(len(names)) if other != base]
    if len(pairs) > MOST_CURVES:
        raise FPCAError(
            f"{len(names)} groups make {len(pairs):,} pairs, and the limit is {MOST_CURVES:,}. "
            "Give a `reference`, or fewer values in `by`."
        )
    weights = np.zeros((len(pairs), len(names)))
    np.put_along_axis(weights, np.array(pairs), np.array([-1.0, 1.0]), axis=1)
    labels = [f"{names[other]} - {names[first]}" for first, other in pairs]
    question = replace(question, weights=weights, kind="difference")
    return Curves(question, labels, *resolve_times(model, t))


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


def _reference(design: Design, by: dict[str, list[Any]], reference: Any) -> int:
    """Its position among the groups. A number's reference joins the values in `by`."""
    if isinstance(reference, Mapping):
        reference = tuple(reference.get(name) for name in by)
    elif isinstance(reference, str) and reference in (labels := _labels(by)):
        return labels.index(reference)
    parts = tuple(reference) if pd.api.types.is_list_like(reference) else (reference,)
    if len(parts) != len(by) or any(part is None for part in parts):
        raise FPCAError(
            f"reference={reference!r} must have a value for each of {', '.join(by)}. Give a "
            "mapping from column to value."
        )
    for (name, values), part in zip(by.items(), parts, strict=True):
        levels = next(item.levels for item in design.variables if item.name == name)
        if levels is not None and part not in levels:
            raise FPCAError(
                f"reference={part!r} is not a level of `{name}`.{suggestion(part, levels)} Use "
                f"one of {', '.join(map(repr, levels))}."
            )
        if part not in values:
            try:
                design.at({name: part})
            except FPCAError as error:
                raise FPCAError(f"reference={part!r} is not a value of `{name}`. {error}") from None
            values.insert(0, part)
    return list(product(*by.values())).index(parts)


def _labels(by: Mapping[str, list[Any]]) -> list[str]:
    names = []
    for values in by.values():
        short = spell(pd.Index(values))
        names.append(short if len(set(short)) == len(values) else list(map(str, values)))
    return [", ".join(parts) or "mean" for parts in product(*names)]


def _question(
    model: FittedModel, by: Mapping[str, list[Any]], at: Any, deriv: Any, scale: Any
) -> Question:
    """A mean for each combination of the values in `by`."""
    held, deriv = pinned(model, at), whole_number("deriv", deriv, 0, 1)
    if both := [name for name in by if name in held]:
        raise FPCAError(f"`{both[0]}` is in both `by` and `at`. Leave it out of one.")
    if (count := np.prod([float(len(values)) for values in by.values()])) > MOST_CURVES:
        raise FPCAError(f"`by` gives {count:,.0f} curves, and the limit is {MOST_CURVES:,}.")
    fixed = [{**held, **dict(zip(by, values, strict=True))} for values in product(*by.values())]
    groups = [Group(model, own, model.design.at(own)) for own in fixed]
    rows = np.vstack([group.row for group in groups])
    if by:
        check_covariates(model, rows)
        warn_of_lone_subjects(model, by)
    names, scale = tuple(_labels(by)), Scale.of(model, scale)
    return Question(groups, np.eye(len(groups)), scale, deriv, "mean", names, tuple(by), held)


def warn_of_lone_subjects(model: FittedModel, by: Mapping[str, list[Any]] | None = None) -> None:
    """Among the levels in `by`, or among all."""
    if stored(model):  # Release 0.1.0 did not count them.
        return
    levels = [(item.name, level) for item in model.design.variables for level in item.levels or ()]
    for (name, level), size in zip(levels, coefficients(model).level_sizes, strict=True):
        if size == 1 and (by is None or level in by.get(name, ())):
            warn(
                f"Level {level!r} of `{name}` has one subject, so its curve cannot be told from "
                "that subject's own. Bands and tests assume that it varies as the others do. "
                "Merge it with another level, or leave that subject out."
            )
