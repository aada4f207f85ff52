"""Time modes, covariate features and their products."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from fpcovariate.records import SubjectRecords, Term
from fpcovariate.splines.expansion import Expansion, Posterior
from fpcovariate.splines.modes import NO_FEATURES, Features, TimeModes
from tests.twins import random_records

MIDDLES = (np.arange(20_000) + 0.5) / 20_000
RECORDS = random_records(80)
RNG = np.random.default_rng(0)
Z, X = RNG.uniform(size=(2, 300)) ** [[2], [1]]
LEVELS = RNG.choice(3, 300, p=[0.7, 0.2, 0.1])
SMOOTH = Term("s(z)", smooth=(0,), factors=("z",))
NUMBER = Term("x", linear=(1,), factors=("x",))
FACTOR = Term("C(g)", linear=(2, 3), factors=("g",))
BY_LEVEL = Term("s(z):C(g)", smooth=(0,), linear=(2, 3), factors=("z", "g"))
CHANGING = Term("tv(x)", linear=(1,), factors=("tv(x)",), changes=True)


def features_of(terms, size=7, z=Z, contrasts=((0, 0), (1, 0), (0, 1))):
    """For 300 subjects seen once: the features, and the covariates that they take."""
    covariates = np.column_stack([z, X, np.array(contrasts)[LEVELS]])
    records = SubjectRecords(X, X, np.arange(301), covariates, tuple(terms))
    return Features.of(records, records.terms, size), covariates


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("size", [3, 4, 12, 40])
def test_modes_are_orthonormal_from_the_constant_to_the_roughest(size, order):
    modes = TimeModes.of(RECORDS, size, order=order)
    values = modes(MIDDLES)
    np.testing.assert_allclose(values.T @ values / len(values), np.eye(size), atol=1e-5)
    np.testing.assert_allclose(values[:, 0], 1)
    assert (modes.roughness[:order] == 0).all() and (
        np.diff(modes.roughness[order - 1 :]) > 0
    ).all()
    assert modes.roughness[order] == pytest.approx(1)


def test_modes_make_the_penalty_diagonal_and_a_line_is_free():
    modes = TimeModes.of(RECORDS, 12)
    penalty = modes.to_spline.T @ modes.basis.roughness @ modes.to_spline
    np.testing.assert_allclose(penalty / penalty[2, 2], np.diag(modes.roughness), atol=1e-7)
    np.testing.assert_allclose(np.abs(modes(MIDDLES)[:, 1]), np.sqrt(12) * np.abs(MIDDLES - 0.5))


@pytest.mark.parametrize("times", [[0, 1], [0, 0.1, 1], [0, 0.5, 0.5 + 1e-9, 1]], ids=str)
def test_few_or_nearly_tied_times_give_a_sound_basis_of_the_least_size(times):
    records = random_records(30, times=np.array(times, dtype=float))
    few, enough = TimeModes.of(records, 12), TimeModes.of(records, 12, least=9)
    assert few.size <= 5 and enough.size == 9 and np.abs(few(MIDDLES)).max() < 20


def test_a_factors_levels_are_treated_alike_however_common():
    features, covariates = features_of([FACTOR])
    by_level = features(covariates)[[np.argmax(level == LEVELS) for level in range(3)]]
    np.testing.assert_allclose(by_level @ by_level.T, 3 * np.eye(3) - 1, atol=1e-10)


@pytest.mark.parametrize("contrasts", [[(1, 0), (0, 1), (0, 0)], [(-1, 1), (0, -2), (1, 1)]])
def test_each_terms_prior_is_the_same_under_any_coding(contrasts):
    def priors(**coding):
        features, covariates = features_of([SMOOTH, FACTOR, BY_LEVEL], **coding)
        scaled = features(covariates) / np.sqrt(1 + features.roughness)
        return [scaled * (features.owner == term) @ scaled.T for term in range(3)]

    np.testing.assert_allclose(priors(contrasts=contrasts), priors(), atol=1e-8)


def test_features_span_their_terms_and_leave_out_the_constant():
    features, covariates = features_of([SMOOTH, NUMBER, FACTOR, BY_LEVEL])
    design = np.column_stack([np.ones(300), features(covariates)])
    assert np.linalg.matrix_rank(design) == 1 + features.size == 1 + 6 + 1 + 2 + 12
    wanted = np.column_stack([Z**3, X, LEVELS == 0, (LEVELS == 2) * Z**2])
    assert subspace_angles(design, wanted).max() < 1e-6


def test_only_a_line_in_a_smooth_covariate_has_no_roughness():
    features, covariates = features_of([SMOOTH])
    assert np.count_nonzero(features.roughness == 0) == 1
    line = features(covariates)[:, features.roughness.argmin()]
    assert abs(np.corrcoef(line, Z)[0, 1]) == pytest.approx(1)


def test_k_and_few_values_set_a_smooths_size():
    assert features_of([Term("s(z)", smooth=(0,), sizes=(15,))])[0].size == 14
    assert features_of([SMOOTH], z=LEVELS / 2)[0].size == 2


def test_without_a_size_a_number_enters_by_its_standardised_rank():
    features, covariates = features_of([SMOOTH], size=None, z=Z**2)
    ranks = (Z.argsort().argsort() + 0.5) / 300
    np.testing.assert_allclose(features(covariates)[:, 0], np.sqrt(12) * (ranks - 0.5), atol=0.2)


@pytest.fixture
def expansion():
    features, covariates = features_of([CHANGING, SMOOTH, FACTOR])
    return Expansion(TimeModes.of(RECORDS, 8), features, (8, 5, 2)), covariates


def test_each_column_is_its_mode_times_its_feature_and_changing_terms_come_last(expansion):
    expansion, covariates = expansion
    features = np.column_stack([np.ones(300), expansion.features(covariates)])
    expected = expansion.time(X)[:, expansion.mode] * features[:, expansion.feature]
    np.testing.assert_allclose(expansion.design(X, covariates), expected)
    assert list(expansion.owner) == [-1] * 8 + [1] * 30 + [2] * 10 + [0] * 2
    assert (expansion.size, expansion.steady_size) == (50, 48)


def test_a_surface_is_the_design_times_its_coefficients(expansion):
    expansion, covariates = expansion
    coefficients = np.random.default_rng(1).normal(size=(2, expansion.size))
    found = expansion.surface(coefficients).at_rows(X, covariates, np.arange(300))
    np.testing.assert_allclose(found, expansion.design(X, covariates) @ coefficients.T, atol=1e-9)


@pytest.mark.parametrize("size", [None, 20])
def test_functions_survive_a_move_to_a_larger_expansion(expansion, size):
    old, covariates = Expansion(expansion[0].time, NO_FEATURES, (4, 0, 0)), expansion[1]
    time = TimeModes.of(RECORDS, size) if size else old.time
    new = Expansion(time, expansion[0].features, (time.size, 5, 2))
    coefficients = np.random.default_rng(1).normal(size=(2, 4))
    found = new.design(X, covariates) @ new.carry(coefficients, old).T
    expected = old.design(X, covariates) @ coefficients.T
    np.testing.assert_allclose(found, expected, atol=0.01 if size else 1e-12)


def test_freedom_sums_to_the_trace_of_the_hat_matrix(expansion):
    expansion, covariates = expansion
    design, precision = expansion.design(Z[::-1], covariates), 5.0 * expansion.mode**2
    covariance = np.linalg.inv(design.T @ design + np.diag(precision))
    posterior = Posterior(expansion, np.zeros(expansion.size), precision, covariance)
    assert posterior.freedom.sum() == pytest.approx(np.trace(design @ covariance @ design.T))
