"""Subjects' visits and their predicted curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inference.prediction_results import subject_curves
from fpcovariate.inputs.frames.ids import match_ids, show_id
from fpcovariate.model.fitted import FittedModel, Training
from fpcovariate.plots import style
from fpcovariate.plots.canvas import OFFSCREEN, is_single, panels
from fpcovariate.process.forecast import from_weights
from fpcovariate.records import SubjectRecords

_DEFAULT_SUBJECTS = 6
_MOST_PANELS = 16
_MOST_SUBJECTS = 1_000


def plot_trajectories(model: FittedModel, subjects: Any, bands: bool, ax: Any) -> Figure:
    training = model.require_data("`plot_trajectories`")
    records, ids = training.sample.records, training.sample.ids
    if subjects is None:
        fresh = ax is None or ax is OFFSCREEN
        count = _DEFAULT_SUBJECTS if fresh else 3 if is_single(ax) else np.size(ax)
        positions = _representative(training, count)
    else:
        positions = _positions(ids, subjects)
    together = len(positions) > 1 and (
        is_single(ax) or (ax is None and len(positions) > _MOST_PANELS)
    )
    crowd = together and len(positions) > len(style.COLOURS)
    limits = subject_curves(model, positions)[1:] if bands and not crowd else None
    own, (time, grid) = records.take(positions), style.time_ruler(model)
    weights = model.weights[positions]
    curves, means = _curves(model, own, weights), _curves(model, own, 0 * weights)
    visits = time.place(model.design.time.from_unit(own.time))
    observed, names = model.to_response(own.response), [show_id(ids, p) for p in positions]

    canvas = panels(ax, 1 if together else len(positions), share_y=True)
    for k, name in enumerate(names):
        panel, rows = canvas.axes[0 if together else k], slice(*own.offsets[k : k + 2])
        colour = style.colour(k) if together and not crowd else style.BLUE
        line = {"lw": 0.8, "alpha": float(np.clip(25 / len(names), 0.1, 0.6))} if crowd else {}
        panel.plot(grid, curves[k], color=colour, **{"lw": 2, **line})
        if limits is not None:
            panel.fill_between(grid, limits[0][k], limits[1][k], color=colour, alpha=0.2, lw=0)
        if not crowd:
            dots = style.dots(30 * own.counts[k])
            ink = colour if together else style.INK
            panel.scatter(visits[rows], observed[rows], color=ink, zorder=3, **dots)
        if not together:
            panel.plot(grid, means[k], color=style.RED, ls="--", lw=1.2, zorder=1.5)
            style.title(panel, name)
    style.label_grid(canvas, time, model.design.response_name)
    if together:
        canvas.title(f"Predicted curves of {len(names)} subjects")
        if not crowd:
            style.legend(canvas, [style.key(color=c) for c in style.COLOURS[: len(names)]], names)
        return canvas.figure
    keys = {
        "Visits": style.key(color=style.INK, ls="", marker="o", ms=4),
        "Predicted curve": style.key(color=style.BLUE, lw=2),
        **({"95% pointwise band": Patch(color=style.BLUE, alpha=0.2, lw=0)} if bands else {}),
        "Mean": style.key(color=style.RED, ls="--", lw=1.2),
    }
    style.legend(canvas, list(keys.values()), list(keys))
    return canvas.figure


def _curves(model: FittedModel, subjects: SubjectRecords, weights: Array) -> Array:
    """(subjects, grid) curves in the response's units."""
    times, count = model.settings.times, subjects.n_subjects
    offsets = np.arange(count + 1) * len(times)
    grid = SubjectRecords(
        np.tile(times, count), np.zeros(offsets[-1]), offsets, subjects.covariates
    )
    return model.to_response(from_weights(model.process, weights, grid)).reshape(count, -1)


def _representative(training: Training, count: int) -> Array:
    """Subjects at even steps through the ranks of the first score."""
    order = np.argsort(model.weights[:, 0], kind="stable")
    count = min(count, len(order))
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]


def _positions(ids: pd.Index, subjects: Any) -> Array:
    compound = ids.nlevels > 1
    one_key = compound and isinstance(subjects, tuple) and subjects != ()
    one_key = one_key and not isinstance(subjects[0], tuple)
    several = pd.api.types.is_list_like(subjects) and not one_key
    keys = list(subjects) if several else [subjects]
    if not 1 <= len(keys) <= _MOST_SUBJECTS:
        raise FPCAError(f"`subjects` has {len(keys)} ids. Give from 1 to {_MOST_SUBJECTS:,}.")
    if compound and not all(isinstance(key, tuple) for key in keys):
        raise FPCAError(f"The subject key is compound. Give each id as a tuple, like {ids[0]!r}.")
    positions = match_ids(ids, pd.Index(keys))
    if (positions < 0).any():
        raise FPCAError(
            f"`subjects` names {keys[int(positions.argmin())]!r}, which is not an id in the fit. "
            "Give ids from the index of `scores`."
        )
    return pd.unique(positions)
