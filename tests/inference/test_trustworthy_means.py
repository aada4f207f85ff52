"""Means hold when the model is a little wrong, and say so when the data cannot give them.

All data are simulated.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri

from fpcovariate import FPCAWarning, cafpca, load
from tests.trials import schedule, trial

ARMS = "y ~ s(t) + arm | id"


def raw_means(data):
    return data.groupby(["arm", "t"])["y"].mean().to_numpy()


def test_noisier_subjects_count_in_full():
    data = trial(0, 1500, times=(3, 5), sicker=1.0)
    found = cafpca("y ~ s(t) + base + arm | id", data).contrasts("arm").table().iloc[-1]
    assert abs(found["estimate"] - 0.5) < 2.5 * found["se"] < 0.2


def test_an_effect_that_starts_late_is_not_flattened():
    data = trial(0, 100, times=range(1, 8))
    data["y"] += (data["arm"] == "b") * (0.4 * (data["t"] == 7) - data["t"] / 14)
    assert_allclose(cafpca(ARMS, data).means("arm").table()["estimate"], raw_means(data), atol=1e-3)


def test_drop_out_after_high_values_leaves_no_bias():
    whole, data = (trial(0, 3000, leaving=leaving) for leaving in (0, 0.25))
    found = cafpca(ARMS, data).means("arm").table()
    assert (np.abs(found["estimate"] - raw_means(whole)) < 2 * found["se"]).all()
    assert (np.abs(raw_means(data) - raw_means(whole)) > 4 * found["se"]).any()


def counts(kind):
    rng, data = np.random.default_rng(0), schedule(240, range(5))
    own, spread = rng.normal(size=240)[data["id"]], np.where(data["arm"] == "b", 1.1, 0.3)
    rates = {
        "unequal spread": 4 * np.exp(spread * own - spread**2 / 2),
        "some never have any": 6.0 * (own > -0.3),
    }
    return data.assign(y=rng.poisson(rates[kind]))


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@pytest.mark.parametrize("kind", ["unequal spread", "some never have any"])
@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_expected_counts_agree_with_the_data(kind, family):
    data = counts(kind)
    fit = cafpca(ARMS, data, family=family, link="log")
    found = fit.means("arm").table()
    assert (np.abs(found["estimate"] - raw_means(data)) < found["se"] / 5).all()
    assert_allclose(found["se"], data.groupby(["arm", "t"])["y"].sem(), 0.05)
    assert fit.predict(data, level="population").mean() == pytest.approx(data["y"].mean(), 0.01)


def test_counts_at_irregular_times_agree_with_the_data():
    data = counts("some never have any")
    data["t"] = np.random.default_rng(1).uniform(size=len(data))
    found = cafpca(ARMS, data, family="poisson").means("arm").average()
    expected = data.groupby("arm")["y"].mean()
    assert (np.abs(found["estimate"].to_numpy() - expected) < found["se"].to_numpy() / 4).all()


def test_ratios_are_those_of_a_two_by_two_table():
    rng, data = np.random.default_rng(0), schedule(500, [1, 2, 3])
    chance = expit(2 * rng.normal(size=500)[data["id"]] + (data["arm"] == "b"))
    data["y"] = 1 * (rng.random(len(data)) < chance)
    fit, (a, b) = cafpca(ARMS, data, family="binomial"), raw_means(data).reshape(2, -1)
    risk, odds = (fit.contrasts("arm", measure=m).table() for m in ("ratio", "odds_ratio"))
    assert_allclose(risk["estimate"], b / a, 0.01)
    assert_allclose(odds["estimate"], b / (1 - b) / (a / (1 - a)), 0.02)
    # The errors of their logs, by Katz and by Woolf.
    katz, woolf = (1 - a) / a + (1 - b) / b, 1 / (a * (1 - a)) + 1 / (b * (1 - b))
    assert_allclose(risk["se"] / risk["estimate"], np.sqrt(katz / 250), 0.03)
    assert_allclose(odds["se"] / odds["estimate"], np.sqrt(woolf / 250), 0.03)
    assert_allclose(odds["ci_lower"] * odds["ci_upper"], odds["estimate"] ** 2)
    own = fit.contrasts("arm", scale="link")
    assert own.average()["estimate"].item() > np.log(odds["estimate"]).mean()
    assert "a subject's effect" in repr(own) and 'measure="odds_ratio"' in own.table().as_text()


def test_between_visits_curves_and_errors_are_interpolated():
    visits, between = np.array([0.5, 1.5, 4, 20]), np.linspace(0.5, 20, 40)
    data = trial(0, 200, times=visits)
    data["y"] += np.tile([0, -1, 1, 0], 200)
    fit = cafpca(ARMS, data)
    at, curve = (fit.means(t=t).summary_frame() for t in (visits, between))
    assert_allclose(curve["estimate"], np.interp(between, visits, at["estimate"]))
    assert (curve["se"] <= np.interp(between, visits, at["se"]) + 1e-12).all()
    # The average is the trapezoid rule, applied to each subject.
    weights = (np.diff(visits, prepend=visits[0]) + np.diff(visits, append=visits[-1])) / 2
    own = (data.pivot(index=["arm", "id"], columns="t", values="y") @ weights) / weights.sum()
    found = fit.contrasts("arm").average().iloc[0]
    assert found["estimate"] == pytest.approx(own["b"].mean() - own["a"].mean(), abs=1e-3)
    assert found["se"] == pytest.approx(np.hypot(own["a"].sem(), own["b"].sem()), rel=1e-3)


@pytest.mark.parametrize("jitter", [0.0, 0.5])
def test_a_group_is_not_extended_in_silence(jitter, tmp_path):
    data = trial(0, 80, times=range(9)).query("arm == 'a' or t <= 4")
    fit = cafpca(ARMS, data.assign(t=data["t"] + jitter * np.sin(data.index)))
    fit.save(tmp_path / "model", remove_data=True)
    for own in (fit, load(tmp_path / "model")):
        with pytest.warns(FPCAWarning, match="Nobody was seen where `arm` is b, at `t` = 8"):
            own.contrasts("arm", [8])
        with warnings.catch_warnings(action="error"):
            own.contrasts("arm", [1, 4])
            own.means({"arm": "a"})


@pytest.mark.parametrize("term", ["tv(dose)", "s(tv(dose))", "C(tv(phase))"])
def test_a_covariate_that_time_determines_has_no_pvalue(term):
    data = trial(0, 60, times=range(8))
    data = data.assign(dose=np.minimum(data["t"], 5) ** 2, phase=np.where(data["t"] < 3, "x", "y"))
    with pytest.warns(FPCAWarning, match="`(dose|phase)` is all but determined by `t`"):
        fit = cafpca(f"y ~ s(t) + arm + {term} | id", data)
    with pytest.warns(FPCAWarning, match="no p-value"):
        assert fit.anova()["pvalue"].isna().tolist() == [False, True]


def test_a_dose_that_differs_between_subjects_is_tested():
    data = trial(0, 60, times=range(8))
    data["dose"] = data["t"] + np.random.default_rng(0).normal(size=len(data))
    with warnings.catch_warnings(action="error"):
        assert cafpca("y ~ s(t) + tv(dose) | id", data).anova()["pvalue"].notna().all()


@pytest.mark.parametrize("transform", [np.positive, np.exp])
def test_a_baseline_that_is_a_row_and_a_covariate_is_named(transform):
    data = trial(0, 60, times=range(4))
    data["first"] = transform(data.groupby("id")["y"].transform("first"))
    formula = "y ~ s(t) + first + arm | id"
    with pytest.warns(FPCAWarning, match="Drop the baseline rows and keep `first`"):
        cafpca(formula, data)
    with warnings.catch_warnings(action="error"):
        cafpca(formula, data[data["t"] > 0])


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@pytest.mark.parametrize("family", ["gaussian", "t", "poisson"])
def test_simulated_rows_follow_the_centiles(family):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(300), 4)
    y = np.exp(1 + 0.6 * rng.normal(size=300)[subject] + 0.4 * rng.normal(size=1200))
    data = pd.DataFrame({"id": subject, "t": rng.uniform(size=1200), "y": y})
    fit = cafpca("y ~ s(t) | id", data.round({"y": 0}), family=family)
    count, chances = 20_000, np.array([0.03, 0.5, 0.97])
    drawn = fit.simulate(schedule(count, [0.3, 0.7]))["y"].to_numpy().reshape(-1, 2)
    limits = fit.centiles(100 * chances, [0.3]).to_numpy()
    slack = ndtri(0.9995) * np.sqrt(chances * (1 - chances) / count)
    assert ((drawn[:, :1] < limits).mean(axis=0) < chances + slack).all()
    assert ((drawn[:, :1] <= limits).mean(axis=0) > chances - slack).all()
    assert np.corrcoef(drawn.T)[0, 1] > 0.3
