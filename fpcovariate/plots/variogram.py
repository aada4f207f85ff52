"""How far a subject's residuals drift apart with time: in the data, and under the model."""

from typing import Any

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import bandwidth_names, on_link
from fpcovariate.model.process import Process
from fpcovariate.plots import style
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import mean_at, size_of
from fpcovariate.solver.forecast import draw

# If the model is right, the data lie between the least and greatest of 39 draws with chance 95%.
_DRAWS = 39
_MOST_VISITS = 200


def variograms(process: Process, records: SubjectRecords, seed: int) -> tuple[Array, Array]:
    """The (bins,) lags, and the (1 + draws, bins) variograms of the data and of simulated data.

    A variogram is half the mean squared difference of two of a subject's residuals from the
    mean. A discrete response is first put on the link scale. A robust family takes a robust mean.
    """
    rng, family = np.random.default_rng(seed), process.family
    copies = records.take_units(np.tile(np.arange(records.n_units), _DRAWS))
    drawn = family.draw(draw(process, copies, rng), size_of(process, copies), rng)
    values = np.vstack([records.response, drawn.reshape(_DRAWS, -1)])
    if family.discrete:
        sites = family.first_sites(copies.with_response(drawn)).response
        values = np.vstack([family.first_sites(records).response, sites.reshape(_DRAWS, -1)])
        # A zero stands for any low value of η, so the mean of these values is not that of η.
        residuals = values - values.mean(axis=0)
    else:
        residuals = values - mean_at(process.mean, records)
    first, second = _pairs(records)
    lags, differences = (own[..., second] - own[..., first] for own in (records.time, residuals))
    average = _averaging(lags)
    if family.robust:
        # 0.457 is the fourth power of E√|d|, for a standard normal d (Cressie and Hawkins 1980).
        return average @ lags, (np.sqrt(np.abs(differences)) @ average.T) ** 4 / (2 * 0.457)
    return average @ lags, differences**2 @ average.T / 2


def _pairs(records: SubjectRecords) -> Array:
    """(2, pairs) rows of one subject: all of them, but in long series fewer of those far apart."""
    found = []
    for step in np.unique(np.geomspace(1, records.counts.max(), 40).round().astype(int)):
        rows = np.flatnonzero(records.subject[step:] == records.subject[:-step])
        found.append([rows, rows + step])
    return np.hstack(found)


def _averaging(lags: Array) -> Any:
    """(bins, pairs) weights. Bins are finer at short lags, where the remainder shows."""
    count = int(np.clip(len(lags) // 60, 3, 14))
    # Rounding must not split the pairs at one lag of a regular schedule.
    cuts = np.quantile(lags, np.linspace(0, 1, count + 1)[1:-1] ** 1.3, method="lower") + 1e-9
    bins = np.unique(np.searchsorted(cuts, lags), return_inverse=True)[1]
    return sparse.csr_array((1 / np.bincount(bins)[bins], (bins, np.arange(len(bins)))))


def draw_variogram(model: FittedModel, records: SubjectRecords, panel: Any) -> None:
    seed, everything = model.settings.seed, records.n_rows
    # Subjects with one visit have no pair.
    records = records.take(np.flatnonzero(records.counts > 1))
    if records.counts.max() > _MOST_VISITS:
        chances = _MOST_VISITS / records.counts[records.subject]
        records = records.keep_rows(np.random.default_rng(seed).random(records.n_rows) < chances)
    thinned = records.sample(style.MOST_POINTS * records.n_subjects // records.n_rows, seed)
    lags, values = variograms(model.process, thinned, seed)
    lags, values = lags * model.design.time.span, values * model.variance_scale
    low, high = values[1:].min(axis=0), values[1:].max(axis=0)
    panel.fill_between(lags, low, high, color=style.GREY, alpha=0.3, lw=0, label="Model, 95% range")
    panel.plot(lags, values[1:].mean(axis=0), color=style.INK, lw=1.2, label="Model")
    panel.plot(lags, values[0], "o", color=style.BLUE, ms=4, label="Data")
    panel.set(xlim=(0, None), ylim=(0, None))
    panel.legend(frameon=False, fontsize="small", reverse=True)
    style.label(panel.xaxis, f"Lag in {bandwidth_names(model.design)[0]}")
    style.label(panel.yaxis, on_link(model.process.family, "Semivariance"))
    remark = f" ({thinned.n_rows:,} of {everything:,})" if thinned is not records else ""
    style.title(panel, f"Variogram{remark}")
