"""The training subjects' leading covariate, as an axis or as colour."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.sweep import bulk, ordered_variables
from fpcovariate.fitted.wording import spell
from fpcovariate.plots import style


@dataclass(frozen=True, eq=False)
class Covariate:
    """Each subject's place along `ruler`; for a factor, its position in `levels`.

    `limits` leaves out values so extreme that they would squash the others together.
    """

    ruler: style.Ruler
    places: Array
    limits: tuple[float, float]
    levels: list[str] | None = None

    @property
    def beyond(self) -> Array:
        """Whether each subject lies outside `limits`."""
        return (self.places < self.limits[0]) | (self.places > self.limits[1])

    def spread(self, seed: int) -> Array:
        """`places`, with the subjects of one level moved a little apart."""
        if self.levels is None:
            return self.places
        return self.places + np.random.default_rng(seed).uniform(-0.25, 0.25, len(self.places))

    def dress(self, axis: Any) -> None:
        """Name `axis`, and say so if it leaves subjects out."""
        self.ruler.dress(axis)
        if self.levels is not None:
            style.name_ticks(axis, self.levels)
        elif hidden := int(self.beyond.sum()):
            low, high = self.limits
            margin = 0.04 * (high - low)
            axis.axes.set(**{f"{axis.axis_name}lim": (low - margin, high + margin)})
            style.label(axis, f"{axis.get_label_text()} ({hidden:,} off the scale)")


def leading_covariate(model: FittedModel, covariates: Array) -> Covariate | None:
    """The first quantity among (subjects, columns) `covariates`, else the first factor."""
    design = model.design
    for column, values in zip(design.columns, covariates.T, strict=True):
        if column.kind != "contrast":
            own = pd.Index(column.center + column.scale * values)
            clock = design.clocks.get(column.label)
            if clock is not None and clock.kind != "number":
                own = clock.times(own.to_numpy(), 1.0)
            ruler = style.Ruler(column.label, own)
            places = ruler.place(own)
            return Covariate(ruler, places, bulk(np.sort(places)))
    for variable in ordered_variables(design):
        if variable.levels is not None:
            codes = design.at_many({variable.name: list(variable.levels)})
            # The first term that the factor changes is its main effect, which tells its level.
            for columns in (list(term.linear) for term in design.terms):
                if np.ptp(codes[:, columns], axis=0).any():
                    distinct, which = np.unique(covariates[:, columns], axis=0, return_inverse=True)
                    gaps = np.abs(distinct[:, None] - codes[:, columns]).sum(axis=2)
                    places, levels = gaps.argmin(axis=1)[which.ravel()], pd.Index(variable.levels)
                    ruler = style.Ruler(variable.name, pd.RangeIndex(len(levels)))
                    return Covariate(ruler, places, (0, len(levels) - 1), spell(levels))
    return None
