"""The model behind the covariate tests: mFPCA's covariance, about a mean that has no penalty.

Without a penalty, smoothing bias cannot pass for an effect. The covariance weights the rows, and
the tests do not assume that it is right.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import estimate
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.reference import reference
from fpcovariate.inference.regression.covariance import pooled
from fpcovariate.inference.regression.sandwich import (
    Subjects,
    gaussian_form,
    normal_equations,
    solver_columns,
    subjects_of,
)
from fpcovariate.inference.resampling.hypotheses import Columns
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import residuals_of
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.modes import Features
from fpcovariate.splines.surfaces import Block

# It settles only those coefficients of the mean that no row informs.
_RIDGE = 1e-3


def _pooled(model: FittedModel) -> tuple[Process, SubjectRecords]:
    """The likelihood engine's mFPCA fit to the model's formula and data, in Gaussian form."""
    own, records = model.settings, model.require_data("This test").sample.records
    settings = Settings("mFPCA", "likelihood", None, seed=own.seed, time_size=own.time_size)
    settings = replace(settings, family=own.family, link=own.link)
    if own.method == "mFPCA":
        process = reference(model)
    else:
        process = model.remember("pooled", lambda: estimate(records, settings))
    process, records = gaussian_form(process, records)
    # If the weights followed the covariates, so would the trace of any error in the covariance,
    # and pass for an effect. So every subject gets the average σ²(t).
    return pooled(process, records, own.seed), records


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A Gaussian `process` whose mean is zero, and the `expansion` of a mean for its `records`.

    The first features of either kind are fitted. The coefficients of the others are `tested`.
    `noisy` says whether the noise variance was estimated, as it is not in the discrete families.
    """

    process: Process
    records: SubjectRecords
    expansion: Expansion
    tested: Array
    noisy: bool

    @classmethod
    def of(cls, model: FittedModel, fitted: Columns, tested: Columns) -> WorkingModel:
        """The features join the records as further columns, which `process` does not read."""
        process, records = _pooled(model)
        assert process.posterior is not None
        steady = np.hstack([records.covariates, fitted.steady[:, 1:], tested.steady])
        changing, visits = np.hstack([fitted.changing, tested.changing]), records.visit_covariates
        first, count = records.covariates.shape[1], steady.shape[1] - records.covariates.shape[1]
        if visits is not None:
            visits = np.hstack([visits, steady[records.subject, first:], changing])
        size, time = count + changing.shape[1], process.posterior.expansion.time
        blocks = Block(), *([Block(linear=tuple(range(first, first + size)))] if size else [])
        features = Features(blocks, np.eye(1 + size)[:, 1:], np.zeros(size), np.zeros(size), count)
        # Twelve time modes multiply a steady feature, and four a changing one.
        expansion = Expansion(time, features, (time.size, min(12, time.size), min(4, time.size)))
        counts = [part.shape[1] for part in (fitted.steady, tested.steady, fitted.changing)]
        is_tested = np.repeat([False, True, False, True], [*counts, tested.changing.shape[1]])
        covariates = np.pad(steady, ((0, 0), (0, changing.shape[1])))
        return cls(
            replace(process, mean=expansion.surface(np.zeros((1, expansion.size)))),
            replace(records, covariates=covariates, visit_covariates=visits),
            expansion,
            is_tested[expansion.feature],
            not model.process.family.discrete,
        )

    @cached_property
    def _least_squares(self) -> tuple[Array, Array, SubjectRecords]:
        """The information, the covariance of the fitted coefficients, and the residuals."""
        size, free = self.expansion.size, np.ix_(~self.tested, ~self.tested)
        residuals, bread = residuals_of(self.process.mean, self.records), np.zeros((size, size))
        information, score = normal_equations(subjects_of(self.process, residuals, self.expansion))
        bread[free] = np.linalg.inv((information + _RIDGE * np.eye(size))[free])
        mean = self.expansion.surface((bread @ score)[None])
        return information, bread, residuals_of(mean, residuals)

    @property
    def efficient(self) -> Array:
        """(p, tested): scores times this have lost what refitting the mean would absorb."""
        information, bread, _ = self._least_squares
        return (np.eye(len(bread)) - bread @ information)[:, self.tested]

    def runs(self) -> Iterator[tuple[Subjects, Array]]:
        """Each run about the fitted mean, and the δ of `Subjects.shifts`."""
        _, bread, residuals = self._least_squares
        for run in subjects_of(self.process, residuals, self.expansion):
            yield run, run.shifts(bread)[0]

    def restored(self) -> SubjectRecords:
        """Records whose response is r + Bδ, which has the variance back that the mean took."""
        residuals = self._least_squares[2]
        parts = [(run.positions, shifts) for run, shifts in self.runs()]
        positions, shifts = map(np.concatenate, zip(*parts, strict=True))
        shifts, response, first = shifts[np.argsort(positions)], residuals.response.copy(), 0
        for chunk in residuals.chunks():
            rows = slice(first, first := first + chunk.n_rows)
            own = shifts[residuals.subject[rows]]
            response[rows] += np.einsum("nm,nm->n", solver_columns(self.expansion, chunk), own)
        return residuals.with_response(response)
