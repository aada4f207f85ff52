"""The mean and covariance surfaces."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fpcovariate.arrays import Array
from fpcovariate.errors import one_of
from fpcovariate.fitted import functions
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.query import Query
from fpcovariate.fitted.sweep import Sweep, describe, pinned, sweep
from fpcovariate.fitted.wording import expected_name, on_link
from fpcovariate.inference.subjects.scales import for_new_subjects
from fpcovariate.plots import style
from fpcovariate.plots.canvas import Canvas, is_flat, is_single, panels
from fpcovariate.plots.components import where
from fpcovariate.plots.style import Ruler
from fpcovariate.records import on_grid


def plot_surface(model: FittedModel, which: str, kind: str, at: Any, ax: Any) -> Figure:
    which = one_of("which", which, ["mean", "covariance", "cov"])
    solid = one_of("kind", kind, ["surface", "contour"]) == "surface" and not is_flat(ax)
    return (_mean if which == "mean" else _covariance)(model, solid, at, ax).figure


def _mean(model: FittedModel, solid: bool, at: Any, ax: Any) -> Canvas:
    def curves(covariates: Array) -> Array:
        return model.process.mean.curves(model.settings.times, covariates)[:, :, 0]

    across = sweep(model, curves, at, points=41)
    grid = on_grid(across.covariates if across else model.design.at(at), model.settings.times)
    query = Query.of(grid, grid).without_history()
    expected = for_new_subjects(model, query, query.expected(model.process), 0)
    values = model.to_response(expected).reshape(grid.n_subjects, -1)
    name, held = expected_name(model.design), pinned(model, at)
    bounded = model.process.family.bounded
    remark = across.remark if across else describe(model, held)
    if across is None or across.discrete:
        canvas = _curves(model, across, values, solid and is_single(ax), ax)
    else:
        time = style.time_ruler(model)[0]
        covariate = Ruler(across.name, across.values)
        canvas = _surface(time, covariate, values, name, solid, ax, {"cmap": "viridis"})
    style.plain(canvas.title(f"Mean {name}" if bounded else f"Mean of {name}", remark))
    return canvas


def _curves(
    model: FittedModel, across: Sweep | None, values: Array, solid: bool, ax: Any
) -> Canvas:
    """With no continuous covariate there is no surface, only a curve for each level."""
    canvas, (time, grid) = panels(ax, solid=solid), style.time_ruler(model)
    (panel,) = canvas.axes
    for k, curve in enumerate(values):
        depth = [np.full(len(grid), k)] if solid else []
        panel.plot(grid, *depth, curve, color=style.colour(k), lw=2)
    time.dress(panel.xaxis)
    style.label(panel.zaxis if solid else panel.yaxis, expected_name(model.design))
    if solid:
        panel.set_yticks([])
    if across:
        style.legend(canvas, style.sweep_colours(canvas, across)[1], across.labels, across.name)
    return canvas


def _covariance(model: FittedModel, solid: bool, at: Any, ax: Any) -> Canvas:
    values = functions.covariance(model, at=at).to_numpy()
    colours: dict[str, Any] = {"cmap": "viridis"}
    # Slightly negative covariances do not earn a two-sided scale.
    if values.min() < -0.1 * values.max():
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm(0, np.abs(values).max())}
    time = style.time_ruler(model)[0]
    canvas = _surface(time, time, values, "Covariance", solid, ax, colours)
    if not solid:
        canvas.axes[0].set_box_aspect(1)
    name = on_link(model.process.family, f"Covariance of {model.design.response_name}")
    style.plain(canvas.title(name, where(model, at)))
    return canvas


def _surface(
    first: Ruler,
    second: Ruler,
    values: Array,
    name: str,
    solid: bool,
    ax: Any,
    colours: dict[str, Any],
) -> Canvas:
    """(second, first) `values` over the two rulers' samples."""
    canvas = panels(ax, solid=solid, size=None if solid else (5.4, 4.2))
    (panel,) = canvas.axes
    x, y = np.meshgrid(first.place(first.sample), second.place(second.sample))
    if solid:
        # A two-sided scale is white at zero, where only a dark mesh shows the surface.
        mesh = (0, 0, 0, 0.25) if "norm" in colours else (1, 1, 1, 0.25)
        panel.plot_surface(x, y, values, rcount=60, ccount=60, lw=0.2, edgecolor=mesh, **colours)
        _stage(panel, values, canvas.own)
        style.label(panel.zaxis, name)
    else:
        levels = MaxNLocator(22, steps=[1, 2, 5, 10]).tick_values(values.min(), values.max())
        filled = panel.contourf(x, y, values, levels=levels, **colours)
        if np.ptp(values) > 0:
            lines = {"colors": "white", "linewidths": 0.4, "linestyles": "solid", "alpha": 0.5}
            panel.contour(x, y, values, levels=filled.levels, **lines)
        style.colour_bar(canvas, filled, name, ticks=MaxNLocator(8, steps=[1, 2, 5, 10]))
    first.dress(panel.xaxis)
    second.dress(panel.yaxis)
    return canvas


def _stage(panel: Any, values: Array, own: bool) -> None:
    """Quiet walls, few ticks, and a view from the low end of time, so that less is hidden."""
    for axis in (panel.xaxis, panel.yaxis, panel.zaxis):
        axis.set_pane_color((1, 1, 1, 0))
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.labelpad = 6
    panel.tick_params(labelsize="small", pad=1)
    panel.zaxis.set_rotate_label(False)
    panel.zaxis.label.set_rotation(90)
    if own:
        half = values.shape[1] // 2
        rising = values[:, half:].mean() >= values[:, :half].mean()
        panel.view_init(elev=28, azim=-125 if rising else -55)
        panel.set_box_aspect((4, 4, 2.8), zoom=0.95)
