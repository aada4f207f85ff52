"""The families of several responses, as one for the rows of them all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.families.gaussian import Family
from fpcovariate.records import SubjectRecords


@dataclass(frozen=True)
class Mixed(Family):
    """It serves to match sites, and for nothing else. A discrete row's noise must be one."""

    members: tuple[Family, ...] = ()

    exact = False

    @classmethod
    def of(cls, members: Sequence[Family]) -> Family:
        return Family() if all(own.exact for own in members) else cls(members=tuple(members))

    def parts(self, records: SubjectRecords) -> Iterator[tuple[Family, Array]]:
        for code, family in enumerate(self.members):
            if len(rows := np.flatnonzero(records.measures(code))):
                yield family, rows

    def first_sites(self, records: SubjectRecords) -> SubjectRecords:
        response, weights = np.ones((2, records.n_rows))
        for family, rows in self.parts(records):
            sites = family.first_sites(records.keep_rows(np.isin(np.arange(len(weights)), rows)))
            response[rows] = sites.response
            weights[rows] = 1.0 if sites.weights is None else sites.weights
        return records.with_response(response, weights=weights)
