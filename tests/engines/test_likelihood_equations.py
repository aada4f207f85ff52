"""The factor model's likelihood, gradient and information against one dense matrix a subject."""

from dataclasses import replace

import numpy as np
import pytest
from fpcovariate.engines.likelihood.bases import Features, TimeModes
from fpcovariate.engines.likelihood.information import Likelihood, Parameters
from fpcovariate.engines.likelihood.weights import _UNEVEN, log_linear

from fpcovariate.engines.likelihood import estimator
from fpcovariate.engines.likelihood.penalty import Penalty
from fpcovariate.settings import Settings
from tests.twins import gaussian_deviance, random_records

RECORDS = random_records(80)
TIME = TimeModes.of(RECORDS, 6)
MEAN = Features.of(RECORDS, RECORDS.terms, 5)


class Twin:
    """yᵢ ~ N(Xᵢθ, FᵢFᵢᵀ + σ²I), where column k of Fᵢ is Zᵢ times factor k's coefficients."""

    def __init__(self, varying):
        self.features = Features.of(RECORDS, RECORDS.terms if varying else (), 4)
        rng = np.random.default_rng(0)
        self.parameters = Parameters(
            rng.normal(size=(1, MEAN.size, TIME.size)) / 4,
            rng.normal(size=(3, self.features.size, TIME.size)) / 4,
            0.3,
        )
        self.fast = Likelihood(RECORDS, TIME, MEAN.blocks, self.features.blocks)(self.parameters)

    def subjects(self, parameters):
        for i in range(RECORDS.n_subjects):
            own = RECORDS.take(np.array([i]))
            basis = TIME.basis.dense(own.time) @ TIME.to_spline
            x, z = (
                np.kron(np.hstack([block(own.covariates) for block in features.blocks]), basis)
                for features in (MEAN, self.features)
            )
            factors = z @ parameters.loadings.reshape(-1, z.shape[1]).T
            covariance = factors @ factors.T + parameters.noise * np.eye(own.n_rows)
            yield x, z, factors, own.response - x @ parameters.mean.ravel(), covariance

    def deviance(self, parameters):
        total = sum(gaussian_deviance(*parts[3:]) for parts in self.subjects(parameters))
        return total - RECORDS.n_rows * np.log(2 * np.pi)


@pytest.fixture(params=[False, True], ids=["shared", "varying"], scope="module")
def twin(request):
    return Twin(request.param)


def test_deviances_are_gaussian_for_each_rank(twin):
    cuts = [replace(twin.parameters, loadings=twin.parameters.loadings[:k]) for k in range(4)]
    np.testing.assert_allclose(twin.fast.deviances, [twin.deviance(cut) for cut in cuts])


@pytest.mark.parametrize(("name", "slope"), [("mean", "mean"), ("loadings", "loading")])
def test_gradients_match_finite_differences(twin, name, slope):
    now, gradient = getattr(twin.parameters, name), getattr(twin.fast, f"{slope}_gradient")
    for step in 1e-6 * np.random.default_rng(1).normal(size=(3, *now.shape)):
        up, down = (
            twin.deviance(replace(twin.parameters, **{name: now + s})) for s in (step, -step)
        )
        assert (gradient * step).sum() == pytest.approx((down - up) / 4, rel=1e-6)


def test_information_is_fishers(twin):
    mean = loadings = 0
    for x, z, factors, _, covariance in twin.subjects(twin.parameters):
        inverse = np.linalg.inv(covariance)
        mean += x.T @ inverse @ x
        halves = np.array([np.outer(column, factor) for factor in factors.T for column in z.T])
        slopes = inverse @ (halves + halves.swapaxes(1, 2))
        loadings += np.einsum("aij,bji->ab", slopes, slopes) / 2
    np.testing.assert_allclose(twin.fast.mean_fisher, mean, atol=1e-8)
    np.testing.assert_allclose(twin.fast.loading_fisher, loadings, atol=1e-8)
    np.testing.assert_allclose(twin.fast.expected, mean[: TIME.size, : TIME.size], atol=1e-8)


def test_residual_square_and_freedom_follow_the_hat_matrix(twin):
    square = freedom = 0
    for _, _, factors, residuals, covariance in twin.subjects(twin.parameters):
        hat = factors @ factors.T @ np.linalg.inv(covariance)
        square, freedom = square + np.sum((residuals - hat @ residuals) ** 2), freedom + hat.trace()
    assert (twin.fast.residual_square, twin.fast.score_freedom) == pytest.approx((square, freedom))


def test_the_noise_shape_is_recovered_from_the_residuals():
    records, rng = random_records(3000), np.random.default_rng(3)
    t, z = records.time, records.covariates[records.subject, 0]
    truth = 1.5 * t - z
    y = rng.normal(size=3000)[records.subject] + rng.normal(0, 0.4 * np.exp(truth / 2))
    records = records.with_response(y)
    tuning = estimator.fit(records, Settings("mFPCA", "likelihood")).diagnostics.tuning
    found = log_linear(tuning["noise_nodes"], tuning["noise_shape"])
    assert np.std(found.at_rows(t, records.covariates, records.subject)[:, 0] - truth) < _UNEVEN


def test_penalty_updates_end_at_the_greatest_evidence():
    time = TimeModes.of(RECORDS, 12)
    penalty = Penalty.of(time, Features.of(RECORDS, (), 0), 1, ridge=True)
    rng, information = np.random.default_rng(2), 400.0
    readings = rng.normal(size=(1, 1, 12)) * np.sqrt(1 / (1 + time.roughness) + 1 / information)

    def deviance(weights):
        prior = replace(penalty, weights=weights).precision.ravel()
        return gaussian_deviance(readings.ravel(), np.diag(1 / prior + 1 / information))

    for _ in range(300):
        variances = 1 / (penalty.precision + information)
        penalty = penalty.updated(information * readings * variances, variances)
    nudges = np.exp(rng.normal(0, 0.2, (50, *penalty.weights.shape)))
    assert deviance(penalty.weights) < min(deviance(penalty.weights * n) for n in nudges) + 1e-6
