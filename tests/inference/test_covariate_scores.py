"""The covariate tests' scores against their equations, written out subject by subject."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, fractional_matrix_power

from fpcovariate import datasets
from fpcovariate.engines.kernel.smoothing import projections
from fpcovariate.inference import hypotheses, working
from fpcovariate.inference.scores import CovarianceScores, MeanScores, _polynomials
from fpcovariate.inputs.prepare import prepare

COUNT = 80


class Plain:
    """The working model as full matrices, one row for each row of the data."""

    def __init__(self, which):
        data = datasets.simulate(COUNT, seed=1000).data.assign(arm=lambda d: d["id"] % 2)
        formula = "y ~ s(t) + s(z) + C(arm) | id"
        design, sample = prepare(formula, data, missing="drop", domain=None)
        self.records = records = sample.records
        tested, others = hypotheses.split_terms(design, "z")
        self.adjusting = hypotheses.adjusting_features(records, others)
        self.features, self.degrees = hypotheses.tested_features(records, tested, self.adjusting, 2)
        self.mean = hypotheses.adjusting_features(records, others + tested * (which != "mean"))
        self.model = model = working.WorkingModel.fit(records, self.mean, 0)
        self.rows = [np.flatnonzero(records.subject == i) for i in range(COUNT)]
        self.bases = [model.basis.dense(records.time[rows]) for rows in self.rows]
        self.precisions = [
            np.linalg.inv(b @ model.covariance @ b.T + model.noise * np.eye(len(b)))
            for b in self.bases
        ]
        self.weight, self.design = block_diag(*self.precisions), self.expand(self.mean, self.bases)
        information = self.design.T @ self.weight @ self.design
        information += working._RIDGE * np.eye(len(information))
        self.hat = self.design @ np.linalg.solve(information, self.design.T @ self.weight)
        self.residuals = records.response - self.hat @ records.response
        blocks = [np.eye(len(rows)) - self.hat[np.ix_(rows, rows)] for rows in self.rows]
        roots = [fractional_matrix_power(block, -0.5).real for block in blocks]
        self.restored = block_diag(*roots) @ self.residuals

    @staticmethod
    def expand(features, bases):
        return np.vstack([np.kron(own, b) for own, b in zip(features, bases, strict=True)])


@pytest.fixture(autouse=True, params=["one run", "several runs"])
def runs(request, monkeypatch):
    # With enough terms, the series for (I − H)^(−1/2) is exact.
    monkeypatch.setattr(working, "_LEVERAGE_TERMS", 600)
    if request.param == "several runs":
        monkeypatch.setattr(projections, "_CHUNK_ENTRIES", 1)


def test_mean_statistics_are_efficient_scores_over_their_sandwich_variance():
    plain = Plain("mean")
    shapes = _polynomials(plain.model.basis, 3)
    tested = plain.expand(plain.features[:, :1], [b @ shapes for b in plain.bases])
    efficient = plain.weight @ (tested - plain.hat @ tested)
    total = efficient.T @ plain.residuals
    own = np.array([efficient[rows].T @ plain.restored[rows] for rows in plain.rows])
    scores = MeanScores.of(plain.model, plain.features, plain.degrees)
    (place,) = np.flatnonzero(scores.freedom == 3)
    assert_allclose(scores.observed()[place], total @ np.linalg.solve(own.T @ own, total), 1e-6)

    signs = 2.0 * np.random.default_rng(0).integers(0, 2, (4, COUNT), dtype=np.int8) - 1
    flipped = [sums @ np.linalg.solve(own.T @ own, sums) for sums in signs @ own]
    found = scores.resampled(np.random.default_rng(0), np.arange(COUNT), 4)
    assert_allclose(found[:, place], flipped, 1e-6)


def test_covariance_statistics_are_studentised_likelihood_scores():
    plain = Plain("covariance")
    loadings, parts = plain.model.leading(4), []
    assert loadings.shape[1] == 2  # The simulation's rank.
    for rows, basis, precision in zip(plain.rows, plain.bases, plain.precisions, strict=True):
        shapes, pull = basis @ loadings, precision @ plain.restored[rows]
        twice = precision @ precision
        parts.append(
            (
                shapes.T @ pull,
                np.trace(shapes.T @ precision @ shapes),
                pull @ pull - np.trace(precision),
                np.trace(shapes.T @ twice @ shapes),
                np.trace(twice),
            )
        )
    components, expected, noise, overlap, information = map(np.array, zip(*parts, strict=True))
    offsets = expected + noise * overlap.sum() / information.sum()

    def beyond(values, columns):
        return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]

    def statistic(components, offsets):
        sizes = beyond((components**2).sum(axis=1) - offsets, plain.adjusting)
        products = plain.features[:, 0] * sizes
        return products.sum() ** 2 / (products**2).sum()

    scores = CovarianceScores.of(plain.model, plain.features, plain.degrees, plain.adjusting)
    (place,) = np.flatnonzero(scores.freedom == 1)
    assert_allclose(scores.observed()[place], statistic(components, offsets), 1e-6)

    scale = np.sqrt(np.diag(beyond(np.eye(COUNT), plain.mean)))[:, None]
    drawn = np.random.default_rng(0).permuted(np.tile(np.arange(COUNT), (4, 1)), axis=1)
    permuted = [statistic(beyond(components[p], plain.mean) / scale, offsets[p]) for p in drawn]
    found = scores.resampled(np.random.default_rng(0), np.arange(COUNT), 4)
    assert_allclose(found[:, place], permuted, 1e-6)
