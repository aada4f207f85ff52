"""The fast paths of hidden classes beside dense twins, written from their equations."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from benchmarks.classes import FORMULA, STUDIES
from fpcovariate import cafpca
from fpcovariate.engines.classes import starts
from fpcovariate.inference.classes import information
from fpcovariate.model.families import family_of
from fpcovariate.solver.conditional import condition, mean_at
from fpcovariate.solver.sites import Sites, reshaped


@pytest.fixture(scope="module")
def fit():
    data = replace(STUDIES["late decline"], subjects=100).draw(0)
    return cafpca(FORMULA, data, n_classes=2)


def subjects(fit):
    records = fit._model.training.sample.records
    return [records.take(np.array([k])) for k in range(records.n_subjects)]


def dense(process, rows):
    curve = process.curve_at(rows)
    return curve.covariance(curve) + np.diag(process.noise_at(rows))


def test_chances_likelihood_and_predictions_follow_bayes_rule(fit):
    model, joint, curves = fit._model, [], []
    mixture, within = model.mixture, model.mixture.within
    for rows in subjects(fit):
        means = np.array([mean_at(within.mean, mixture.given(rows, k)) for k in range(2)])
        V, gaps = dense(within, rows), rows.response - means
        joint.append(multivariate_normal(cov=V).logpdf(gaps) + np.log(mixture.shares))
        own = rows.response - within.noise_at(rows) * np.linalg.solve(V, gaps.T).T
        curves.append(softmax(joint[-1]) @ own)
    assert_allclose(fit.class_probabilities, softmax(joint, axis=1), atol=1e-9)
    scale = fit.nobs * np.log(model.design.response_scale)
    assert fit.llf == pytest.approx(logsumexp(joint, axis=1).sum() - scale)
    ordered = fit.fittedvalues.to_numpy()[model.training.sample.order]
    assert_allclose(ordered, model.to_response(np.concatenate(curves)), atol=1e-8)


def test_a_start_is_scored_by_the_likelihood_of_its_mixture(fit):
    whole = fit._model.process
    sums = starts.Sums.of(whole, fit._model.training.sample.records)
    size, before = sums.score.shape[1], fit.class_probabilities.to_numpy().T
    shares = (before.sum(axis=1) + 0.5) / (before.sum() + 1)
    grams = np.tensordot(before, sums.information, 1) + starts._RIDGE * np.eye(size)
    means = np.linalg.solve(grams, (before @ sums.score)[..., None])[..., 0]
    between, joint, plain = np.cov(means.T, aweights=shares, ddof=0), [], 0
    for rows in subjects(fit):
        L = whole.spectrum.leading(size).loadings(rows.time, rows.covariates, rows.subject)
        V, residuals = dense(whole, rows), rows.response - mean_at(whole.mean, rows)
        law = multivariate_normal(cov=V - L @ between @ L.T)
        joint.append(law.logpdf(residuals - means @ L.T) + np.log(shares))
        plain += multivariate_normal(cov=V).logpdf(residuals)
    chances, heights = sums.climb(before[None], 1)
    assert_allclose(chances[0].T, softmax(joint, axis=1), atol=1e-9)
    cost = starts._RIDGE * (means**2).sum() / 2
    assert heights[0] == pytest.approx(logsumexp(joint, axis=1).sum() - plain - cost)


def test_errors_of_class_curves_are_those_of_the_likelihoods_own_curvature(fit):
    """The twin differentiates the mixture's likelihood. Louis's form takes the complete data's
    information at its expectation, so the two agree only to sampling error."""
    mixture = fit._model.mixture
    posterior, parts = mixture.within.posterior, []
    expansion, shapes = posterior.expansion, information._shapes(posterior)
    size, upper = expansion.size, np.triu_indices(shapes.shape[1])
    for rows in subjects(fit):
        given = [mixture.given(rows, k).covariates[rows.subject] for k in range(2)]
        X = np.array([expansion.design(rows.time, own) for own in given])
        parts.append((rows.response, X, dense(mixture.within, rows), expansion.time(rows.time)))

    def score(theta):
        change, total = np.zeros((shapes.shape[1],) * 2), np.zeros(len(theta))
        change[upper], shares = theta[size + 1 :], softmax([0, theta[size]])
        for y, X, V, modes in parts:
            U, gaps = modes @ shapes, y - X @ theta[:size]
            inverse = np.linalg.inv(V + U @ (change + change.T) @ U.T)
            solved = gaps @ inverse
            chances = softmax(np.log(shares) - (solved * gaps).sum(axis=1) / 2)
            spread = U.T @ (solved.T * chances @ solved - inverse) @ U
            mean = np.einsum("k,kv,kvp->p", chances, solved, X)
            total += np.r_[mean, chances[1] - shares[1], spread[upper]]
        return total

    odds = np.log(mixture.shares[1] / mixture.shares[0])
    theta = np.r_[posterior.coefficients, odds, np.zeros(len(upper[0]))]
    here = score(theta)
    curvature = np.array([here - score(theta + step) for step in 1e-6 * np.eye(len(theta))]) / 1e-6
    curvature[:size, :size] += np.diag(posterior.precision)
    design = np.concatenate([X[1] for _, X, _, _ in parts])
    found, twin, known = (
        np.sqrt(np.einsum("np,pq,nq->n", design, own, design))
        for own in (
            information.class_errors(fit._model) @ information.class_errors(fit._model).T,
            np.linalg.inv(curvature)[:size, :size],
            posterior.covariance,
        )
    )
    assert_allclose(found, twin, rtol=0.05)
    assert (twin / known).max() > 1.15


def test_a_familys_shape_counts_subjects_by_their_weights(fit):
    records, family = fit._model.training.sample.records, family_of("t")
    counts, steps = np.arange(records.n_subjects) % 3, []
    repeated = records.take(np.repeat(np.arange(records.n_subjects), counts))
    for own in (replace(records, subject_weights=1.0 * counts), repeated):
        cavities = condition(fit._model.process, own).cavities
        sites = Sites.match(family, own, own, cavities)
        steps.append(reshaped(family, own, own, cavities, sites)[1])
    assert steps[0] == pytest.approx(steps[1])
