"""The subjects' scores."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fpcovariate.errors import FPCAError
from fpcovariate.fitted import functions
from fpcovariate.fitted.model import FittedModel
from fpcovariate.plots import style
from fpcovariate.plots.canvas import Canvas, panels
from fpcovariate.plots.components import chosen_components
from fpcovariate.plots.points import Covariate, leading_covariate


def plot_scores(model: FittedModel, components: Any, ax: Any) -> Figure:
    training = model.require_data("`plot_scores`")
    chosen = chosen_components(model.process.n_components, components, most=2)
    if len(chosen) > 2:
        raise FPCAError(f"`components` names {len(chosen)} components. Give one or two.")
    covariates, ids = training.sample.records.covariates, training.sample.ids
    covariate = leading_covariate(model, covariates)
    kept, remark = style.thinned(len(ids), model.settings.seed)
    scores = functions.scores(model, model.weights[kept], covariates[kept], pd.Index(kept))
    scores = scores.iloc[:, chosen]
    canvas = panels(ax)
    (panel,) = canvas.axes
    if len(chosen) == 2:
        _pair(canvas, scores, covariate)
    elif covariate is None:
        panel.hist(scores.iloc[:, 0], bins="sturges", color=style.BLUE, edgecolor="white")
        panel.set(xlabel=f"{scores.columns[0]} score", ylabel="Subjects")
        style.whole_ticks(panel.yaxis)
    else:
        places = covariate.spread(model.settings.seed)[kept]
        panel.scatter(places, scores.iloc[:, 0], color=style.BLUE, **style.dots(len(kept)))
        panel.set_ylabel(f"{scores.columns[0]} score")
        covariate.dress(panel.xaxis)
        style.zero_line(panel)
    canvas.title(f"Scores of the subjects{remark}")
    return canvas.figure


def _pair(canvas: Canvas, scores: pd.DataFrame, covariate: Covariate | None) -> None:
    """One score against another; `scores` is indexed by the subjects' positions."""
    (panel,), (x, y), dots = canvas.axes, scores.to_numpy().T, style.dots(len(scores))
    if covariate is None or len(covariate.levels or ()) > len(style.COLOURS):
        panel.scatter(x, y, color=style.BLUE, **dots)
    elif covariate.levels is None:
        places, (low, high) = covariate.places[scores.index], covariate.limits
        drawn = panel.scatter(x, y, c=places, cmap=style.RAMP, norm=Normalize(low, high), **dots)
        ends = int(places.min() < low) + 2 * int(places.max() > high)
        extend = ("neither", "min", "max", "both")[ends]
        style.colour_bar(canvas, drawn, covariate.ruler, extend=extend).solids.set_alpha(1)
    else:
        keys = []
        for k in range(len(covariate.levels)):
            own = np.flatnonzero(covariate.places[scores.index] == k)
            look = {"color": style.colour(k), "marker": "os^DvPX*"[k]}
            panel.scatter(x[own], y[own], **look, **dots)
            keys.append(style.key(ls="", ms=5, **look))
        style.legend(canvas, keys, covariate.levels, covariate.ruler.name)
    style.zero_line(panel)
    panel.vlines(
        0, 0, 1, transform=panel.get_xaxis_transform(), color="#cccccc", lw=0.8, zorder=0.5
    )
    panel.set(xlabel=f"{scores.columns[0]} score", ylabel=f"{scores.columns[1]} score")
