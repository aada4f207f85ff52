"""What the curves of one group share: Σₖ uₖ Zₖ(t), with independent standard normal uₖ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from fpcovariate.model.structure import Structure
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.surfaces import Surface


@dataclass(frozen=True, eq=False)
class GroupFactors(RandomTerm):
    """The `loadings` Z are functions of time alone."""

    loadings: Surface

    name, kind, shared = "group components", "group_factors", True
    entries: ClassVar = {"loadings": Surface}

    def at(self, rows: SubjectRecords) -> Structure:
        values = self.loadings.at_rows(rows.time, rows.covariates, rows.subject)
        return Structure.of(rows.time, loadings=values)

    def is_sound(self) -> bool:
        return not self.loadings.varies


class GroupRemainder(GroupFactors):
    """A `Remainder` as a spline, with the eigen-expansion of its covariance as the loadings."""

    name, kind = "group remainder", "group_remainder"
