"""Lasting differences between subjects: Σₖ ξₖ Lₖ(t, z), with independent standard normal ξₖ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fpcovariate.model.spectrum import Components
from fpcovariate.model.structure import Structure
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Factors(RandomTerm):
    """With any functions as the `loadings` L."""

    loadings: Surface

    name, kind = "components", "factors"
    entries: ClassVar = {"loadings": Surface}

    def at(self, rows: SubjectRecords) -> Structure:
        values = self.loadings.at_rows(rows.time, rows.covariates, rows.subject)
        return Structure.of(rows.time, loadings=values)


@dataclass(frozen=True, eq=False)
class Unstructured(Factors):
    """All the variation among scheduled visits. It holds the noise, so a row's weight scales it."""

    kind = "unstructured"

    def at(self, rows: SubjectRecords) -> Structure:
        own = super().at(rows)
        if rows.weights is None:
            return own
        return Structure.of(rows.time, loadings=own.loadings / np.sqrt(rows.weights)[:, None])


@dataclass(frozen=True, eq=False)
class Eigenpairs(RandomTerm):
    """With Lₖ = √λₖ·φₖ."""

    components: Components

    name, kind = "components", "eigenpairs"
    entries: ClassVar = {"components": Components}

    def at(self, rows: SubjectRecords) -> Structure:
        values = self.components.loadings(rows.time, rows.covariates, rows.subject)
        return Structure.of(rows.time, loadings=values)
