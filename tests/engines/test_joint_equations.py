"""The joint model of several responses, beside its equations in dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.responses import study, with_families
from fpcovariate import cafpca
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.joint import JointLikelihood, first_model
from fpcovariate.engines.likelihood.likelihood import Evaluation
from fpcovariate.model.joint import Joint, coded
from fpcovariate.model.terms import Factors, Remainder
from fpcovariate.records import on_grid
from fpcovariate.solver.conditional import condition


@pytest.fixture(scope="module")
def fitted():
    """One subject has so many rows that it is solved as a chain, and one has no y1."""
    data = study(subjects=30, visits=12, count=3)
    data["w"] = 1.0 + np.arange(len(data)) % 3
    data.loc[data["id"] < 5, ["id", "z"]] = 0, 0.5
    data.loc[data["id"] == 7, "y1"] = np.nan
    fitted = cafpca("y1 + y2 + y3 ~ s(t) + z | id", data, weights="w")._fitted
    rows = fitted.models[0].training.stacked.records
    assert rows.counts.max() > 96
    return fitted, rows


def covariance(joint, left, right):
    """Between two sets of one subject's rows, without the noise of a row alone."""

    def parts(rows):
        loadings, size, visit = np.zeros((rows.n_rows, len(joint.loadings))), [], []
        for j, code in enumerate(rows.response_code):
            fit, row = joint.fits[code], on_grid(rows.covariates, rows.time[j : j + 1])
            size.append(np.sqrt(fit.term(Remainder).at(row).variance[0]))
            visit.append(np.sqrt(fit.noise_at(row)[0] / rows.weights[j]))
            x = 2 * rows.time[j] - 1
            powers = size[-1] * np.array([0.7, 0.9 * x, 0.7 * (3 * x**2 - 1) / 2])
            shapes = np.append(fit.term(Factors).at(row).loadings, powers)
            loadings[j] = joint.loadings[:, joint.owners[1] == code] @ shapes
        mixing = joint.mixing[:, rows.response_code]
        return loadings, np.vstack([mixing[:6] * size, mixing[6:] * visit])

    (a, on_a), (b, on_b), lags = parts(left), parts(right), abs(left.time[:, None] - right.time)
    kernels = []
    for smooth, rough in (fit.term(Remainder).ranges for fit in joint.fits):
        scaled = 3**0.5 * lags / smooth
        kernels += [(1 + scaled) * np.exp(-scaled), np.exp(-lags / rough)]
    return a @ b.T + np.einsum("qn,qnm,qm->nm", on_a, kernels + [lags == 0] * 3, on_b)


def whole(joint, rows):
    """One subject's covariance, and its residuals."""
    pick = rows.response_code, np.arange(rows.n_rows)
    noise = np.array([fit.noise_at(rows) for fit in joint.fits])[pick] * joint.noise[pick[0]]
    mean = np.array([mean.at_rows(*rows.places)[:, 0] for mean in joint.means])[pick]
    return covariance(joint, rows, rows) + np.diag(noise / rows.weights), rows.response - mean


@pytest.mark.parametrize("subject", [0, 1, 3])
def test_a_forecast_is_the_conditional_normal_law(fitted, subject):
    (fitted, rows), times = fitted, np.array([0.0, 0.37, 1.0])
    joint, own = fitted.joint, rows.take(np.array([subject]))
    targets = on_grid(own.covariates, np.append(times, own.time[1]))
    found = fitted.members[0].forecast(rows, targets, np.array([subject]), 0)
    (matrix, residuals), points = whole(joint, own), coded(targets, 0)
    gain = np.linalg.solve(matrix, cross := covariance(joint, own, points)).T
    assert_allclose(found.mean, joint.means[0].at_rows(*targets.places)[:, 0] + gain @ residuals)
    assert_allclose(found.variance, np.diag(covariance(joint, points, points) - gain @ cross))
    moves = joint.design(points) - gain @ joint.design(own)
    assert_allclose(found.estimation, np.diag(moves @ joint.covariance @ moves.T))


@pytest.mark.parametrize("kept_rows", [control.KEPT_ROWS, 0])
def test_the_deviance_and_its_gradient(fitted, kept_rows, monkeypatch):
    monkeypatch.setattr(control, "KEPT_ROWS", kept_rows)
    (fitted, rows), rng = fitted, np.random.default_rng(0)
    rows, start = rows.take(np.arange(4)), Joint.independent(fitted.joint.fits)
    model, likelihood = first_model(start), JointLikelihood(rows, start)
    model = model.at(model.vector + 0.2 * rng.normal(size=len(model.vector)))

    def deviance(vector):
        joint = model.at(vector).terms[0].joint
        laws = [whole(joint, rows.take(np.array([i]))) for i in range(rows.n_subjects)]
        return sum(np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r) for v, r in laws)

    found = Evaluation(likelihood, model, likelihood.records, curved=True)
    found.centre(model)
    assert_allclose(found.deviance, deviance(model.vector))
    step = 1e-6 * rng.normal(size=len(model.vector))
    change = deviance(model.vector + step) - deviance(model.vector - step)
    assert_allclose(4 * found.slopes()[0] @ step, change, rtol=1e-5)


def test_independent_responses_have_the_likelihood_of_their_separate_fits():
    families = {"event": "binomial", "count": "poisson"}
    data = with_families(study(subjects=30))
    fitted = cafpca("y1 + event + count ~ s(t) | id", data, family=families)._fitted
    joint, rows = Joint.independent(fitted.joint.fits), fitted.models[0].training.stacked.records
    together = condition(joint.process(1), joint.shifted(rows, 1)).log_likelihood.sum()
    apart = [condition(own.process, own.training.sample.records) for own in fitted.models]
    assert_allclose(together, sum(own.log_likelihood.sum() for own in apart), rtol=1e-6)


def test_the_joint_components_solve_the_eigenproblem(fitted):
    fitted = fitted[0]
    first, found = fitted.models[0], fitted.spectrum
    grid = on_grid(first.design.at(), first.settings.times)
    points = replace(
        coded(grid.take(np.zeros(3, int)), 0),
        offsets=np.array([0, 153]),
        covariates=grid.covariates,
        response_code=np.arange(3).repeat(51),
    )
    matrix, weights = covariance(fitted.joint, points, points), np.r_[0.5, [1] * 49, 0.5] / 50
    scales = np.sqrt(np.diag(matrix).reshape(3, 51) @ weights).repeat(51)
    functions = found.functions.reshape(153, -1)
    integrals = matrix / np.outer(scales, scales) * np.tile(weights, 3) @ functions
    assert_allclose(integrals, functions * found.values, atol=1e-10)
