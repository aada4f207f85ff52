"""`predict`, `transform` and the fitted functions, against the paper's formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

from benchmarks.common import FORMULA
from fpcovariate import FPCAError, FPCAWarning, cafpca, datasets
from tests.estimators import ESTIMATORS
from tests.twins import gaussian_deviance

DATA = datasets.simulate(60).data.eval("t = 10 + 30 * t").eval("y = 5 * y")
VISITS = pd.DataFrame({"id": 900, "z": 0.4, "t": [15.0, 22.0, 31.0], "y": [4.0, 4.5, 7.0]})
LATER = pd.DataFrame({"id": 900, "z": 0.4, "t": [35.0, 12.0]}, index=["b", "a"])


@cache
def fitted(method="mFPCA", engine="kernel"):
    """The paper's model: components and noise alone."""
    plain = {"remainder": False} if engine == "likelihood" and method[0] in "umf" else {}
    return cafpca(FORMULA, DATA, method, engine=engine, **plain)


def literal(fit, rows, later=()):
    """One subject's scores λΦᵀΣ⁻¹(y − μ), its deviance, and its curve at the `later` times."""
    z, times, count = rows["z"].iloc[0], [*rows["t"], *later], len(rows)
    functions, values = fit.eigenfunctions(times, z).to_numpy(), fit.eigenvalues(z).to_numpy()
    whole = "Full" in fit.report().index
    curves = fit.covariance(times, z).to_numpy() if whole else functions * values @ functions.T
    covariance = curves[:count, :count] + np.diag(fit.noise_variance(rows["t"], z))
    residuals = rows["y"].to_numpy() - fit.mean(rows["t"], z).to_numpy()
    solved = np.linalg.solve(covariance, residuals)
    curve = fit.mean(times, z).to_numpy() + curves[:, :count] @ solved
    scores = values * (functions[:count].T @ solved)
    return scores, gaussian_deviance(residuals, covariance), curve[count:]


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
def test_scores_curves_and_likelihood_follow_from_the_public_functions(method, engine):
    fit = fitted(method, engine)
    scores, deviances, _ = zip(*(literal(fit, rows) for _, rows in DATA.groupby("id")), strict=True)
    assert_allclose(fit.scores, scores, atol=1e-8)
    assert fit.aic == pytest.approx(sum(deviances) + 2 * fit.df_model)
    assert fit.bic == pytest.approx(sum(deviances) + np.log(60) * fit.df_model)
    new, _, curve = literal(fit, VISITS, LATER["t"])
    assert_allclose(fit.transform(VISITS).loc[900], new, atol=1e-8)
    assert_allclose(fit.predict(LATER, history=VISITS).loc[["b", "a"]], curve, atol=1e-8)
    assert_allclose(fit.fittedvalues + fit.resid, DATA["y"])


def test_the_criteria_charge_for_a_junk_factor_and_reward_a_real_covariate():
    junk = np.random.default_rng(1000).integers(6, size=61)[DATA["id"]]
    alone, right, padded = (
        cafpca(f"y ~ s(t){terms} | id", DATA.assign(junk=junk))
        for terms in ("", " + s(z)", " + s(z) + C(junk)")
    )
    assert padded.df_model > right.df_model + 4 > alone.df_model + 5
    assert right.bic < min(alone.bic, padded.bic)


@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA"])
def test_equivalent_bandwidths_give_a_like_fit_on_the_kernel_engine(method):
    fit = fitted(method, "likelihood")
    shapes = [{k: np.shape(h) for k, h in f.bandwidths.items()} for f in (fit, fitted(method))]
    assert shapes[0] == shapes[1]
    again = cafpca(FORMULA, DATA, method, bandwidth=fit.bandwidths)
    assert again.engine == "kernel"
    assert np.abs(again.mean() - fit.mean()).mean() < 0.15 * DATA["y"].std()


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
def test_eigenfunctions_are_orthonormal_in_the_users_time(method, engine):
    functions = fitted(method, engine).eigenfunctions(at=0.37)
    products = np.einsum("tk,tl->klt", functions, functions)
    assert_allclose(trapezoid(products, functions.index), np.eye(functions.shape[1]), atol=1e-8)


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
def test_a_subject_with_no_visits_gets_the_mean(method, engine):
    fit = fitted(method, engine)
    mean = fit.mean(LATER["t"], 0.4)
    assert_allclose(fit.predict(LATER), mean)
    assert_allclose(fit.predict(LATER, history=VISITS.head(0)), mean)
    assert_allclose(fit.predict(LATER.drop(columns="id"), level="population"), mean)
    one = fit.predict(history=VISITS.head(1)).item()
    assert abs(one - 4.0) < abs(fit.mean([15.0], 0.4).item() - 4.0)


def test_history_comes_before_training_rows():
    fit, z = fitted(), DATA["z"].iloc[0]
    visits, later = VISITS.assign(z=z), LATER.assign(z=z)
    known = pd.concat([later.assign(id=1), DATA[DATA["id"] == 2]])
    found = fit.predict(known, history=visits.assign(id=1))
    assert_allclose(found.iloc[:2], fit.predict(later, history=visits))
    assert_allclose(found.iloc[2:], fit.fittedvalues[DATA["id"] == 2])


def test_a_training_subject_needs_no_covariate():
    assert_allclose(fitted().predict(DATA[["id", "t"]]), fitted().fittedvalues)


def test_rows_with_missing_inputs_keep_their_place():
    rows = pd.DataFrame({"id": [1, 1, None, 901], "t": [20, None, 20, 20], "z": None})
    with pytest.warns(FPCAWarning, match="3 of 4 rows"):
        assert fitted().predict(rows).isna().tolist() == [False, True, True, True]
    with pytest.warns(FPCAWarning, match="1 of 3 rows of `history`"):
        found = fitted().predict(LATER, history=VISITS.assign(y=[4.0, 4.5, np.nan]))
    assert_allclose(found, fitted().predict(LATER, history=VISITS.head(2)))


@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_outside_the_range_curves_keep_their_slope_and_then_level_off(engine):
    fit, end, span = fitted("fFPCA", engine), DATA["t"].max(), np.ptp(DATA["t"])
    rows = pd.DataFrame({"id": 1, "t": end + span * np.array([0, 0.02, 0.05, 3])})
    with pytest.warns(FPCAWarning, match="3 of 4 values of `t`"):
        curve = fit.predict(rows)
    slope = fit.predict(rows.head(1), deriv=1).item()
    assert_allclose(curve - curve[0], slope * span * np.array([0, 0.02, 0.05, 0.05]), rtol=1e-3)
    with pytest.warns(FPCAWarning, match="held at the nearest end"):
        assert_allclose(fit.mean(at=7.0), fit.mean(at=DATA["z"].max()))


@pytest.mark.parametrize("level", ["subject", "population"])
@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_the_derivative_integrates_to_the_curve(level, engine):
    rows = pd.DataFrame({"id": 3, "t": np.linspace(14, 36, 2001)})
    curve, slope = (
        fitted(engine=engine).predict(rows, level=level, deriv=order) for order in (0, 1)
    )
    assert trapezoid(slope, rows["t"]) == pytest.approx(curve.iloc[-1] - curve.iloc[0], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"newdata": LATER.drop(columns="id")}, 'level="population"'),
        ({"newdata": LATER.drop(columns="z")}, "no column `z`"),
        ({"newdata": LATER, "history": VISITS.drop(columns="y")}, "`y`"),
        ({"newdata": LATER, "history": VISITS.assign(z=[0.1, 0.2, 0.3])}, "varies"),
        ({"history": VISITS, "level": "population"}, "Omit one"),
        ({"deriv": 2}, "1 for its slope"),
    ],
)
def test_a_request_that_cannot_be_met_is_an_error(arguments, message):
    with pytest.raises(FPCAError, match=message):
        fitted().predict(**arguments)
