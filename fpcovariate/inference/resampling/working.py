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
from fpcovariate.inference.regression.sandwich import (
    Subjects,
    gaussian_form,
    solver_columns,
    subjects_of,
)
from fpcovariate.inference.resampling.hypotheses import Columns
from fpcovariate.model.process import Process
from fpcovariate.model.terms.noise import VaryingNoise
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import mean_at, residuals_of
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.modes import Features
from fpcovariate.splines.surfaces import Block, Surface

# The time modes that multiply a steady feature, and a changing one.
_DEPTHS = 12, 4
# It settles only those coefficients of the mean that no row informs.
_RIDGE = 1e-3
_LEVERAGE_TERMS = 8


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
    if (noise := process.term(VaryingNoise)) is None:
        return process, records
    # If the weights followed the covariates, so would the trace of any error in the covariance,
    # and pass for an effect. So every subject gets the average log σ²(t).
    logs = noise.log_variance
    average = logs.features(records.covariates).mean(axis=0) @ logs.coefficients
    shared = Surface(logs.time_basis, average[:, None], (Block(),))
    return process.having(replace(noise, log_variance=shared)), records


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
        depths = time.size, min(_DEPTHS[0], time.size), min(_DEPTHS[1], time.size)
        expansion = Expansion(time, features, depths)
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
    def _least_squares(self) -> tuple[Array, Array, Process]:
        size, free = self.expansion.size, np.ix_(~self.tested, ~self.tested)
        (information, spread), score = np.zeros((2, size, size)), np.zeros(size)
        for run in subjects_of(
            self.process, residuals_of(self.process.mean, self.records), self.expansion
        ):
            information += run.total(run.information)
            score += run.lift(run.score).sum(axis=0)
        spread[free] = np.linalg.inv((information + _RIDGE * np.eye(size))[free])
        mean = self.expansion.surface((spread @ score)[None])
        return information, spread, replace(self.process, mean=mean)

    @property
    def efficient(self) -> Array:
        """(p, tested): scores times this have lost what refitting the mean would absorb."""
        information, spread, _ = self._least_squares
        return (np.eye(len(spread)) - spread @ information)[:, self.tested]

    def runs(self) -> Iterator[tuple[Subjects, Array]]:
        """Each run about the fitted mean, and the (n, m) δ for which r + Bδ has r's variance back.

        Fitting the mean shrinks rᵢ by I − Hᵢ, where Hᵢ is the subject's block of the hat matrix.
        δ gives (I − Hᵢ)^(−1/2) rᵢ by its binomial series, which stays finite for a subject who
        alone determines part of the mean.
        """
        _, spread, fitted = self._least_squares
        for run in subjects_of(fitted, residuals_of(fitted.mean, self.records), self.expansion):
            own, term = run.project(spread), run.score[:, :, None]
            change = np.zeros_like(term)
            for power in range(1, _LEVERAGE_TERMS + 1):
                step = own @ term * (1 - 0.5 / power)
                change += step
                term = run.information @ step
            yield run, change[:, :, 0]

    def restored(self) -> SubjectRecords:
        """Records whose response is r + Bδ."""
        records, parts = self.records, [(run.positions, change) for run, change in self.runs()]
        positions, changes = map(np.concatenate, zip(*parts, strict=True))
        changes, first = changes[np.argsort(positions)], 0
        response = records.response - mean_at(self._least_squares[2].mean, records)
        for chunk in records.chunks():
            rows = slice(first, first := first + chunk.n_rows)
            own = changes[records.subject[rows]]
            response[rows] += np.einsum("nm,nm->n", solver_columns(self.expansion, chunk), own)
        return records.with_response(response, shift=None)
