"""`method="auto"`: the simplest estimator that predicts held-out visits as well as any."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import estimate, refit
from fpcovariate.errors import FPCAError
from fpcovariate.parallel import run_tasks, single_threaded_blas
from fpcovariate.process.conditional import condition
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

_FOLDS = 10
_MOST_SUBJECTS = 5_000
# Candidates are tuned once, on everyone, which flatters the richer ones. So a tie reaches past
# one standard error, by this share of the part of the error that is not noise.
_TIE_SHARE = 0.02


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
    leader, least = min(fitted.values(), key=lambda trial: trial[1].sum())
    slack = _TIE_SHARE * max(least.sum() - leader.noise * sample.n_rows, 0.0)
    table, tied = [], []
    for k, settings in enumerate(candidates):
        if k not in fitted:
            table.append(
                Candidate(settings.method, settings.engine, None, None, None, str(trials[k]))
            )
            continue
        model, losses = fitted[k]
        spread = float(np.sqrt(len(losses)) * np.std(losses - least))
        error, margin = float(losses.sum()) / sample.n_rows, spread / sample.n_rows
        table.append(Candidate(settings.method, settings.engine, model.n_components, error, margin))
        if (losses - least).sum() <= spread + slack:
            tied.append(k)
    # Two engines for one method are equally simple, so the better of them wins.
    simplest = [k for k in tied if candidates[k].method == candidates[tied[0]].method]
    best = min(simplest, key=lambda k: fitted[k][1].sum())
    if sample is records:
        return candidates[best], fitted[best][0], tuple(table)
    with single_threaded_blas():
        return candidates[best], estimate(records, candidates[best]), tuple(table)


def _trial(records: SubjectRecords, settings: Settings) -> tuple[Process, Array] | str:
    """The fit to everyone and each subject's held-out squared error, or why there is none."""
    folds, losses = records.folds(_FOLDS, settings.seed), np.zeros(records.n_subjects)
    try:
        model = estimate(records, settings)
        for fold in range(folds.max() + 1):
            held = records.take(np.flatnonzero(folds == fold))
            rest = refit(records.take(np.flatnonzero(folds != fold)), settings, model)
            losses[folds == fold] = held.sum_by_subject(
                (held.response - condition(rest, held).cavities.mean) ** 2
            )
    except FPCAError as error:
        return str(error)
    return model, losses
