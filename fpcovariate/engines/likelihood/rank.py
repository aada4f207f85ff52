"""Running the iteration while factors are added and dropped."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from fpcovariate.engines.likelihood.scoring import Scoring, principal_axes
from fpcovariate.limits import MAX_COEFFICIENTS
from fpcovariate.process.truncation import MOST_BY_CRITERION

_FIRST_RANK = 3
_MOST_STEPS = 300
_ROTATED_STEPS = 6
# Falls in deviance: one small enough to judge the rank by, and for each degree of freedom, one
# small enough to stop at.
_SETTLED, _CONVERGED = 2.0, 0.004


def tolerance(scoring: Scoring) -> float:
    """A fall in deviance far below both the sampling error and any effect on a prediction."""
    return _CONVERGED * max(scoring.freedom, 10) + 5e-6 * scoring.likelihood.n_rows


def converge(scoring: Scoring) -> None:
    """Iterate at a fixed rank."""
    scoring.converged = any(scoring.step() < tolerance(scoring) for _ in range(_MOST_STEPS))


def converge_with_rank(scoring: Scoring, least: int, explore: bool, rough: bool = False) -> None:
    """Iterate, keeping at least `least` factors.

    With `explore`, factors are added until one proves not to be needed. After that, one more
    round is tried only if the residuals clearly ask for it. A `rough` fit is only a start for
    another, and stops sooner.
    """
    _, depth, size = scoring.parameters.loadings.shape
    most = min(size, scoring.likelihood.n_subjects - 1, MOST_BY_CRITERION)
    most = max(min(most, MAX_COEFFICIENTS // (depth * size)), least)
    if not scoring.parameters.rank:
        _add(scoring, min(max(_FIRST_RANK, least), most))
    age, second_chance = 0 if explore else _ROTATED_STEPS, True
    for _ in range(_MOST_STEPS):
        fall, age, rank = (
            scoring.step(rotate=age < _ROTATED_STEPS),
            age + 1,
            scoring.parameters.rank,
        )
        settled = fall < max(_SETTLED, 1e-3 * scoring.likelihood.n_rows) or age > 15
        if rank > least and age > 2 and _is_idle(scoring, settled):
            loadings = principal_axes(scoring.parameters.loadings)[:-1]
            scoring.restart(replace(scoring.parameters, loadings=loadings))
            explore = False
        elif (
            settled
            and age > 2
            and rank < most
            and (explore or (second_chance and _is_short(scoring)))
        ):
            _add(scoring, min(max(1, rank // 2), most - rank))
            age, second_chance, explore = 0, second_chance and explore, True
        elif fall < tolerance(scoring) * (10 if rough else 1) and age > 2:
            scoring.converged = True
            return


def _is_idle(scoring: Scoring, settled: bool) -> bool:
    """Whether the last factor gains less likelihood than its coefficients cost, by AIC."""
    deviances = scoring.information.deviances
    price = 2 * scoring.loading_freedom[-1].sum() + np.log(scoring.likelihood.n_subjects)
    return bool(deviances[-2] - deviances[-1] < (price if settled else 1.0))


def _excess(scoring: Scoring) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' variance over the model's, descending, and its smooth directions."""
    found, count = scoring.information, scoring.likelihood.n_subjects
    expected = found.expected / count
    smooth = np.diag(
        1e-4 * np.trace(expected) / len(expected) * (scoring.likelihood.time.roughness + 1e-2)
    )
    ratios, directions = eigh(found.observed / count, expected + smooth)
    return ratios[::-1], directions[:, ::-1].T


def _is_short(scoring: Scoring) -> bool:
    """A rough score test for a missing factor, at several times the value that chance gives."""
    excess = max(_excess(scoring)[0][0] - 1, 0)
    return bool(scoring.likelihood.n_subjects * excess**2 / 2 > 6 * scoring.likelihood.time.size)


def _add(scoring: Scoring, count: int) -> None:
    ratios, directions = _excess(scoring)
    now = scoring.parameters
    new = np.zeros((count, *now.loadings.shape[1:]))
    new[:, 0] = directions[:count] * np.sqrt(np.maximum(ratios[:count] - 1, 0.3))[:, None]
    noise = now.noise if now.rank else now.noise / 2
    scoring.restart(replace(now, loadings=np.concatenate([now.loadings, new]), noise=noise))
