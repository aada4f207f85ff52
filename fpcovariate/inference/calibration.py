"""`Calibration`: all that bands need beyond the fit itself. It holds no subject or row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import refit
from fpcovariate.errors import FPCAError
from fpcovariate.inference.bias import estimate_bias
from fpcovariate.inference.curve_errors import (
    Jackknife,
    estimation_factors,
    has_history,
    pieces,
    refit_predictions,
    subject_factors,
    variance,
    without_history,
)
from fpcovariate.inference.misfit import Misfit, estimate_misfit, held_out_products
from fpcovariate.inference.observations import ErrorLaw, Forecast, unrest
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.prediction import Query
from fpcovariate.parallel import run_tasks
from fpcovariate.process.process import Diagnostics, Process
from fpcovariate.process.spectrum import VaryingComponents
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

GROUPS = 20
_REFIT_SUBJECTS = 20_000
_HELD_SUBJECTS = (200, 1_000)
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


def noise_variance(process: Process, misfit: Misfit, targets: SubjectRecords) -> Array:
    """The variance of an observation about its curve, at each row."""
    fitted = process.noise_at(targets.time, targets.covariates, targets.subject)
    return fitted * (misfit.noise / process.noise)


def _calibrate(model: FittedModel) -> Calibration:
    everyone = model.require_data("Calibrating the bands").sample.records
    settings, full = model.settings, model.process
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
        estimate_bias(everyone, settings, full),
    )
    # Refits on a sample are worse than the fit, which by then hardly depends on any one subject.
    judges = refits if records is everyone else [full] * len(refits)
    chosen = _choose_held(records, settings.seed)
    parts = [
        held_out_products(judge, records.take(chosen[folds[chosen] == fold]), full.n_components)
        for fold, judge in enumerate(judges)
    ]
    query, subjects = _hide_visits(records.take(chosen), settings.seed)
    fold = folds[chosen][subjects][query.targets.subject] if records is everyone else None
    trials = [_Trial.of(full, jackknife, asked, fold) for asked in (query, without_history(query))]
    misfit = _beyond_jackknife(full, estimate_misfit(parts, full), trials[0])
    seen, unseen = (trial.law(full, misfit) for trial in trials)
    quartiles = np.quantile(everyone.covariates.T, [0.25, 0.75], axis=1)
    return Calibration(jackknife, misfit, seen, unseen, quartiles)


def _refit_without(
    records: SubjectRecords, folds: Array, settings: Settings, like: Process, fold: int
) -> Process:
    try:
        fit = refit(records.take(np.flatnonzero(folds != fold)), settings, like)
    except FPCAError as error:
        raise FPCAError(
            f"Bands need refits that each leave out a few subjects, and one failed: {error} "
            "Add subjects or simplify the model."
        ) from error
    return replace(fit, smoothed=None, diagnostics=Diagnostics())


def _slim(fit: Process, full: Process) -> Process:
    """Only what predicts."""
    spectrum = fit.conditioning
    if isinstance(spectrum, VaryingComponents) and isinstance(full.spectrum, VaryingComponents):
        # Its own path would show whose covariates it lacks.
        spectrum = replace(spectrum, path=full.spectrum.path, origin=full.spectrum.origin)
    return replace(fit, spectrum=spectrum)


def _choose_held(records: SubjectRecords, seed: int) -> Array:
    """Positions of the subjects whose held-out errors are measured."""
    affordable = _HISTORY_ROWS * records.n_subjects // records.n_rows
    return records.shuffled(seed)[: np.clip(affordable, *_HELD_SUBJECTS)]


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
    targets, history = repeated.keep_rows(hidden), repeated.keep_rows(~hidden)
    source, rows = np.arange(len(subjects)), np.arange(targets.n_rows)
    return Query(targets, history, source, rows, pd.RangeIndex(len(rows))), subjects


@dataclass(frozen=True, eq=False)
class _Trial:
    """Hidden visits, their predictions, and the variance that estimation gives those."""

    query: Query
    predicted: Array
    estimation: Array

    @classmethod
    def of(cls, full: Process, jackknife: Jackknife, query: Query, fold: Array | None) -> _Trial:
        """Each row is predicted by the refit without its `fold`, or if None by the fit."""
        parts = []
        for piece in pieces(query):
            values = refit_predictions(jackknife, piece)
            if fold is None:
                predicted = piece.evaluate(full)
            else:
                predicted = values[np.arange(len(values)), fold[piece.rows]]
            parts.append([predicted, variance(estimation_factors(full, jackknife, piece, values))])
        return cls(query, *np.hstack(parts))

    def unknown(self, full: Process, misfit: Misfit) -> Array:
        """The variance of what the other visits leave unknown about the curve, at each row."""
        parts = [variance(subject_factors(full, misfit, piece)) for piece in pieces(self.query)]
        return np.concatenate(parts)

    def law(self, full: Process, misfit: Misfit) -> ErrorLaw:
        """From the rows that have a history, if any has. A subject's only visit has none."""
        targets, curve = self.query.targets, self.unknown(full, misfit) + self.estimation
        noise = np.concatenate([noise_variance(full, misfit, part) for part in targets.chunks()])
        columns = targets.time, self.predicted, curve, noise, unrest(full, self.query)
        seen = has_history(self.query)
        kept = seen if seen.any() else ~seen
        forecast = Forecast(*(column[kept] for column in columns))
        return ErrorLaw.of(forecast, (targets.response - self.predicted)[kept])


def _beyond_jackknife(full: Process, misfit: Misfit, trial: _Trial) -> Misfit:
    """Held-out residuals also carry estimation error, which must not be counted twice."""
    added = (trial.unknown(full, misfit) - trial.unknown(full, misfit.damped(0.0))).sum()
    estimation = trial.estimation.sum()
    return misfit.damped(float(1 - estimation / max(added, estimation, 1e-300)))
