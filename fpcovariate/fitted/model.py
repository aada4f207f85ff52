"""`FittedModel`: a `Process` together with the units and the data it came from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.auto import Candidate
from fpcovariate.engines.classes.estimator import Solution
from fpcovariate.engines.registry import UNADJUSTED
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.member import Member
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.frames.ids import match_ids
from fpcovariate.inputs.sample import Sample, Stacked
from fpcovariate.model.mixture import Mixture
from fpcovariate.model.process import Process
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver import forecast
from fpcovariate.solver.conditional import log_likelihood

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Facts:
    """What the summary says about the data. It outlives the data, and names no subject.

    `visits` is the least, median and greatest number a subject, and `covariate_range` is
    (2, columns): each internal column's least and greatest value. `llf` is in the data's units. It
    takes a pass over the data, so it is None for as long as `FittedModel.llf` can work it out.
    `n_groups` is None unless the subjects are curves inside groups.
    `solutions` has each number of hidden classes that was tried.
    """

    nobs: int
    n_subjects: int
    n_dropped: int
    visits: tuple[float, float, float]
    llf: float | None
    covariate_range: Array
    notes: tuple[str, ...]
    comparison: tuple[Candidate, ...] = ()
    solutions: tuple[Solution, ...] = ()
    n_groups: int | None = None


@dataclass(frozen=True, eq=False)
class Training:
    """The training data. For one of several responses, the rows of them all are `stacked`."""

    sample: Sample
    stacked: Stacked | None = None

    @property
    def everyone(self) -> Sample | Stacked:
        """All the subjects and rows that curves are conditioned on."""
        return self.stacked or self.sample

    @property
    def history(self) -> SubjectRecords:
        """Those rows, for the subjects of `sample`."""
        if self.stacked is None:
            return self.sample.records
        return self.stacked.records.take(match_ids(self.stacked.ids, self.sample.ids))


@dataclass(frozen=True, eq=False)
class FittedModel:
    """All the state behind `FPCAResults`. `cache` holds what is computed on first request.

    `marginal` says whether a new subject's expected count comes from a regression of its own,
    which agrees with the data's totals. Otherwise it is read off the model. A `member` of a joint
    model takes its subjects' curves from there, and all else from its own `process`.

    With a `mixture` of hidden classes, `process` is the one-class fit of the whole population.
    """

    design: Design
    settings: Settings
    process: Process
    facts: Facts
    training: Training | None
    cache: dict[str, Any] = field(default_factory=dict)
    marginal: bool = True
    mixture: Mixture | None = None
    member: Member | None = None

    @classmethod
    def assemble(
        cls,
        design: Design,
        settings: Settings,
        process: Process,
        sample: Sample,
        comparison: tuple[Candidate, ...] = (),
    ) -> FittedModel:
        """Take stock of a fit."""
        records, notes = sample.records, sample.notes + process.diagnostics.notes
        if settings.method in UNADJUSTED and design.terms:
            terms = ", ".join(term.name for term in design.terms)
            notes += (f"{settings.method} ignores the formula's covariates: {terms}.",)
        facts = Facts(
            records.n_rows,
            records.n_subjects,
            sample.n_dropped,
            (
                float(records.counts.min()),
                float(np.median(records.counts)),
                float(records.counts.max()),
            ),
            None,
            np.stack([records.places[1].min(axis=0), records.places[1].max(axis=0)]),
            notes,
            comparison,
            n_groups=None if records.groups is None else records.n_units,
        )
        return cls(design, settings, process, facts, Training(sample))

    def require_data(self, purpose: str) -> Training:
        """The training data, or an error that says `purpose` needs them."""
        if self.training is None:
            raise FPCAError(
                f"{purpose} needs the training data, and this model was saved with "
                "remove_data=True. Use a model saved with its data, or fit again."
            )
        return self.training

    def remember(self, key: str, compute: Callable[[], _Value]) -> _Value:
        if key not in self.cache:
            with single_threaded_blas():
                self.cache[key] = compute()
        value: _Value = self.cache[key]
        return value

    @property
    def llf(self) -> float:
        if self.facts.llf is not None:
            return self.facts.llf
        records = self.require_data("`llf`").sample.records
        internal = self.remember("llf", lambda: log_likelihood(self.process, records))
        return float(internal - records.n_rows * np.log(self.design.response_scale))

    def with_llf(self) -> FittedModel:
        return replace(self, facts=replace(self.facts, llf=self.llf))

    @property
    def weights(self) -> Array:
        """The training subjects' `forecast.weights`."""
        training = self.require_data("`scores`")
        return self.remember("weights", lambda: self.weights_of(training.history))

    def weights_of(self, history: SubjectRecords) -> Array:
        find = forecast.weights if self.member is None else self.member.weights
        return find(self.process, history)

    @property
    def fitted(self) -> Array:
        """The linear predictor at the rows of the training records."""
        training = self.require_data("`fittedvalues`")

        def find() -> Array:
            records, own = training.sample.records, np.arange(self.facts.n_subjects)
            if self.member is None:
                return forecast.fitted(self.process, records)
            return self.member.predict(self.process, training.history, records, own, 0)

        return self.remember("fitted", find)

    @property
    def adjusted(self) -> bool:
        """Whether covariates enter the model."""
        return self.settings.method not in UNADJUSTED

    @property
    def variance_scale(self) -> float:
        """Turns an internal variance into the response's units."""
        return self.design.response_scale**2

    @property
    def eigenvalue_scale(self) -> float:
        """Turns an internal eigenvalue into squared response times time."""
        return self.variance_scale * self.design.time.span

    def to_response(self, values: Array) -> Array:
        return self.design.response_center + self.design.response_scale * values
