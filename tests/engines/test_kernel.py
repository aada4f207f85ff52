"""The kernel engine through the public interface: against fdapace, and against its equations."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from scipy.optimize import lsq_linear

from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import FPCAWarning, cafpca, datasets
from fpcovariate.engines.kernel.smoothing import kernels
from fpcovariate.engines.kernel.smoothing.local import LocalPolynomial
from fpcovariate.engines.kernel.smoothing.smoothers import GridSmoother
from fpcovariate.records import SubjectRecords
from tests.twins import KERNELS, local_fit, random_records, raw_covariances

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "input.csv")
kernel_fit = partial(cafpca, engine="kernel")


def pairs_of(fit, data):
    residuals = data["y"] - fit.predict(data, level="population")
    columns = (data[name].to_numpy() for name in ("id", "t", "z"))
    return *raw_covariances(*columns, residuals.to_numpy())[:2], residuals.to_numpy()


def test_the_mean_smoother_agrees_with_fdapace():
    expected = pd.read_csv(REFERENCE / "mean_surface.csv").pivot(index="t", columns="z")["mean"]
    offsets = np.append(0, DATA.groupby("id").size().cumsum())
    records = SubjectRecords(
        *DATA[["t", "y"]].to_numpy().T, offsets, DATA[["z"]].values[offsets[:-1]]
    )
    polynomial = LocalPolynomial(kernels.KERNELS["epanechnikov"], 1)
    smoother = GridSmoother(polynomial, records, expected.index.values, expected.columns.values)
    np.testing.assert_allclose(smoother.rows((0.25, 0.4))[0], expected, atol=1e-8, rtol=0)


def test_the_fitted_mean_interpolates_it_between_the_covariates_nodes():
    fit = kernel_fit(FORMULA, DATA, bandwidth={"mean": (0.25, 0.4)})
    for z, expected in pd.read_csv(REFERENCE / "mean_surface.csv").groupby("z"):
        tolerance = 1e-8 if z in (DATA["z"].min(), DATA["z"].max()) else 1e-3
        np.testing.assert_allclose(
            fit.mean(expected["t"], z), expected["mean"], atol=tolerance, rtol=0
        )


def test_ufpca_agrees_with_fdapace():
    fit = kernel_fit(FORMULA, DATA, "uFPCA", bandwidth={"mean": 0.25, "cov": 0.3}, n_components=2)
    covariance = np.loadtxt(REFERENCE / "ufpca_covariance.csv", delimiter=",")
    functions = pd.read_csv(REFERENCE / "ufpca_functions.csv")
    np.testing.assert_allclose(fit.covariance(), covariance, atol=2e-5, rtol=0)
    np.testing.assert_allclose(fit.mean(), functions["mean"], atol=5e-4, rtol=0)
    np.testing.assert_allclose(fit.eigenvalues(), [0.060260, 0.041511], rtol=0.05)
    for ours, theirs in zip(fit.eigenfunctions().to_numpy().T, ("phi1", "phi2"), strict=True):
        errors = [(ours - sign * functions[theirs]) ** 2 for sign in (1, -1)]
        assert trapezoid(errors, functions["t"]).min() < 0.01


@pytest.mark.filterwarnings("ignore:The kernel engine fits these data poorly")
@pytest.mark.parametrize(("kernel", "degree"), [*product(KERNELS, [1]), ("epanechnikov", 0)])
@pytest.mark.parametrize("method", ["mFPCA", "fFPCA"])
def test_surfaces_are_the_literal_smoothers(method, kernel, degree):
    # With few distinct values the covariate's nodes are those values.
    data, size = DATA.assign(z=DATA["z"].round(1)), 2 + (method == "fFPCA")
    bandwidth = {"mean": (0.33, 0.45), "cov": (0.41, 0.55)[: size - 1]}
    fit = kernel_fit(FORMULA, data, method, bandwidth=bandwidth, kernel=kernel, degree=degree)
    times = fit.mean().index[3::11]
    rows = data[["t", "z"]].to_numpy(), data["y"].to_numpy()
    mean = [local_fit(*rows, (t, 0.6), (0.33, 0.45), kernel, degree) for t in times]
    np.testing.assert_allclose(fit.mean(times, 0.6), mean, atol=1e-8, rtol=0)
    points, values, _ = pairs_of(fit, data)
    widths = (0.41, 0.41, 0.55)[:size]
    expected = [
        local_fit(points[:, :size], values, (t, s, 0.6)[:size], widths, kernel, degree)
        for t, s in product(times, times)
    ]
    np.testing.assert_allclose(np.ravel(fit.covariance(times, 0.6)), expected, atol=1e-8, rtol=0)


def test_diagonal_noise_is_equation_2_7():
    data = simulate_effect("mean", noise=0.8).data
    bandwidth = {"mean": (0.15, 0.4), "cov": 0.15, "var": 0.2}
    fit = kernel_fit(FORMULA, data, bandwidth=bandwidth, noise="diagonal", grid=41)
    central, squares = fit.mean().index[10:31], pairs_of(fit, data)[2] ** 2
    variance = [local_fit(data[["t"]].to_numpy(), squares, [t], [0.2]) for t in central]
    excess = trapezoid(variance - np.diag(fit.covariance(central)), central)
    assert fit.sigma2 == pytest.approx(2 * excess / np.ptp(data["t"]), abs=1e-8)


def test_a_diagonal_estimate_below_the_floor_warns():
    # Flat curves with equally many visits and no noise: V and Γ both estimate var(z).
    data = datasets.simulate(40).truth
    data["y"] = data["z"]
    with pytest.warns(FPCAWarning, match="was raised"):
        fit = kernel_fit("y ~ s(t) | id", data, noise="diagonal")
    assert fit.sigma2 == pytest.approx(0.005 * data["y"].var(), rel=1e-2)


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@pytest.mark.parametrize("method", ["mFPCA", "fFPCA"])
def test_varying_noise_follows_time_and_the_covariate(method):
    data = simulate_effect("mean", 6000, noise=0).data
    data["y"] = data["y"] / 4 + np.random.default_rng(1).normal(0, 0.3 + data["t"] * data["z"])
    fit = kernel_fit(FORMULA, data, method, noise="varying")
    for t, z in product([0.2, 0.8], [0.2, 0.8]):
        assert fit.noise_variance([t], z).item() == pytest.approx((0.3 + t * z) ** 2, rel=0.25)


def test_efpca_regresses_raw_covariances_on_eigenfunction_products():
    data = DATA.assign(z=DATA["z"].round(1))
    options = {"n_components": 8, "bandwidth": {"mean": (0.3, 0.5), "cov": 0.3}}
    pooled = kernel_fit(FORMULA, data, **options)
    options["bandwidth"]["cov"] = (0.3, 0.35)
    fit = kernel_fit(FORMULA, data, "eFPCA", **options)
    np.testing.assert_allclose(fit.eigenfunctions(), pooled.eigenfunctions(), atol=1e-10)
    points, values, _ = pairs_of(fit, data)
    design = fit.eigenfunctions(points[:, 0]).to_numpy() * fit.eigenfunctions(points[:, 1]).values
    for z in (0.2, 0.8):
        roots = np.sqrt(KERNELS["epanechnikov"]((points[:, 2] - z) / 0.35))
        bounds = 0.01 * pooled.eigenvalues().to_numpy(), np.inf
        expected = lsq_linear(design * roots[:, None], values * roots, bounds, method="bvls").x
        np.testing.assert_allclose(fit.eigenvalues(z), expected, atol=1e-8)


@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA", "eFPCA"])
def test_reported_bandwidths_reproduce_the_fit(method):
    fit = kernel_fit(FORMULA, DATA, method)
    again = kernel_fit(FORMULA, DATA, method, bandwidth=fit.bandwidths)
    np.testing.assert_allclose(again.fittedvalues, fit.fittedvalues, atol=1e-8)


def test_a_time_bandwidth_alone_leaves_the_covariate_to_the_search():
    time, covariate = kernel_fit(FORMULA, DATA, bandwidth={"mean": 0.2}).bandwidths["mean"]
    assert time == pytest.approx(0.2) and covariate > 0.1


def test_short_spans_point_to_the_likelihood_engine():
    truth = datasets.simulate(150).truth
    start = np.random.default_rng(0).uniform(-0.1, 0.9, 150)[pd.factorize(truth["id"])[0]]
    snippets = truth[(truth["t"] - start).between(0, 0.2)]
    with pytest.warns(FPCAWarning, match='engine="likelihood"'):
        kernel_fit(FORMULA, snippets)


@pytest.mark.filterwarnings("ignore:The kernel engine fits these data poorly")
def test_a_bandwidth_too_narrow_for_the_data_warns():
    with pytest.warns(FPCAWarning, match="wider windows"):
        kernel_fit(FORMULA, DATA, bandwidth={"mean": (0.01, 0.01)})


def hat_trace(points, bandwidth):
    """Σ over the rows of each one's weight in the local linear fit at its own position."""
    units = np.eye(len(points))
    return sum(local_fit(points, units[j], point, bandwidth) for j, point in enumerate(points))


@pytest.mark.parametrize("method", ["mFPCA", "fFPCA", "eFPCA"])
@pytest.mark.parametrize(("decimals", "tolerance"), [(1, 1e-6), (9, 0.03)])
def test_degrees_of_freedom_are_traces_of_the_smoothers(method, decimals, tolerance):
    data = DATA.round({"t": decimals, "z": decimals})
    widths = {"mean": (0.35, 0.45), "cov": 0.4 if method == "mFPCA" else (0.4, 0.5)}
    freedom = kernel_fit(FORMULA, data, method, bandwidth=widths)._model.process.diagnostics.freedom
    points = data[["t", "z"]].to_numpy()
    size = 2 if method == "fFPCA" else 1
    component = hat_trace(points[:, :size], (0.4, 0.5)[:size])
    if method == "eFPCA":
        z = data.groupby("id")["z"].first().to_numpy()
        weights = KERNELS["epanechnikov"]((z[:, None] - z) / 0.5)
        component += np.trace(weights / weights.sum(axis=0)) - 1
    expected = {"mean": hat_trace(points, widths["mean"]), "component": component}
    assert freedom == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (lambda t, z: np.sin(6 * t) + z, "covariate bandwidth of the mean is the widest"),
        (
            lambda t, z: 3 * (t == 0.5) + np.sin(6 * z),
            "time bandwidth of the mean is the narrowest",
        ),
    ],
)
def test_a_bandwidth_at_the_edge_of_its_search_is_noted(mean, words):
    records = random_records(150, times=np.linspace(0, 1, 11), visits=(4, 9))
    t, z = records.time, records.covariates[records.subject, 0]
    noise = np.random.default_rng(0).normal(0, 0.1, len(t))
    data = pd.DataFrame({"id": records.subject, "t": t, "z": z, "y": mean(t, z) + noise})
    fit = kernel_fit(FORMULA, data)
    diagnostics = fit._model.process.diagnostics
    assert sum(words in note for note in diagnostics.notes) == 1
    assert not any("edge" in warning for warning in diagnostics.warnings)
    assert not kernel_fit(FORMULA, data, bandwidth=fit.bandwidths)._model.process.diagnostics.notes
