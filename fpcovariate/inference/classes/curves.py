"""`class_means`: the classes as the groups of a `Question`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.fitted.classes import class_chances
from fpcovariate.fitted.model import FittedModel, Training
from fpcovariate.fitted.sweep import in_own_type, pinned
from fpcovariate.inference.classes.information import class_errors
from fpcovariate.inference.groups import questions
from fpcovariate.inference.groups.attendance import Counts, counts
from fpcovariate.inference.groups.curves import Question
from fpcovariate.inference.groups.population import Estimates, Group, Scale
from fpcovariate.inference.regression.schedule import schedule
from fpcovariate.model.process import STEP
from fpcovariate.records import on_grid


@dataclass(frozen=True, eq=False)
class _Class(Group):
    """The subjects of the class at this `position`, with all their covariates fixed."""

    position: int

    def estimates(self, scale: Scale, times: Array) -> tuple[Array, Array, Array]:
        model, mixture = self.model, self.model.mixture
        assert mixture is not None and mixture.within.posterior is not None
        within, posterior = mixture.within, mixture.within.posterior
        rows = mixture.given(on_grid(self.row, times), self.position)
        design = posterior.expansion.design(times, rows.covariates[rows.subject])
        eta, variance = design @ posterior.coefficients, within.curve_at(rows).variance
        values, ahead = (
            model.to_response(within.family.marginal_mean(eta + step, variance))
            for step in (0, STEP)
        )
        errors = design @ class_errors(model) * ((ahead - values) / STEP)[:, None]
        subjects = mixture.shares[self.position] * model.facts.n_subjects
        return values, errors, np.full(len(times), max(subjects - 1, 1))

    def seen(self) -> Counts:
        model, training = self.model, self.model.training
        if training is not None:
            members = np.flatnonzero(class_chances(model).argmax(axis=1) == self.position)
            records = training.sample.records.take(members)
            training = Training(replace(training.sample, records=records))
        return counts(replace(model, training=training, cache={"schedule": schedule(model)}), {})


class _ClassQuestion(Question):
    """The curves are the mixture's own, which are smooth between scheduled visits too."""

    def evaluate(self, times: Array) -> Estimates:
        return self._measured(times)

    def combine(self, found: Estimates) -> Iterator[tuple[Array, Array, Array]]:
        return zip(found.values, found.errors, found.freedom, strict=True)


def class_means(model: FittedModel, at: Any) -> Question:
    """See `FPCAResults.class_means`."""
    design = model.design
    variables = design.variables * model.adjusted
    typical = {own.name: in_own_type(design, own, [own.typical])[0] for own in variables}
    whole = questions.means(model, None, at=typical | pinned(model, at))
    if model.mixture is None:
        return replace(whole, labels=["1"])
    count, row = model.mixture.size, whole.groups[0].row
    groups: list[Group] = [_Class(model, whole.held, row, {}, k) for k in range(count)]
    labels = [str(k + 1) for k in range(count)]
    members = None if model.training is None else class_chances(model).argmax(axis=1)
    words: dict[str, Any] = {"names": tuple(labels), "by": ("class",), "held": whole.held}
    return _ClassQuestion(
        groups, np.eye(count), labels, whole.scale, "mean", membership=members, **words
    )
