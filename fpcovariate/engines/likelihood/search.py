"""The one loop, and the one rule by which a model gains or loses a part."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.newton import Newton


@dataclass(frozen=True, eq=False)
class Change:
    """Another `model`, which has more of some `part` if it `grows`, and otherwise less."""

    part: str
    grows: bool
    model: Model


def is_worth(fit: Newton, gain: Array | float, freedom: Array | float) -> Array:
    """The rule: a part must lower the deviance by 2 for each degree of freedom, and log n more."""
    return gain > 2 * freedom + np.log(fit.working.n_subjects)


def optimise(
    fit: Newton, changes: Callable[[Newton], Iterable[Change]] | None = None, slack: float = 1.0
) -> Newton:
    """Step until at most `slack` times the tolerance remains.

    Near the optimum of each model, the first of its `changes` is made, if there is one. A part
    that has been cut back does not grow again, so the search cannot go round in circles.
    """
    age, due, cut = 0, changes is not None, set()
    for _ in range(control.MOST_STEPS):
        near = fit.remaining < max(control.NEAR, 1e-3 * fit.working.n_rows)
        if due and (fit.stuck or age > control.PATIENCE or (near and age >= control.LEAST)):
            allowed = (own for own in changes(fit) if not (own.grows and own.part in cut))
            if due := (change := next(allowed, None)) is not None:
                cut |= set() if change.grows else {change.part}
                fit.restart(change.model)
                age = 0
        elif fit.stuck or (not due and fit.remaining < slack * fit.tolerance):
            break
        else:
            fit.step(canonical=due and age < control.ROTATED)
            age += 1
    return fit
