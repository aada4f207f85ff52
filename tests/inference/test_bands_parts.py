"""The parts of a band, each against its equation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

from benchmarks.common import FORMULA
from fpcovariate import cafpca, datasets
from fpcovariate.inference.bias import fit_trend
from fpcovariate.inference.critical import critical_value, path_length
from fpcovariate.inference.curve_errors import subject_factors
from fpcovariate.inference.misfit import Directions, Misfit, estimate_misfit, held_out_products
from fpcovariate.inference.observations import ErrorLaw, Forecast
from fpcovariate.model.prediction import build_query
from fpcovariate.process.conditional import mean_at, residuals_of
from fpcovariate.splines.surfaces import Block
from tests.twins import random_records

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

SAMPLE = datasets.simulate(40, seed=1000)


def where(records):
    return records.time, records.covariates, records.subject


def fitted_covariance(model, records):
    loadings = model.conditioning.loadings(*where(records))
    return loadings @ loadings.T + np.diag(model.noise_at(*where(records)))


@pytest.mark.parametrize(
    "options", [{}, {"method": "fFPCA"}, {"noise": "diagonal"}, {"noise": "varying"}]
)
def test_subject_factors_give_the_error_covariance_of_the_predictor(options):
    model = cafpca(FORMULA, SAMPLE.data, **options)._model
    fit, query = model.process, build_query(model, SAMPLE.truth[:51:5], None, "subject")
    misfit = Misfit(used=1.3, spare=0.6, slow=0.02, quick=0.01, noise=0.7 * fit.noise)
    targets, visits = query.targets, query.history.take(query.source)
    cross = fit.components.loadings(*where(targets)) @ fit.components.loadings(*where(visits)).T
    weights = cross @ np.linalg.inv(fitted_covariance(fit, visits))
    directions, deviations = Directions(fit, fit.n_components), misfit.deviations(fit.n_components)
    missed = (directions(targets) - weights @ directions(visits)) * deviations
    noise = 0.7 * fit.noise_at(*where(visits))
    factors = subject_factors(fit, misfit, query)
    assert_allclose(factors @ factors.T, missed @ missed.T + weights * noise @ weights.T, atol=1e-9)


def test_the_means_error_is_the_jackknife_and_two_smooths_of_the_residuals():
    data = SAMPLE.data[SAMPLE.data["id"].isin(SAMPLE.data["id"].unique()[:15])]
    options = {"bandwidth": {"mean": 0.4, "cov": 0.5}, "domain": (0, 1), "n_components": 1}
    times = np.linspace(0.1, 0.9, 5)

    def smooth(frame):
        return cafpca("y ~ s(t) | id", frame, **options)

    def residuals(frame):
        return frame.assign(y=frame["y"] - smooth(frame).predict(level="population"))

    without = np.array([smooth(data[data["id"] != i]).mean(times) for i in data["id"].unique()])
    bias = smooth(residuals(data)).mean(times) + smooth(residuals(residuals(data))).mean(times)
    expected = np.sqrt(14 * without.var(axis=0) + bias**2)
    found = smooth(data).get_prediction(pd.DataFrame({"t": times}), level="population")
    assert_allclose(found.se_mean, expected, rtol=1e-6)
    frame = found.summary_frame()
    assert_allclose(frame["mean_ci_upper"] - frame["mean"], stats.t.isf(0.025, 14) * expected, 1e-6)


def test_the_trend_is_generalised_least_squares():
    model = cafpca(FORMULA, SAMPLE.data, "fFPCA", engine="likelihood")._model
    fit = model.process
    records = residuals_of(fit.mean, model.training.sample.records)
    powers = np.polynomial.legendre.legvander(2 * records.time - 1, 2)
    design = np.hstack([powers, powers * records.covariates[records.subject]])
    own = [fitted_covariance(fit, records.take(np.array([i]))) for i in range(records.n_subjects)]
    weighted = np.linalg.solve(block_diag(*own), design).T
    expected = design @ np.linalg.solve(weighted @ design + np.eye(6), weighted @ records.response)
    trend = fit_trend(records, fit, (Block(), Block(linear=(0,))))
    assert_allclose(mean_at(trend, records), expected, atol=1e-9)


def test_misfit_recovers_the_variances_of_the_richer_model():
    fit = cafpca(FORMULA, SAMPLE.data, n_components=2)._model.process
    truth, rng = Misfit(1.5, 1.0, 0.1, 0.2, 0.05), np.random.default_rng(1000)
    records = random_records(1_500, seed=1000, visits=(6, 12))
    columns = Directions(fit, 2)(records) * truth.deviations(2)
    sources = rng.normal(size=(records.n_subjects, columns.shape[1]))[records.subject]
    response = mean_at(fit.mean, records) + (columns * sources).sum(axis=1)
    response += rng.normal(0, np.sqrt(truth.noise), records.n_rows)
    found = estimate_misfit([held_out_products(fit, records.with_response(response), 2)], fit)
    # The spare components are too small here to be told from the departures.
    assert vars(replace(found, spare=1.0)) == pytest.approx(vars(truth), rel=0.2)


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


def test_the_error_law_follows_skewed_noise_that_grows_with_time():
    rng, size = np.random.default_rng(1000), 20_000

    def draw():
        time = rng.uniform(size=size)
        forecast = Forecast(time, rng.normal(size=size), np.zeros(size), np.ones(size))
        return forecast, (rng.exponential(size=size) - 1) * np.exp(2 * time)

    law = ErrorLaw.of(*draw())
    forecast, errors = draw()
    lower, upper = law.limits(forecast, 0.1)
    for half in (forecast.time < 0.5, forecast.time >= 0.5):
        assert (errors < lower)[half].mean() == pytest.approx(0.05, abs=0.015)
        assert (errors > upper)[half].mean() == pytest.approx(0.05, abs=0.015)
