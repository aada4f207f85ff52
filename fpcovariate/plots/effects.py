"""Each covariate term's effect over time."""

import textwrap
from typing import Any

from matplotlib.figure import Figure

from fpcovariate.inference.effects import effects
from fpcovariate.model.fitted import FittedModel
from fpcovariate.plots import style
from fpcovariate.plots.canvas import OFFSCREEN, is_single, panels

_MOST_PANELS = 24
_TITLE_WIDTH = 26


def plot_effects(model: FittedModel, ax: Any) -> Figure:
    table = effects(model)
    terms = list(table.index.unique("term"))
    fresh = ax is None or ax is OFFSCREEN
    shown = terms[:_MOST_PANELS] if fresh else terms
    together = is_single(ax) and len(shown) > 1
    canvas, (time, grid) = panels(ax, 1 if together else len(shown)), style.time_ruler(model)
    keys = []
    for k, term in enumerate(shown):
        panel, own = canvas.axes[0 if together else k], table.loc[term]
        colour = style.colour(k if together else 0)
        dashes = style.dashes(k) if together else "-"
        keys += panel.plot(grid, own["effect"].to_numpy(), color=colour, ls=dashes, lw=2)
        lower, upper = own[["ci_lower", "ci_upper"]].to_numpy().T
        panel.fill_between(grid, lower, upper, color=colour, alpha=0.2, lw=0)
        style.title(panel, _wrapped(term))
    for panel in canvas.axes:
        style.zero_line(panel)
    style.label_grid(canvas, time, f"Effect on {model.design.response_name}")
    if together:
        style.legend(canvas, keys, shown)
    text = f"Effect of {terms[0]}" if len(terms) == 1 else "Effects"
    text += f", {len(shown)} of {len(terms)}" if len(shown) < len(terms) else ""
    style.plain(canvas.title(text, "95% pointwise intervals"))
    return canvas.figure


def _wrapped(term: str) -> str:
    """A long interaction breaks between its factors first."""
    parts = term.replace("]:", "]:\n").split("\n") if len(term) > _TITLE_WIDTH else [term]
    return "\n".join(textwrap.fill(part, _TITLE_WIDTH) for part in parts)
