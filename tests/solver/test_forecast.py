"""Conditional curves and their errors, against dense matrices a subject."""

import numpy as np
import pandas as pd
import pytest

from fpcovariate import cafpca
from fpcovariate.model.terms.factors import Factors
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.records import on_grid
from fpcovariate.solver import forecast
from fpcovariate.solver.conditional import condition
from tests.twins import gaussian_deviance, remainder_covariance

TIMES, STEP = np.linspace(0.03, 0.97, 7), 1e-4


@pytest.fixture(scope="module")
def model():
    """Fitted to simulated random walks, the first two of which are long."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(40), [70, 45] + [5] * 38)
    frame = pd.DataFrame({"id": subject, "t": rng.uniform(size=len(subject)).round(2)})
    frame = frame.sort_values(["id", "t"]).assign(z=np.cos(subject), x=rng.normal(size=len(frame)))
    steps = np.sqrt(frame.groupby("id")["t"].diff().fillna(1)) * rng.normal(size=len(frame))
    frame["y"] = steps.groupby(subject).cumsum() + frame["x"] + rng.normal(0, 0.3, len(frame))
    return cafpca("y ~ s(t) + s(z) + tv(x) | id", frame, "fFPCA", remainder=True)._model


def kernel(process, s, t, covariates, remainder=None):
    left, right = (process.term(Factors).loadings.curves(times, covariates)[0] for times in (s, t))
    return left @ right.T + remainder_covariance(remainder or process.term(Remainder), s, t)


def dense(process, own):
    """V, the mean's design and the residuals."""
    noise = process.noise_at(own)
    design = process.posterior.expansion.design(own.time, own.visit_covariates)
    matrix = kernel(process, own.time, own.time, own.covariates) + np.diag(noise)
    return matrix, design, own.response - design @ process.posterior.coefficients


def subjects(model):
    records = model.training.sample.records
    return [records.take(np.array([i])) for i in range(4)]


def test_likelihood_and_left_out_predictions(model):
    for own in subjects(model):
        (matrix, _, residuals), given = dense(model.process, own), condition(model.process, own)
        assert given.log_likelihood[0] == pytest.approx(-gaussian_deviance(residuals, matrix) / 2)
        weights = np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
        error = own.response[0] - given.cavities.mean[0]
        assert error == pytest.approx(residuals[0] - weights @ residuals[1:], abs=1e-8)
        variance = given.cavities.variance[0] + given.noise[0]
        assert variance == pytest.approx(matrix[0, 0] - weights @ matrix[1:, 0])


@pytest.mark.parametrize("deriv", [0, 1])
def test_curves_and_their_errors(model, deriv):
    process, posterior = model.process, model.process.posterior
    times, mix, serial = TIMES, np.eye(len(TIMES)), process.term(Remainder)
    if deriv:
        times = np.append(TIMES - STEP, TIMES + STEP)
        mix = np.hstack([-mix, mix]) / (2 * STEP)
        serial = type(serial)(serial.deviations * [1, 0], serial.ranges, serial.log_amplitude)
    for own in subjects(model):
        matrix, design, residuals = dense(process, own)
        cross = mix @ kernel(process, times, own.time, own.covariates, serial)
        gain = np.linalg.solve(matrix, cross.T).T
        spread = (
            mix @ kernel(process, times, times, own.covariates, serial) @ mix.T - gain @ cross.T
        )
        asked = mix @ posterior.expansion.design(times, np.repeat(own.covariates, len(times), 0))
        moves = asked - gain @ design

        targets = on_grid(own.covariates, TIMES)
        found = forecast.forecast(process, own, targets, np.array([0]), deriv, errors=True)
        close = {"rel": 2e-3, "abs": 2e-3} if deriv else {"abs": 1e-7}
        assert found.mean == pytest.approx(
            asked @ posterior.coefficients + gain @ residuals, **close
        )
        assert found.variance == pytest.approx(np.diag(spread), **close)
        estimation = np.diag(moves @ posterior.covariance @ moves.T)
        assert found.estimation == pytest.approx(estimation, **close)
        assert forecast.covariance_given(process, own, np.arange(1), TIMES, deriv)[
            0
        ] == pytest.approx(spread, **close)


def test_scores_are_the_conditional_means_of_the_curves_integrals(model):
    process, grid = model.process, model.settings.times
    rule = np.r_[0.5, np.ones(len(grid) - 2), 0.5] / (len(grid) - 1)
    for own in subjects(model):
        matrix, _, residuals = dense(process, own)
        curve = kernel(process, grid, own.time, own.covariates) @ np.linalg.solve(matrix, residuals)
        scores = (rule * curve) @ process.components.eigenfunctions(grid, own.covariates)[0]
        roots = np.sqrt(process.components.eigenvalues(own.covariates))
        assert (forecast.weights(process, own) * roots)[0] == pytest.approx(scores, abs=1e-8)
