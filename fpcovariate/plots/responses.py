"""Several responses: their correlation over time, and their joint eigenfunctions."""

from typing import Any

from matplotlib.figure import Figure

from fpcovariate.fitted.responses import FittedResponses
from fpcovariate.fitted.wording import percent
from fpcovariate.plots import style
from fpcovariate.plots.canvas import is_single, panels
from fpcovariate.plots.components import chosen_components


def _line(position: int) -> dict[str, Any]:
    return {"color": style.colour(position), "ls": style.dashes(position // len(style.COLOURS))}


def plot_correlation(fitted: FittedResponses, ax: Any) -> Figure:
    """Up to four responses share a panel. With more, each has one, with a line for each other."""
    names, found = fitted.names, fitted.correlation()
    ruler, places = style.time_ruler(fitted.models[0])
    together = len(names) <= 4 or is_single(ax)
    canvas = panels(ax, 1 if together else len(names), share_y=True)
    if together:
        for k, (_, values) in enumerate(found.items()):
            canvas.axes[0].plot(places, values.to_numpy(), **_line(k))
    else:
        for a, (panel, name) in enumerate(zip(canvas.axes, names, strict=True)):
            style.title(panel, name)
            for b in (b for b in range(len(names)) if b != a):
                pair = f"{names[min(a, b)]}, {names[max(a, b)]}"
                panel.plot(places, found[pair].to_numpy(), **_line(b))
    for panel in canvas.axes:
        panel.set_ylim(-1.05, 1.05)
        style.zero_line(panel)
    labels = list(found) if together else names
    style.label_grid(canvas, ruler, "Correlation")
    style.legend(canvas, [style.key(**_line(k)) for k in range(len(labels))], labels)
    canvas.title("Correlation between the responses' curves")
    return canvas.figure


def plot_joint_eigen(fitted: FittedResponses, components: Any, ax: Any) -> Figure:
    names, values, found = fitted.names, fitted.spectrum.values, fitted.eigenfunctions()
    chosen = chosen_components(len(values), components, 1 if is_single(ax) else 6)
    (ruler, places), canvas = (
        style.time_ruler(fitted.models[0]),
        panels(ax, len(chosen), share_y=True),
    )
    for panel, k in zip(canvas.axes, chosen, strict=True):
        for r, name in enumerate(names):
            panel.plot(places, found.loc[name].to_numpy()[:, k], **_line(r))
        style.zero_line(panel)
        style.title(panel, f"PC{k + 1} ({percent(values[k] / len(names), 0)})")
    style.label_grid(canvas, ruler, "Joint eigenfunction")
    style.legend(canvas, [style.key(**_line(r)) for r in range(len(names))], names)
    return canvas.figure
