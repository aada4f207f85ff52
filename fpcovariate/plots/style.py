"""Colours, labels and axes that speak the user's names and types."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates, font_manager
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.sweep import Sweep
from fpcovariate.fitted.wording import spell, unit_for
from fpcovariate.plots.canvas import Canvas

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BLUE, RED, PALE, GREY, INK = COLOURS[0], COLOURS[1], "#bbbbbb", "#999999", "#222222"
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3)))
# The palest yellow of viridis is lost on white paper when it draws a thin line.
RAMP = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
MOST_POINTS = 5_000


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def dashes(position: int) -> Any:
    return _DASHES[position % len(_DASHES)]


def plain(text: Any) -> None:
    """Make a Text, if there is one, print as it is spelled: `$` starts no mathematics."""
    if text is None:
        return
    text.set(parse_math=False, usetex=False)
    if not text.get_text().isascii():
        font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = frozenset(c for c in map(ord, text.get_text()) if not font.get_char_index(c))
        if lacking:
            text.set_fontfamily([*text.get_fontfamily(), *_families_with(lacking)])


@lru_cache(maxsize=32)
def _families_with(characters: frozenset[int]) -> tuple[str, ...]:
    """An installed font for a script that the default one lacks, if there is any."""
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        try:
            font = font_manager.get_font(entry.fname)
        except (OSError, RuntimeError):
            # matplotlib's list of fonts is a cache, and may name a file that has gone.
            continue
        if "Last Resort" not in entry.name and all(map(font.get_char_index, characters)):
            return (entry.name,)
    return ()


def label(axis: Any, text: str) -> None:
    plain(axis.set_label_text(text))


def title(ax: Any, text: str) -> None:
    plain(ax.set_title(text, fontsize="medium"))


def zero_line(ax: Any, level: float = 0) -> None:
    """Mark zero, or `level`. It is a grid line, so that `ax.lines` holds only estimates."""
    ax.hlines(level, 0, 1, transform=ax.get_yaxis_transform(), color="#cccccc", lw=0.8, zorder=0.5)


def key(**style: Any) -> Line2D:
    """A legend's sample of a line."""
    return Line2D([], [], **style)


def legend(
    canvas: Canvas, handles: Sequence[Any], labels: Sequence[str], heading: str | None = None
) -> None:
    """One legend for the plot: under our own panels, or inside the user's last."""
    # matplotlib would drop a label that starts with an underscore, so the text goes in later.
    blanks = ["x"] * len(handles)
    style = {"frameon": False, "fontsize": "small", "title": heading, "title_fontsize": "small"}
    if canvas.own:
        room, widths = 14 * canvas.figure.get_figwidth(), [len(text) + 7 for text in labels]
        rows = 1 if sum(widths) <= room else math.ceil(len(widths) / max(1, room // max(widths)))
        columns = math.ceil(len(widths) / rows)
        box = canvas.figure.legend(
            handles, blanks, loc="outside lower center", ncols=columns, **style
        )
    else:
        box = canvas.axes[-1].legend(handles, blanks, **style)
    for text, wording in zip(box.get_texts(), labels, strict=True):
        text.set_text(wording)
        plain(text)
    plain(box.get_title())


def label_grid(canvas: Canvas, time: Ruler, response: str) -> None:
    """Name time under each column of panels, and `response` beside each row."""
    for k, ax in enumerate(canvas.axes):
        time.dress(ax.xaxis)
        if canvas.own and k + canvas.columns < len(canvas.axes):
            ax.set_xlabel("")
        if k % canvas.columns == 0:
            label(ax.yaxis, response)


@dataclass(frozen=True, eq=False)
class Ruler:
    """Places numbers, dates, durations or ordered labels like those of `sample` along an axis."""

    name: str
    sample: pd.Index

    @property
    def _unit(self) -> tuple[str, int]:
        return unit_for(self.sample.max() - self.sample.min())

    @property
    def _origin(self) -> int:
        """Zero, unless these are integers too long for an axis to tell apart."""
        if self.sample.dtype.kind not in "iu":
            return 0
        low, high = int(self.sample.min()), int(self.sample.max())
        return low if (high - low) * 10**11 < abs(low) else 0

    def place(self, values: pd.Index) -> Array:
        if isinstance(self.sample, pd.CategoricalIndex):
            return np.asarray(self.sample.categories.get_indexer(list(values)), dtype=float)
        if self.sample.dtype.kind == "M":
            universal = values if values.tz is None else values.tz_convert(None)
            return np.asarray(dates.date2num(universal.to_numpy()))
        if self.sample.dtype.kind == "m":
            return np.asarray(values / pd.Timedelta(seconds=self._unit[1]))
        return np.asarray(values - self._origin, dtype=float)

    def dress(self, axis: Any) -> None:
        """Give `axis` its name and its ticks."""
        kind = self.sample.dtype.kind
        name = f"{self.name} {-self._origin:+}" if self._origin else self.name
        label(axis, f"{name} ({self._unit[0]})" if kind == "m" else name)
        if isinstance(self.sample, pd.CategoricalIndex):
            name_ticks(axis, spell(self.sample.categories))
        if kind == "M":
            zone = self.sample.tz or "UTC"
            limits = tuple(axis.get_view_interval())
            axis.axis_date(zone)
            # Learning that it holds dates can send an axis back to its default, a day in 1970.
            axis.set_view_interval(*limits, ignore=True)
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=6)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def name_ticks(axis: Any, names: list[str]) -> None:
    """Put the `names` at 0, 1, 2 and so on, as many as there is room for."""
    step = 1 + len(names) // 16
    crowded = axis.axis_name == "x" and sum(map(len, names[::step])) > 24
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(0, len(names), step), names[::step], **slant)
    for text in axis.get_ticklabels():
        plain(text)


def time_ruler(model: FittedModel) -> tuple[Ruler, Array]:
    """The ruler for time, and the grid's places on it."""
    grid = model.design.time.from_unit(model.settings.times)
    ruler = Ruler(model.design.time.name, grid)
    return ruler, ruler.place(grid)


def time_places(model: FittedModel, times: Array) -> Array:
    """Where internal `times` stand on the ruler for time."""
    return time_ruler(model)[0].place(model.design.time.from_unit(times))


def colour_bar(canvas: Canvas, mappable: Any, name: str | Ruler, **options: Any) -> Any:
    bar = canvas.axes[0].figure.colorbar(mappable, **{"ax": canvas.axes, "aspect": 25, **options})
    bar.outline.set_visible(False)
    if isinstance(name, Ruler):
        name.dress(bar.ax.yaxis)
    else:
        label(bar.ax.yaxis, name)
    return bar


def sweep_colours(canvas: Canvas, across: Sweep) -> tuple[list[Any], list[Line2D]]:
    """A colour for each value. Levels also get legend keys; a quantity gets its colour bar here."""
    if across.discrete:
        colours = [colour(k) for k in range(len(across.values))]
        return colours, [key(color=own) for own in colours]
    ruler = Ruler(across.name, across.values)
    places = ruler.place(across.values)
    scale = ScalarMappable(Normalize(places.min(), places.max()), RAMP)
    bar = colour_bar(canvas, scale, ruler)
    # A tick at each line's own value lets it be read off exactly, unless the ticks would collide.
    if np.diff(places).min() > 0.06 * np.ptp(places):
        bar.set_ticks(places, labels=across.labels)
    return list(scale.to_rgba(places)), []


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def logarithmic_ticks(axis: Any) -> None:
    """A few plain numbers on a logarithmic axis, however many decades it spans."""
    low, high = axis.get_view_interval()
    # By the least ratio of the axis's ends, the multiples of each power of ten that get a tick.
    ladders = {500: (1,), 15: (1, 3), 5: (1, 2, 5), 0: (1, 1.5, 2, 3, 5, 7)}
    steps = next(steps for ratio, steps in ladders.items() if high > ratio * low)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def thinned(count: int, seed: int) -> tuple[Array, str]:
    """Positions of as many of `count` points as can be drawn, and a remark if that is not all."""
    if count <= MOST_POINTS:
        return np.arange(count), ""
    kept = np.random.default_rng(seed).choice(count, MOST_POINTS, replace=False)
    return np.sort(kept), f" ({MOST_POINTS:,} of {count:,})"


def dots(count: int) -> dict[str, Any]:
    """A scatter's style, finer as the points grow many."""
    return {
        "s": float(np.clip(500 / np.sqrt(count), 5, 24)),
        "alpha": float(np.clip(22 / np.sqrt(count), 0.3, 0.85)),
        "linewidths": 0,
        "rasterized": count > 2_000,
    }
