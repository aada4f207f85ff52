"""`bootstrap` against refits made by hand, and against the known sampling error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from fpcovariate import FPCAError, FPCAWarning, cafpca, datasets
from fpcovariate.inference.resampling import bootstrap
from tests.estimators import simulated_visits

FORMULA = "y ~ s(t) + s(z) | id"
DATA = datasets.simulate(60, seed=1000).data.assign(arm=lambda d: d["id"] % 2)
FIXED = {"n_components": 2, "grid": 21, "bandwidth": {"mean": 0.3, "cov": 0.3, "var": 0.3}}


@pytest.fixture(scope="module")
def fit():
    return cafpca(FORMULA, DATA, **FIXED)


def test_replicates_are_fits_to_resampled_subjects():
    options = {**FIXED, "method": "uFPCA", "domain": (0, 1), "n_components": 1}
    fit = cafpca(FORMULA, DATA, **options)
    sample = fit._model.training.sample
    values = []
    for number in range(9):
        rng = np.random.default_rng(np.random.SeedSequence(5, spawn_key=(number,)))
        drawn = sample.ids[rng.choice(sample.records.shuffled(5), 60)]
        copies = [DATA[DATA["id"] == old].assign(id=new) for new, old in enumerate(drawn)]
        values.append(cafpca(FORMULA, pd.concat(copies), **options).fve().iloc[0])
    expected = [fit.fve().iloc[0], np.std(values, ddof=1), *np.sort(values)[[1, 7]]]
    assert_allclose(fit.bootstrap(9, seed=5).fve(alpha=0.4).iloc[0], expected, 1e-6)


def test_standard_errors_match_theory_for_dense_gaussian_curves():
    rng, count, t = np.random.default_rng(1000), 200, np.linspace(0, 1, 21)
    shapes = np.sqrt(2) * np.array([np.sin(np.pi * t), np.cos(np.pi * t)])
    y = rng.normal(size=(count, 2)) * [2, 1] @ shapes + 0.3 * rng.normal(size=(count, 21))
    data = pd.DataFrame({"id": np.arange(count).repeat(21), "t": np.tile(t, count), "y": y.ravel()})
    fit = cafpca("y ~ s(t) | id", data, n_components=2, grid=21, bandwidth={"cov": 0.11})
    found = fit.bootstrap(100)
    values = found.eigenvalues()
    assert_allclose(values["se"], values["estimate"] * np.sqrt(2 / count), 0.3)
    assert_allclose(found.sigma2()["se"], 0.09 * np.sqrt(2 / (count * 19)), 0.3)
    # φ₁ turns towards φ₂ by an angle of variance λ₁λ₂ / (n(λ₁ − λ₂)²). A wrong sign would show.
    first, second = values["estimate"]
    angle = np.sqrt(first * second / count) / (first - second)
    assert_allclose(np.sqrt((found.eigenfunctions().loc["PC1", "se"] ** 2).mean()), angle, 0.3)


@pytest.mark.parametrize(
    ("formula", "options", "at"),
    [
        (FORMULA, {"method": "fFPCA"}, 0.7),
        (FORMULA, {"method": "eFPCA"}, 0.7),
        (FORMULA, {"method": "gFPCA"}, None),
        ("y ~ s(t) + s(z) + C(arm) | id", {"method": "fFPCA"}, {"z": 0.7, "arm": 1}),
    ],
)
def test_tables_are_in_the_datas_units_at_the_covariate_asked_for(formula, options, at):
    data = DATA.assign(t=50 * DATA["t"], y=1000 * DATA["y"])
    fit = cafpca(formula, data, n_components=2, grid=21, **options)
    found = fit.bootstrap(8, at=at)
    functions = fit.eigenfunctions(at=at).unstack()
    assert found.eigenfunctions().index.equals(functions.index)
    assert_allclose(found.eigenfunctions()["estimate"], functions, atol=1e-10)
    table = found.summary_frame()
    assert_allclose(table["estimate"], [*fit.eigenvalues(at), *fit.fve(at), fit.sigma2])
    assert (table["ci_lower"] <= table["ci_upper"]).all()
    assert 0.02 < table.loc["eigenvalue PC1", "se"] / fit.eigenvalues(at).iloc[0] < 1
    assert "8 replicates" in repr(found)


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("y", {"family": "t"}),
        ("count", {"family": "poisson"}),
        pytest.param("count", {"family": "negativebinomial"}, marks=pytest.mark.thorough),
        ("successes", {"family": "binomial", "trials": "n"}),
    ],
)
def test_replicates_scatter_about_the_fit_in_every_family(left, options):
    formula = f"{left} ~ s(t) + s(z) + tv(log(days)) | id"
    fit = cafpca(formula, simulated_visits(150, 1000), n_components=1, **options)
    found = fit.bootstrap(19)
    first = found.eigenvalues(alpha=0.1).iloc[0]
    assert first["ci_lower"] < first["estimate"] < first["ci_upper"]
    assert 0.05 < first["se"] / first["estimate"] < 0.7
    assert ("sigma2" in found.summary_frame().index) == (left == "y")


def test_pairs_are_matched_in_order_and_sign():
    t = np.linspace(0, 1, 21)
    shapes = np.sqrt(2) * np.cos(np.pi * np.arange(1, 4)[:, None] * t)
    swapped = np.array([-shapes[1], shapes[2], shapes[0]])
    found = bootstrap.Estimates(np.array([3.0, 2, 1]), swapped, np.array([0.5, 0.8, 1]), np.ones(1))
    aligned = bootstrap.align(found, shapes[:2], t)
    assert_allclose(aligned.functions, shapes[:2])
    assert (aligned.values.tolist(), aligned.explained.tolist()) == ([1, 3], [0.5, 0.8])


def test_the_seed_alone_settles_the_answer(fit):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    shuffled = cafpca(FORMULA, DATA.assign(id=-DATA["id"]).iloc[::-1], **FIXED)
    first = fit.bootstrap(5).summary_frame()
    assert_frame_equal(shuffled.bootstrap(5, seed=0).summary_frame(), first)
    assert not fit.bootstrap(5, seed=1).summary_frame().equals(first)
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_failed_replicates_are_counted_aloud(fit, monkeypatch):
    def failing(numbers):
        calls = iter(range(100))

        def refit(records, settings, like):
            if next(calls) in numbers:
                raise FPCAError("No pairs.")
            return like

        monkeypatch.setattr(bootstrap, "refit", refit)

    failing({2})
    with pytest.warns(FPCAWarning, match="1 of 6 .* No pairs"):
        assert fit.bootstrap(6).n_boot == 5
    failing({0, 1, 2, 3})
    with pytest.raises(FPCAError, match=r"4 of 6 .* Add subjects"):
        fit.bootstrap(6)


def test_bad_arguments(fit):
    for count in (1, 2.5, "9", 10**9):
        with pytest.raises(FPCAError, match="n_boot"):
            fit.bootstrap(count)
    with pytest.raises(FPCAError, match="alpha"):
        fit.bootstrap(2).eigenvalues(alpha=95)


def test_a_variances_interval_covers_though_its_estimator_is_shrunk():
    rng = np.random.default_rng(1000)
    estimates = 0.88 * rng.chisquare(100, 4_000) / 100
    draws = estimates * 0.88 * rng.chisquare(100, (199, 4_000)) / 100
    lower, upper = bootstrap.variance_interval(estimates, draws, 0.05)
    assert np.mean((lower < 1) & (upper > 1)) == pytest.approx(0.95, abs=0.025)
    assert np.mean(np.quantile(draws, 0.975, axis=0) > 1) < 0.7
    draws[:20] = 0.0
    lower, upper = bootstrap.variance_interval(estimates, draws, 0.05)
    assert_allclose(lower, 0, atol=1e-12)
    assert (upper < 15 * estimates).all()
