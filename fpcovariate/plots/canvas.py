"""Where a plot is drawn: the user's Axes, a new pyplot figure, or a figure off screen."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from fpcovariate.errors import FPCAError

# Given as `ax`, it asks for a figure that pyplot never hears of.
OFFSCREEN = object()


@dataclass(frozen=True)
class Canvas:
    """A figure and its panels. `own` is false if the user made them, and so rules their layout."""

    figure: Figure
    axes: list[Any]
    own: bool
    columns: int = 1

    def title(self, text: str, remark: str = "") -> Any:
        """Head the whole plot, if there is a place for that; the Text, or None."""
        if remark:
            short = len(text + remark) < (45 if len(self.axes) == 1 else 70)
            text += f" ({remark})" if short else f"\n({remark})"
        if len(self.axes) == 1:
            return self.axes[0].set_title(text, fontsize="medium")
        return self.figure.suptitle(text, fontsize="medium") if self.own else None


def is_single(ax: Any) -> bool:
    """Whether the user gave one Axes, which then gets the plot's one-panel form."""
    return ax is not None and ax is not OFFSCREEN and len(_given(ax)) == 1


def is_flat(ax: Any) -> bool:
    """Whether the user gave a two-dimensional Axes."""
    return is_single(ax) and _given(ax)[0].name != "3d"


def panels(
    ax: Any,
    count: int = 1,
    *,
    solid: bool = False,
    share_y: bool = False,
    size: tuple[float, float] | None = None,
) -> Canvas:
    """`count` panels, three-dimensional if `solid`. `size` is a new figure's, in inches."""
    if ax is not None and ax is not OFFSCREEN:
        return _borrowed(_given(ax), count, solid)
    columns = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}.get(count, 4)
    rows = math.ceil(count / columns)
    if size is None:
        several = (0.9 + (3.2, 2.7, 2.3)[max(0, columns - 2)] * columns, 0.9 + 2.45 * rows)
        size = several if count > 1 else (6.4, 4.8) if solid else (5.6, 3.9)
    layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.07, hspace=0.04, wspace=0.04)
    if ax is OFFSCREEN:
        figure = Figure(figsize=size, layout=layout)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout=layout)
        _display_once(figure)
    axes: list[Any] = []
    for k in range(count):
        shared = {"sharey": axes[0]} if share_y and axes else {}
        axes.append(
            figure.add_subplot(rows, columns, k + 1, projection="3d" if solid else None, **shared)
        )
        if not solid:
            axes[-1].spines[["top", "right"]].set_visible(False)
        if share_y and k % columns:
            axes[-1].tick_params(labelleft=False)
    return Canvas(figure, axes, True, columns)


def _given(ax: Any) -> list[Any]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(item, Axes) for item in axes):
        raise FPCAError(
            f"`ax` is a {type(ax).__name__}. Give a matplotlib Axes, as from "
            "`fig, ax = plt.subplots()`, or a list with one Axes a panel."
        )
    return axes


def _borrowed(axes: list[Any], count: int, solid: bool) -> Canvas:
    if len(axes) != count:
        wanted = "one" if count == 1 else f"{count}, or one for the one-panel form"
        raise FPCAError(f"`ax` holds {len(axes)} Axes. For this plot give {wanted}.")
    if not solid and any(item.name == "3d" for item in axes):
        raise FPCAError("`ax` is three-dimensional, but this plot is flat. Give a plain Axes.")
    figure = axes[0].figure
    while figure.figure is not figure:
        figure = figure.figure
    _display_once(figure)
    return Canvas(figure, axes, False)


def _display_once(figure: Figure) -> None:
    """A notebook shows a cell's value, and then every open figure: twice, if they are the same.

    IPython calls this hook whenever it shows the figure, also for `display(figure)`.
    """
    vars(figure).setdefault("_repr_mimebundle_", partial(_withdraw, figure))


def _withdraw(figure: Figure, include: Any = None, exclude: Any = None) -> None:
    """Close a cell's value just before the inline back end would show it again and close it."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is None or shell.ast_node_interactivity == "all":
        return
    # Jupyter's hook never says that it is active, but holds a message while it is.
    if not (shell.displayhook.is_active or getattr(shell.displayhook, "msg", None)):
        return
    if matplotlib.is_interactive() and "inline" in matplotlib.get_backend():
        from matplotlib import pyplot
        from matplotlib_inline.config import InlineBackend

        if InlineBackend.instance().close_figures:
            pyplot.close(figure)
