"""The components: eigenfunctions, the variance they explain, and the modes of variation."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted import functions
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.sweep import Sweep, describe, pinned, sweep
from fpcovariate.fitted.wording import expected_name, on_link, percent
from fpcovariate.inference.resampling.bootstrap import BootstrapResults, bootstrap
from fpcovariate.plots import style
from fpcovariate.plots.canvas import Canvas, is_single, panels

_MOST_SHOWN = 6
_MODE_DEVIATIONS = 2
_REFITS = 200


def chosen_components(count: int, components: Any, most: int = _MOST_SHOWN) -> list[int]:
    """Positions of the components that the user numbered from 1; by default the first `most`."""
    if components is None:
        return list(range(min(count, most)))
    numbers = list(components) if pd.api.types.is_list_like(components) else [components]
    if not numbers or not all(
        isinstance(k, Integral) and not isinstance(k, bool) and 1 <= int(k) <= count
        for k in numbers
    ):
        raise FPCAError(
            f"components={components!r} is not allowed: the fit has K = {count}. Give a number "
            f"from 1 to {count}, or a list of such numbers."
        )
    return [int(k) - 1 for k in dict.fromkeys(numbers)]


def _names(model: FittedModel, chosen: list[int], at: Any) -> list[str]:
    """Each component with its own share of the variance, as in "PC2 (14%)"."""
    shares = np.diff(functions.fve(model, at), prepend=0.0)
    return [f"PC{k + 1} ({percent(shares[k], 1 if shares[k] < 0.095 else 0)})" for k in chosen]


def _heading(model: FittedModel, canvas: Canvas, text: str, remark: str, count: int) -> None:
    total = model.process.n_components
    text += f", {count} of {total}" if 1 < count < total else ""
    style.plain(canvas.title(text, remark))


def where(model: FittedModel, at: Any) -> str:
    """The covariates' values, if the components depend on them."""
    return describe(model, pinned(model, at)) if model.process.spectrum.varies else ""


def plot_eigen(
    model: FittedModel, components: Any, at: Any, bands: Any, ax: Any, title: str = ""
) -> Figure:
    chosen = chosen_components(model.process.n_components, components)

    def eigenfunctions(covariates: Array) -> Array:
        values = model.process.components.eigenfunctions(model.settings.times, covariates)
        return values[:, :, chosen] / np.sqrt(model.design.time.span)

    across = sweep(model, eigenfunctions, at)
    limits = _bootstrap_limits(model, bands, at)
    # Bands around one line for each covariate value would be unreadable.
    if across is None or limits is not None:
        canvas = _shared(model, chosen, at, limits, ax)
        remark = where(model, at)
    else:
        canvas, remark = _varying(model, chosen, across, eigenfunctions, ax), across.remark
    for panel in canvas.axes:
        style.zero_line(panel)
    style.label_grid(canvas, style.time_ruler(model)[0], "Eigenfunction")
    text = "Eigenfunctions" if len(chosen) > 1 else f"Eigenfunction of PC{chosen[0] + 1}"
    _heading(model, canvas, title or text, remark, len(chosen))
    return canvas.figure


def _bootstrap_limits(model: FittedModel, bands: Any, at: Any) -> pd.DataFrame | None:
    if bands is False or bands is None:
        return None
    result = bootstrap(model, _REFITS, at, model.settings) if bands is True else bands
    if not isinstance(result, BootstrapResults):
        raise FPCAError(
            f"`bands` is a {type(bands).__name__}. Give True, False or the result of `bootstrap`."
        )
    limits = result.eigenfunctions()
    own = functions.eigenfunctions(model, at=at).to_numpy().T.ravel()
    if len(limits) != len(own) or np.abs(limits["estimate"] - own).max() > 1e-6 * np.abs(own).max():
        raise FPCAError(
            "`bands` is a bootstrap of another fit, or at other covariates. Give the same `at` to "
            "this fit's `bootstrap` and to `plot_eigen`."
        )
    return limits


def _shared(
    model: FittedModel, chosen: list[int], at: Any, limits: pd.DataFrame | None, ax: Any
) -> Canvas:
    """A line a component: together, unless there are bands, many lines or many Axes."""
    crowded = limits is not None or len(chosen) > 4
    separate = not is_single(ax) and (crowded or pd.api.types.is_list_like(ax))
    canvas = panels(ax, len(chosen) if separate else 1, share_y=True)
    grid, values = style.time_ruler(model)[1], functions.eigenfunctions(model, at=at)
    names, keys = _names(model, chosen, at), []
    for position, k in enumerate(chosen):
        panel, column = canvas.axes[position if separate else 0], values.columns[k]
        dashes = "-" if separate else style.dashes(position)
        keys += panel.plot(grid, values[column], color=style.colour(k), ls=dashes, lw=2)
        if limits is not None:
            lower, upper = limits.loc[column, ["ci_lower", "ci_upper"]].to_numpy().T
            panel.fill_between(grid, lower, upper, color=style.colour(k), alpha=0.2, lw=0)
        if separate:
            style.title(panel, names[position])
    if separate or len(chosen) == 1:
        keys, names = [], []
    if limits is not None:
        keys.append(Patch(color=style.GREY, alpha=0.4, lw=0))
        names.append("95% pointwise bootstrap band")
    if keys:
        style.legend(canvas, keys, names)
    return canvas


def _varying(
    model: FittedModel,
    chosen: list[int],
    across: Sweep,
    eigenfunctions: Callable[[Array], Array],
    ax: Any,
) -> Canvas:
    """A panel a component and a line a covariate value; in one Axes, dashes tell components."""
    together = is_single(ax) and len(chosen) > 1
    canvas = panels(ax, 1 if together else len(chosen), share_y=True)
    grid, values = style.time_ruler(model)[1], eigenfunctions(across.covariates)
    colours, keys = style.sweep_colours(canvas, across)
    names = across.labels if keys else []
    for position, k in enumerate(chosen):
        panel = canvas.axes[0 if together else position]
        dashes = style.dashes(position) if together else "-"
        for curve, colour in zip(values[:, :, position], colours, strict=True):
            panel.plot(grid, curve, color=colour, ls=dashes, lw=1.7)
        style.title(panel, f"PC{k + 1}")
        if together:
            keys.append(style.key(color=style.INK, ls=dashes))
            names.append(f"PC{k + 1}")
    if keys:
        style.legend(canvas, keys, names, across.name if across.discrete else None)
    return canvas


def plot_scree(model: FittedModel, at: Any, ax: Any) -> Figure:
    fit, covariates = model.process, functions.resolve_at(model, at)
    used, spectrum = fit.explained(covariates)[0], fit.spectrum.eigenvalues(covariates)[0]
    # The next four, as far as their bars can be seen.
    unused = spectrum[len(used) :][:4] / fit.spectrum.total_variance(covariates)[0]
    unused = unused[unused > 2e-3]
    shares = np.append(np.diff(used, prepend=0.0), unused)
    numbers, cumulative = np.arange(1, len(shares) + 1), np.minimum(np.cumsum(shares), 1.0)
    canvas = panels(ax)
    (panel,) = canvas.axes
    colours = [style.BLUE] * len(used) + [style.PALE] * len(unused)
    panel.bar(numbers, shares, width=0.65, color=colours)
    (line,) = panel.plot(numbers, cumulative, "o-", color=style.RED, ms=4.5)
    # Beside many bars there is room for the first labels and the last alone.
    for k in {*range(len(used) if len(shares) <= 8 else 1), len(used) - 1}:
        # A steep line to the next point would run through a centred label.
        side = "right" if shares[k + 1 :].max(initial=0) > 0.12 and len(shares) < 8 else "center"
        above = {"xytext": (0, 6), "textcoords": "offset points", "ha": side}
        panel.annotate(f"{used[k]:.1%}", (k + 1, used[k]), fontsize="small", **above)
    panel.set(xlabel="Component", ylabel="Variance explained", ylim=(0, 1.09))
    # One or two bars would otherwise fill the panel.
    margin = 0.7 + max(0, 4 - len(shares)) / 2
    panel.set(xlim=(1 - margin, len(shares) + margin), xticks=numbers[:: 1 + len(numbers) // 16])
    panel.yaxis.set_major_formatter(PercentFormatter(1.0))
    kept = "In use" if fit.projection else "Reported"
    keys = {kept: Patch(color=style.BLUE), f"Not {kept.lower()}": Patch(color=style.PALE)}
    names = list(keys)[: 2 if len(unused) else 1]
    style.legend(canvas, [*map(keys.get, names), line], [*names, "Cumulative"])
    _heading(model, canvas, "Fraction of variance explained", where(model, at), len(used))
    return canvas.figure


def plot_modes(model: FittedModel, components: Any, at: Any, mean: bool, ax: Any) -> Figure:
    chosen = chosen_components(
        model.process.n_components, components, 1 if is_single(ax) else _MOST_SHOWN
    )
    if is_single(ax) and len(chosen) > 1:
        raise FPCAError(
            f"One Axes shows one mode, but `components` names {len(chosen)}. Name one, or give "
            "a list with an Axes for each."
        )
    (time, grid), family = style.time_ruler(model), model.process.family
    curve = model.process.mean.curves(model.settings.times, functions.resolve_at(model, at))
    centre = model.to_response(curve[0, :, 0]) if mean else np.zeros(len(grid))
    modes = functions.eigenfunctions(model, at=at) * np.sqrt(functions.eigenvalues(model, at))
    canvas, names = panels(ax, len(chosen), share_y=mean), _names(model, chosen, at)
    for panel, k, name in zip(canvas.axes, chosen, names, strict=True):
        curves = centre + np.outer([0, 1, -1], _MODE_DEVIATIONS * modes.iloc[:, k])
        middle, above, below = family.mean(curves) if mean else curves
        panel.fill_between(grid, below, above, color="#000000", alpha=0.06, lw=0)
        keys = [
            *panel.plot(grid, middle, color=style.INK, lw=2 if mean else 1),
            *panel.plot(grid, above, color=style.RED, ls="--", lw=1.7),
            *panel.plot(grid, below, color=style.BLUE, ls=":", lw=2),
        ]
        style.title(panel, name)
    departure = on_link(family, f"{model.design.response_name} − mean")
    style.label_grid(canvas, time, expected_name(model.design) if mean else departure)
    scores = [f"Score {sign}{_MODE_DEVIATIONS} s.d." for sign in "+−"]
    # Through a link, the curve with no scores is not the subjects' mean.
    style.legend(canvas, keys, ["Score 0" if family.discrete else "Mean", *scores])
    text = f"Mode of variation of PC{chosen[0] + 1}" if len(chosen) == 1 else "Modes of variation"
    remark = describe(model, pinned(model, at)) if mean else where(model, at)
    _heading(model, canvas, text, remark, len(chosen))
    return canvas.figure
