"""A first look at how the response's variance changes over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.modes import TimeModes

_MOST_SUBJECTS = 2_000
# Added to each square, as a share of their average, so that equal values have a finite log.
_LEAST_SQUARE = 0.003


@dataclass(frozen=True, eq=False)
class Spread:
    """The log variance about a pooled mean, less its average: coefficients of the `shapes`."""

    shapes: TimeModes
    logs: Array

    @classmethod
    def flat(cls, records: SubjectRecords, size: int) -> Spread:
        shapes = TimeModes.of(records, size, order=1)
        return cls(shapes, np.zeros(shapes.size))

    @classmethod
    def of(cls, working: SubjectRecords, size: int) -> Spread:
        """By a gamma regression of the squared residuals, shrunk towards a constant."""
        shapes, sample = cls.flat(working, size).shapes, working.sample(_MOST_SUBJECTS, 0)
        time = TimeModes.of(sample, control.TIME_SIZES[0])
        root = np.ones(sample.n_rows) if sample.weights is None else np.sqrt(sample.weights)
        response = sample.response if sample.shift is None else sample.response - sample.shift
        design, response = time(sample.time) * root[:, None], response * root
        gram = design.T @ design + np.diag(1e-3 * time.roughness + 1e-9)
        squares = (response - design @ np.linalg.solve(gram, response @ design)) ** 2
        squares = squares / max(squares.mean(), 1e-8) + _LEAST_SQUARE
        modes, steps = shapes(sample.time), np.diff(shapes.to_spline, axis=0)
        prior = sample.n_rows / sample.n_subjects * steps.T @ steps
        inverse, logs = np.linalg.inv(modes.T @ modes + prior), np.zeros(shapes.size)
        for _ in range(8):
            step = inverse @ ((squares * np.exp(-modes @ logs) - 1) @ modes - prior @ logs)
            logs += step / max(1.0, np.abs(step).max())
        return cls(shapes, np.append(0.0, logs[1:]))

    def __call__(self, time: Array) -> Array:
        """The variance, relative to its geometric mean over time."""
        return np.exp(self.shapes(time) @ self.logs)
