"""A growth chart: centiles of a new subject's observation, over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.sweep import MOST_LEVELS, describe, pinned
from fpcovariate.fitted.wording import spell
from fpcovariate.inference.regression.links import is_curved
from fpcovariate.inference.subjects.centiles import centiles
from fpcovariate.inputs.frames.values import as_series, read_quantities
from fpcovariate.plots import style
from fpcovariate.plots.canvas import is_single, panels

# The data behind a chart are within so many percentile points of its numeric covariates.
_NEAR = 20


def plot_centiles(model: FittedModel, q: Any, at: Any, scale: Any, data: bool, ax: Any) -> Figure:
    design, discrete = model.design, model.process.family.discrete
    # A mapping may also hold the trials, weight and offset, which are no covariates.
    held = dict(at.items()) if isinstance(at, Mapping | pd.Series) else pinned(model, at)
    free = [v for v in design.variables if v.levels and v.name not in held and model.adjusted]
    split = free[0] if free and not is_single(ax) else None
    places = [held]
    if split and split.levels:
        places = [{**held, split.name: level} for level in split.levels[:MOST_LEVELS]]
    tables = [centiles(model, q, None, own, scale).sort_index(axis=1) for own in places]
    inverted = is_curved(model, scale) and not discrete
    size = {1: (6.0, 4.6), 2: (9.4, 4.4), 4: (9.4, 7.6)}.get(len(places))
    canvas, (time, grid) = panels(ax, len(places), share_y=True, size=size), style.time_ruler(model)
    remarks = [describe(model, held, split.name if split else None)]
    for panel, own, table in zip(canvas.axes, places, tables, strict=True):
        _lines(panel, grid, table, "steps-mid" if discrete else "default")
        if data and (found := _like(model, own)):
            rows, note = found
            records = model.require_data("`plot_centiles`").sample.records
            kept, thinned = style.thinned(len(rows), model.settings.seed)
            values = model.to_response(records.response[rows[kept]])
            values = design.response_inverse(values) if inverted else values
            visits = style.time_places(model, records.time[rows[kept]])
            panel.scatter(visits, values, color="#666666", zorder=1.5, **style.dots(8 * len(kept)))
            remarks += [note, "dots: a random sample" * bool(thinned)]
        if split:
            style.title(panel, f"{split.name} = {spell(pd.Index([own[split.name]]))[0]}")
    for panel, table in zip(canvas.axes, tables, strict=True):
        _name_lines(panel, grid, table)
    name = str(design.response_column if inverted else design.response_name)
    style.label_grid(canvas, time, name)
    if split and len(split.levels or ()) > MOST_LEVELS:
        remarks.append(f"first {MOST_LEVELS} levels")
    remark = "; ".join(filter(None, dict.fromkeys(remarks)))
    style.plain(canvas.title(f"Centiles of {name}", remark))
    return canvas.figure


def _lines(panel: Any, grid: Array, table: pd.DataFrame, drawstyle: str) -> None:
    """A line a centile, shaded more deeply towards the middle."""
    values, step = table.to_numpy().T, "mid" if drawstyle != "default" else None
    for k in range(len(values) // 2):
        panel.fill_between(
            grid, *values[[k, -1 - k]], color=style.BLUE, alpha=0.09, lw=0, step=step
        )
    for centile, curve in zip(table.columns, values, strict=True):
        width = 2.2 if centile == 50 else 1.0
        panel.plot(grid, curve, color=style.BLUE, lw=width, drawstyle=drawstyle)
    panel.grid(color="#e8e8e8", lw=0.6)
    panel.set_axisbelow(True)


def _name_lines(panel: Any, grid: Array, table: pd.DataFrame) -> None:
    """Each centile's number at the right end of its line, moved apart where they would collide."""
    ends, (low, high) = table.iloc[grid.argmax()].to_numpy(), panel.get_ylim()
    # Two lines' labels are at least a twentieth of the panel's height from each other.
    room = 0.05 * (high - low) * np.arange(len(ends))
    wanted = np.clip(ends, low, high) - room
    upward, downward = np.maximum.accumulate(wanted), np.minimum.accumulate(wanted[::-1])[::-1]
    heights = room + np.maximum((upward + downward) / 2, low)
    look = {"color": style.BLUE, "fontsize": "small", "va": "center", "annotation_clip": False}
    for centile, height in zip(table.columns, heights, strict=True):
        panel.annotate(
            f"{centile:g}", (grid.max(), height), (4, 0), textcoords="offset points", **look
        )


def _like(model: FittedModel, held: Mapping[str, Any]) -> tuple[Array, str] | None:
    """The rows that the centiles at `held` describe, and a remark if they are only near it.

    None if the data are gone, or each row has its own exposure or trials.
    """
    if model.training is None:
        return None
    sample, design, near = model.training.sample, model.design, []
    records, kept = sample.records, np.ones(sample.records.n_rows, dtype=bool)
    if records.shift is not None or records.trials is not None:
        return None
    for variable in design.variables if model.adjusted else ():
        if (values := sample.variables.get(variable.name)) is None:
            return None
        value = held.get(variable.name, variable.typical)
        if variable.quantiles is None:
            own = values == value
        else:
            value = read_quantities(as_series(value, variable.name), variable.name).floats()[0]
            rank = 100 * (np.mean(values < value) + np.mean(values <= value)) / 2
            low, high = np.interp([rank - _NEAR, rank + _NEAR], range(101), variable.quantiles)
            own = (values >= low) & (values <= high)
            near += [variable.name] * bool(low < high)
        kept &= own if variable.changes else own[records.subject]
    remark = f"dots: visits with similar {', '.join(near)}" * bool(near)
    return (np.flatnonzero(kept), remark) if kept.any() else None
