"""Running the iteration while factors, the remainder and finer bases come and go."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.likelihood import Likelihood
from fpcovariate.engines.likelihood.model import Bases, Model
from fpcovariate.engines.likelihood.scoring import Scoring, principal_axes
from fpcovariate.process.families import Family
from fpcovariate.process.sites import first_sites
from fpcovariate.process.truncation import MOST_BY_CRITERION
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

_MOST_STEPS = 200
_ROTATED_STEPS = 6


def tolerance(scoring: Scoring) -> float:
    """A fall in deviance far below both the sampling error and any effect on a prediction."""
    return control.TOL * (scoring.covariance_freedom + 20) + 5e-6 * scoring.working.n_rows


def is_stationary(scoring: Scoring) -> bool:
    return scoring.remaining < tolerance(scoring)


def _is_done(scoring: Scoring, rough: bool) -> bool:
    """A `rough` fit is only the start of another, and stops sooner."""
    return scoring.stuck or scoring.remaining < (10 if rough else 1) * tolerance(scoring)


def converge(scoring: Scoring, rough: bool = False) -> Scoring:
    """Iterate with the parts as they are."""
    for _ in range(_MOST_STEPS):
        if _is_done(scoring, rough):
            break
        scoring.step()
    return scoring


def begin(records: SubjectRecords, bases: Bases, family: Family, remainder: bool) -> Scoring:
    """From a mean fitted under white noise, and factors in the residuals' main directions."""
    working = first_sites(family, records)
    level = working.response if working.shift is None else working.response - working.shift
    model = Model.start(bases, family, max(1.0, float(np.median(np.abs(level)))))
    scoring = Scoring(Likelihood(records, bases), model, working)
    for _ in range(2):
        model = scoring.model
        if not family.discrete:
            model = model.with_noise(_mean_square(scoring))
        scoring.restart(model)
    model = scoring.model
    unit = np.sqrt(_mean_square(scoring)) if not family.discrete else 1.0
    model = replace(model, unit=float(unit)).on(bases)
    if not family.discrete:
        model = model.with_noise(unit**2 / 4)
    model = _with_more_factors(scoring, model, min(control.FIRST_RANK, most_factors(scoring)))
    scoring.restart(
        model.with_remainder(np.full(2, 0.05 * unit**2), np.array(control.RANGES))
        if remainder
        else model
    )
    return scoring


def _mean_square(scoring: Scoring) -> float:
    """The residuals', from the gradient in log σ², which is Σ(1 − r²/σ²)."""
    model = scoring.model
    slope = 2 * model.split(scoring.slopes.gradient)["noise"][0] / scoring.working.n_rows
    return max(float(np.exp(model.parts["noise"].values[0, 0]) * (1 - slope)), 1e-8)


def most_factors(scoring: Scoring) -> int:
    records = scoring.working
    size = scoring.model.bases.factors.depths[0]
    return max(1, min(size, records.n_subjects - 1, MOST_BY_CRITERION, len(records.distinct_times)))


def _excess(scoring: Scoring) -> tuple[Array, Array]:
    """The residuals' variance over the model's, descending, and its smooth directions."""
    bases = scoring.model.bases.factors
    size = bases.depths[0]
    observed, expected = scoring.slopes.excess[:, :size, :size] / scoring.working.n_subjects
    smooth = np.diag(1e-4 * np.trace(expected) / size * (bases.time.roughness[:size] + 1e-2))
    ratios, directions = eigh(observed, (expected + expected.T) / 2 + smooth)
    return ratios[::-1], directions[:, ::-1].T


def _with_more_factors(scoring: Scoring, model: Model, count: int) -> Model:
    ratios, directions = _excess(scoring)
    new = np.zeros((count, model.factors.shape[1]))
    new[:, : len(ratios)] = (
        directions[:count] * np.sqrt(np.maximum(ratios[:count] - 1, 0.3))[:, None]
    )
    return model.with_factors(np.vstack([model.factors, new]))


def add_factors(scoring: Scoring, count: int) -> None:
    scoring.restart(_with_more_factors(scoring, scoring.model, count))


def _price(scoring: Scoring) -> float:
    """What the last factor must gain in deviance to stay."""
    freedom = scoring.part_freedom["factors"][-scoring.model.factors.shape[1] :].sum()
    return float(control.PRICE * freedom + control.PRICE_LOG * np.log(scoring.working.n_subjects))


def choose_rank(scoring: Scoring, least: int, explore: bool, rough: bool = False) -> Scoring:
    """Iterate, keeping at least `least` factors.

    With `explore`, factors are added until one proves not to be needed.
    """
    most, age = most_factors(scoring), 0 if explore else _ROTATED_STEPS
    for _ in range(_MOST_STEPS):
        rank = scoring.model.rank
        settled = scoring.remaining < max(2.0, 1e-3 * scoring.working.n_rows) or age > 15
        if (
            age > 2
            and rank > least
            and scoring.slopes.losses[-1] < (_price(scoring) if settled else 1)
        ):
            scoring.restart(scoring.model.with_factors(principal_axes(scoring.model.factors)[:-1]))
            explore = False
        elif age > 2 and settled and explore and rank < most:
            add_factors(scoring, min(max(1, rank // 2), most - rank))
            age = 0
        elif scoring.stuck or (age > 2 and _is_done(scoring, rough)):
            break
        else:
            scoring.step(rotate=age < _ROTATED_STEPS)
            age += 1
    return scoring


def moved(scoring: Scoring, bases: Bases) -> Scoring:
    """The same iteration on other bases."""
    likelihood = Likelihood(scoring.likelihood.records, bases)
    return Scoring(likelihood, scoring.model.on(bases), scoring.working, scoring.steps)


def explore(
    records: SubjectRecords, bases: Bases, family: Family, settings: Settings, rough: bool
) -> Scoring:
    scoring = begin(records, bases, family, settings.remainder is not False)
    return choose_rank(scoring, 1, True, rough)


def complete(scoring: Scoring, settings: Settings, rough: bool) -> Scoring:
    converge(scoring, rough)
    if settings.time_size is None:
        scoring = refine(scoring)
    lacking = (settings.fixed_rank or 1) - scoring.model.rank
    if lacking > 0 and scoring.model.remainder is None:
        add_factors(scoring, lacking)
    return scoring


def refine(scoring: Scoring) -> Scoring:
    """Take finer bases in time while the mean or a factor uses nearly all of its basis."""
    records = scoring.likelihood.records
    for size in control.TIME_SIZES:
        bases = scoring.model.bases
        if size <= bases.mean.time.size + 2 or len(records.distinct_times) <= bases.mean.time.size:
            continue
        used = scoring.posterior.freedom[: bases.mean.depths[0]].sum()
        used = max(used, scoring.part_freedom["factors"][: bases.factors.depths[0]].sum())
        if used < control.SATURATED * bases.mean.time.size:
            break
        scoring = choose_rank(moved(scoring, bases.finer(records, size)), 1, explore=False)
    return scoring
