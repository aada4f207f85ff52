"""Noise, which is independent from row to row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fpcovariate.model.structure import Structure
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.surfaces import Surface

# The least σ², as a share of the response's variance. It keeps noise-free data solvable.
LEAST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Noise(RandomTerm):
    """With one `variance`, σ². In a family with heavy tails that is the squared scale."""

    variance: float

    name, kind, is_noise = "noise", "noise", True
    entries: ClassVar[dict[str, object]] = {"variance": float}

    def at(self, rows: SubjectRecords) -> Structure:
        return Structure.of(rows.time, noise=np.full(rows.n_rows, self.variance))

    def is_sound(self) -> bool:
        return self.variance > 0


@dataclass(frozen=True, eq=False)
class VaryingNoise(Noise):
    """σ²(t, z) = `floor` + exp(`log_variance`), whose average is `variance`."""

    # The surface holds a log, so that interpolation keeps σ² positive.
    log_variance: Surface
    floor: float = 0.0

    kind = "varying_noise"
    entries: ClassVar = {"variance": float, "log_variance": Surface, "floor": float}

    def at(self, rows: SubjectRecords) -> Structure:
        logs = self.log_variance.at_rows(rows.time, rows.covariates, rows.subject)[:, 0]
        return Structure.of(rows.time, noise=self.floor + np.exp(logs))

    def is_sound(self) -> bool:
        return self.variance > 0 and self.floor >= 0 and self.log_variance.width == 1


@dataclass(frozen=True, eq=False)
class Residual(Noise):
    """Noise that takes up whatever K components leave out, so that it follows K.

    Its variance is the one of greatest likelihood. If `least` is not zero, that was fitted
    together with all the components, and fewer of them get no less.
    """

    least: float = 0.0

    kind = "residual"
    entries: ClassVar = {"variance": float, "least": float}

    def is_sound(self) -> bool:
        return self.variance > 0 and self.least >= 0
