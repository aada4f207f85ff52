"""Subjects' visits and their predicted curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import expected_response
from fpcovariate.fitted.query import Query, joined
from fpcovariate.fitted.wording import expected_name
from fpcovariate.inference.subjects.prediction_results import results_for
from fpcovariate.inference.subjects.scales import for_new_subjects
from fpcovariate.inputs.frames.ids import match_ids, show_id
from fpcovariate.plots import style
from fpcovariate.plots.canvas import OFFSCREEN, is_single, panels
from fpcovariate.records import on_grid

_MOST_SUBJECTS = 1_000
_GROUP_LINE: dict[str, Any] = {"color": style.INK, "ls": "-.", "lw": 1.2}


def plot_trajectories(model: FittedModel, subjects: Any, bands: bool, ax: Any) -> Figure:
    training = model.require_data("`plot_trajectories`")
    records, ids = training.sample.records, training.sample.ids
    if subjects is None:
        fresh = ax is None or ax is OFFSCREEN
        count = 6 if fresh else 3 if is_single(ax) else np.size(ax)
        positions = _representative(model, count)
    else:
        positions = _positions(ids, subjects)
    too_many_panels = ax is None and len(positions) > 16
    together = len(positions) > 1 and (is_single(ax) or too_many_panels)
    crowd = together and len(positions) > len(style.COLOURS)
    own, time = records.take(positions), style.time_ruler(model)[0]
    # Between visits, neither an offset nor a tv() covariate is known.
    known = own.shift is None and own.visit_covariates is None
    targets = on_grid(own.covariates, model.settings.times) if known else replace(own, trials=None)
    query = joined(model.member, Query.among(training.history, positions, targets))
    linked = model.process.links(records)
    curves, groups, means = (
        model.to_response(for_new_subjects(model, asked, expected_response(model, asked), 0))
        for asked in (
            query.at_level(own, model.process) for own in ("subject", "group", "population")
        )
    )
    limits = None
    if bands and not crowd:
        discrete = model.process.family.discrete
        limits = results_for(model, query, "subject", 0, discrete).conf_int().T
    visits, places = (style.time_places(model, rows.time) for rows in (own, targets))
    observed = model.to_response(own.response) / (1 if own.trials is None else own.trials)
    names = [show_id(ids, p) for p in positions]

    canvas = panels(ax, 1 if together else len(positions), share_y=True)
    for k, name in enumerate(names):
        panel, rows = canvas.axes[0 if together else k], slice(*own.offsets[k : k + 2])
        colour = style.colour(k) if together and not crowd else style.BLUE
        line = {"lw": 0.8, "alpha": float(np.clip(25 / len(names), 0.1, 0.6))} if crowd else {}
        path = slice(*targets.offsets[k : k + 2])
        grid, lone = places[path], {"marker": "_" * int(targets.counts[k] == 1), "ms": 12}
        panel.plot(grid, curves[path], color=colour, **{"lw": 2, **lone, **line})
        if limits is not None:
            panel.fill_between(grid, *limits[:, path], color=colour, alpha=0.2, lw=0)
        if not crowd:
            dots = style.dots(30 * own.counts[k])
            ink = colour if together else style.INK
            panel.scatter(visits[rows], observed[rows], color=ink, zorder=3, **dots)
        if not together:
            panel.plot(grid, means[path], color=style.RED, ls="--", lw=1.2, zorder=1.5, **lone)
            if linked:
                panel.plot(grid, groups[path], zorder=1.5, **_GROUP_LINE, **lone)
            style.title(panel, name)
    style.label_grid(canvas, time, expected_name(model.design, offset=True))
    if together:
        canvas.title(f"Predicted curves of {len(names)} subjects")
        if not crowd:
            style.legend(canvas, [style.key(color=c) for c in style.COLOURS[: len(names)]], names)
        return canvas.figure
    keys = {
        "Visits": style.key(color=style.INK, ls="", marker="o", ms=4),
        "Predicted curve": style.key(color=style.BLUE, lw=2),
        **({"95% pointwise band": Patch(color=style.BLUE, alpha=0.2, lw=0)} if bands else {}),
        **({"Group's curve": style.key(**_GROUP_LINE)} if linked else {}),
        "Mean": style.key(color=style.RED, ls="--", lw=1.2),
    }
    style.legend(canvas, list(keys.values()), list(keys))
    return canvas.figure


def _representative(model: FittedModel, count: int) -> Array:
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
