"""The fast paths for curves inside groups, against one dense matrix for all the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fpcovariate.engines.likelihood import control, group_likelihood
from fpcovariate.engines.likelihood.group_likelihood import GroupLikelihood
from fpcovariate.engines.likelihood.group_terms import FreeGroupFactors, FreeGroupRemainder
from fpcovariate.engines.likelihood.levels import group_terms
from fpcovariate.engines.likelihood.likelihood import Evaluation
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.outcome import as_process
from fpcovariate.engines.likelihood.template import Template
from fpcovariate.inference.regression.sandwich import normal_equations, score_variance, subjects_of
from fpcovariate.inputs.prepare import prepare
from fpcovariate.model.families import Family
from fpcovariate.settings import Settings
from fpcovariate.solver import forecast
from fpcovariate.solver.conditional import condition, mean_at, residuals_of
from tests.engines.test_likelihood_equations import covariance as within_curves
from tests.engines.test_likelihood_equations import deviance, mean_parts
from tests.twins import remainder_covariance

FORMULA = "y ~ s(t, k=6) + z + const(g) + tv(x) + offset(o) | school/id"
SETTINGS = Settings("fFPCA", "likelihood", time_size=6)


@pytest.fixture(scope="module")
def case():
    """Simulated groups of one to five curves, one of them long, and a model with every part."""
    rng, school = np.random.default_rng(0), np.repeat(np.arange(5), [1, 5, 2, 3, 3])
    subject = np.repeat(np.arange(14), np.append(rng.integers(1, 7, 13), 40))
    frame = pd.DataFrame(rng.uniform(0.2, 1, (len(subject), 5)).round(2), columns=list("tyxow"))
    frame = frame.assign(id=subject, school=school[subject], z=np.sin(subject), g=subject % 2)
    records = prepare(FORMULA, frame, weights="w")[1].records
    template = Template.of(records, SETTINGS)
    mean = template.mean_expansion(6)
    shapes = template.factor_expansion(mean.time, 6, varying=True)
    shared = group_terms(template, mean.surface(np.zeros((2, mean.size))), 6, remainder=True)
    factors = template.factors(shapes, np.zeros((2, shapes.size)))
    terms = factors, template.noise(1.0), *shared, template.remainder()
    model = Model(Family(), mean, template.mean(mean, 0.1 * rng.normal(size=(1, mean.size))), terms)
    return records, model.at(model.vector + 0.2 * rng.normal(size=len(model.vector))), template


def together(records):
    group = records.groups[records.subject]
    return group[:, None] == group


def covariance(model, records):
    factors, remainder = model.term(FreeGroupFactors), model.term(FreeGroupRemainder)
    modes, points = remainder.time(records.time), remainder._points
    loadings = modes[:, : factors.expansion.size] @ factors.parameters.values.T
    spline = modes @ np.linalg.pinv(remainder.time(points))
    serial = spline @ remainder_covariance(remainder.process, points, points) @ spline.T
    return within_curves(model, records) + (loadings @ loadings.T + serial) * together(records)


@pytest.fixture(scope="module")
def fitted(case):
    """The records, their process, and their dense covariance."""
    records, model, template = case
    fit = Newton(GroupLikelihood(records), model, records)
    return records, as_process(fit, template, SETTINGS), covariance(fit.model, records)


@pytest.mark.parametrize("kept_rows", [10**6, 0], ids=["kept", "streamed"])
def test_the_restricted_likelihood_and_its_slopes(case, kept_rows, monkeypatch):
    records, model, _ = case
    monkeypatch.setattr(control, "KEPT_ROWS", kept_rows)
    monkeypatch.setattr(group_likelihood, "_CHUNK_ROWS", 30)
    matrix, (design, residuals) = covariance(model, records), mean_parts(model, records)
    inverse, shift = (
        np.linalg.inv(matrix),
        np.linspace(-0.1, 0.1, design.shape[1]) * bool(kept_rows),
    )
    alpha, solved = inverse @ (residuals - design @ shift), inverse @ design
    errors = np.linalg.inv(design.T @ solved + np.eye(len(shift)))
    weights = inverse - np.outer(alpha, alpha) - solved @ errors @ solved.T

    model = replace(model, covariance=errors)
    found = Evaluation(GroupLikelihood(records), model, records, True)
    assert found.deviance == pytest.approx(deviance(matrix, residuals))
    assert found.gram == pytest.approx(design.T @ solved, abs=1e-7)
    assert found.score == pytest.approx(residuals @ solved, abs=1e-7)
    found.centre(replace(model, mean=model.mean.at(model.mean.values + shift)))
    (gradient, information), moves = found.slopes(), []
    for k, step in enumerate(1e-5 * np.eye(len(model.vector))):
        up, down = (covariance(model.at(model.vector + sign * step), records) for sign in (1, -1))
        assert gradient[k] == pytest.approx(np.sum(weights * (up - down)) / 4e-5, abs=1e-4)
        moves.append((up - down) @ alpha / 2e-5)
    assert information == pytest.approx(moves @ inverse @ np.transpose(moves) / 2, 1e-5, 1e-4)
    modes, same = design[:, :6], records.subject[:, None] == records.subject
    expected = [modes.T @ (own * same) @ modes for own in (np.outer(alpha, alpha), inverse)]
    assert found.moments == pytest.approx(np.array(expected), abs=1e-7)


def test_conditioning(fitted):
    records, process, matrix = fitted
    given, inverse = condition(process, records), np.linalg.inv(matrix)
    residuals = records.response - mean_at(process.mean, records)
    assert given.solved == pytest.approx(inverse @ residuals)
    assert given.diagonal == pytest.approx(np.diag(inverse))
    constant = records.n_rows * np.log(2 * np.pi)
    assert -2 * given.log_likelihood.sum() == pytest.approx(deviance(matrix, residuals) + constant)
    for curve, distance in enumerate(given.distance):
        rest = records.subject != curve
        others = residuals[rest] @ np.linalg.solve(matrix[np.ix_(rest, rest)], residuals[rest])
        assert distance == pytest.approx(residuals @ inverse @ residuals - others)


def test_forecasts_of_known_curves_new_curves_and_new_groups(fitted, monkeypatch):
    records, process, matrix = fitted
    monkeypatch.setattr(forecast, "_PIECE", 40)
    seen = (np.arange(records.n_rows) % 3 > 0) & ~np.isin(records.subject, [0, 2])
    source = np.arange(records.n_subjects)[::-1]
    history, targets = records.keep_rows(seen), records.keep_rows(~seen).take(source)
    asked = np.flatnonzero(~seen)[records.keep_rows(~seen).rows_of(source)]
    found = forecast.forecast(process, history, targets, source, errors=True)

    mean, noise = mean_at(process.mean, records), process.noise_at(records) / records.weights
    gain = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[np.ix_(seen, asked)]).T
    assert found.mean == pytest.approx(mean[asked] + gain @ (records.response - mean)[seen])
    left = (matrix - np.diag(noise))[np.ix_(asked, asked)] - gain @ matrix[np.ix_(seen, asked)]
    assert found.variance == pytest.approx(np.diag(left))
    design = process.posterior.expansion.design(records.time, records.visit_covariates)
    moves = design[asked] - gain @ design[seen]
    assert found.estimation == pytest.approx(
        np.diag(moves @ process.posterior.covariance @ moves.T)
    )
    own = targets.subject == 0
    whole = forecast.covariance_given(process, history, source[:1], targets.time[own])
    assert whole[0] == pytest.approx(left[np.ix_(own, own)])


def test_draws_have_the_covariance(fitted):
    records, process, matrix = fitted
    copies = records.take_units(np.tile([1, 2], 4_000))
    drawn = forecast.draw(process, copies, np.random.default_rng(0)).reshape(4_000, -1)
    rows = np.isin(records.groups[records.subject], [1, 2])
    expected = (matrix - np.diag(process.noise_at(records) / records.weights))[np.ix_(rows, rows)]
    error = np.sqrt((np.outer(*[np.diag(expected)] * 2) + expected**2) / 4_000)
    assert np.abs((np.cov(drawn.T) - expected) / error).max() < 4


def test_the_sandwich_is_cr2_by_group(fitted):
    records, process, matrix = fitted
    expansion, residuals = process.posterior.expansion, residuals_of(process.mean, records)
    design = expansion.design(records.time, records.visit_covariates)
    runs, solved = list(subjects_of(process, residuals, expansion)), np.linalg.solve(matrix, design)
    assert normal_equations(runs)[0] == pytest.approx(design.T @ solved, abs=1e-8)
    # The ridge keeps every leverage far from one, where the series is cut short.
    bread, expected = np.linalg.inv(design.T @ solved + 200 * np.eye(expansion.size)), 0
    for group in range(records.n_units):
        own = records.groups[records.subject] == group
        values, vectors = np.linalg.eig(np.eye(own.sum()) - design[own] @ bread @ solved[own].T)
        restored = (vectors / np.sqrt(values)) @ np.linalg.solve(vectors, residuals.response[own])
        expected += np.outer(*[restored.real @ solved[own]] * 2)
    assert score_variance(runs, bread) == pytest.approx(expected, 1e-5, 1e-7)
