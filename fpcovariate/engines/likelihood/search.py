"""Running the iteration while factors, the remainder and finer bases come and go."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.likelihood import Likelihood
from fpcovariate.engines.likelihood.model import Bases, Model
from fpcovariate.engines.likelihood.scoring import Scoring
from fpcovariate.engines.truncation import MOST_BY_CRITERION
from fpcovariate.model.families import Family
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import residuals_of
from fpcovariate.solver.sites import first_sites

_MOST_STEPS = 200
_ROTATED_STEPS = 6


def tolerance(scoring: Scoring) -> float:
    """A fall in deviance far below both the sampling error and any effect on a prediction."""
    return control.TOLERANCE * (scoring.covariance_freedom + 20) + 5e-6 * scoring.working.n_rows


def is_stationary(scoring: Scoring) -> bool:
    return scoring.remaining < tolerance(scoring)


def _is_done(scoring: Scoring, rough: bool) -> bool:
    """A `rough` fit is only the start of another, and stops sooner."""
    return scoring.stuck or scoring.remaining < (10 if rough else 1) * tolerance(scoring)


def _is_settled(scoring: Scoring) -> bool:
    """Near enough to the optimum for tests of the model's form."""
    return scoring.remaining < max(3.0, 1e-3 * scoring.working.n_rows)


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
    size, likelihood = max(1.0, float(np.median(np.abs(level)))), Likelihood(records, bases)
    scoring = Scoring(likelihood, Model.start(bases, family, size), working)
    found, (unit, local) = scoring.model, _units(scoring)
    scoring.restart(replace(Model.start(bases, found.family, size, unit, local), mean=found.mean))
    model = scoring.model if family.discrete else scoring.model.with_noise(local**2 / 4)
    model = _with_more_factors(scoring, model, min(control.FIRST_RANK, most_factors(scoring)))
    scoring.restart(_with_remainder(model) if remainder else model)
    return scoring


def _units(scoring: Scoring) -> tuple[float, float]:
    """The size of the residuals from the mean; and that size, limited by how subjects change."""
    model, working = scoring.model, scoring.working
    residuals = residuals_of(model.bases.mean.surface(model.mean.values), working).response
    weights = np.ones(working.n_rows) if working.weights is None else working.weights
    scale = weights.mean() if model.family.discrete else model.bases.spread(working.time)
    weights = weights / scale
    variance = max(float(np.mean(weights * residuals**2)), 1e-8)
    changes = (np.diff(residuals) ** 2 / (1 / weights[1:] + 1 / weights[:-1]))[
        np.diff(working.subject) == 0
    ]
    local = control.LOCAL * changes.mean() if changes.any() else variance
    return np.sqrt(variance), np.sqrt(np.clip(local, 1e-3 * variance, variance))


def _with_remainder(model: Model, share: float = control.SHARE) -> Model:
    return model.with_remainder(np.full(2, share * model.local**2), np.array(control.RANGES))


def _tests_remainder(records: SubjectRecords, settings: Settings, sampled: bool) -> bool:
    """Only a large study is `sampled`, but with long series its sample has few subjects."""
    large = sampled or records.n_subjects >= control.TESTED_SUBJECTS
    return settings.remainder is None and large


def _review_remainder(scoring: Scoring) -> bool:
    """Add a remainder that the data ask for, or drop one that they do not. True if either."""
    model = scoring.model
    if model.remainder is not None:
        if changed := scoring.remainder_evidence < control.KEEP_EVIDENCE:
            scoring.restart(model.without_remainder())
        return changed
    trial = Scoring(scoring.likelihood, _with_remainder(model, 1e-8), scoring.working)
    if changed := trial.remainder_evidence > control.ADD_EVIDENCE:
        scoring.restart(_with_remainder(model))
    return changed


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


def _surplus(scoring: Scoring, settled: bool) -> Array:
    """What each factor gains in deviance beyond its price. Early on, any gain will do."""
    freedom = scoring.part_freedom["factors"].reshape(scoring.model.factors.shape).sum(axis=1)
    price = 2 * freedom + np.log(scoring.working.n_subjects)
    return scoring.slopes.losses - (price if settled else 1.0)


def _lacks_factor(scoring: Scoring) -> bool:
    """A rough score test, at a few times the value that chance gives."""
    ratios = _excess(scoring)[0]
    statistic = scoring.working.n_subjects * max(ratios[0] - 1, 0) ** 2 / 2
    return bool(statistic > control.LACK * len(ratios))


def _lacks_depth(scoring: Scoring) -> bool:
    """A score test of whether some factor needs the time modes that it does not have."""
    factors, depth = scoring.model.factors, scoring.model.bases.factors.depths[0]
    observed, expected = scoring.slopes.excess
    if depth == len(expected):
        return False
    scores = (observed - expected)[depth:, :depth] @ factors.T
    known = np.sum(factors @ expected[:depth, :depth] * factors, axis=1)
    ridge = 1e-6 * np.trace(expected) * np.eye(len(expected))
    inverse = np.linalg.inv(expected + ridge)[depth:, depth:]
    statistics = scoring.working.n_subjects * np.sum(inverse @ scores * scores, 0) / (known + 1e-9)
    return bool(statistics.max() > control.SHALLOW * len(inverse))


def choose_rank(scoring: Scoring, explore: bool, rough: bool = False) -> Scoring:
    """Iterate, dropping factors that are not worth their price.

    With `explore`, factors are added while the residuals ask for one, until one proves idle.
    """
    most, age = most_factors(scoring), 0 if explore else _ROTATED_STEPS
    for _ in range(_MOST_STEPS):
        model, settled = scoring.model, _is_settled(scoring) or age > 15
        surplus = _surplus(scoring, settled)
        if age > 2 and model.rank > 1 and surplus.min() < 0 and (settled or age > 4):
            scoring.restart(
                model.having(factors=model.parts["factors"].without(int(surplus.argmin())))
            )
            explore = False
        elif age > 2 and settled and explore and model.rank < most and _lacks_factor(scoring):
            add_factors(scoring, min(max(1, model.rank // 2), most - model.rank))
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
    tested = _tests_remainder(records, settings, sampled=rough)
    scoring = begin(records, bases, family, settings.remainder is not False and not tested)
    if tested:
        while scoring.steps < _ROTATED_STEPS and not _is_settled(scoring):
            scoring.step(rotate=True)
        # Further factors would otherwise take the remainder's place. It is reviewed afterwards.
        if not _is_settled(scoring) or _lacks_factor(scoring):
            scoring.restart(_with_remainder(scoring.model))
        else:
            _review_remainder(scoring)
    return choose_rank(scoring, True, rough)


def complete(scoring: Scoring, settings: Settings, rough: bool, tested: bool) -> Scoring:
    """Settle the model's form. If `tested`, these records have been asked for a remainder."""
    converge(scoring, rough)
    if _lacks_depth(scoring):
        scoring = choose_rank(moved(scoring, scoring.model.bases.deeper()), True, rough)
    if settings.time_size is None:
        scoring = refine(scoring)
    known = tested and scoring.model.remainder is None
    due = _tests_remainder(scoring.working, settings, sampled=rough) and not known
    if due and _review_remainder(scoring):
        scoring = choose_rank(scoring, False, rough)
    scoring = _either_way(scoring, rough)
    lacking = (settings.fixed_rank or 1) - scoring.model.rank
    if lacking > 0 and scoring.model.remainder is None:
        add_factors(scoring, lacking)
    return scoring


def richer(scoring: Scoring, varying: Bases, rough: bool) -> Scoring | None:
    """Another fit on `varying` bases, if more factors could take the place of the remainder.

    Shapes that change with a covariate look like a remainder to factors that do not.
    """
    model = scoring.model
    if model.remainder is None:
        return None
    plain = Scoring(scoring.likelihood, model.without_remainder(), scoring.working, scoring.steps)
    if choose_rank(plain, True, rough=True).model.rank <= model.rank:
        return None
    other = converge(moved(plain, varying), rough=True)
    other.restart(_with_remainder(other.model, control.SHARE / 20))
    return converge(other, rough)


def _either_way(scoring: Scoring, rough: bool) -> Scoring:
    """A remainder with two time scales has a second optimum, where its parts change places."""
    model, serial = scoring.model, scoring.model.remainder
    if serial is None or serial.ranges[0] < control.APART * serial.ranges[1]:
        return scoring
    swapped = model.with_remainder(serial.deviations[::-1] ** 2, serial.ranges[::-1] * [0.7, 1.5])
    swapped = swapped.having(amplitude=model.parts["amplitude"])
    other = converge(Scoring(scoring.likelihood, swapped, scoring.working, scoring.steps), rough)
    return min(scoring, other, key=lambda each: each.criterion)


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
        scoring = choose_rank(moved(scoring, bases.finer(records, size)), explore=False)
    return scoring
