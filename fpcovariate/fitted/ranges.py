"""The rule for values outside the fitted range.

In time, curves keep their slope for a short way and are flat beyond. Smooth covariates are held
at the nearest edge, and linear terms continue linearly. The spline bases do all that of
themselves; here the user is warned.
"""

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import warn
from fpcovariate.fitted.model import FittedModel
from fpcovariate.splines.basis import TANGENT_REACH


def _outside(values: Array, low: float, high: float) -> int:
    rounding = 1e-7 * (high - low)
    return int(np.count_nonzero((values < low - rounding) | (values > high + rounding)))


def check_times(model: FittedModel, time: Array) -> None:
    if count := _outside(time, 0.0, 1.0):
        low, high = model.design.time.from_unit(np.array([0.0, 1.0]))
        span = f"{low:.6g} to {high:.6g}" if isinstance(low, float) else f"{low} to {high}"
        warn(
            f"{count} of {len(time)} values of `{model.design.time.name}` lie outside the fitted "
            f"range, {span}. Curves keep their slope for {TANGENT_REACH:.0%} of that range, "
            "and are flat beyond."
        )


def check_covariates(model: FittedModel, covariates: Array) -> None:
    if not model.adjusted:
        return
    for column, values, (low, high) in zip(
        model.design.columns, covariates.T, model.facts.covariate_range.T, strict=True
    ):
        product = column.kind != "smooth" and ":" in column.label
        if column.kind != "contrast" and not product and _outside(values, low, high):
            low, high = column.center + column.scale * np.array([low, high])
            rule = "held at the nearest end" if column.kind == "smooth" else "continued linearly"
            warn(
                f"`{column.label}` has values outside the fitted range, {low:.6g} to {high:.6g}. "
                f"Its effect is {rule}."
            )
