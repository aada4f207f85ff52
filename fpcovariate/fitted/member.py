"""`Member`: one response's place in a joint model, and its curves given the rows of them all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.inputs.design import Design
from fpcovariate.model.families import Family
from fpcovariate.model.joint import Joint, coded
from fpcovariate.model.process import STEP, Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver import forecast
from fpcovariate.solver.conditional import mean_at, sites_of
from fpcovariate.solver.forecast import Forecast

# Each row has a column for every coefficient of the means, so runs are short.
_RUN_ROWS = 8_192


@dataclass(frozen=True, eq=False)
class Member:
    """It is response number `code`. Every `history` below holds rows with their responses' codes.

    `own` is the response's separate fit, with the components that the answer is to have.
    """

    joint: Joint
    designs: tuple[Design, ...]
    code: int

    def given(self, history: SubjectRecords) -> tuple[Process, SubjectRecords]:
        """A Gaussian model and rows, from which the solver gives this response's curves."""
        return self.given_sites(sites_of(self.joint, history))

    def given_sites(self, sites: SubjectRecords) -> tuple[Process, SubjectRecords]:
        model = replace(self.joint.process(self.code), family=Family())
        return model, self.joint.shifted(sites, self.code)

    def weights(self, own: Process, history: SubjectRecords) -> Array:
        """As `forecast.weights`."""
        model, rows = self.given(history)
        return forecast.integrated(replace(model, projection=own.projection), rows)

    def predict(
        self,
        own: Process,
        history: SubjectRecords,
        targets: SubjectRecords,
        source: Array,
        deriv: int,
    ) -> Array:
        """As `forecast.predict`."""
        if own.projection is not None:
            return forecast.from_weights(own, self.weights(own, history)[source], targets, deriv)
        return forecast.forecast(*self.given(history), targets, source, deriv).mean

    def forecast(
        self, history: SubjectRecords, targets: SubjectRecords, source: Array, deriv: int
    ) -> Forecast:
        """With the error of every response's mean, since they partly cancel."""
        (model, history), parts = self.given(history), []
        for rows, points in forecast.runs(history, targets, source, _RUN_ROWS):
            residuals = rows.response - mean_at(model.mean, rows)
            columns = np.column_stack([residuals, self.joint.design(rows)])
            found, variance = forecast.regressed(model, rows, points, columns, deriv, True)
            moves = self._design(points, deriv) - found[:, 1:]
            estimation = np.einsum("nm,nm->n", moves @ self.joint.covariance, moves)
            mean = forecast.mean_curve(model, points, deriv) + found[:, 0]
            parts.append([mean, variance, estimation])
        return Forecast(*np.hstack(parts))

    def _design(self, targets: SubjectRecords, deriv: int) -> Array:
        if not deriv:
            return self.joint.design(coded(targets, self.code))
        before, after = (self._design(targets.later(step), 0) for step in (-STEP, STEP))
        return (after - before) / (2 * STEP)
