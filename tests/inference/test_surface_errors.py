"""Standard errors of the mean and the covariance, against refits and the paper's theorems."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from benchmarks.common import FORMULA
from fpcovariate import FPCAError, cafpca, datasets, load
from fpcovariate.inference.resampling import surface_errors
from tests.twins import KERNELS, local_fit, raw_covariances

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

# The covariate has few values, so the surfaces are exact at each of them.
DATA = datasets.simulate(40, seed=1000).data.assign(z=lambda frame: (4 * frame["z"]).round() / 4)
SUBJECT, T, Z, Y = (DATA[name].to_numpy() for name in ("id", "t", "z", "y"))
TIMES, AT = [0.3, 0.6], 0.5
CASES = [
    ("uFPCA", 1, "quartic"),
    ("mFPCA", 1, "epanechnikov"),
    ("mFPCA", 0, "gaussian"),
    ("fFPCA", 1, "epanechnikov"),
    ("fFPCA", 0, "uniform"),
]


def smoothing_problems(method, degree, kernel):
    """For each surface: its standard errors, and its points, values, owners, targets and widths."""
    mean = (0.3, 0.6)[: 1 + (method != "uFPCA")]
    cov = (0.4, 0.7)[: 1 + (method == "fFPCA")]
    bandwidth = {name: h if len(h) > 1 else h[0] for name, h in (("mean", mean), ("cov", cov))}
    fit = cafpca(FORMULA, DATA, method, degree=degree, kernel=kernel, bandwidth=bandwidth)
    rows = np.column_stack([T, Z])[:, : len(mean)]
    yield fit.mean_se, rows, Y, SUBJECT, [(t, AT)[: len(mean)] for t in TIMES], mean, fit
    residuals = Y - fit.predict(level="population").to_numpy()
    pairs, products, owners = raw_covariances(SUBJECT, T, Z, residuals)
    size = len(cov) + 1
    targets = [(t, s, AT)[:size] for t in TIMES for s in TIMES]
    yield fit.covariance_se, pairs[:, :size], products, owners, targets, (cov[0], *cov), None


@pytest.mark.parametrize(("method", "degree", "kernel"), CASES)
def test_the_sandwich_is_the_spread_of_fits_without_each_subject(method, degree, kernel):
    for errors, points, values, owners, targets, h, _ in smoothing_problems(method, degree, kernel):
        without = [
            [local_fit(points[keep], values[keep], at, h, kernel, degree) for at in targets]
            for keep in (owners != i for i in np.unique(SUBJECT))
        ]
        expected = np.sqrt((len(without) - 1) * np.var(without, axis=0))
        assert_allclose(np.ravel(errors(TIMES, AT)), expected, rtol=1e-6)


@pytest.mark.parametrize(("method", "degree", "kernel"), CASES)
def test_the_plugin_is_the_theorems_variance(method, degree, kernel):
    square_norm = quad(lambda u: KERNELS[kernel](u) ** 2, -8, 8, points=[-1, 1])[0]
    for errors, points, values, _, targets, h, fit in smoothing_problems(method, degree, kernel):
        expected = []
        for target in targets:
            weights = KERNELS[kernel]((points - target) / h).prod(axis=1)
            density = weights.mean() / np.prod(h)
            centre = fit.predict(level="population") if fit else np.average(values, weights=weights)
            variance = np.average((values - centre) ** 2, weights=weights)
            expected.append(variance * square_norm ** len(h) / density / (len(values) * np.prod(h)))
        assert_allclose(np.ravel(errors(TIMES, AT, kind="plugin")) ** 2, expected, rtol=1e-6)


@pytest.mark.parametrize(("shared", "plugin"), [(0.0, (0.85, 1.15)), (1.0, (0.0, 0.6))])
def test_only_the_sandwich_allows_for_correlated_visits(shared, plugin):
    rng, subject = np.random.default_rng(1000), np.repeat(np.arange(200), 30)
    t = rng.uniform(size=len(subject))
    y = shared * rng.normal(size=200)[subject] + rng.normal(size=len(t))
    data = pd.DataFrame({"id": subject, "t": t, "y": y})
    fit = cafpca("y ~ s(t) | id", data, degree=0, bandwidth={"mean": 0.2, "cov": 0.3})
    weights = KERNELS["epanechnikov"]((t - 0.5) / 0.2)
    spread = (weights**2).sum() + shared**2 * (np.bincount(subject, weights) ** 2).sum()
    exact = np.sqrt(spread) / weights.sum()
    assert fit.mean_se(0.5).item() == pytest.approx(exact, rel=0.15)
    assert plugin[0] < fit.mean_se(0.5, kind="plugin").item() / exact < plugin[1]


def test_groups_of_subjects_give_about_the_same_errors(monkeypatch):
    fit = cafpca(FORMULA, datasets.simulate(200, seed=1000).data, engine="kernel")
    single = fit.mean_se(TIMES)
    monkeypatch.setattr(surface_errors, "MOST_CLUSTERS", 100)
    grouped = fit.mean_se(TIMES)
    assert not grouped.equals(single)
    assert_allclose(grouped, single, rtol=0.2)


@pytest.mark.parametrize("kind", ["sandwich", "plugin"])
def test_thin_windows_and_outside_times_have_errors_labelled_like_the_estimates(kind):
    bandwidth = {"mean": (0.05, 0.1), "cov": (0.05, 0.1)}
    fit = cafpca(FORMULA, DATA, "fFPCA", grid=11, bandwidth=bandwidth)
    for t in (None, [-1.0, 0.5, 1.02]):
        mean, covariance = fit.mean_se(t, 0.9, kind=kind), fit.covariance_se(t, 0.9, kind=kind)
        assert mean.index.equals(fit.mean(t).index)
        assert covariance.columns.equals(fit.covariance(t).columns)
        assert mean.between(1e-4, 2).all()
        assert covariance.stack().between(1e-5, 2).all()
        assert_allclose(covariance, covariance.T, rtol=1e-6)


@pytest.mark.parametrize("kind", ["sandwich", "plugin"])
def test_likelihood_errors_are_those_of_a_balanced_random_level(kind):
    rng, subject = np.random.default_rng(1000), np.repeat(np.arange(150), 6)
    y = 2 * rng.normal(size=150)[subject] + rng.normal(size=900)
    fit = cafpca("y ~ s(t) | id", pd.DataFrame({"id": subject, "t": np.arange(900) % 6, "y": y}))
    spread = y.reshape(150, 6).mean(axis=1).var(ddof=1)
    expected = pytest.approx(np.sqrt(spread / 150), rel=0.1)
    if kind == "sandwich":
        # That of the raw mean between two visits.
        middle = y.reshape(150, 6)[:, 2:4].mean(axis=1)
        expected = pytest.approx(np.sqrt(middle.var(ddof=1) / 150), rel=0.01)
    assert fit.mean_se(2.5, kind=kind).item() == expected
    found = fit.covariance_se([2, 3], kind=kind).at[2, 3]
    assert found == pytest.approx(spread * np.sqrt(2 / 150), rel=0.3)


def test_refusals_name_the_way_out(tmp_path):
    kernel = cafpca(FORMULA, DATA, engine="kernel")
    with pytest.raises(FPCAError, match="sandwich"):
        kernel.mean_se(kind="robust")
    kernel.save(tmp_path / "model", remove_data=True)
    for name in ("mean_se", "covariance_se"):
        with pytest.raises(FPCAError, match="remove_data"):
            getattr(load(tmp_path / "model"), name)()
