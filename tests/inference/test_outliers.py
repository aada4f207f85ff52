"""`outliers`: its distances and reference law against their definitions, and what it flags."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from fpcovariate import cafpca, datasets
from fpcovariate.inference.resampling import outliers
from tests.estimators import simulated_visits

FORMULA = "y ~ s(t) + s(z) | id"


def flagged(table):
    return set(table.index[table["pvalue_adjusted"] < 0.05])


@pytest.mark.parametrize("visits", [1, 5, 40])
@pytest.mark.parametrize("spread", [0.01, 0.3, 1.0])
def test_the_tail_is_that_of_a_chi_square_with_a_log_t_scale(visits, spread):
    def plain(log):
        def given(z):
            return stats.chi2.sf(visits * np.exp(log - spread * z), visits) * stats.t.pdf(z, 8)

        return integrate.quad(given, -8, 16, points=[0, 2, 4], epsrel=1e-3, epsabs=0)[0]

    logs = np.array([0.0, 1.5])
    found = outliers.upper_tail(logs, np.full(2, visits), spread)
    # With many visits and a wide spread the χ² is widened a little, on the safe side.
    assert_allclose(found, list(map(plain, logs)), 0.03)


@pytest.mark.parametrize("spread", [0.0, 0.6])
def test_p_values_are_even_under_the_law(spread):
    rng = np.random.default_rng(1000)
    counts = rng.integers(1, 12, 1500)
    distance = 1.7 * rng.chisquare(counts) * np.exp(spread * rng.standard_t(8, 1500))
    pvalues = outliers.tail_probabilities(distance, counts)
    assert stats.kstest(pvalues, "uniform").statistic < 0.04
    assert 0.002 < np.mean(pvalues < 0.01) < 0.02


def test_a_distance_is_mahalanobis_and_p_values_follow_holm(monkeypatch):
    data = datasets.simulate(40, seed=1000).data
    fit = cafpca(FORMULA, data)
    monkeypatch.setattr(outliers, "refit", lambda *arguments: fit._model.process)
    table = fit.outliers()
    for subject, rows in data[data["id"] < 8].groupby("id"):
        noise = fit.noise_variance(rows["t"], at=rows["z"].iloc[0])
        covariance = fit.covariance(rows["t"]).to_numpy() + np.diag(noise)
        residuals = rows["y"] - fit.predict(rows, level="population")
        distance = residuals @ np.linalg.solve(covariance, residuals)
        assert_allclose(table.loc[subject, ["nobs", "distance"]], [len(rows), distance], 1e-6)
    assert table["pvalue"].is_monotonic_increasing
    holm = np.maximum.accumulate(table["pvalue"] * np.arange(40, 0, -1)).clip(upper=1)
    assert_allclose(table["pvalue_adjusted"], holm)


@pytest.mark.filterwarnings("ignore:.*far out of line")
@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_planted_subjects_are_found_and_do_not_hide_each_other(engine):
    data = datasets.simulate(100, seed=1000).data
    assert not flagged(cafpca(FORMULA, data, engine=engine).outliers())
    data.loc[data["id"].isin([7, 8]), "y"] += 2
    data.loc[data.index[data["id"] == 30][0], "y"] += 2
    assert flagged(cafpca(FORMULA, data, engine=engine).outliers()) == {7, 8, 30}


@pytest.mark.filterwarnings("ignore:.*far out of line")
@pytest.mark.parametrize(
    ("left", "options", "wild"),
    [
        ("y", {"family": "t"}, lambda d: d["y"] + 3 * (-1) ** d.index),
        ("count", {"family": "poisson"}, lambda d: 40 * (d.index % 2)),
        ("count", {"family": "negativebinomial"}, lambda d: 90 * (d.index % 2)),
        ("successes", {"family": "binomial", "trials": "n"}, lambda d: d["n"] * (d.index % 2)),
    ],
)
def test_an_erratic_subject_ranks_first_in_every_family(left, options, wild):
    data = simulated_visits(60, 1000)
    subject = data["id"].value_counts().idxmax()
    data[left] = data[left].mask(data["id"] == subject, wild(data))
    table = cafpca(f"{left} ~ s(t) + s(z) + tv(log(days)) | id", data, **options).outliers()
    assert table.index[0] == subject
    assert 0.6 < (table["distance"] / table["nobs"]).median() < 1.3
