"""The remainder a(t)·R(t): a subject's short-lived departures from its components.

R is a Matérn-3/2 process, which has a slope, plus an Ornstein–Uhlenbeck process, which has none.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.markov import Exponential, Matern
from fpcovariate.model.structure import Serial, Structure
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Remainder(RandomTerm):
    """`deviations` and `ranges` are those of R's two parts, and `log_amplitude` is log a(t)."""

    deviations: Array
    ranges: Array
    log_amplitude: Surface

    name = kind = "remainder"
    entries: ClassVar = {"deviations": np.ndarray, "ranges": np.ndarray, "log_amplitude": Surface}

    def at(self, rows: SubjectRecords) -> Structure:
        surface = self.log_amplitude
        logs = surface.time_basis.dense(rows.time) @ surface.coefficients[:, 0, 0]
        return self.scaled(rows.time, np.exp(logs))

    def scaled(self, time: Array, amplitude: Array) -> Structure:
        """The structure at times of any shape, where a(t) is `amplitude`."""
        processes = Matern(self.ranges[0]), Exponential(self.ranges[1])
        weights = np.multiply.outer(self.deviations, amplitude[..., None])
        return Structure.of(time, serial=list(map(Serial, processes, weights)))

    def memory(self) -> float:
        """The lag at which R's correlation has fallen to a half."""
        lags = np.append(0.0, np.geomspace(self.ranges.min() / 2, 2 * self.ranges.max(), 200))
        along, start = (self.scaled(time, np.ones(len(time))) for time in (lags, lags[:1]))
        correlation = along.covariance(start)[:, 0] / start.variance
        return float(np.interp(-0.5, -correlation, lags))

    def is_sound(self) -> bool:
        logs, pairs = self.log_amplitude.coefficients, (self.deviations, self.ranges)
        positive = all(pair.shape == (2,) and pair.min() > 1e-50 for pair in pairs)
        # Within this bound the amplitude is far from overflow.
        return positive and logs.shape[1:] == (1, 1) and np.abs(logs).max() < 100
