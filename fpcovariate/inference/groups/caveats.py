"""Warnings for the answers that the data cannot give."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import spell
from fpcovariate.inference.groups.attendance import codes, counts, row_codes, windows
from fpcovariate.inference.regression.schedule import schedule
from fpcovariate.splines.basis import TANGENT_REACH

_MOST_NAMED = 4
# Each group has a value for some data columns.
Groups = Sequence[Mapping[str, Any]]


def every_level(model: FittedModel) -> list[dict[str, Any]]:
    """Each level of each factor, as a group."""
    return [{item.name: level} for item in model.design.variables for level in item.levels or ()]


def lone_subjects(model: FittedModel, groups: Groups) -> Iterator[str]:
    for level in every_level(model):
        ((name, value),) = level.items()
        asked = any(name in group and group[name] == value for group in groups)
        if asked and counts(model, level).subjects == 1:
            yield (
                f"Level {value!r} of `{name}` has one subject, so its curve cannot be told from "
                "that subject's own. Bands and tests assume that it varies as the others do. "
                "Merge it with another level, or leave that subject out."
            )
        elif asked and _in_one_group(model, name, value):
            yield (
                f"Level {value!r} of `{name}` lies in one `{model.design.parsed.level_names[0]}`, "
                "so its curve cannot be told from that group's. Bands and tests assume that the "
                "group varies as the others do. Merge it with another level."
            )


def _in_one_group(model: FittedModel, name: str, value: Any) -> bool:
    if model.training is None or (records := model.training.sample.records).groups is None:
        return False
    variable = next(item for item in model.design.variables if item.name == name)
    rows = row_codes(model, variable) == codes(model.design, name, [value])[0]
    return len(np.unique(records.groups[records.subject[rows]])) == 1


def unseen(model: FittedModel, groups: Groups, times: Array) -> Iterator[str]:
    """Where a group has no visits though others do, or a wide `domain` has none at all."""
    middles, anyone = windows(model)[:, 0], counts(model, {}).seen != 0
    first, last = middles[anyone][[0, -1]] + np.array([-1, 1]) * TANGENT_REACH
    if len(beyond := times[(np.clip(times, 0, 1) < first) | (np.clip(times, 0, 1) > last)]):
        yield (
            f"Nobody was seen near {_when(model, beyond)}, so the curves there are extended from "
            "other times. Ask for times within the visits."
        )
    if found := _flagged(model, groups, times, lambda own: anyone & (own.seen == 0)):
        yield (
            f"Nobody was seen {found}. The estimate there is extended from other times and "
            "groups, which the data cannot check. Ask for times at which each group has visits."
        )


def no_events(model: FittedModel, groups: Groups, times: Array, odds: bool) -> Iterator[str]:
    """Where a ratio rests on a mean of zero, or `odds` on a share of zero or one."""
    for side, words in ((-1, "There are no events"), (1, "Every trial is an event"))[: 1 + odds]:
        if found := _flagged(model, groups, times, lambda own, s=side: own.extreme == s):
            yield (
                f"{words} {found}. The data cannot fix the ratio there, and only a weak prior "
                'keeps it finite. Use measure="difference".'
            )


def _flagged(model: FittedModel, groups: Groups, times: Array, flag: Any) -> str:
    """In words, the groups and times that rest on a window for which `flag(counts)` is true."""
    places, middles = [], windows(model)[:, 0]
    for group in {str(group): group for group in groups}.values():
        flags = flag(counts(model, group))
        if (touched := np.interp(times, middles, flags) > 1e-6).any():
            # On a schedule, the visits themselves say it better than the times next to them.
            near = (middles >= times.min() - 1e-9) & (middles <= times.max() + 1e-9) & flags
            own = middles[near] if len(schedule(model)) and near.any() else times[touched]
            who = " and ".join(f"`{k}` is {spell(pd.Index([v]))[0]}" for k, v in group.items())
            places.append(f"where {who}, " * bool(who) + f"at {_when(model, own)}")
    more = len(places) - _MOST_NAMED
    return "; or ".join(places[:_MOST_NAMED] + [f"in {more} more groups"] * (more > 0))


def _when(model: FittedModel, times: Array) -> str:
    axis, times = model.design.time, np.unique(times)
    words = spell(axis.from_unit([0.0, 1.0]).append(axis.from_unit(times).sort_values()))[2:]
    if len(words) > _MOST_NAMED:
        return f"{len(words)} values of `{axis.name}` from {words[0]} to {words[-1]}"
    return f"`{axis.name}` = {', '.join(words)}"


def confounded(model: FittedModel) -> dict[str, str]:
    """The warning for each `tv()` term that time determines, by the term's name."""
    if model.training is None and "confounded" not in model.cache:
        return {}
    return model.remember("confounded", lambda: dict(_confounded(model)))


def _confounded(model: FittedModel) -> Iterator[tuple[str, str]]:
    sample, design = model.require_data("The summary").sample, model.design
    changing = [term for term in design.terms if term.changes] * model.adjusted
    if not changing:
        return
    records, time = sample.records, f"`{design.time.name}`"
    orders = {time: np.argsort(records.time, kind="stable")}
    for item in design.variables:
        codes = row_codes(model, item)
        if not item.changes and len(np.unique(codes)) <= records.n_subjects / 5:
            orders[f"{time} and `{item.name}`"] = np.lexsort((records.time, codes))
    causes: dict[str, str] = {}
    # A product is confounded if all of its changing factors are.
    for term in sorted(changing, key=lambda term: len(term.factors)):
        own = [factor for factor in term.factors if "tv(" in factor]
        values = records.places[1][:, [*term.smooth, *term.linear]]
        cause = next((words for words, order in orders.items() if _follows(values[order])), None)
        cause = cause or (causes[own[0]] if own and set(own) <= set(causes) else None)
        if cause is not None:
            causes.update(dict.fromkeys(own * (len(term.factors) == 1), cause))
            names = [f"`{v.name}`" for v in design.variables if v.changes and v.name in term.name]
            text = (
                f"{term.name} has no p-value: {', '.join(names)} is all but determined by {cause}, "
                "so its effect cannot be told from the mean curve. Leave it out of the formula."
            )
            yield term.name, text


def _follows(values: Array) -> bool:
    """Whether ordered (rows, columns) values hardly differ from one row to the next.

    Von Neumann's ratio is the share of their variance that the order leaves unexplained. A few
    rows' worth comes from the steps of a schedule, however exactly it is kept.
    """
    left = (np.diff(values, axis=0) ** 2).sum() / 2 / max(values.var(axis=0).sum(), 1e-300)
    return bool(left <= min(8 + len(values) / 200, len(values) / 4))


def repeated_baselines(model: FittedModel) -> Iterator[str]:
    """The warning for each covariate that is the response at the first visit, in any units."""
    sample = model.require_data("The summary").sample
    records = sample.records
    first, time = records.offsets[:-1], records.time[records.offsets[:-1]]
    # Where there is a common first visit, some subjects may have missed it.
    early = time == time.min() if np.mean(time == time.min()) >= 0.5 else np.full(len(time), True)
    subjects = np.flatnonzero(early)[:1_000]
    response = pd.Series(records.response[first[subjects]]).round(9).rank()
    if len(subjects) < 10 or response.nunique() < 2:
        return
    for item in model.design.variables * model.adjusted:
        if item.changes or len(item.levels or ()) > 2:
            continue
        values = pd.Series(row_codes(model, item)[first[subjects]]).rank()
        if values.nunique() > 1 and abs(values.corr(response)) > 0.999:
            yield (
                f"`{item.name}` is the response at each subject's first visit, so those rows are "
                "explained by themselves: they have no noise, and dilute every average effect. "
                f"Drop the baseline rows and keep `{item.name}`, or keep the rows and leave "
                f"`{item.name}` out of the formula."
            )


def design_warnings(model: FittedModel) -> tuple[str, ...]:
    """What a fit warns of, and its summary repeats."""
    if model.training is None:
        return tuple(model.cache.get("design_warnings", ()))
    return model.remember(
        "design_warnings", lambda: (*confounded(model).values(), *repeated_baselines(model))
    )
