"""Where the data are: the pairs of times behind the covariance, and the visits behind the mean."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy import sparse

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.plots import style
from fpcovariate.plots.canvas import is_single, panels
from fpcovariate.plots.points import leading_covariate
from fpcovariate.records import SubjectRecords

_MOST_BINS = 60


def plot_design(model: FittedModel, ax: Any) -> Figure:
    records = model.require_data("`plot_design`").sample.records
    canvas = panels(ax) if is_single(ax) else panels(ax, 2, size=(9.2, 3.9))
    time, panel = style.time_ruler(model)[0], canvas.axes[0]
    edges = _edges(records)
    counts = pair_counts(records, edges)
    places = style.time_places(model, edges)
    # If the fullest cell has many times a typical one's pairs, the colours are logarithmic.
    uneven = counts.max() > 8 * np.median(counts[counts > 0])
    mesh = panel.pcolormesh(
        places,
        places,
        np.ma.masked_equal(counts, 0),
        cmap=style.RAMP.reversed(),
        norm=LogNorm(1, counts.max()) if uneven else Normalize(0, counts.max()),
        rasterized=True,
    )
    panel.set_box_aspect(1)
    # The bar hangs on the square panel, so that the two are equally tall.
    bar = style.colour_bar(canvas, mesh, "Pairs", cax=panel.inset_axes((1.04, 0, 0.04, 1)))
    ticks = style.logarithmic_ticks if uneven else style.whole_ticks
    ticks(bar.ax.yaxis)
    time.dress(panel.xaxis)
    time.dress(panel.yaxis)
    style.title(panel, "Pairs of visits within subjects")
    if len(canvas.axes) > 1:
        _visits(model, records, time, canvas.axes[1])
    return canvas.figure


def _edges(records: SubjectRecords) -> Array:
    """Bins in internal time: one for each time of a regular schedule, else equal ones."""
    times = records.distinct_times
    step = np.diff(times).min()
    steps = (times - times[0]) / step
    if steps[-1] < 4 * _MOST_BINS and np.allclose(steps, steps.round(), atol=1e-3):
        # Whole numbers of scheduled times to a bin; anything else draws false stripes.
        each = int(steps[-1] // _MOST_BINS) + 1
        count = round(steps[-1]) // each + 1
        return np.asarray(times[0] + step * (each * np.arange(count + 1) - 0.5))
    pairs = float(records.counts @ (records.counts - 1.0))
    count = min(np.sqrt(pairs / 4), len(times) / 2.5)
    return np.linspace(0, 1, int(np.clip(count, 10, 40)) + 1)


def pair_counts(records: SubjectRecords, edges: Array) -> Array:
    """(bins, bins) counts of ordered pairs of a subject's different rows, never forming them."""
    size = len(edges) - 1
    bins = np.searchsorted(edges[1:-1], records.time, side="right")
    visits = sparse.csr_array(
        (np.ones(records.n_rows), (records.subject, bins)), shape=(records.n_subjects, size)
    )
    return np.asarray((visits.T @ visits).toarray() - np.diag(np.bincount(bins, minlength=size)))


def _visits(model: FittedModel, records: SubjectRecords, time: style.Ruler, panel: Any) -> None:
    covariate = leading_covariate(model, records.places[1])
    if covariate is None:
        least, most = records.counts.min(), records.counts.max()
        each = (most - least) // 30 + 1
        bins = np.arange(least - 0.5, most + each, each)
        panel.hist(records.counts, bins=bins, color=style.BLUE, edgecolor="white")
        panel.set(xlabel="Visits", ylabel="Subjects", xlim=(bins[0] - 1, bins[-1] + 1))
        style.whole_ticks(panel.xaxis)
        style.whole_ticks(panel.yaxis)
        style.title(panel, "Visits per subject")
        return
    rows, remark = style.thinned(records.n_rows, model.settings.seed)
    panel.scatter(
        style.time_places(model, records.time[rows]),
        covariate.spread(model.settings.seed)[records.places[2][rows]],
        color=style.BLUE,
        **style.dots(4 * len(rows)),
    )
    time.dress(panel.xaxis)
    covariate.dress(panel.yaxis)
    style.title(panel, f"Visits{remark}")
