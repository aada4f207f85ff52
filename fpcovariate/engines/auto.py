"""`method="auto"`: the default method, unless the data clearly prefer another."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import estimate, refit
from fpcovariate.errors import FPCAError
from fpcovariate.model.process import Process
from fpcovariate.parallel import run_tasks, single_threaded_blas
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import Conditioned, condition

_MOST_SUBJECTS = 5_000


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
    """The fit to everyone, and each unit's squared error on held-out visits and share of BIC."""

    model: Process
    losses: Array
    bics: Array


def choose(
    records: SubjectRecords, candidates: list[Settings]
) -> tuple[Settings, Process, tuple[Candidate, ...]]:
    """The winner among `candidates`, which run from simplest to richest; its fit; the table."""
    first = candidates[0]
    sample = records.sample(_MOST_SUBJECTS, first.seed)
    trials = run_tasks(partial(_trial, sample), candidates, first, "Comparing methods")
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
    best = _by_error(fitted, sample) if first.engine == "kernel" else _by_bic(fitted, candidates)
    if sample is records:
        return candidates[best], fitted[best].model, tuple(table)
    with single_threaded_blas():
        return candidates[best], estimate(records, candidates[best]), tuple(table)


def _standard_error(losses: Array) -> float:
    """That of their sum."""
    return float(np.sqrt(len(losses)) * np.std(losses))


def _exceeds(gains: Array, least: float = 0.0, standard_errors: float = 1.0) -> bool:
    """Whether the subjects' gains sum to more than `least`, by that many standard errors."""
    return bool(gains.sum() > least + standard_errors * _standard_error(gains))


def _by_bic(fitted: dict[int, _Trial], candidates: list[Settings]) -> int:
    """The default method, unless a richer one earns its freedom or the covariates do nothing."""
    usual = next((k for k in fitted if candidates[k].method != "uFPCA"), 0)
    for k in reversed(fitted):
        # A likelihood can be high for a few visits at which many subjects are equal.
        if _exceeds(fitted[k].losses - fitted[usual].losses):
            continue
        gains = fitted[usual].bics - fitted[k].bics
        if k < usual and _exceeds(gains):
            return k
        # Real subjects differ in spread more than normal ones would, so a richer covariance often
        # lowers BIC by 10 or 30 and yet predicts worse. It must gain this much, and this many
        # standard errors.
        if gains.sum() > 40.0 and _exceeds(gains, standard_errors=2.0):
            return k
    return usual


def _by_error(fitted: dict[int, _Trial], records: SubjectRecords) -> int:
    """The simplest that ties with the least error. Smoothers do not aim at a high likelihood."""
    best = min(fitted.values(), key=lambda trial: trial.losses.sum())
    # Bandwidths are tuned once, on everyone, which flatters the richer methods. So on the kernel
    # engine a tie reaches past one standard error, by this share of the part of the error that is
    # not noise.
    slack = 0.02 * max(best.losses.sum() - best.model.noise * records.n_rows, 0)
    return next(k for k, own in fitted.items() if not _exceeds(own.losses - best.losses, slack))


def _trial(records: SubjectRecords, settings: Settings) -> _Trial | str:
    """A kernel fit is repeated without each fold. A likelihood pays for its freedom, by GCV."""
    try:
        model = estimate(records, settings)
        freedom, given = model.freedom or 0.0, condition(model, records)
        if settings.engine == "likelihood":
            losses = _losses(model, records, given) * (1 + 2 * freedom / records.n_rows)
        else:
            folds, losses = records.folds(10, settings.seed), np.zeros(records.n_subjects)
            for fold in range(folds.max() + 1):
                rest = refit(records.take(np.flatnonzero(folds != fold)), settings, model)
                held = records.take(np.flatnonzero(folds == fold))
                losses[folds == fold] = _losses(rest, held, condition(rest, held))
    except FPCAError as error:
        return str(error)
    price = freedom * np.log(records.n_subjects) / records.n_subjects
    return _Trial(model, *map(records.sum_by_unit, (losses, price - 2 * given.log_likelihood)))


def _losses(model: Process, records: SubjectRecords, given: Conditioned) -> Array:
    """Each subject's squared errors, each visit being predicted from its others."""
    cavities = given.cavities
    expected = model.family.marginal_mean(cavities.mean, cavities.variance)
    if records.trials is not None:
        expected = expected * records.trials
    return records.sum_by_subject((records.response - expected) ** 2, records.weights)
