"""Group means, their differences and each term's effect, over time."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import spell
from fpcovariate.inference.groups.curves import Curves, Question
from fpcovariate.inference.groups.effects import effect_curves
from fpcovariate.inference.groups.observed import observed
from fpcovariate.plots import style
from fpcovariate.plots.canvas import OFFSCREEN, Canvas, is_single, panels

_MOST_PANELS = 24
# More means than this share one panel only if the user asks for that.
_MOST_TOGETHER = 6
_TITLE_WIDTH = 26
# How many times taller the outlying data may make an axis before they are left off it.
_MOST_STRETCH = 1.5
_BAND = ["ci_lower", "ci_upper"]


def plot_effects(model: FittedModel, ax: Any) -> Figure:
    curves, family = effect_curves(model), model.process.family
    terms, name = curves.labels, str(model.design.response_name)
    if family.discrete:
        name = f"{family.link}({_expected(model, name)})"
    canvas, shown = _canvas(ax, terms, together=False, share_y=False)
    _draw(canvas, model, curves.summary_frame(), shown, shown, f"Effect on {name}")
    for panel in canvas.axes:
        style.zero_line(panel)
    text = f"Effect of {terms[0]}" if len(terms) == 1 else "Effects"
    style.plain(canvas.title(text + _share(shown, terms), "95% pointwise intervals"))
    return canvas.figure


def plot_curves(curves: Curves, question: Question, ax: Any) -> Figure:
    """See `Curves.plot`."""
    model, labels, table = question.scale.model, curves.labels, curves.summary_frame()
    means, by = question.kind == "mean", ", ".join(question.by)
    canvas, shown = _canvas(ax, labels, means and len(labels) <= _MOST_TOGETHER, share_y=True)
    quantity, names = _quantity(question), list(shown)
    held = [f"{name} = {spell(pd.Index([value]))[0]}" for name, value in question.held.items()]
    if means:
        heading = f"{quantity[0].upper()}{quantity[1:]}" + f" by {by}" * bool(by)
        _draw(canvas, model, table, shown, names, _quantity(question, axis=True), by)
        remarks = ["95% pointwise band" + "s" * (len(shown) > 1), *_data(canvas, question, table)]
    else:
        names = [f"{question.names[row.argmax()]} minus {question.names[row.argmin()]}"
                 for row in question.weights[: len(shown)]]  # fmt: skip
        _draw(canvas, model, table, shown, names, f"Difference in {quantity}", by)
        heading = f"{by}: {names[0]}" if len(labels) == 1 else f"Differences by {by}"
        remarks = _simultaneous(canvas, model, curves, shown)
    style.plain(canvas.title(heading + _share(shown, labels), "; ".join(held + remarks)))
    return canvas.figure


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
    time, keys = style.time_ruler(model)[0], []
    for k, (label, name) in enumerate(zip(shown, names, strict=True)):
        (panel, rank), own = _place(canvas, k), table.loc[label].sort_index()
        grid, colour = time.place(own.index), style.colour(rank)
        look = {"color": colour, "ls": style.dashes(rank), "marker": "o" * (len(grid) == 1)}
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


def _simultaneous(
    canvas: Canvas, model: FittedModel, curves: Curves, shown: list[str]
) -> list[str]:
    """The outer bands, and bars where they exclude zero. Returns what the title must explain."""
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
        style.zero_line(panel)
        panel.update_datalim([(0, 0)], updatex=False)
        panel.autoscale_view()
    if len(shown) > len(canvas.axes) or not canvas.own:
        return ["95% pointwise and simultaneous bands"]
    keys = [Patch(color=style.BLUE, alpha=alpha, lw=0) for alpha in (0.31, 0.12)]
    names = ["95% pointwise", "95% simultaneous", "differs from zero"]
    style.legend(canvas, [*keys, style.key(color=style.BLUE, lw=3)], names)
    return []


def _data(canvas: Canvas, question: Question, table: pd.DataFrame) -> list[str]:
    """Each group's observations behind its mean. Returns what the title must explain."""
    found = None if question.deriv else observed(question.groups, question.by, question.scale)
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
    for k in range(len(question.groups) if len(canvas.axes) == 1 else len(canvas.axes)):
        (panel, rank), own = _place(canvas, k), rows[group[rows] == k]
        panel.scatter(places[own], values[own], color=style.colour(rank), **dots)
    return [f"dots: {remark or 'data'}{thinned}{far}"] if remark or thinned or far else []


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


def _quantity(question: Question, axis: bool = False) -> str:
    """What the curves are means of, in the user's words. An `axis` also holds the data."""
    model, scale = question.scale.model, question.scale
    design, family = model.design, model.process.family
    name = str(design.response_column if scale.transformed else design.response_name)
    name = _expected(model, name, bare=axis or bool(question.deriv))
    if family.discrete and not scale.curved:
        name = f"{family.link}({name})"
    if question.deriv:
        name = f"change in {name} per {'day' if design.time.unit else design.time.name}"
    return name


def _expected(model: FittedModel, name: str, bare: bool = False) -> str:
    design, family = model.design, model.process.family
    if family.name == "binomial":
        return f"probability of {name}" + f" = {design.event}" * (design.event is not None)
    if family.discrete and design.parsed.offset:
        return f"rate of {name}"
    return name if bare else f"mean {name}"


def _wrapped(term: str) -> str:
    """A long interaction breaks between its factors first."""
    parts = term.replace("]:", "]:\n").split("\n") if len(term) > _TITLE_WIDTH else [term]
    return "\n".join(textwrap.fill(part, _TITLE_WIDTH) for part in parts)
