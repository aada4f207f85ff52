"""Each covariate term's effect on the mean: contrasts that the formula itself suggests."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from fpcovariate.arrays import Array
from fpcovariate.fitted.functions import resolve_times
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.groups.coefficients import coefficients
from fpcovariate.inference.groups.curves import Curves, Question
from fpcovariate.inference.groups.population import Group, Scale
from fpcovariate.inference.groups.questions import require_effects, warn_of_lone_subjects
from fpcovariate.inference.version1 import stored

# A change in one covariate column: its label, the column, the value before and the value after.
_Change = tuple[str, int, float, float]


def effects(model: FittedModel, t: Any = None, alpha: Any = 0.05) -> pd.DataFrame:
    """See `FPCAResults.effects`."""
    table = effect_curves(model, t).summary_frame(alpha)
    return table.rename(columns={"estimate": "effect"}).rename_axis(["term", "time"])


def effect_curves(model: FittedModel, t: Any = None) -> Curves:
    """A difference for each change, or a difference of differences for several at once."""
    require_effects(model)
    times = resolve_times(model, t)
    warn_of_lone_subjects(model)
    fixed = {item.name: item.typical for item in model.design.variables}
    labels, groups, weights = [], [], []
    for start, changes, per_unit in _changes(model):
        corners = np.repeat(start, 2 ** len(changes), axis=0)
        corners[:, [change[1] for change in changes]] = list(product(*(c[2:] for c in changes)))
        labels.append(":".join(label for label, *_ in changes))
        groups += [Group(model, fixed, corner[None]) for corner in corners]
        weights.append(per_unit * np.prod(list(product([-1, 1], repeat=len(changes))), axis=1))
    return Curves(Question(groups, block_diag(*weights), Scale(model, False)), labels, *times)


def _changes(model: FittedModel) -> Iterator[tuple[Array, list[_Change], float]]:
    """For each curve: the covariates to start from, the changes, and a factor for the result."""
    columns, quartiles = model.design.columns, (stored(model) or coefficients(model)).quartiles
    typical = model.design.at()
    for term in model.design.terms:
        smooth = [_smooth_change(model, column, quartiles[:, column]) for column in term.smooth]
        if not term.linear:
            yield typical, smooth, 1.0
        # The effect is the same from any start, but its degrees of freedom are those of the
        # subjects there: the baseline's for a level, and the middle ones' for a number.
        start = typical.copy()
        for position in term.linear:
            own = columns[position]
            start[0, position] = -own.center / own.scale if own.kind == "contrast" else -0.5
        for position in term.linear:
            own, low = columns[position], float(start[0, position])
            yield start, [*smooth, (own.label, position, low, low + 1)], 1 / own.scale


def _smooth_change(model: FittedModel, position: int, quartiles: Array) -> _Change:
    """From the lower quartile to the upper, or if they are equal, across the range."""
    column = model.design.columns[position]
    ends = quartiles if quartiles[0] < quartiles[1] else model.facts.covariate_range[:, position]
    low, high = column.center + column.scale * ends
    # Enough digits to give the step between them to three.
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    low, high = (np.format_float_positional(x, digits, False, False, "-") for x in (low, high))
    return f"s({column.label})[{high} vs {low}]", position, float(ends[0]), float(ends[1])
