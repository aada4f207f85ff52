"""`Mixture`: hidden classes of subjects, each with its own mean curve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords, Term


@dataclass(frozen=True, eq=False)
class Mixture:
    """The class is a factor that nobody recorded. Given it, the model is an ordinary one.

    Attributes
    ----------
    within
        The model of records that are `coded` with their classes.
    shares : (classes,) array
        Each class's share of the population.
    codes : (classes, classes − 1) array
        Each class's values in the factor's columns.
    """

    within: Process
    shares: Array
    codes: Array

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def freedom(self) -> float:
        """The effective degrees of freedom, the shares' included."""
        return (self.within.freedom or 0.0) + self.size - 1

    def given(self, records: SubjectRecords, classes: Array | int) -> SubjectRecords:
        """The records with all subjects in one class, or each in its own, counted from zero."""
        return coded(records, self.codes[np.broadcast_to(classes, records.n_subjects)])


def coded(records: SubjectRecords, codes: Array) -> SubjectRecords:
    """With the class as one more term, whose (subjects, columns) `codes` follow the covariates."""
    columns = records.covariates.shape[1] + np.arange(codes.shape[1])
    term = Term("class", linear=tuple(columns.tolist()), factors=("hidden class",), hidden=True)
    visits = records.visit_covariates
    return replace(
        records,
        terms=(*records.terms, term),
        covariates=np.hstack([records.covariates, codes]),
        visit_covariates=None if visits is None else np.hstack([visits, codes[records.subject]]),
    )
