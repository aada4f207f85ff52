"""The likelihood engine's fast sums, against dense matrices a subject."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fpcovariate.engines.likelihood.feature_pairs import FeaturePairs
from scipy.linalg import block_diag

from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.likelihood import Evaluation, Likelihood
from fpcovariate.engines.likelihood.model import Bases, Model
from fpcovariate.inputs.prepare import prepare
from fpcovariate.model.families import Family
from fpcovariate.settings import Settings
from tests.twins import remainder_covariance

FORMULA = "y ~ s(t, k=6) + s(z, k=4) * g + tv(x) + offset(o) | id"


@pytest.fixture(scope="module", params=[(1, 8), (30, 50)], ids=["short", "long"])
def case(request):
    """Simulated records, and an fFPCA model with every part at arbitrary values."""
    rng, count = np.random.default_rng(0), 30 if request.param[0] == 1 else 8
    subject = np.repeat(np.arange(count), rng.integers(*request.param, count))
    frame = pd.DataFrame(rng.uniform(0.2, 1, (len(subject), 5)).round(2), columns=list("tyxow"))
    frame = frame.assign(id=subject, z=np.sin(subject), g=np.array(["a", "b"])[subject % 2])
    records = prepare(FORMULA, frame, weights="w")[1].records
    bases = Bases.of(records, Settings("fFPCA", "likelihood", time_size=6)).varying(records)
    model = Model.start(bases, Family(), 1.0).with_factors(np.zeros((2, bases.factors.size)))
    model = model.with_remainder(np.array([0.2, 0.1]), np.array([0.3, 0.2]))
    model = model.at(model.vector + 0.2 * rng.normal(size=len(model.vector)))
    return records, replace(model, mean=model.mean.at(0.1 * rng.normal(size=bases.mean.size)))


def noise_variance(model, records):
    design = model.bases.noise.design(records.time, records.covariates[records.subject])
    return (np.exp(design @ model.noise_logs) + model.noise_floor[0]) / records.weights


def covariance(model, records):
    blocks, bases = [], model.bases
    for i in range(records.n_subjects):
        own = records.take(np.array([i]))
        where = own.time, own.covariates[own.subject]
        loadings = bases.factors.design(*where) @ model.factors.T
        serial = remainder_covariance(model.remainder, own.time, own.time)
        blocks.append(loadings @ loadings.T + serial + np.diag(noise_variance(model, own)))
    return block_diag(*blocks)


def mean_parts(model, records):
    design = model.bases.mean.design(records.time, records.visit_covariates)
    return design, records.response - records.shift - design @ model.mean.values[0]


def test_deviance_and_least_squares_sums(case):
    records, model = case
    found = Evaluation(Likelihood(records, model.bases), model, records, True)
    matrix, (design, residuals) = covariance(model, records), mean_parts(model, records)
    solved = np.linalg.solve(matrix, np.column_stack([design, residuals]))
    assert found.deviance == pytest.approx(np.linalg.slogdet(matrix)[1] + residuals @ solved[:, -1])
    assert np.column_stack([found.gram, found.score]) == pytest.approx(design.T @ solved, abs=1e-7)


@pytest.mark.parametrize("kind", ["restricted", "plain", "streamed"])
def test_gradient_and_information(case, kind, monkeypatch):
    (records, model), steady = case, case[1].bases.mean.steady_size
    monkeypatch.setattr(control, "KEPT_ROWS", 0 if kind == "streamed" else 10**6)
    inverse = np.linalg.inv(covariance(model, records))
    design, residuals = mean_parts(model, records)
    shift = np.linspace(-0.1, 0.1, design.shape[1]) * (kind != "streamed")
    alpha, solved = inverse @ (residuals - design @ shift), inverse @ design[:, :steady]
    errors = np.linalg.inv(design[:, :steady].T @ solved + np.eye(steady))
    weights = inverse - np.outer(alpha, alpha) - (kind == "restricted") * solved @ errors @ solved.T

    found = Evaluation(Likelihood(records, model.bases), model, records, True)
    found.centre(shift, errors if kind == "restricted" else None)
    slopes = found.slopes(True)
    chosen = np.r_[0 : model.factors.size : 13, model.factors.size : len(model.vector)]
    moves = []
    for k in chosen:
        step = 1e-5 * np.eye(len(model.vector))[k]
        up, down = (covariance(model.at(model.vector + sign * step), records) for sign in (1, -1))
        assert slopes.gradient[k] == pytest.approx(np.sum(weights * (up - down)) / 4e-5, abs=1e-4)
        moves.append((up - down) @ alpha / 2e-5)
    expected = np.array(moves) @ inverse @ np.transpose(moves) / 2
    assert slopes.information[np.ix_(chosen, chosen)] == pytest.approx(expected, 1e-5, 1e-4)


def test_the_statistics_that_choose_the_form(case):
    records, model = case
    found = Evaluation(Likelihood(records, model.bases), model, records, True)
    found.centre(np.zeros(model.bases.mean.size), None)
    slopes, residuals = found.slopes(True), mean_parts(model, records)[1]

    def deviance(matrix):
        return np.linalg.slogdet(matrix)[1] + residuals @ np.linalg.solve(matrix, residuals)

    matrix = covariance(model, records)
    for k, loss in enumerate(slopes.losses):
        fewer = model.having(factors=model.parts["factors"].without(k))
        assert loss == pytest.approx(deviance(covariance(fewer, records)) - deviance(matrix))
    inverse, modes = np.linalg.inv(matrix), model.bases.factors.time(records.time)
    alpha, own = inverse @ residuals, np.eye(records.n_subjects)[:, records.subject]
    scores = own @ (alpha[:, None] * modes)
    assert slopes.excess == pytest.approx(np.array([scores.T @ scores, modes.T @ inverse @ modes]))
    on_noise = own @ ((np.diag(inverse) - alpha**2) * noise_variance(model, records)) / 2
    assert slopes.scatter == pytest.approx(on_noise @ on_noise)


@pytest.mark.parametrize("distinct", [5, 40])
@pytest.mark.parametrize(("count", "depth"), [(0, 2), (3, 1), (3, 4), (14, 2), (14, 4)])
def test_sums_and_forms_in_pairs_of_features(count, depth, distinct):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(distinct, count))[rng.permutation(40) % distinct]
    blocks, matrix = rng.normal(size=(40, depth, depth)), rng.normal(size=(count * depth,) * 2)
    spread = [np.kron(own[:, None], np.eye(depth)) for own in features]
    pairs = FeaturePairs(features)
    sums = sum(own @ block @ own.T for own, block in zip(spread, blocks, strict=True))
    assert pairs.sums(blocks) == pytest.approx(sums)
    assert pairs.forms(matrix, depth) == pytest.approx(np.array([x.T @ matrix @ x for x in spread]))
