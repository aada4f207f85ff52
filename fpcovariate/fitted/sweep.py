"""The covariate values at which a figure or table shows the fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.fitted.functions import resolve_at
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import spell
from fpcovariate.inputs.design import Design, Variable

MOST_LEVELS = 8
# A numeric covariate with no more values than this, such as a 0/1 treatment, marks groups.
FEW_VALUES = 4


@dataclass(frozen=True, eq=False)
class Sweep:
    """One covariate at several values, the others held still.

    Attributes
    ----------
    values
        In the user's own type.
    covariates : (values, columns) array
        The internal covariates at each.
    discrete
        Whether the values are levels, with nothing between them.
    remark
        What was held still or left out, for a title; it may be empty.
    """

    name: str
    values: pd.Index
    covariates: Array
    discrete: bool
    remark: str

    @property
    def labels(self) -> list[str]:
        return spell(self.values)


def bulk(quantiles: Array) -> tuple[float, float]:
    """The range of these ascending quantiles, less any that would squash the rest of an axis."""
    low, high = np.quantile(quantiles, [0.25, 0.75])
    # Only a wild value or a long tail lies over four interquartile ranges beyond the quartiles.
    reach = 4 * (high - low) or np.inf
    kept = quantiles[(quantiles >= low - reach) & (quantiles <= high + reach)]
    return float(kept[0]), float(kept[-1])


def ordered_variables(design: Design) -> list[Variable]:
    """The covariates' data columns, those inside s() first."""
    return sorted(
        design.variables, key=lambda variable: variable.name not in design.parsed.smoothed
    )


def pinned(model: FittedModel, at: Any) -> dict[str, Any]:
    """The user's `at`, checked, as a mapping from column to value."""
    resolve_at(model, at)
    if at is None:
        return {}
    if isinstance(at, Mapping | pd.Series):
        return dict(at.items())
    return {ordered_variables(model.design)[0].name: at}


def describe(model: FittedModel, held: Mapping[str, Any], without: str | None = None) -> str:
    """Where the covariates stand, as in "age = 54, sex = f"."""
    parts = []
    for variable in ordered_variables(model.design) if model.adjusted else []:
        if variable.name in held and variable.name != without:
            parts.append(f"{variable.name} = {spell(pd.Index([held[variable.name]]))[0]}")
        elif variable.name != without:
            # The others' spread says how many digits the typical value needs.
            values = [variable.typical, *(variable.quantiles or ())[10::80]]
            typical = spell(in_own_type(model.design, variable, values))[0]
            parts.append(f"{variable.name} = {typical}")
    return ", ".join(parts if len(parts) <= 3 else [*parts[:2], "others typical"])


def sweep(
    model: FittedModel,
    shown: Callable[[Array], Array],
    at: Any = None,
    points: int | tuple[int, ...] = (10, 30, 50, 70, 90),
) -> Sweep | None:
    """Vary the first covariate that `at` leaves free and that changes `shown`, if there is one.

    `shown` maps (values, columns) covariates to an array with a row for each. `points` is the
    percentiles to take, or a number of equal steps across the bulk of the subjects.
    """
    held = pinned(model, at)
    for variable in ordered_variables(model.design) if model.adjusted else []:
        if variable.name in held:
            continue
        values, discrete, omitted = _values(variable, points)
        covariates = model.design.at_many({**held, variable.name: values})
        found = shown(covariates)
        if np.ptp(found, axis=0).max() > 1e-9 * np.abs(found).max():
            remarks = [describe(model, held, variable.name), omitted]
            own = in_own_type(model.design, variable, values)
            return Sweep(variable.name, own, covariates, discrete, "; ".join(filter(None, remarks)))
    return None


def _values(variable: Variable, points: int | tuple[int, ...]) -> tuple[list[Any], bool, str]:
    """The values to show, whether they are levels, and a remark if some are left out."""
    if variable.levels is not None:
        count = len(variable.levels)
        omitted = f"first {MOST_LEVELS} of {count} levels" if count > MOST_LEVELS else ""
        return list(variable.levels[:MOST_LEVELS]), True, omitted
    quantiles = np.array(variable.quantiles)
    distinct, counts = np.unique(quantiles, return_counts=True)
    # Percentiles that fall between two subjects are values that nobody has.
    common = distinct[counts > 1]
    if 2 <= len(common) <= FEW_VALUES and counts[counts > 1].sum() >= 90:
        return common.tolist(), True, ""
    low, high = bulk(quantiles)
    if isinstance(points, int):
        cut = (low, high) != (quantiles[0], quantiles[-1])
        omitted = f"extreme values of {variable.name} not shown" if cut else ""
        return np.linspace(low, high, points).tolist(), False, omitted
    values = np.unique(np.clip(quantiles[list(points)], low, high))
    return values.tolist() if len(values) > 1 else [low, high], False, ""


def in_own_type(design: Design, variable: Variable, values: list[Any]) -> pd.Index:
    clock = design.clocks.get(variable.name)
    if clock is None or clock.kind == "number":
        return pd.Index(values)
    return clock.times(np.array(values, dtype=float), 1.0)
