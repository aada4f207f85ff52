"""`method="auto"`: the default method, unless the data clearly prefer another."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import estimate, refit
from fpcovariate.errors import FPCAError
from fpcovariate.parallel import run_tasks, single_threaded_blas
from fpcovariate.process.conditional import condition, log_likelihood
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

_FOLDS = 10
_MOST_SUBJECTS = 5_000
# Candidates are tuned once, on everyone, which flatters the richer ones. So a tie reaches past
# one standard error, by this share of the part of the error that is not noise.
_TIE_SHARE = 0.02
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True)
class Candidate:
    """One line of the comparison.

    `error` is the mean squared error on held-out visits, and `standard_error` that of its
    excess over the least. Both are None if the candidate could not be fitted; `problem` says why.
    """

    method: str
    engine: str
    n_components: int | None
    error: float | None
    standard_error: float | None
    problem: str = ""


@dataclass(frozen=True, eq=False)
class _Trial:
    """The fit to everyone, and each subject's squared error on held-out visits."""

    model: Process
    losses: Array
    bic: float


def choose(
    records: SubjectRecords, candidates: list[Settings]
) -> tuple[Settings, Process, tuple[Candidate, ...]]:
    """The winner among `candidates`, which run from simplest to richest; its fit; the table."""
    first = candidates[0]
    sample = records.sample(_MOST_SUBJECTS, first.seed)
    trials = run_tasks(
        partial(_trial, sample),
        candidates,
        n_jobs=first.n_jobs,
        progress=first.progress,
        label="Comparing methods",
    )
    fitted = {k: trial for k, trial in enumerate(trials) if not isinstance(trial, str)}
    if not fitted:
        raise FPCAError(str(trials[0]))
    least = min((trial.losses for trial in fitted.values()), key=np.sum)
    table = []
    for settings, trial in zip(candidates, trials, strict=True):
        names = settings.method, settings.engine
        if isinstance(trial, str):
            table.append(Candidate(*names, None, None, None, trial))
        else:
            error, margin = trial.losses.sum(), _standard_error(trial.losses - least)
            scaled = float(error) / sample.n_rows, margin / sample.n_rows
            table.append(Candidate(*names, trial.model.n_components, *scaled))
    best = usual = next((k for k in fitted if candidates[k].method != "uFPCA"), 0)
    for k in fitted:
        if k > best and _is_clearly_better(fitted[k], fitted[best], sample):
            best = k
    if best == usual and 0 in fitted and fitted[0].bic < fitted[usual].bic:
        best = usual if _is_clearly_better(fitted[usual], fitted[0], sample) else 0
    if sample is records:
        return candidates[best], fitted[best].model, tuple(table)
    with single_threaded_blas():
        return candidates[best], estimate(records, candidates[best]), tuple(table)


def _standard_error(losses: Array) -> float:
    """That of their sum."""
    return float(np.sqrt(len(losses)) * np.std(losses))


def _is_clearly_better(richer: _Trial, simpler: _Trial, records: SubjectRecords) -> bool:
    if richer.model.factors is not None and richer.bic > simpler.bic:
        return False
    noise = 0.0 if richer.model.family.discrete else richer.model.noise * records.n_rows
    gains, slack = simpler.losses - richer.losses, _TIE_SHARE * max(richer.losses.sum() - noise, 0)
    return bool(gains.sum() > _standard_error(gains) + slack)


def _trial(records: SubjectRecords, settings: Settings) -> _Trial | str:
    """A kernel fit is repeated without each fold. A likelihood pays for its freedom, by GCV."""
    try:
        model = estimate(records, settings)
        freedom = model.freedom or 0.0
        if model.factors is not None:
            losses = _losses(model, records) * (1 + 2 * freedom / records.n_rows)
        else:
            folds, losses = records.folds(_FOLDS, settings.seed), np.zeros(records.n_subjects)
            for fold in range(folds.max() + 1):
                rest = refit(records.take(np.flatnonzero(folds != fold)), settings, model)
                losses[folds == fold] = _losses(rest, records.take(np.flatnonzero(folds == fold)))
    except FPCAError as error:
        return str(error)
    bic = freedom * np.log(records.n_subjects) - 2 * log_likelihood(model, records)
    return _Trial(model, losses, float(bic))


def _losses(model: Process, records: SubjectRecords) -> Array:
    """Each subject's squared errors, each visit being predicted from its others."""
    cavities = condition(model, records).cavities
    eta = cavities.mean[:, None] + np.sqrt(cavities.variance)[:, None] * _NODES
    expected = model.family.mean(eta) @ (_WEIGHTS / _WEIGHTS.sum())
    if records.trials is not None:
        expected *= records.trials
    return records.sum_by_subject((records.response - expected) ** 2, records.weights)
