"""The likelihood engine's fast sums, against dense matrices a subject."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.growth import factor_losses, factors_of
from fpcovariate.engines.likelihood.likelihood import Evaluation, Likelihood
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.search import optimise
from fpcovariate.engines.likelihood.template import Template
from fpcovariate.engines.likelihood.terms import FreeNoise, FreeRemainder
from fpcovariate.inputs.prepare import prepare
from fpcovariate.model.families import Family
from fpcovariate.settings import Settings
from fpcovariate.splines.kronecker import FeaturePairs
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
    template = Template.of(records, Settings("fFPCA", "likelihood", time_size=6))
    mean = template.mean_expansion(6)
    shapes = template.factor_expansion(mean.time, 6, varying=True)
    factors = template.factors(shapes, np.zeros((2, shapes.size)))
    terms = factors, template.noise(1.0), template.remainder()
    model = Model(Family(), mean, template.mean(mean, 0.1 * rng.normal(size=(1, mean.size))), terms)
    return records, model.at(model.vector + 0.2 * rng.normal(size=len(model.vector)))


def covariance(model, records):
    factors, noise, blocks = factors_of(model), model.term(FreeNoise), []
    remainder = model.term(FreeRemainder).fitted(records)
    for i in range(records.n_subjects):
        own = records.take(np.array([i]))
        where = own.time, own.covariates[own.subject]
        loadings = factors.expansion.design(*where) @ factors.parameters.values.T
        variance = np.exp(noise.expansion.design(*where) @ noise.parameters.values[0]) + noise.floor
        serial = remainder_covariance(remainder, own.time, own.time)
        blocks.append(loadings @ loadings.T + serial + np.diag(variance / own.weights))
    return block_diag(*blocks)


def mean_parts(model, records):
    design = model.expansion.design(records.time, records.visit_covariates)
    return design, records.response - records.shift - design @ model.mean.values[0]


def deviance(matrix, residuals):
    return np.linalg.slogdet(matrix)[1] + residuals @ np.linalg.solve(matrix, residuals)


def objective(model, records):
    """Q of docs/methods.md: minimised over the mean, at the model's smoothing parameters."""
    matrix, (design, residuals) = covariance(model, records), mean_parts(model, records)
    response, precision = residuals + design @ model.mean.values[0], model.mean.precision[0]
    solved = np.linalg.solve(matrix, design)
    hessian = design.T @ solved + np.diag(precision)
    best = np.linalg.solve(hessian, response @ solved)
    priors = precision @ best**2 + sum(term.parameters.cost for term in model.terms)
    return deviance(matrix, response - design @ best) + np.linalg.slogdet(hessian)[1] + priors


def test_deviance_and_least_squares_sums(case):
    records, model = case
    found = Evaluation(Likelihood(records), model, records, True)
    matrix, (design, residuals) = covariance(model, records), mean_parts(model, records)
    solved = np.linalg.solve(matrix, np.column_stack([design, residuals]))
    assert found.deviance == pytest.approx(deviance(matrix, residuals))
    assert np.column_stack([found.gram, found.score]) == pytest.approx(design.T @ solved, abs=1e-7)


@pytest.mark.parametrize("kept_rows", [10**6, 0], ids=["kept", "streamed"])
def test_the_restricted_gradient_and_information(case, kept_rows, monkeypatch):
    records, model = case
    monkeypatch.setattr(control, "KEPT_ROWS", kept_rows)
    inverse = np.linalg.inv(covariance(model, records))
    design, residuals = mean_parts(model, records)
    shift = np.linspace(-0.1, 0.1, design.shape[1]) * bool(kept_rows)
    alpha, solved = inverse @ (residuals - design @ shift), inverse @ design
    errors = np.linalg.inv(design.T @ solved + np.eye(len(shift)))
    weights = inverse - np.outer(alpha, alpha) - solved @ errors @ solved.T

    model = replace(model, covariance=errors)
    found = Evaluation(Likelihood(records), model, records, True)
    found.centre(replace(model, mean=model.mean.at(model.mean.values + shift)))
    (gradient, information), size = found.slopes(), factors_of(model).parameters.values.size
    chosen, moves = np.r_[0:size:13, size : len(model.vector)], []
    for k in chosen:
        step = 1e-5 * np.eye(len(model.vector))[k]
        up, down = (covariance(model.at(model.vector + sign * step), records) for sign in (1, -1))
        assert gradient[k] == pytest.approx(np.sum(weights * (up - down)) / 4e-5, abs=1e-4)
        moves.append((up - down) @ alpha / 2e-5)
    expected = np.array(moves) @ inverse @ np.transpose(moves) / 2
    assert information[np.ix_(chosen, chosen)] == pytest.approx(expected, 1e-5, 1e-4)


@pytest.mark.parametrize("kept_rows", [10**6, 0], ids=["kept", "streamed"])
def test_the_statistics_that_choose_the_form(case, kept_rows, monkeypatch):
    records, start = case
    monkeypatch.setattr(control, "KEPT_ROWS", kept_rows)
    fit = Newton(Likelihood(records), start, records)
    model, factors = fit.model, factors_of(fit.model)
    matrix, residuals = covariance(model, records), mean_parts(model, records)[1]
    for k, loss in enumerate(factor_losses(fit)):
        fewer = model.having(replace(factors, parameters=factors.parameters.rows([1 - k])))
        expected = deviance(covariance(fewer, records), residuals) - deviance(matrix, residuals)
        assert loss == pytest.approx(expected)
    inverse, modes = np.linalg.inv(matrix), model.expansion.time(records.time)
    # One pass over large data takes them before the mean moves.
    alpha = inverse @ mean_parts(model if kept_rows else start, records)[1]
    scores = records.sum_by_subject(alpha[:, None] * modes)
    expected = np.array([scores.T @ scores, modes.T @ inverse @ modes])
    assert fit.found.moments == pytest.approx(expected)


def test_the_search_descends_the_objective_in_the_manual(case):
    records, start = case
    fit = optimise(Newton(Likelihood(records), start, records))
    model, steps = fit.model, 1e-4 * np.eye(len(fit.score))
    least = objective(model, records)
    assert fit.remaining < fit.tolerance and least < objective(model.at(start.vector), records)
    for k in range(0, len(steps), 3):
        up, down = (objective(model.at(model.vector + s * steps[k]), records) for s in (1, -1))
        assert (up - down) / 4e-4 == pytest.approx(fit.score[k], abs=1e-3)
        assert up + down > 2 * least


def test_a_subject_with_a_weight_of_two_counts_as_two_subjects(case):
    records, model = case
    counts = 1 + np.arange(records.n_subjects) % 2
    found = []
    for own in (
        replace(records, subject_weights=1.0 * counts),
        records.take(np.arange(len(counts)).repeat(counts)),
    ):
        fit = Newton(Likelihood(own), model, own)
        found.append([fit.found.deviance, fit.gradient, fit.information, factor_losses(fit)])
    for weighted, repeated in zip(*found, strict=True):
        assert weighted == pytest.approx(repeated, abs=1e-7)


@pytest.mark.parametrize("distinct", [5, 40])
@pytest.mark.parametrize(("count", "depth"), [(0, 2), (3, 1), (3, 4), (16, 2), (16, 5)])
def test_sums_and_forms_in_pairs_of_features(count, depth, distinct):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(distinct, count))[rng.permutation(40) % distinct]
    blocks = rng.normal(size=(40, depth, depth))
    matrix = rng.normal(size=((1 + count) * depth,) * 2)
    blocks, matrix = blocks + blocks.swapaxes(1, 2), matrix + matrix.T
    spread = [np.kron(np.append(1, own)[:, None], np.eye(depth)) for own in features]
    pairs = FeaturePairs(features)
    sums = sum(own @ block @ own.T for own, block in zip(spread, blocks, strict=True))
    assert pairs.sums(blocks) == pytest.approx(sums)
    assert pairs.forms(matrix) == pytest.approx(np.array([x.T @ matrix @ x for x in spread]))
