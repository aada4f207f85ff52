"""`report` and `compare`, against equations 4.1 and 4.2."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import xlogy

from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import FPCAError, FPCAWarning, cafpca, compare
from tests.estimators import simulated_visits

SIMULATED = simulate_effect("mean", 80)
DATA, TRUTH = SIMULATED.data, SIMULATED.truth
TEST = TRUTH.sample(300, random_state=0)


@pytest.mark.parametrize(
    ("options", "form"),
    [({}, ""), ({"method": "fFPCA"}, ""), ({"noise": "diagonal"}, "_conditional")],
)
def test_each_row_is_the_fit_with_that_rule(options, form):
    table = cafpca(FORMULA, DATA, n_components=f"aic{form}", **options).report(TRUTH, TEST)
    assert list(table.columns) == ["K", "MSFE", "MISE", "test MSFE"]
    rules = {"FVE 80%": 0.8, "FVE 90%": 0.9, "AIC": f"aic{form}", "BIC": f"bic{form}"}
    for row, rule in rules.items():
        fit = cafpca(FORMULA, DATA, n_components=rule, **options)
        squares = ((fit.predict(TRUTH) - TRUTH["y"]) ** 2).to_numpy().reshape(80, 51)
        expected = [
            fit.n_components,
            (fit.resid**2).groupby(DATA["id"]).mean().mean(),
            trapezoid(squares, dx=1 / 50).mean(),
            ((fit.predict(TEST) - TEST["y"]) ** 2).groupby(TEST["id"]).mean().mean(),
        ]
        np.testing.assert_allclose(table.loc[row], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "family", "measure", "loss"),
    [
        ("y", "gaussian", "MSFE", lambda y, mean: (y - mean) ** 2),
        ("count", "poisson", "deviance", lambda y, mean: 2 * (xlogy(y, y / mean) - y + mean)),
        ("event", "binomial", "Brier", lambda y, mean: (y - mean) ** 2),
    ],
)
def test_the_last_row_scores_the_whole_models_predictions(column, family, measure, loss):
    data = simulated_visits(50, 1000).eval("event = 1 * (answer == 'yes')")
    fit, test = (
        cafpca(f"{column} ~ s(t) | id", data, family=family),
        data.sample(frac=0.6, random_state=0),
    )
    table = fit.report(test=test)
    assert list(table.index) == ["FVE 80%", "FVE 90%", "AIC", "BIC", "Full"]
    for rows, name in ((data, measure), (test, f"test {measure}")):
        expected = loss(rows[column], fit.predict(rows)).groupby(rows["id"]).mean().mean()
        assert table.at["Full", name] == pytest.approx(expected)


def test_rows_that_cannot_be_scored_are_counted():
    fit = cafpca(FORMULA, DATA)
    assert list(fit.report().columns) == ["K", "MSFE"]
    with pytest.warns(FPCAWarning, match="rows of `test` have missing values"):
        fit.report(test=TEST.assign(y=TEST["y"].where(TEST["t"] < 0.5)))
    with pytest.warns(FPCAWarning, match="not in the fit"):
        fit.report(test=TEST.assign(id=TEST["id"] + 1000))
    with pytest.raises(FPCAError, match="no complete row"):
        fit.report(truth=TRUTH.assign(y=np.nan))


def test_compare_sets_reports_side_by_side():
    fits = [
        cafpca(FORMULA, DATA, "uFPCA"),
        cafpca(FORMULA, DATA, engine="kernel"),
        cafpca(FORMULA, DATA, engine="likelihood"),
    ]
    table = compare(fits, truth=TRUTH)
    assert list(table.index) == ["uFPCA", "mFPCA (kernel)", "mFPCA (likelihood)"]
    assert table.at["uFPCA", ("AIC", "MISE")] == fits[0].report(TRUTH).at["AIC", "MISE"]
    assert table["Full", "MISE"].isna().tolist() == [False, True, False]
    assert list(compare({"plain": fits[0]}).index) == ["plain"]
    with pytest.warns(FPCAWarning, match="not comparable"):
        compare([fits[0], cafpca(FORMULA, DATA.iloc[20:])])
    with pytest.raises(FPCAError, match="list or dict"):
        compare(fits[0])
