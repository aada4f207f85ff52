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


# What a fit asks for, given the parts that have been cut back.
Changes = Callable[[Newton, set[str]], Iterable[Change]]


def is_worth(fit: Newton, gain: Array | float, freedom: Array | float) -> Array:
    """The rule: a part must lower the deviance by 2 for each degree of freedom, and log n more."""
    return gain > 2 * freedom + np.log(fit.working.n_counted)


def optimise(fit: Newton, changes: Changes | None = None) -> Newton:
    """Step to the optimum; or with `changes`, to near the optimum of a model that asks for none.

    Near each model's optimum, or after 15 steps towards it, the first of its changes is made. A
    part that has been cut back does not grow again, so the search cannot go round in circles.
    """
    age, cut = 0, set[str]()
    for _ in range(control.MOST_STEPS):
        near = max(3.0, 1e-3 * fit.working.n_rows) if changes else fit.tolerance
        if not (fit.stuck or fit.remaining < near or (changes and age > 15)):
            # Once the smoothing parameters have settled, turning the factors would upset them.
            fit.step(canonical=bool(changes) and age < 3)
            age += 1
            continue
        asked = changes(fit, cut) if changes else ()
        change = next((own for own in asked if not (own.grows and own.part in cut)), None)
        if change is None:
            break
        if not change.grows:
            cut.add(change.part)
        fit.restart(change.model)
        age = 0
    return fit
