"""Residuals, their variogram, and the curves by which the smoothness was chosen."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter
from scipy.special import ndtri

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import SURFACES, bandwidth_names
from fpcovariate.inference.subjects.observations import quantile_residuals
from fpcovariate.options import bandwidth_scales
from fpcovariate.plots import style
from fpcovariate.plots.canvas import is_single, panels
from fpcovariate.plots.points import Covariate, leading_covariate
from fpcovariate.plots.variogram import draw_variogram


def plot_diagnostics(model: FittedModel, ax: Any) -> Figure:
    records = model.require_data("`plot_diagnostics`").sample.records
    if model.process.posterior is None:
        name = "Residual"
        residuals = (records.response - model.fitted) * model.design.response_scale
    else:
        # This model's noise changes with time, so only standardised residuals should look alike.
        name = "Standardised" if model.process.family.exact else "Quantile"
        name, residuals = f"{name} residual", quantile_residuals(model, model.settings.seed)
    drawings: list[Callable[[Any], None]] = [partial(_by_time, model, records.time, residuals)]
    if covariate := leading_covariate(model, records.places[1]):
        drawings.append(partial(_by_covariate, model, covariate, records.places[2], residuals))
    drawings.append(partial(_normal_quantiles, residuals))
    searches, of_residuals = _searches(model), len(drawings)
    drawings += [*searches, partial(draw_variogram, model, records)]
    canvas = panels(ax, 1 if is_single(ax) else len(drawings))
    for draw, panel in zip(drawings, canvas.axes, strict=False):
        draw(panel)
    for panel in canvas.axes[:of_residuals]:
        panel.set_ylabel(name)
    keys = {
        "Mean residual": style.key(color=style.RED),
        "Mean ± 2 s.d.": style.key(color=style.RED, ls="--", lw=1),
    }
    if len(canvas.axes) > 1 and any(draw.func is _bandwidth for draw in searches):
        keys["Bandwidth used"] = style.key(color=style.INK, ls=":")
        smoothers = model.process.diagnostics.smoothers.values()
        if any(own.search is not None and len(own.bandwidth) > 1 for own in smoothers):
            keys["Other pairs tried"] = style.key(color=style.PALE, ls="", marker="o", ms=3)
    style.legend(canvas, list(keys.values()), list(keys))
    return canvas.figure


def _by_time(model: FittedModel, time: Array, residuals: Array, panel: Any) -> None:
    rows, remark = style.thinned(len(residuals), model.settings.seed)
    _cloud(panel, style.time_places(model, time[rows]), residuals[rows], remark)
    centres, means, spreads = _binned(time, residuals)
    _trend(panel, style.time_places(model, centres), means, spreads)
    style.time_ruler(model)[0].dress(panel.xaxis)


def _by_covariate(
    model: FittedModel, covariate: Covariate, subject: Array, residuals: Array, panel: Any
) -> None:
    rows, remark = style.thinned(len(residuals), model.settings.seed)
    _cloud(panel, covariate.spread(model.settings.seed)[subject[rows]], residuals[rows], remark)
    inside = ~covariate.beyond[subject]
    centres, means, spreads = _binned(
        covariate.places[subject][inside], residuals[inside], covariate.levels is not None
    )
    if covariate.levels is None:
        _trend(panel, centres, means, spreads)
    else:
        for centre, mean, spread in zip(centres, means, spreads, strict=True):
            _trend(panel, centre + np.array([-0.35, 0.35]), np.full(2, mean), np.full(2, spread))
    covariate.dress(panel.xaxis)


def _cloud(panel: Any, places: Array, residuals: Array, remark: str) -> None:
    panel.scatter(places, residuals, color=style.BLUE, **style.dots(6 * len(places)))
    style.zero_line(panel)
    style.title(panel, f"Residuals{remark}")


def _binned(places: Array, values: Array, levels: bool = False) -> tuple[Array, Array, Array]:
    """Mean place, mean value and its s.d. in bins of about equal count, or in each level."""
    if not levels:
        count = int(np.clip(len(places) // 40, 2, 15))
        cuts = np.quantile(places, np.linspace(0, 1, count + 1)[1:-1])
    bins = np.unique(places if levels else np.searchsorted(cuts, places), return_inverse=True)[1]
    sizes = np.bincount(bins)
    means = np.bincount(bins, values) / sizes
    squares = np.bincount(bins, (values - means[bins]) ** 2) / sizes
    return np.bincount(bins, places) / sizes, means, np.sqrt(squares)


def _trend(panel: Any, places: Array, means: Array, spreads: Array) -> None:
    panel.plot(places, means, color=style.RED, lw=1.5)
    for sign in (-2, 2):
        panel.plot(places, means + sign * spreads, color=style.RED, lw=1, ls="--")


def _normal_quantiles(residuals: Array, panel: Any) -> None:
    count = len(residuals)
    # The tails are what the plot is read for, so thinning keeps every point there.
    tail = np.arange(min(100, count))
    even = np.linspace(0, count - 1, min(count, 2_000)).round().astype(int)
    ranks = np.unique(np.concatenate([tail, even, count - 1 - tail]))
    normal = ndtri((ranks + 0.5) / count)
    panel.scatter(normal, np.sort(residuals)[ranks], color=style.BLUE, s=7, linewidths=0)
    ends = normal[[0, -1]]
    panel.plot(ends, residuals.mean() + residuals.std() * ends, color=style.GREY, lw=1, zorder=0.5)
    panel.set_xlabel("Normal quantile")
    style.title(panel, "Normal quantile plot")


def _searches(model: FittedModel) -> list[partial[None]]:
    """A drawing for each direction in which a bandwidth was searched, and each tuning curve."""
    design, diagnostics = model.design, model.process.diagnostics
    names, drawings = bandwidth_names(design), []
    for surface, heading in SURFACES.items():
        smoother = diagnostics.smoothers.get(surface)
        if smoother is None or smoother.search is None:
            continue
        search = smoother.search[np.isfinite(smoother.search[:, -1])]
        for k, scale in enumerate(bandwidth_scales(design)[: search.shape[1] - 1]):
            if len(np.unique(search[:, k])) > 1:
                used = smoother.bandwidth[k]
                drawings.append(partial(_bandwidth, heading, names[k], search, k, scale, used))
    return drawings + [partial(_tuning, *item) for item in diagnostics.curves.items()]


def _bandwidth(
    heading: str, name: str, search: Array, direction: int, scale: float, used: float, panel: Any
) -> None:
    tried, excess = search[:, direction] * scale, search[:, -1] - search[:, -1].min()
    # With two bandwidths, the line takes the best trial at each value of this one.
    order = np.lexsort((excess, tried))
    best = order[np.unique(tried[order], return_index=True)[1]]
    panel.scatter(np.delete(tried, best), np.delete(excess, best), s=9, color=style.PALE)
    panel.plot(tried[best], excess[best], "o-", ms=3, lw=1.2, color=style.BLUE)
    panel.axvline(used * scale, color=style.INK, ls=":")
    panel.set_xscale("log")
    style.logarithmic_ticks(panel.xaxis)
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
    panel.set_ylabel("CV score above least")
    style.label(panel.xaxis, f"Bandwidth in {name}")
    style.title(panel, f"{heading} smoother")


def _tuning(name: str, curve: Array, panel: Any) -> None:
    values, scores = curve[np.isfinite(curve[:, 1])].T
    panel.plot(values, scores, "o-", color=style.BLUE, ms=3.5, lw=1.2)
    if len(scores):
        best = scores.argmin()
        panel.scatter(values[best], scores[best], s=70, facecolor="none", edgecolor=style.INK)
    if (values % 1 == 0).all():
        style.whole_ticks(panel.xaxis)
    panel.set_ylabel("Score (lower is better)")
    style.label(panel.xaxis, name)
    style.title(panel, "Tuning")
