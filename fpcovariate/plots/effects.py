"""Group means, their differences and each term's effect, over time."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import spell
from fpcovariate.inference.groups import labels as words
from fpcovariate.inference.groups.curves import CurveEstimates, Question
from fpcovariate.inference.groups.effects import effect_curves
from fpcovariate.inference.groups.observed import observed
from fpcovariate.inference.regression.schedule import schedule
from fpcovariate.plots import style
from fpcovariate.plots.canvas import OFFSCREEN, Canvas, is_single, panels

_MOST_PANELS = 24
# More means than this share one panel only if the user asks for that.
_MOST_TOGETHER = 6
_TITLE_WIDTH = 26
# How many times taller the outlying data may make an axis before they are left off it.
_MOST_STRETCH = 1.5
_BAND = ["ci_lower", "ci_upper"]
_MARKERS = "os^Dvp"


def plot_effects(model: FittedModel, ax: Any) -> Figure:
    curves = _through_visits(effect_curves(model))
    terms, name = curves.labels, words.response(model, False, not model.process.family.discrete)
    canvas, shown = _canvas(ax, terms, together=False, share_y=False)
    _draw(canvas, model, curves.summary_frame(), shown, shown, f"Effect on {name}")
    for panel in canvas.axes:
        style.zero_line(panel)
    text = f"Effect of {terms[0]}" if len(terms) == 1 else "Effects"
    style.plain(canvas.title(text + _share(shown, terms), "95% pointwise intervals"))
    return canvas.figure


def plot_curves(curves: CurveEstimates, ax: Any) -> Figure:
    """See `Curves.plot`."""
    curves, question = _through_visits(curves), curves._question
    model, labels, table = question.scale.model, curves.labels, curves.summary_frame()
    means, by = question.measure == "mean", ", ".join(question.by)
    canvas, shown = _canvas(ax, labels, means and len(labels) <= _MOST_TOGETHER, share_y=True)
    heading, quantity = words.title(question), words.quantity(question)
    remarks = [f"{name} = {spell(pd.Index([value]))[0]}" for name, value in question.held.items()]
    if means:
        _draw(canvas, model, table, shown, shown, quantity, by)
        remarks += ["95% pointwise band" + "s" * (len(shown) > 1), *_data(canvas, question, table)]
    else:
        names = list(map(_compared(question), shown, question.weights))
        _draw(canvas, model, table, shown, names, words.capital(quantity), by)
        if len(labels) == 1:
            heading = f"{words.capital(quantity)}: {by} {names[0]}"
        remarks += _simultaneous(canvas, curves, shown)
    if words.is_conditional(question):
        remarks.append("a subject's effect, not the population's (see measure=)")
    style.plain(canvas.title(heading + _share(shown, labels), "; ".join(remarks)))
    return canvas.figure


def _compared(question: Question) -> Callable[[str, Array], str]:
    """From a contrast's label and weights to its words. A label of the user's own stays."""

    def spelled(label: str, row: Array) -> str:
        first, second = question.names[row.argmax()], question.names[row.argmin()]
        usual = {f"{first} - {second}": "minus", f"{first} / {second}": "versus"}
        return f"{first} {usual[label]} {second}" if label in usual else label

    return spelled


def _through_visits(curves: CurveEstimates) -> CurveEstimates:
    """With the scheduled visits among the default times, so that no corner is cut."""
    model = curves._question.scale.model
    if curves._given or not len(visits := schedule(model)[:, 0]):
        return curves
    apart = np.abs(curves._times[:, None] - visits).min(axis=1) > 1e-6
    times = model.design.time.from_unit(np.union1d(curves._times[apart], visits))
    return CurveEstimates(curves._question, times)


def _canvas(ax: Any, labels: list[str], together: bool, share_y: bool) -> tuple[Canvas, list[str]]:
    """One panel or a panel a curve, and the curves that have room."""
    fresh = ax is None or ax is OFFSCREEN
    shown = labels[:_MOST_PANELS] if fresh else labels
    count = 1 if is_single(ax) or (fresh and together) else len(shown)
    return panels(ax, count, share_y=share_y), shown


def _share(shown: list[str], labels: list[str]) -> str:
    return f", {len(shown)} of {len(labels)}" if len(shown) < len(labels) else ""


def _place(canvas: Canvas, position: int) -> tuple[Any, int]:
    """A curve's panel, and its place among that panel's curves."""
    return (canvas.axes[0], position) if len(canvas.axes) == 1 else (canvas.axes[position], 0)


def _draw(
    canvas: Canvas,
    model: FittedModel,
    table: pd.DataFrame,
    shown: Sequence[str],
    names: Sequence[str],
    quantity: str,
    heading: str | None = None,
) -> None:
    """Each curve with its pointwise band, named by its panel's title or in a legend."""
    time, visits, keys = style.time_ruler(model)[0], schedule(model)[:, 0], []
    for k, (label, name) in enumerate(zip(shown, names, strict=True)):
        (panel, rank), own = _place(canvas, k), table.loc[label].sort_index()
        grid, colour = time.place(own.index), style.colour(rank)
        marked = np.isclose(model.design.time.to_unit(own.index)[:, None], visits).any(axis=1)
        look = {"color": colour, "ls": style.dashes(rank), "markevery": marked | (len(grid) == 1)}
        look |= {"marker": _MARKERS[rank % len(_MARKERS)] * bool(look["markevery"].any()), "ms": 5}
        keys += panel.plot(grid, own["estimate"].to_numpy(), lw=2, zorder=3, **look)
        _band(panel, grid, own, colour, 0.22)
        if len(canvas.axes) > 1:
            style.title(panel, _wrapped(name))
    style.label_grid(canvas, time, textwrap.fill(quantity, 40 if len(canvas.axes) == 1 else 28))
    if len(shown) > len(canvas.axes):
        style.legend(canvas, keys, names, heading)


def _band(panel: Any, grid: Array, table: pd.DataFrame, colour: str, alpha: float) -> None:
    width = 3 * (len(grid) == 1)
    panel.fill_between(grid, *table[_BAND].to_numpy().T, color=colour, alpha=alpha, lw=width)


def _simultaneous(canvas: Canvas, curves: CurveEstimates, shown: list[str]) -> list[str]:
    """The outer bands, and bars where they show a difference. Returns what the title must say."""
    model, null = curves._question.scale.model, curves._question.null
    time, table = style.time_ruler(model)[0], curves.summary_frame(simultaneous=True)
    stretches = curves.where_nonzero()
    for k, label in enumerate(shown):
        (panel, rank), own = _place(canvas, k), table.loc[label].sort_index()
        _band(panel, time.place(own.index), own, style.colour(rank), 0.12)
        found = stretches[stretches.index == label]
        ends = (time.place(pd.Index(found[end])) for end in ("start", "end"))
        bar = {"color": style.colour(rank), "lw": 3, "capstyle": "projecting"}
        level = np.full(len(found), 0.018 * (rank + 1))
        panel.hlines(level, *ends, transform=panel.get_xaxis_transform(), **bar)
    for panel in canvas.axes:
        panel.set_yscale("log" if null else "linear")
        style.zero_line(panel, null)
        panel.update_datalim([(0, null)], updatex=False)
        panel.autoscale_view()
        if null:
            style.logarithmic_ticks(panel.yaxis)
    if len(shown) > len(canvas.axes) or not canvas.own:
        return ["95% pointwise and simultaneous bands"]
    keys = [Patch(color=style.BLUE, alpha=alpha, lw=0) for alpha in (0.31, 0.12)]
    names = ["95% pointwise", "95% simultaneous", f"differs from {'one' if null else 'zero'}"]
    style.legend(canvas, [*keys, style.key(color=style.BLUE, lw=3)], names)
    return []


def _data(canvas: Canvas, question: Question, table: pd.DataFrame) -> list[str]:
    """Each group's observations behind its mean. Returns what the title must explain."""
    found = observed(question) if question.plain else None
    if found is None:
        return []
    model, (group, times, values, remark) = question.scale.model, found
    time, asked = style.time_ruler(model)[0], table.index.unique("time")
    places, (low, high) = time.place(model.design.time.from_unit(times)), _ends(time.place(asked))
    rows = np.flatnonzero((places >= low) & (places <= high))
    near = _near(values[rows], table[_BAND].to_numpy())
    rows, far = rows[near], f"; {(~near).sum():,} off the scale" * (not near.all())
    kept, thinned = style.thinned(len(rows), model.settings.seed)
    rows, dots = rows[kept], style.dots(len(kept))
    dots |= {"alpha": dots["alpha"] * 0.55, "s": dots["s"] * 0.6, "zorder": 0.8}
    if len(canvas.axes) > 1:
        for k, panel in enumerate(canvas.axes):
            own = rows[group[rows] == k]
            panel.scatter(places[own], values[own], color=style.colour(0), **dots)
    else:
        # In a shuffled order, and side by side at shared times, no group lies on top of another.
        own = np.random.default_rng(0).permutation(rows[group[rows] >= 0])
        places = places[own] + _dodge(places[own], group[own], len(question.groups))
        canvas.axes[0].scatter(places, values[own], c=list(map(style.colour, group[own])), **dots)
    return [f"dots: {remark or 'data'}{thinned}{far}"] if remark or thinned or far else []


def _dodge(places: Array, group: Array, count: int) -> Array:
    """Each point's shift along the time axis. It is zero unless visits share their times."""
    distinct = np.unique(places)
    if not 1 < len(distinct) <= len(places) / 2:
        return np.zeros(len(places))
    step = min(np.diff(distinct).min() * 0.6 / count, np.ptp(distinct) / 60)
    return step * (group - (count - 1) / 2)


def _near(values: Array, bands: Array) -> Array:
    """Which values to draw: all, unless a long tail would flatten the curves."""
    if not len(values):
        return np.ones(0, dtype=bool)
    low, high = np.quantile(values, [0.1, 0.9])
    room = np.append(bands, [low - (high - low) / 2, high + (high - low) / 2])
    inside = (values >= room.min()) & (values <= room.max())
    return inside | (np.ptp(np.append(values, bands)) < _MOST_STRETCH * np.ptp(room))


def _ends(places: Array) -> tuple[float, float]:
    slack = 1e-9 * np.ptp(places)
    return places.min() - slack, places.max() + slack


def _wrapped(term: str) -> str:
    """A long interaction breaks between its factors first."""
    parts = term.replace("]:", "]:\n").split("\n") if len(term) > _TITLE_WIDTH else [term]
    return "\n".join(textwrap.fill(part, _TITLE_WIDTH) for part in parts)
