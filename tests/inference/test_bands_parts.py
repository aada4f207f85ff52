"""The parts of a band, each against its equation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from benchmarks.common import FORMULA
from fpcovariate import cafpca, datasets
from fpcovariate.inference.critical import angle_turned, critical_value, path_length
from fpcovariate.inference.subjects import calibration
from fpcovariate.model.error_law import ErrorLaw, Regressors
from fpcovariate.model.families import family_of
from fpcovariate.solver.conditional import mean_at, noise_of

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")


def test_left_out_errors_are_those_of_solving_without_the_row():
    model = cafpca(FORMULA, datasets.simulate(25, seed=1000).data)._model
    process, records = model.process, model.training.sample.records
    posterior, subject = process.posterior, records.subject
    design = posterior.expansion.design(records.time, records.covariates[subject])
    within = process.covariance(records.time, records.covariates[:1]) * (
        subject[:, None] == subject
    )
    within += np.diag(noise_of(process, records))
    # With the mean's coefficients integrated out, rows are linked across subjects too.
    solved = np.linalg.solve(within, design)
    precision = np.linalg.inv(within) - solved @ posterior.covariance @ solved.T
    residuals = np.linalg.solve(within, records.response - mean_at(process.mean, records))
    rows, errors = calibration._left_out(process, records)
    assert_allclose(rows.variance, 1 / np.diag(precision), rtol=1e-6)
    assert_allclose(errors, residuals / np.diag(precision), atol=1e-6)


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
@pytest.mark.parametrize("length", [0.0, 0.3, 4.0, 200.0])
def test_critical_values_solve_the_tube_formula(alpha, length):
    c = critical_value(alpha, length)
    chance = 2 * stats.norm.sf(c) + length / np.pi * np.exp(-(c**2) / 2)
    assert chance == pytest.approx(alpha, rel=1e-3)
    c = critical_value(alpha, length, 7)
    chance = 2 * stats.t.sf(c, 7) + length / np.pi * (1 + c**2 / 7) ** -3.5
    assert chance == pytest.approx(alpha, rel=1e-3)


def test_the_simultaneous_value_holds_for_a_simulated_process():
    times = np.linspace(0, 1, 101)[:, None]
    factors = np.exp(-(((times - np.linspace(0, 1, 12)) / 0.2) ** 2)) * (1 + 3 * times)
    paths = np.random.default_rng(1000).normal(size=(20_000, 12)) @ factors.T
    worst = np.abs(paths / np.linalg.norm(factors, axis=1)).max(axis=1)
    assert 0.04 < (worst > critical_value(0.05, path_length(factors[None]))).mean() < 0.055


def test_path_length_is_the_angle_turned_and_ignores_a_change_of_sign():
    angle = np.linspace(0, 2, 50)
    circle = np.column_stack([np.cos(angle), np.sin(angle)]) * (1 + angle[:, None])
    line = np.column_stack([angle - 0.99, 0 * angle])
    assert_allclose(path_length(np.stack([circle, line])), [2, 0], atol=1e-7)
    assert_allclose(angle_turned((circle @ circle.T)[None]), 2)


def regressors(rng, size):
    time, level, scatter = rng.uniform(size=size), rng.normal(size=size), rng.normal(size=size) / 2
    return Regressors(time, level, np.ones(size), scatter, rng.normal(size=(size, 1)))


def test_the_error_law_follows_noise_whose_size_and_skew_change_with_time():
    rng, size = np.random.default_rng(1000), 6_000

    def draw():
        rows = regressors(rng, size)
        skew = 2 * rows.time - 1
        return rows, np.expm1(skew * rng.normal(size=size) / 2) / skew * np.exp(2 * rows.time)

    law = ErrorLaw.of(*draw(), np.arange(size), np.inf)
    rows, errors = draw()
    lower, upper = law.errors(rows, special.ndtri([0.05, 0.95])).T
    for half in (rows.time < 0.5, rows.time >= 0.5):
        assert (errors < lower)[half].mean() == pytest.approx(0.05, abs=0.015)
        assert (errors > upper)[half].mean() == pytest.approx(0.05, abs=0.015)
    for score in (-5.0, -0.3, 1.0, 4.0):
        few = replace(law, freedom=9.0)
        assert_allclose(
            few.normal_scores(rows, few.errors(rows, np.array([score]))[:, 0]), score, 1e-5
        )


def test_normal_errors_give_the_normal_law():
    rng, scores = np.random.default_rng(1000), np.array([-2.0, 0.0, 2.0])
    rows = regressors(rng, 3_000)
    law = ErrorLaw.of(rows, rng.normal(size=3_000), np.arange(3_000), np.inf)
    assert np.abs(law.errors(rows, scores) - scores).mean() < 0.07


@pytest.mark.parametrize(
    ("family", "size", "law"),
    [
        (family_of("poisson"), 1.0, lambda eta: stats.poisson(np.exp(eta))),
        (
            family_of("negativebinomial", shape=2.0),
            1.0,
            lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))),
        ),
        (family_of("binomial"), 12.0, lambda eta: stats.binom(12, special.expit(eta))),
        (family_of("t", shape=3.0), 4.0, lambda eta: stats.t(3, eta, 2)),
    ],
    ids=["poisson", "negativebinomial", "binomial", "t"],
)
@pytest.mark.parametrize(("mean", "deviation"), [(-2.0, 2.0), (1.0, 0.1), (5.0, 1.0)])
def test_chances_and_quantiles_are_those_of_brute_force(family, size, law, mean, deviation):
    etas = mean + deviation * special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    row = np.array([mean]), np.array([deviation**2]), np.array([size])
    for y in (0.0, 3.0, 11.0, 200.0):
        found = family.marginal_cdf(np.array([y]), *row).item()
        assert found == pytest.approx(law(etas).cdf(y).mean(), abs=1e-3)
    for chance in (0.025, 0.5, 0.975) * family.discrete:
        count = family.marginal_quantile(chance, *row).item()
        assert law(etas).cdf(count - 1).mean() - 1e-3 < chance < law(etas).cdf(count).mean() + 1e-3
