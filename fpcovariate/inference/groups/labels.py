"""The words and times with which tables and figures present curves."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import spell, unit_for
from fpcovariate.inference.groups.attendance import REACH, counts, windows
from fpcovariate.inference.groups.curves import Question
from fpcovariate.inference.regression.schedule import schedule

_MEASURES = {
    "mean": "",
    "difference": "difference in ",
    "ratio": "ratio of ",
    "odds_ratio": "odds ratio of ",
}


def response(model: FittedModel, curved: bool, bare: bool = False) -> str:
    """What a mean is the mean of. If `bare`, the word "mean" itself is left out."""
    design, family = model.design, model.process.family
    name = str(design.response_column if curved and not family.discrete else design.response_name)
    if family.bounded:
        name = f"probability of {name}" + f" = {design.event}" * (design.event is not None)
    elif family.discrete and design.parsed.offset:
        name = f"rate of {name}"
    elif not bare:
        name = f"mean {name}"
    return f"{family.link}({name})" if family.discrete and not curved else name


def quantity(question: Question) -> str:
    """What the curves' axis measures."""
    model, time = question.scale.model, question.scale.model.design.time
    name = response(
        model, question.scale.curved, question.measure == "mean" or bool(question.deriv)
    )
    if question.deriv:
        name = f"change in {name} per {'day' if time.unit else time.name}"
    if question.since is not None:
        since = spell(time.from_unit([0.0, 1.0, question.since]))[2]
        name = f"{'' if question.null else 'change in '}{name} since {time.name} = {since}"
    if question.null and (event := name.removeprefix("probability of ")) != name:
        return f"{'risk' if question.measure == 'ratio' else 'odds'} ratio of {event}"
    return _MEASURES[question.measure] + name


def title(question: Question) -> str:
    text = quantity(question)
    if question.plain:
        text = response(question.scale.model, question.scale.curved)
    return capital(text) + f", by {' and '.join(question.by)}" * bool(question.by)


def capital(text: str) -> str:
    """With a capital first letter, unless the first word is a function such as logit()."""
    return text if "(" in text.split(" ")[0] else text[0].upper() + text[1:]


def remarks(question: Question) -> list[str]:
    """What a reader must know to read the numbers rightly."""
    model, found = question.scale.model, []
    if held := [f"{name} = {spell(pd.Index([v]))[0]}" for name, v in question.held.items()]:
        found.append(f"At {', '.join(held)}.")
    others = [item.name for item in model.design.variables * model.adjusted]
    if others := [name for name in others if name not in (*question.by, *question.held)]:
        found.append(f"Adjusted for {', '.join(others)}.")
    if is_conditional(question):
        measure = "odds_ratio" if model.process.family.bounded else "ratio"
        found.append(
            f"On the {model.process.family.link} scale this is a subject's effect, for a given "
            f'curve of its own. For the population\'s, use measure="{measure}" without `scale`.'
        )
    return found


def is_conditional(question: Question) -> bool:
    """Whether the curves are effects within a subject, which differ from the population's."""
    discrete = question.scale.model.process.family.discrete
    return discrete and not question.scale.curved and question.measure != "mean"


def table_times(model: FittedModel) -> tuple[Array, pd.Index]:
    """The scheduled visits, or about five round times within the visits; also as labels."""
    axis, visits = model.design.time, schedule(model)[:, 0]
    if len(visits):
        labels = axis.from_unit(visits)
        if labels.dtype.kind == "f":
            # Rounding in the internal scale must not turn week 12 into 11.999999999999998.
            labels = pd.Index(np.round(labels, 9 - int(np.log10(np.ptp(labels.to_numpy())))))
        return visits[labels.argsort()], labels.sort_values()
    first, last = windows(model)[counts(model, {}).seen != 0, 0][[0, -1]]
    ends = [first + REACH * (first > 0), last - REACH * (last < 1)]
    low, high = axis.from_unit(ends).sort_values()
    if isinstance(low, pd.Timestamp | pd.Timedelta):
        unit = pd.Timedelta(seconds=unit_for((high - low) / 4)[1])
        origin = low.normalize() if isinstance(low, pd.Timestamp) else 0 * unit
        steps = _round_numbers((low - origin) / unit, (high - origin) / unit, whole=True)
        labels = pd.Index([origin + step * unit for step in steps])
    else:
        labels = pd.Index(_round_numbers(low, high, whole=False))
    return axis.to_unit(labels), labels


def _round_numbers(low: float, high: float, whole: bool) -> Array:
    """The multiples of 1, 2, 2.5 or 5 times a power of ten that come nearest to five."""
    power = int(np.floor(np.log10((high - low) / 4)))
    steps = [step * 10.0**power for step in (1, 2, 2.5, 5, 10)]
    steps = [step for step in steps if not whole or step % 1 == 0] or steps
    found = [np.arange(np.ceil(low / s - 1e-9), np.floor(high / s + 1e-9) + 1) * s for s in steps]
    return np.round(min(found, key=lambda own: abs(len(own) - 5.2)), 2 - power) + 0.0
