"""Predictions, intervals, residuals and simulations of counts, events and transformed responses."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fpcovariate import FPCAError, cafpca
from fpcovariate.inference.subjects.observations import quantile_residuals
from tests.estimators import simulated_visits

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

DATA = simulated_visits(80, 1000).eval("event = 1 * (answer == 'yes')").eval("size = exp(y)")
# Each case's formula and options, and its column's greatest possible value.
CASES = {
    "count": ("count ~ s(t) + offset(log(days)) | id", {"family": "negativebinomial"}, np.inf),
    "successes": ("successes ~ s(t) | id", {"family": "binomial", "trials": "n"}, DATA["n"]),
    "event": ("event ~ s(t) + C(arm) | id", {"family": "binomial", "link": "probit"}, 1),
    "size": ("log(size) ~ s(t) | id", {}, np.inf),
}
DISCRETE = ["count", "successes", "event"]


@cache
def fitted(column):
    formula, options, _ = CASES[column]
    return cafpca(formula, DATA, **options)


@pytest.mark.parametrize("column", CASES)
@pytest.mark.parametrize("level", ["subject", "population"])
def test_predictions_and_limits_are_possible_values(column, level):
    found = fitted(column).get_prediction(DATA, level=level, scale="response")
    frame = found.summary_frame(alpha=0.01, simultaneous=True).drop(columns="mean_se")
    assert_allclose(frame["mean"], fitted(column).predict(DATA, level=level, scale="response"))
    assert np.isfinite(frame).all(axis=None)
    assert (frame >= 0).all(axis=None)
    assert frame.le(CASES[column][2], axis=0).all(axis=None)
    assert frame["mean"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).all()
    assert (found.conf_int(obs=True) % 1 == 0).all() == (column in DISCRETE)


@pytest.mark.parametrize("column", CASES)
def test_the_population_prediction_describes_simulated_subjects(column):
    fit, row = fitted(column), DATA.iloc[[20]]
    drawn = fit.simulate(row.iloc[[0] * 20_000].assign(id=np.arange(20_000)))[column]
    found = fit.get_prediction(row, level="population", scale="response")
    # A count's or an event's prediction has a regression of its own, apart from the model.
    slack = found.se_mean.item() if column in DISCRETE else 0.025 * drawn.mean()
    assert found.predicted_mean.item() == pytest.approx(drawn.mean(), abs=slack)
    assert found.se_obs.item() == pytest.approx(drawn.std(), rel=0.15)
    assert drawn.between(*found.conf_int(obs=True, alpha=0.2)[0]).mean() > 0.75


@pytest.mark.parametrize("column", CASES)
def test_the_slope_is_that_of_the_expected_response(column):
    rows = DATA.iloc[[20] * 3].assign(t=[0.499, 0.5, 0.501])
    request = {"level": "population", "scale": "response"}
    before, _, after = fitted(column).predict(rows, **request)
    slopes = fitted(column).get_prediction(rows, deriv=1, **request).predicted_mean
    assert slopes.iloc[1] == pytest.approx((after - before) / 0.002, rel=0.01)


@pytest.mark.parametrize(
    ("left", "inverse"), [("log(y)", np.exp), ("log1p(y)", np.expm1), ("sqrt(y)", np.square)]
)
def test_the_response_scale_gives_the_mean_and_not_the_median(left, inverse):
    rng, subject = np.random.default_rng(1000), np.repeat(np.arange(400), 5)
    values = inverse(3 + 0.5 * rng.normal(size=400)[subject] + 0.6 * rng.normal(size=2_000))
    data = pd.DataFrame({"id": subject, "t": rng.uniform(size=2_000), "y": values})
    fit = cafpca(f"{left} ~ s(t) | id", data)
    for level in ("subject", "population"):
        mean = fit.predict(level=level, scale="response").mean()
        assert mean == pytest.approx(values.mean(), rel=0.04)
        assert mean > 1.025 * inverse(fit.predict(level=level)).mean()


@pytest.mark.parametrize("left", ["I(1 / y)", "I(-1 / sqrt(y))", "I(y / (1 + y))"])
def test_a_transform_that_levels_off_still_has_a_mean(left):
    rng, subject = np.random.default_rng(1000), np.repeat(np.arange(200), 5)
    t = rng.uniform(size=1_000)
    y = np.exp(2 + 0.5 * rng.normal(size=200)[subject] + 0.3 * rng.normal(size=1_000))
    fit = cafpca(f"{left} ~ s(t) | id", pd.DataFrame({"id": subject, "t": t, "y": y}))
    average = fit.means(scale="response").average().iloc[0]
    assert average["estimate"] == pytest.approx(y.mean(), rel=0.1)
    assert average["ci_lower"] < y.mean() < average["ci_upper"] < 1.5 * y.mean()
    found = fit.get_prediction(level="population", scale="response").summary_frame()
    assert found["mean"].between(found["mean_ci_lower"], found["mean_ci_upper"]).all()


def test_the_error_of_a_lognormal_mean_includes_that_of_its_spread():
    rng, subject = np.random.default_rng(1000), np.repeat(np.arange(300), 4)
    logs = 1.2 * rng.normal(size=300)[subject] + 0.1 * rng.normal(size=1_200)
    data = pd.DataFrame({"id": subject, "t": rng.uniform(size=1_200), "y": np.exp(logs)})
    fit, row = cafpca("log(y) ~ s(t) | id", data), data[:1].assign(t=0.5)
    found = fit.get_prediction(row, level="population", scale="response")
    # Cox's formula for the standard error of the log of a lognormal mean.
    expected = np.sqrt((logs.var() + logs.var() ** 2 / 2) / 300)
    assert (found.se_mean / found.predicted_mean).item() == pytest.approx(expected, rel=0.1)
    means = fit.means(t=0.5, scale="response").summary_frame()
    # `means` averages the responses themselves, and so has the error of their raw mean.
    assert means["se"].item() == pytest.approx(data.groupby("id")["y"].mean().sem(), rel=0.1)


@pytest.mark.parametrize("column", DISCRETE)
def test_quantile_residuals_are_standard_normal(column):
    residuals = quantile_residuals(fitted(column)._model)
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert not np.allclose(residuals, quantile_residuals(fitted(column)._model, seed=1))


def test_quantile_residuals_show_counts_that_vary_less_than_poissons():
    steady = np.random.default_rng(1000).binomial(20, 0.75, len(DATA))
    fit = cafpca("count ~ s(t) | id", DATA.assign(count=steady), family="poisson")
    assert quantile_residuals(fit._model).std() == pytest.approx(np.sqrt(1 - 0.75), abs=0.07)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("column", CASES)
def test_bands_of_means_are_possible_values(column):
    frame = fitted(column).means(scale="response").summary_frame(alpha=1e-4, simultaneous=True)
    assert frame["estimate"].between(frame["ci_lower"], frame["ci_upper"], "neither").all()
    assert (frame["ci_lower"] >= 0).all()
    assert (frame["ci_upper"] <= 1).all() == (column in ("successes", "event"))


def test_the_link_scale_has_no_observation():
    fit = fitted("count")
    frame = fit.get_prediction(DATA[:3], level="population", scale="link").summary_frame()
    assert_allclose(frame["mean"], fit.mean(DATA["t"][:3]).to_numpy() + np.log(DATA["days"][:3]))
    assert "obs_ci_lower" not in frame
    with pytest.raises(FPCAError, match="link scale"):
        fit.centiles(scale="link")
    with pytest.raises(FPCAError, match="scale"):
        fit.predict(scale="log")


def test_centiles_of_a_count_follow_its_exposure():
    short, long = (fitted("count").centiles(50, 0.5, {"days": d}).iloc[0, 0] for d in (10, 100))
    assert long / short == pytest.approx(10, rel=0.05)
