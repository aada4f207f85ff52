"""Cross-validation by subtraction against really refitting, and the search over its scores."""

from itertools import product

import numpy as np
import pytest

from fpcovariate.engines.kernel.smoothing.cross_validation import CurveOut, FoldOut
from fpcovariate.engines.kernel.smoothing.kernels import KERNELS
from fpcovariate.engines.kernel.smoothing.local import LocalPolynomial
from fpcovariate.engines.kernel.smoothing.search import candidates, minimise
from tests.twins import local_fit, random_records, raw_covariances

TIMES, NODES = np.linspace(0, 1, 7), np.linspace(0, 1, 4)
CASES = pytest.mark.parametrize(
    ("kernel", "degree", "adjusted"), list(product(KERNELS, (0, 1), (False, True)))
)


@CASES
def test_leave_one_curve_out_equals_refitting(kernel, degree, adjusted):
    records, size = random_records(90, times=TIMES, nodes=NODES), 1 + adjusted
    points = np.column_stack([records.time, records.covariates[records.subject]])[:, :size]

    def left_out_errors(bandwidth):
        errors = []
        for point, value, subject in zip(points, records.response, records.subject, strict=True):
            rest = records.subject != subject
            fit = local_fit(points[rest], records.response[rest], point, bandwidth, kernel, degree)
            errors.append(value - fit)
        return np.array(errors)

    polynomial = LocalPolynomial(KERNELS[kernel], degree)
    score = CurveOut(polynomial, records, TIMES, NODES if adjusted else None, seed=0)
    narrow, wide = (0.45, 0.7)[:size], (0.9, 1.2)[:size]
    first, second = left_out_errors(narrow), left_out_errors(wide)
    assert score(narrow) == pytest.approx(np.mean(first**2), abs=1e-8)
    by_subject = np.bincount(records.subject, first**2 - second**2)
    expected = np.sqrt(records.n_subjects) * by_subject.std() / records.n_rows
    assert score.standard_error(narrow, wide) == pytest.approx(expected, abs=1e-8)


@CASES
def test_ten_fold_score_equals_refitting(kernel, degree, adjusted):
    records, size = random_records(250, times=TIMES[::2], nodes=NODES), 2 + adjusted
    z, folds = records.covariates[records.subject, 0], records.folds(10, seed=0)
    points, values, owner = raw_covariances(records.subject, records.time, z, records.response)
    points, bandwidth, total = points[:, :size], (0.6, 0.6, 0.8)[:size], 0.0
    for fold in range(10):
        held = folds[owner] == fold
        for target in np.unique(points[held], axis=0):
            fit = local_fit(points[~held], values[~held], target, bandwidth, kernel, degree)
            total += ((values[held & (points == target).all(axis=1)] - fit) ** 2).sum()
    polynomial = LocalPolynomial(KERNELS[kernel], degree)
    score = FoldOut(polynomial, records, TIMES[::2], NODES if adjusted else None, folds)
    assert score(bandwidth[1:]) == pytest.approx(total / len(values), abs=1e-8)


def test_scoring_a_sample_of_many_subjects_is_close_to_scoring_all():
    records = random_records(1500, times=TIMES, nodes=NODES)
    total = 0.0
    for subject in range(records.n_subjects):
        own = records.subject == subject
        for t, y in zip(records.time[own], records.response[own], strict=True):
            weights = np.maximum(1 - ((records.time - t) / 0.3) ** 2, 0) * ~own
            total += (y - weights @ records.response / weights.sum()) ** 2
    score = CurveOut(LocalPolynomial(KERNELS["epanechnikov"], 0), records, TIMES, None, seed=0)
    assert score((0.3,)) == pytest.approx(total / records.n_rows, rel=5e-4)


@pytest.mark.parametrize("best", [(0.05, 2.0), (0.31, 0.31), (1.1, 0.07)])
def test_search_finds_the_minimum_between_candidates(best):
    def score(bandwidth):
        return float((np.log(np.divide(bandwidth, best)) ** 2).sum())

    found, trail = minimise(score, [candidates(0.02, 3.0)] * 2, (0.25, 0.4))
    assert found == pytest.approx(best, rel=1e-6)
    assert [score(row[:2]) for row in trail] == pytest.approx(trail[:, 2])
