"""Subjects ranked by their Mahalanobis distance under a fit that has not seen them.

Under a true Gaussian model a distance is χ² on the subject's visits. A fit is never quite true,
and real subjects differ in how much they vary, so it is taken to be χ² times exp(m + τZ), and m
and τ are learned from the sample. Z is Student's t, because the errors of a fit at the edge of
the data, and skewed curves, give a longer tail than the bulk of the sample shows.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import gammaincc, gammaln, ndtri, softmax

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import estimate, refit
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.model.process import Process
from fpcovariate.parallel import run_tasks, single_threaded_blas
from fpcovariate.quadrature import student_grid
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import condition, mean_at, size_of

# The share of subjects that may be wild without bending the reference distribution.
_WILD_SHARE = 0.05
_SPREADS = np.linspace(0.1, 1.4, 18) ** 2
_NODES, _WEIGHTS = student_grid(8)


def outliers(model: FittedModel) -> pd.DataFrame:
    """See `FPCAResults.outliers`."""
    from statsmodels.stats.multitest import multipletests

    sample = model.require_data("Finding outliers").sample
    records = sample.records
    with single_threaded_blas():
        distance = held_out_distances(records, model.settings, model.process)
        pvalue = tail_probabilities(distance, records.counts)
    table = {
        "nobs": records.counts,
        "distance": distance,
        "pvalue": pvalue,
        "pvalue_adjusted": multipletests(pvalue, method="holm")[1],
    }
    return pd.DataFrame(table, sample.ids).iloc[np.lexsort((-distance, pvalue))]


def distances(fit: Process, records: SubjectRecords) -> Array:
    """rᵢᵀΣᵢ⁻¹rᵢ, which is the fitted curve's distance from the mean plus the rows' from the curve.

    Where the family is not Gaussian, the rows' part sums their squared normal scores, each taken
    at the middle of its value's probability.
    """
    given, family = condition(fit, records), fit.family
    if family.exact:
        return given.distance
    y, curve, size = records.response, given.fitted, size_of(fit, records)
    below = (family.cdf(y, curve, size) + family.cdf(y - family.discrete, curve, size)) / 2
    scores = ndtri(np.clip(below, 1e-16, 1 - 1e-16))
    return records.sum_by_subject(given.solved * (curve - mean_at(fit.mean, records)) + scores**2)


def held_out_distances(records: SubjectRecords, settings: Settings, full: Process) -> Array:
    """rᵢᵀΣᵢ⁻¹rᵢ under refits that leave out the subject's fold.

    They also leave out the worst suspects, who could otherwise hide each other, and are tuned
    without them, because a wild subject spoils the choice of smoothing and of K. Suspects are first
    sought under `full`, and the refits are repeated once if they reveal more.
    """
    folds, distance = records.folds(10, settings.seed), distances(full, records)
    trusted = np.ones(records.n_subjects, dtype=bool)
    for repeated in (False, True):
        tails = tail_probabilities(distance, records.counts)
        suspects = tails < min(0.01, np.quantile(tails, _WILD_SHARE))
        if repeated and not trusted[suspects].any():
            break
        trusted = ~suspects
        tuned = _fit(records, trusted, settings, None) if suspects.any() else full
        task = partial(_held_out, records, settings, tuned, trusted)
        held = [folds == fold for fold in np.unique(folds)]
        parts = run_tasks(task, held, settings, "Finding outliers")
        distance[np.argsort(folds, kind="stable")] = np.concatenate(parts)
    return distance


def _held_out(
    records: SubjectRecords, settings: Settings, tuned: Process, trusted: Array, held: Array
) -> Array:
    """The distances of the `held` subjects, under a refit to the `trusted` among the others."""
    fit = _fit(records, trusted & ~held, settings, tuned)
    return distances(fit, records.take(np.flatnonzero(held)))


def _fit(
    records: SubjectRecords, chosen: Array, settings: Settings, like: Process | None
) -> Process:
    """A fit to the `chosen` subjects, which is tuned afresh if `like` is None."""
    some = records.take(np.flatnonzero(chosen)).sample(5_000, settings.seed)
    try:
        return estimate(some, settings) if like is None else refit(some, settings, like)
    except FPCAError as error:
        raise FPCAError(
            f"Finding outliers needs refits that each leave out a few subjects, and one failed: "
            f"{error} Add subjects or simplify the model."
        ) from error


def tail_probabilities(distance: Array, counts: Array) -> Array:
    """Each distance's upper tail, averaged over τ with the weights of its likelihood.

    The largest distances are censored: they count as large, but not by how much.
    """
    logs = np.log(np.maximum(distance / counts, 1e-12))
    # About a thousand evenly ranked subjects are enough to fit m and τ.
    step = 1 + len(logs) // 1_000
    some = np.argsort(logs)[step // 2 :: step]
    cut, centre = np.quantile(logs[some], 1 - _WILD_SHARE, method="lower"), np.median(logs)
    wild, tame = some[logs[some] > cut], some[logs[some] <= cut]

    def loss(shift: float, spread: float) -> float:
        density = _density(logs[tame] - shift, counts[tame], spread)
        beyond = upper_tail(np.full(len(wild), cut - shift), counts[wild], spread)
        return float(-np.log(np.append(density, beyond) + 1e-300).sum())

    search = {"bounds": (centre - 1, centre + 2), "options": {"xatol": 1e-3}}
    fits = [minimize_scalar(loss, args=(spread,), **search) for spread in _SPREADS]
    tails = [
        weight * upper_tail(logs - fit.x, counts, spread)
        for weight, fit, spread in zip(softmax([-f.fun for f in fits]), fits, _SPREADS, strict=True)
        if weight > 1e-6
    ]
    return np.minimum(np.sum(tails, axis=0), 1.0)


def _gamma_variates(logs: Array, counts: Array, spread: float) -> tuple[Array, Array]:
    """The shape of χ²/2, and the value that it must take at each node of Z: (subjects, nodes)."""
    # A χ² much narrower than the nodes' spacing would fall between them, so it is widened.
    shape = np.minimum(counts / 2, 16 / spread**2)[:, None]
    return shape, shape * np.exp(logs[:, None] - spread * _NODES)


def upper_tail(logs: Array, counts: Array, spread: float) -> Array:
    """The chance that log(χ² / counts) + spread·Z exceeds `logs`."""
    return gammaincc(*_gamma_variates(logs, counts, spread)) @ _WEIGHTS


def _density(logs: Array, counts: Array, spread: float) -> Array:
    shape, values = _gamma_variates(logs, counts, spread)
    return np.exp(shape * np.log(values) - values - gammaln(shape)) @ _WEIGHTS
