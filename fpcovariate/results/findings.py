"""The parts of the summary that answer an analyst's first questions, and its notes."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.overview import Overview, dispersion_note, overview
from fpcovariate.fitted.sweep import describe, in_own_type
from fpcovariate.fitted.wording import duration, number, percent, spell
from fpcovariate.inference.groups.caveats import design_warnings
from fpcovariate.inference.regression.schedule import schedule
from fpcovariate.inputs.time_axis import TimeAxis
from fpcovariate.model.families import FOR_BINARY, FOR_COUNTS
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.results.tables import Table

_MOST_LEVELS = 12
_MOST_NAMED = 4
# As a share of the time range.
_LONG_MEMORY = 0.5
# Of the noise-free variance.
_LASTING = 0.1
# The share of intervals that must hold negative counts before another family is suggested.
_BELOW_ZERO = 0.05
_AMONG_OTHERS = (
    "Subjects' predictions, intervals and scores also use the other responses. The mean, the "
    "components, the tests and the likelihood are those of this response alone."
)


def groups(model: FittedModel) -> Table | None:
    """The subjects at each level of a factor, and the range of each other covariate."""
    found, design, family = overview(model), model.design, model.process.family
    if found is None or not design.variables:
        return None
    rows, foot = [], []
    for variable in design.variables:
        own = [group for group in found.groups if group.covariate == variable.name]
        lasts = _times(design.time, [group.last for group in own])
        for group, last in zip(own[:_MOST_LEVELS], lasts, strict=False):
            rate = group.total / group.trials
            shown = percent(rate) if family.bounded else number(rate)
            counts = [str(group.subjects), str(group.visits), last, *[shown] * family.discrete]
            rows.append([variable.name, group.level, *counts])
        if len(own) > _MOST_LEVELS:
            foot.append(f"`{variable.name}` has {len(own) - _MOST_LEVELS} more levels.")
        if own and variable.changes:
            foot.append(f"A subject counts at each level of `{variable.name}` that it had.")
        if not own and variable.quantiles:
            low, middle, high = spell(in_own_type(design, variable, [*variable.quantiles[::50]]))
            foot.append(f"`{variable.name}` runs from {low} to {high}, with median {middle}.")
    if not rows:
        return Table("Covariates", None, [[text] for text in foot], "l") if foot else None
    header = ["Covariate", "Group", "Subjects", "Visits", "Median last visit"]
    header += [family.mean_heading] * family.discrete
    return Table("Subjects by group", header, rows, "ll" + "r" * (len(header) - 2), foot)


def variation(model: FittedModel) -> Table | None:
    """How the variance around the mean divides."""
    found, fit = overview(model), model.process
    if model.settings.scheduled:
        return _unstructured(model)
    if found is None:
        return None
    sources = [
        ("Subjects", "lasting differences between subjects"),
        ("Remainder", "departures that fade with time"),
        ("Noise", "independent from visit to visit"),
    ]
    variances, names = found.variances, model.design.parsed.level_names
    if found.shared is not None:
        sources[:2] = [
            (names[0], "differences between groups"),
            (names[1], "differences between the curves of a group"),
        ]
        variances = found.shared, sum(variances[:2]), variances[2]
    total, scale = sum(variances), model.variance_scale
    rows = [
        [name, meaning, number(value * scale, total * scale, 5), percent(value / total)]
        for (name, meaning), value in zip(sources, variances, strict=True)
        if value or (found.shared is not None and name in names)
    ]
    foot = ["Variances are averaged over the visits."]
    if fit.family.discrete:
        foot = [
            f"Variances are on the {fit.family.link} scale, averaged over the visits. The chance "
            "variation of each observation comes on top."
        ]
    if found.shared is not None:
        absent = [name for name, value in zip(names, variances, strict=False) if not value]
        foot += [f"The data showed no variation at the level of `{name}`." for name in absent]
    elif remainder := fit.term(Remainder):
        foot.append(_memory(model.design.time, remainder.memory(), found.gap))
    elif fit.posterior is not None and model.settings.remainder is None:
        foot.append("The data showed no remainder, that is, no departures that fade with time.")
    header = ["Source", "Meaning", "Variance", "Share"]
    return Table("Variation around the mean", header, rows, "llrr", foot)


def _unstructured(model: FittedModel) -> Table:
    visits = schedule(model)[:, 0]
    covariance = model.process.covariance(visits, model.design.at()) * model.variance_scale
    deviations, names = np.sqrt(np.diag(covariance)), _times(model.design.time, [*visits])
    shown = slice(_MOST_LEVELS // 2)
    rows = [
        [name, number(own), *(f"{value:.2f}" for value in (row / own / deviations)[shown])]
        for name, own, row in zip(names, deviations, covariance, strict=True)
    ]
    header = [model.design.time.name, "SD", *names[shown]]
    foot = ["Standard deviations and correlations. `covariance()` has the whole matrix."]
    return Table("Covariance between visits", header, rows, "l" + "r" * (len(header) - 1), foot)


def mostly_remainder(model: FittedModel) -> bool:
    """Whether the eigenfunctions are those of short-lived departures, and not of lasting ones."""
    found, remainder = overview(model), model.process.term(Remainder)
    if found is None or remainder is None or remainder.memory() > _LONG_MEMORY:
        return False
    lasting = found.variances[0] + (found.shared or 0.0)
    return lasting < _LASTING * (lasting + found.variances[1])


def _memory(axis: TimeAxis, lag: float, gap: float) -> str:
    """`lag` and `gap` are in internal time, which a transform makes uneven in the user's."""
    text = "The remainder's memory, the time in which its correlation falls to a half, is "
    if lag >= 1:
        text += "longer than the study."
    else:
        spans = [axis.from_unit(ends).sort_values() for ends in ([0, lag], [1 - lag, 1])]
        early, late = (duration(own[1] - own[0]) for own in sorted(spans, key=lambda own: own[0]))
        text += early + ("" if axis.unit else f" in units of `{axis.name}`")
        text += "." if early == late else f" at the start of the study, and {late} at its end."
    if lag > _LONG_MEMORY:
        text += " That is hard to tell from a lasting difference, so read the two shares together."
    return text + " Visits are mostly much further apart, so it acts like noise." * (3 * lag < gap)


def _times(axis: TimeAxis, times: list[float]) -> list[str]:
    """Internal times in the user's words, with the digits that the whole study needs."""
    return spell(axis.from_unit([0.0, 1.0, *times]))[2:]


def _span(axis: TimeAxis, ends: Iterable[float]) -> str:
    return " to ".join(
        dict.fromkeys(_times(axis, sorted(ends, key=lambda u: axis.from_unit(u)[0])))
    )


def notes(model: FittedModel) -> Table | None:
    found = overview(model)
    texts = [
        *(_caveats(model, found) if found else ()),
        *model.facts.notes,
        *_interpretation(model),
        *[_AMONG_OTHERS] * (model.member is not None),
    ]
    warnings = *design_warnings(model), *model.process.diagnostics.warnings
    rows = [("Warning:", text) for text in warnings]
    rows += [("Note:", text) for text in texts]
    return Table("Notes", None, rows, "ll") if rows else None


def _caveats(model: FittedModel, found: Overview) -> Iterator[str]:
    """Where the family does not suit the response, or the data cannot fix its level."""
    name, family, axis = model.design.response_name, model.process.family, model.design.time
    engine = " with the default engine" * (model.process.posterior is None)
    if found.binary:
        yield (
            f"`{name}` is always 0 or 1, but was fitted as a measurement, so predictions and "
            f'intervals can fall outside 0 to 1. Try family="{FOR_BINARY}"{engine}.'
        )
    elif found.below_zero > _BELOW_ZERO:
        yield (
            f"`{name}` holds whole numbers from 0 up, but at {found.below_zero:.0%} of the visits "
            "the model's normal noise has a 95% range that reaches below zero. If it is a count, "
            f'try family="{FOR_COUNTS}"{engine}.'
        )
    if not family.discrete:
        return
    if note := dispersion_note(model, found):
        yield note
    for wording, stretches, share in (
        (family.all_zero, found.no_events, 0),
        *[("Every trial is an event", found.all_events, 1)] * family.bounded,
    ):
        empty = [group for group in found.groups if group.total == share * group.trials]
        places = [
            f"`{covariate}` is {_either([group.level for group in own])}"
            for covariate, own in groupby(empty, lambda group: group.covariate)
        ]
        spans = [_span(axis, ends) for ends in stretches]
        for place in places + [f"`{axis.name}` is {_either(spans)}"] * bool(spans):
            yield (
                f"{wording} where {place}. Smoothing keeps the estimate there finite, but the data "
                f"cannot say how {'high' if share else 'low'} it is on the {family.link} scale. "
                "Read it on the response's scale, and distrust p-values that rest on it."
            )


def _either(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return " or ".join(names[:_MOST_NAMED] + [f"{more} more"] * (more > 0))


def _interpretation(model: FittedModel) -> Iterator[str]:
    """What the mean and the scores of an adjusted fit are not."""
    if not model.adjusted or not model.design.variables:
        return
    factors = [variable for variable in model.design.variables if variable.levels]
    baseline = all(item.levels and item.typical == item.levels[0] for item in factors)
    kinds = ["the median"] * (len(factors) < len(model.design.variables))
    kinds += ["the baseline level" if baseline else "the most common level"] * bool(factors)
    first = [*factors, *model.design.variables][0].name
    yield (
        f"`mean()` is the curve at {' and '.join(kinds)} ({describe(model, {})}), not the average "
        f'of all subjects. `means("{first}")` compares groups.'
    )
    yield (
        f"{model.settings.method} scores have the covariates' effect removed: they measure how a "
        "subject departs from the mean at its own covariates. To compare groups, use `contrasts`."
    )
