"""Each covariate term's effect on the mean, over time."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inference.critical import check_alpha, critical_value
from fpcovariate.inference.version1 import stored
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.functions import resolve_times
from fpcovariate.splines.surfaces import Surface

# A change in one covariate column: its label, the column, the value before and the value after.
_Change = tuple[str, int, float, float]


def effects(model: FittedModel, t: Any = None, alpha: Any = 0.05) -> pd.DataFrame:
    """See `FPCAResults.effects`."""
    if not model.design.terms:
        raise FPCAError("The formula has no covariate, so there is no effect to show. Add one.")
    if not model.adjusted:
        raise FPCAError(
            f"{model.settings.method} ignores the covariates, so they have no effect to show. "
            'Use method="mFPCA" or "fFPCA".'
        )
    alpha, (times, labels) = check_alpha(alpha), resolve_times(model, t)
    if (errors := stored(model)) is None:
        raise FPCAError("This model holds no bands for its effects. Use `contrasts`.")
    jackknife, typical = errors.jackknife, model.design.at()
    surfaces = [model.process.mean, jackknife.bias, *(fit.mean for fit in jackknife.refits)]
    names, parts = [], []
    for changes in _contrasts(model, errors.quartiles):
        names.append(":".join(label for label, *_ in changes))
        parts.append(_difference(surfaces, times, typical, changes))
    values = np.concatenate(parts) * model.design.response_scale
    effect, se = (
        values[:, 0],
        np.linalg.norm(jackknife.factors(values[:, 2:], values[:, 1]), axis=-1),
    )
    half = critical_value(alpha, 0.0, jackknife.freedom) * se
    # The levels keep the formula's order, so that selecting one term needs no sorted index.
    term = pd.CategoricalIndex(names, categories=list(dict.fromkeys(names)))
    index = pd.MultiIndex.from_product([term, labels], names=["term", "time"])
    columns = {"effect": effect, "se": se, "ci_lower": effect - half, "ci_upper": effect + half}
    return pd.DataFrame(columns, index)


def _contrasts(model: FittedModel, quartiles: Array) -> Iterator[list[_Change]]:
    """For each row of the table, the changes whose joint effect it shows."""
    columns = model.design.columns
    for term in model.design.terms:
        smooth = [_smooth_change(model, column, quartiles[:, column]) for column in term.smooth]
        if not term.linear:
            yield smooth
        for column in term.linear:
            yield [*smooth, (columns[column].label, column, 0.0, 1 / columns[column].scale)]


def _smooth_change(model: FittedModel, position: int, quartiles: Array) -> _Change:
    """From the lower quartile to the upper, or if they are equal, across the range."""
    column = model.design.columns[position]
    ends = quartiles if quartiles[0] < quartiles[1] else model.facts.covariate_range[:, position]
    low, high = column.center + column.scale * ends
    # Enough digits to give the step between them to three.
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    low, high = (np.format_float_positional(x, digits, False, False, "-") for x in (low, high))
    return f"s({column.label})[{high} vs {low}]", position, float(ends[0]), float(ends[1])


def _difference(
    surfaces: list[Surface], times: Array, typical: Array, changes: list[_Change]
) -> Array:
    """The difference that one change makes, or the difference of differences: (times, surfaces)."""
    corners = np.repeat(typical, 2 ** len(changes), axis=0)
    corners[:, [change[1] for change in changes]] = list(product(*(c[2:] for c in changes)))
    signs = np.prod(list(product([-1.0, 1.0], repeat=len(changes))), axis=1)
    return np.column_stack([signs @ mean.curves(times, corners)[:, :, 0] for mean in surfaces])
