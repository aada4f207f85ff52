"""The eigenfunctions of each level."""

from typing import Any

from matplotlib.figure import Figure

from fpcovariate.fitted.levels import level_model, levels_of
from fpcovariate.fitted.model import FittedModel
from fpcovariate.plots import style
from fpcovariate.plots.canvas import OFFSCREEN, panels
from fpcovariate.plots.components import chosen_components, plot_eigen

_MOST_SHOWN = 3


def plot_levels(model: FittedModel, components: Any, at: Any, bands: Any, ax: Any) -> Figure:
    """The whole curve beside its levels; or alone, with one level, bands or the user's Axes."""
    if not model.design.parsed.group or bands or not (ax is None or ax is OFFSCREEN):
        return plot_eigen(model, components, at, bands, ax)
    canvas = panels(ax, 3, size=(10.5, 3.6))
    numbers = [
        k + 1 for k in chosen_components(model.process.n_components, components, _MOST_SHOWN)
    ]
    plot_eigen(model, numbers, at, False, canvas.axes[0])
    style.title(canvas.axes[0], "Whole curve")
    asked = range(1, _MOST_SHOWN + 1) if components is None else numbers
    for (name, shared), panel in zip(levels_of(model).items(), canvas.axes[1:], strict=True):
        own = level_model(model, shared)
        shown = [k for k in asked if own and k <= own.process.n_components]
        plot_level(model, name, shown or None, at, panel)
    for panel in canvas.axes:
        # Room for the legend, below the lines.
        low, high = panel.get_ylim()
        panel.set_ylim(low - 0.3 * (high - low), high)
    canvas.title("Eigenfunctions")
    return canvas.figure


def plot_level(model: FittedModel, name: str, components: Any, at: Any, ax: Any) -> Figure:
    if (own := level_model(model, levels_of(model)[name])) is not None:
        return plot_eigen(own, components, at, False, ax, f"Level {name}")
    canvas = panels(ax)
    (panel,) = canvas.axes
    panel.text(0.5, 0.5, "No variation", ha="center", color=style.GREY, transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])
    style.title(panel, f"Level {name}")
    return canvas.figure
