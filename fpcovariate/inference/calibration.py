"""`Calibration`: all that bands need beyond the fit itself. It holds no subject or row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.decomposition import Decomposition, Diagnostics
from fpcovariate.eigen.components import VaryingComponents
from fpcovariate.eigen.conditional import residuals_of
from fpcovariate.engines.registry import refit
from fpcovariate.errors import FPCAError
from fpcovariate.inference.curve_errors import (
    Jackknife,
    estimation_factors,
    pieces,
    subject_factors,
    variance,
    without_history,
)
from fpcovariate.inference.misfit import Misfit, estimate_misfit, held_out_products
from fpcovariate.inference.observations import ErrorLaw, Forecast
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.prediction import Query
from fpcovariate.parallel import run_tasks
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

GROUPS = 20
_REFIT_SUBJECTS = 20_000
_HELD_SUBJECTS = 1_000
_VISIT_FOLDS = 10
_HISTORY_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Calibration:
    """The errors of a fit, on the scales of `SubjectRecords`.

    Attributes
    ----------
    seen, unseen
        For subjects with visits to condition on, and for those with none.
    quartiles : (2, columns) array
        Of the covariates, for the table of effects.
    """

    jackknife: Jackknife
    misfit: Misfit
    seen: ErrorLaw
    unseen: ErrorLaw
    quartiles: Array


def calibration(model: FittedModel) -> Calibration:
    """The model's calibration. The first request costs about twenty refits without tuning."""
    return model.remember("calibration", lambda: _calibrate(model))


def noise_variance(decomposition: Decomposition, misfit: Misfit, targets: SubjectRecords) -> Array:
    """The variance of an observation about its curve, at each row."""
    fitted = decomposition.noise_at(targets.time, targets.covariates, targets.subject)
    return fitted * (misfit.noise / decomposition.noise)


def _calibrate(model: FittedModel) -> Calibration:
    everyone = model.require_data("Calibrating the bands").sample.records
    settings, full = model.settings, model.decomposition
    # A sample could miss a rare level, whose effect would then seem certain.
    has_levels = any(column.kind == "contrast" for column in model.design.columns)
    records = everyone if has_levels else everyone.sample(_REFIT_SUBJECTS, settings.seed)
    folds = records.folds(GROUPS, settings.seed)
    refits = run_tasks(
        partial(_refit_without, records, folds, settings, full),
        range(folds.max() + 1),
        n_jobs=settings.n_jobs,
        progress=settings.progress,
        label="Calibrating bands",
    )
    jackknife = Jackknife(
        tuple(_slim(fit, full) for fit in refits),
        records.n_subjects / everyone.n_subjects,
        refit(residuals_of(full.mean, everyone), settings, full).mean,
    )
    # Refits on a sample are worse than the fit, which by then hardly depends on any one subject.
    judges = refits if records is everyone else [full] * len(refits)
    chosen = records.shuffled(settings.seed)[:_HELD_SUBJECTS]
    held = [records.take(chosen[folds[chosen] == fold]) for fold in range(len(refits))]
    pairs = list(zip(judges, held, strict=True))
    misfit = estimate_misfit([held_out_products(*pair, full.n_components) for pair in pairs], full)

    everyone_held = records.take(chosen)
    query, subjects = _hide_visits(everyone_held, settings.seed)
    fold = folds[chosen][subjects][query.targets.subject]
    misfit = _beyond_jackknife(full, jackknife, misfit, everyone_held)
    seen, unseen = (
        _error_law(full, jackknife, misfit, judges, fold, asked)
        for asked in (query, without_history(query))
    )
    quartiles = np.quantile(everyone.covariates.T, [0.25, 0.75], axis=1)
    return Calibration(jackknife, misfit, seen, unseen, quartiles)


def _refit_without(
    records: SubjectRecords, folds: Array, settings: Settings, like: Decomposition, fold: int
) -> Decomposition:
    try:
        fit = refit(records.take(np.flatnonzero(folds != fold)), settings, like)
    except FPCAError as error:
        raise FPCAError(
            f"Bands need refits that each leave out a few subjects, and one failed: {error} "
            "Add subjects or simplify the model."
        ) from error
    return replace(fit, smoothed=None, diagnostics=Diagnostics())


def _slim(fit: Decomposition, full: Decomposition) -> Decomposition:
    """Only what predicts."""
    spectrum = fit.conditioning
    if isinstance(spectrum, VaryingComponents) and isinstance(full.spectrum, VaryingComponents):
        # Its own path would show whose covariates it lacks.
        spectrum = replace(spectrum, path=full.spectrum.path, origin=full.spectrum.origin)
    return replace(fit, spectrum=spectrum)


def _hide_visits(held: SubjectRecords, seed: int) -> tuple[Query, Array]:
    """Copies of each subject that predict a tenth of its visits from the rest, and whose they are.

    Up to ten visits, that is leaving one out at a time. Dense data get fewer copies.
    """
    copies = int(np.clip(_HISTORY_ROWS // held.n_rows, 1, _VISIT_FOLDS))
    subjects, copy = np.nonzero(np.arange(copies) < held.counts[:, None])
    shuffled = np.lexsort((np.random.default_rng(seed).random(held.n_rows), held.subject))
    visit_fold = (shuffled - held.offsets[held.subject]) % _VISIT_FOLDS
    repeated = held.take(subjects)
    hidden = visit_fold[held.rows_of(subjects)] == copy[repeated.subject]
    return _query(repeated.keep_rows(hidden), repeated.keep_rows(~hidden)), subjects


def _query(targets: SubjectRecords, history: SubjectRecords) -> Query:
    source, rows = np.arange(targets.n_subjects), np.arange(targets.n_rows)
    return Query(targets, history, source, rows, pd.RangeIndex(targets.n_rows))


def _beyond_jackknife(
    full: Decomposition, jackknife: Jackknife, misfit: Misfit, held: SubjectRecords
) -> Misfit:
    """Held-out residuals also carry estimation error, which must not be counted twice."""
    total = fitted = estimation = 0.0
    for piece in pieces(_query(held, held)):
        total += variance(subject_factors(full, misfit, piece)).sum()
        fitted += variance(subject_factors(full, misfit.damped(0.0), piece)).sum()
        estimation += variance(estimation_factors(full, jackknife, piece)).sum()
    return misfit.damped(float(1 - estimation / max(total - fitted, estimation, 1e-300)))


def _error_law(
    full: Decomposition,
    jackknife: Jackknife,
    misfit: Misfit,
    judges: list[Decomposition],
    fold: Array,
    query: Query,
) -> ErrorLaw:
    """From each target row's error under the judge of its `fold`."""
    parts = []
    for piece in pieces(query):
        predicted = np.column_stack([piece.evaluate(judge) for judge in judges])
        subject = variance(subject_factors(full, misfit, piece))
        parts.append(
            [
                piece.targets.time,
                predicted[np.arange(len(predicted)), fold[piece.rows]],
                subject + variance(estimation_factors(full, jackknife, piece)),
                noise_variance(full, misfit, piece.targets),
            ]
        )
    forecast = Forecast(*np.hstack(parts))
    return ErrorLaw.of(forecast, query.targets.response - forecast.level)
