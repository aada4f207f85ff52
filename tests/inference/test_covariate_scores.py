"""The covariate tests' scores against their equations, written out with full matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, fractional_matrix_power

from fpcovariate import cafpca
from fpcovariate.inference.regression import sandwich
from fpcovariate.inference.resampling import hypotheses, working
from fpcovariate.inference.resampling.scores import CovarianceScores, MeanScores
from tests.estimators import simulated_visits
from tests.inference.dense import subject_covariances

COUNT = 80


@pytest.fixture(scope="module")
def model():
    return cafpca("y ~ s(t) + s(z) + C(arm) + tv(dose) | id", simulated_visits(COUNT, 1000))._model


class Plain:
    """The working model of a test of z, with one row for each row of the data."""

    def __init__(self, model, which):
        self.records = records = model.training.sample.records
        tested, others = hypotheses.split_terms(model.design, "z")
        self.adjusting = hypotheses.adjusting_features(records, others)
        self.features = hypotheses.tested_features(records, tested, self.adjusting, 2)
        self.mean = hypotheses.adjusting_features(records, others + tested * (which != "mean"))
        beyond = hypotheses.tested_features(records, tested * (which == "mean"), self.mean, 2)
        self.working = working.WorkingModel.of(model, self.mean, beyond)
        self.modes = model.process.posterior.expansion.time(records.time)
        self.rows = [np.flatnonzero(records.subject == i) for i in range(COUNT)]
        self.precisions = list(
            map(np.linalg.inv, subject_covariances(self.working.process, records))
        )
        self.weight = block_diag(*self.precisions)
        columns = [self.modes]
        columns += [
            f[:, None] * self.modes[:, :12] for f in self.mean.steady[records.subject].T[1:]
        ]
        columns += [f[:, None] * self.modes[:, :4] for f in self.mean.changing.T]
        design = np.hstack(columns)
        information = design.T @ self.weight @ design + working._RIDGE * np.eye(design.shape[1])
        self.hat = design @ np.linalg.solve(information, design.T @ self.weight)
        self.residuals = records.response - self.hat @ records.response
        blocks = [np.eye(len(rows)) - self.hat[np.ix_(rows, rows)] for rows in self.rows]
        roots = [fractional_matrix_power(block, -0.5).real for block in blocks]
        self.restored = block_diag(*roots) @ self.residuals


@pytest.fixture(autouse=True, params=["one run", "several runs"])
def runs(request, monkeypatch):
    # With enough terms, the series for (I − H)^(−1/2) is exact.
    monkeypatch.setattr(sandwich, "_TERMS", 600)
    if request.param == "several runs":
        monkeypatch.setattr(sandwich, "CHUNK_ROWS", 200)


def test_mean_statistics_are_efficient_scores_over_their_sandwich_variance(model):
    plain = Plain(model, "mean")
    tested = plain.features.steady[plain.records.subject, :1] * plain.modes[:, :3]
    efficient = plain.weight @ (tested - plain.hat @ tested)
    total = efficient.T @ plain.residuals
    own = np.array([efficient[rows].T @ plain.restored[rows] for rows in plain.rows])
    scores = MeanScores.of(plain.working, plain.features.degrees)
    (place,) = np.flatnonzero(scores.freedom == 3)
    assert_allclose(scores.observed()[place], total @ np.linalg.solve(own.T @ own, total), 1e-6)

    signs = 2.0 * np.random.default_rng(0).integers(0, 2, (4, COUNT), dtype=np.int8) - 1
    flipped = [sums @ np.linalg.solve(own.T @ own, sums) for sums in signs @ own]
    found = scores.resampled(np.random.default_rng(0), np.arange(COUNT), 4)
    assert_allclose(found[:, place], flipped, 1e-6)


def test_covariance_statistics_are_studentised_likelihood_scores(model):
    plain = Plain(model, "covariance")
    adjusting, mean, records = plain.adjusting.steady, plain.mean.steady, plain.records
    scores = CovarianceScores.of(plain.working, plain.features, adjusting, mean)
    assert len(scores.components) == 2  # The simulation's rank.
    where = records.time, records.covariates, records.subject
    loadings, noises = (
        model.process.spectrum.first(2).loadings(*where),
        plain.working.process.noise_at(records),
    )
    parts, modes = [], plain.modes[:, :8]
    pairs = list(zip(plain.rows, plain.precisions, strict=True))
    own = [modes[rows].T @ precision @ modes[rows] for rows, precision in pairs]
    sums = np.array([modes[rows].T @ precision @ plain.restored[rows] for rows, precision in pairs])
    fisher = sum(np.kron(each, each) for each in own)
    fisher += 1e-3 * np.trace(fisher) / 64 * np.eye(64)
    change = np.linalg.solve(fisher, (sums.T @ sums - sum(own)).ravel()).reshape(8, 8)
    for rows, precision in pairs:
        shapes, solved, noise = (
            loadings[rows],
            precision @ plain.restored[rows],
            np.diag(noises[rows]),
        )
        twice = precision @ noise @ precision
        square = precision + precision @ modes[rows] @ change @ modes[rows].T @ precision
        parts.append(
            (
                shapes.T @ solved,
                np.trace(shapes.T @ square @ shapes),
                solved @ noise @ solved - np.trace(square @ noise),
                np.trace(shapes.T @ twice @ shapes),
                np.trace(twice @ noise),
            )
        )
    components, expected, noise, overlap, information = map(np.array, zip(*parts, strict=True))
    offsets = expected + noise * overlap.sum() / information.sum()

    def beyond(values, columns):
        return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]

    def statistic(components, offsets):
        sizes = beyond((components**2).sum(axis=1) - offsets, adjusting)
        products = plain.features.steady[:, 0] * sizes
        return products.sum() ** 2 / (products**2).sum()

    # The information for σ² is a finite difference, good to 1e-4.
    (place,) = np.flatnonzero(scores.freedom == 1)
    assert_allclose(scores.observed()[place], statistic(components, offsets), 1e-3)

    scale = np.sqrt(np.diag(beyond(np.eye(COUNT), mean)))[:, None]
    drawn = np.random.default_rng(0).permuted(np.tile(np.arange(COUNT), (4, 1)), axis=1)
    permuted = [statistic(beyond(components[p], mean) / scale, offsets[p]) for p in drawn]
    found = scores.resampled(np.random.default_rng(0), np.arange(COUNT), 4)
    assert_allclose(found[:, place], permuted, 1e-3, 1e-5)
