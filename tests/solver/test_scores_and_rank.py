"""Eigen-pairs, scores, likelihood and K, against dense matrices a subject."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import trapezoid

from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import FPCAError, cafpca
from fpcovariate.solver.conditional import condition
from tests.twins import gaussian_deviance

DATA = simulate_effect("eigenfunctions", 60).data.eval("t = 3 * t + 1\ny = 5 * y")
FIXED = {"bandwidth": {"mean": (0.6, 0.5), "cov": 0.6}}
MODELS = [
    ("uFPCA", "kernel"),
    ("mFPCA", "kernel"),
    ("fFPCA", "kernel"),
    ("eFPCA", "kernel"),
    ("rFPCA", None),
]
# These condition on their whole model, whose dense twin is in test_forecast.py.
WHOLE = [("mFPCA", "likelihood"), ("fFPCA", "likelihood")]
pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")


@cache
def fitted(method, engine, n_components=3):
    return cafpca(FORMULA, DATA, method, engine=engine, n_components=n_components)


@pytest.fixture(params=MODELS + WHOLE, ids=str)
def fit(request):
    return fitted(*request.param)


def subjects(fit):
    """Each subject's residuals, eigenfunctions at its times, eigenvalues and noise variances."""
    for _, own in DATA.groupby("id"):
        t, z = own["t"].to_numpy(), own["z"].iloc[0]
        residuals = own["y"].to_numpy() - fit.mean(t, z).to_numpy()
        parts = fit.eigenfunctions(t, z), fit.eigenvalues(z), fit.noise_variance(t, z)
        yield residuals, *(part.to_numpy() for part in parts)


def deviance(parts, scale=1.0):
    return sum(
        gaussian_deviance(r, (phi * values) @ phi.T + scale * np.diag(noise))
        for r, phi, values, noise in parts
    )


def conditional_scores(r, phi, values, noise):
    return values * (phi.T @ np.linalg.solve((phi * values) @ phi.T + np.diag(noise), r))


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_scores_and_likelihood_match_dense_formulas(model):
    fit = fitted(*model)
    parts = list(subjects(fit))
    np.testing.assert_allclose(fit.scores, [conditional_scores(*p) for p in parts], atol=1e-8)
    assert fit.llf == pytest.approx(-deviance(parts) / 2, abs=1e-7)
    assert fit.aic == pytest.approx(deviance(parts) + 2 * fit.df_model)
    assert fit.bic == pytest.approx(deviance(parts) + fit.df_model * np.log(60))


@pytest.mark.parametrize("model", WHOLE, ids=str)
def test_the_likelihood_engine_reports_its_whole_likelihood_for_any_k(model):
    fit, total = fitted(*model, 1), 0.0
    for _, own in DATA.groupby("id"):
        t, z = own["t"].to_numpy(), own["z"].iloc[0]
        covariance = fit.covariance(t, z).to_numpy() + np.diag(fit.noise_variance(t, z))
        total += gaussian_deviance(own["y"].to_numpy() - fit.mean(t, z).to_numpy(), covariance)
    assert fit.llf == pytest.approx(-total / 2, abs=1e-7)


def test_eigenfunctions_are_orthonormal(fit):
    for z in (0.1, 0.77):
        phi = fit.eigenfunctions(at=z)
        products = phi.to_numpy()[:, :, None] * phi.to_numpy()[:, None, :]
        np.testing.assert_allclose(trapezoid(products, phi.index, axis=0), np.eye(3), atol=1e-8)


def test_signs_follow_the_rule_and_are_continuous_in_the_covariate(fit):
    phi = fit.eigenfunctions()
    assert (trapezoid(phi.T * np.linspace(1, 2, 51)) > 0).all()
    first = np.array([fit.eigenfunctions(at=z)["PC1"] for z in np.linspace(0.03, 0.97, 80)])
    assert (first[1:] * first[:-1]).sum(axis=1).min() > 0


@pytest.mark.parametrize("model", [("mFPCA", "kernel"), *WHOLE], ids=str)
def test_eigenpairs_solve_the_integral_equation(model):
    fit = fitted(*model)
    phi, covariance = fit.eigenfunctions(at=0.3), fit.covariance(at=0.3).to_numpy()
    applied = trapezoid(covariance[:, :, None] * phi.to_numpy(), phi.index, axis=1)
    # fFPCA's eigenproblems hold only the leading part of the remainder.
    slack = 1e-3 * fit.eigenvalues(0.3).iloc[0] if fit.method == "fFPCA" else 1e-8
    np.testing.assert_allclose(applied, phi * fit.eigenvalues(0.3), atol=slack)


@pytest.mark.parametrize("noise", ["diagonal", "varying"])
def test_the_papers_recipe_conditions_on_every_component(noise):
    two = cafpca(FORMULA, DATA, noise=noise, n_components=2, **FIXED)
    rank = two._model.process.spectrum.rank
    whole = cafpca(FORMULA, DATA, noise=noise, n_components=rank, **FIXED)
    expected = [conditional_scores(*part)[:2] for part in subjects(whole)]
    np.testing.assert_allclose(two.scores, expected, atol=1e-8)
    assert two.llf == pytest.approx(-deviance(subjects(two)) / 2)


def test_the_kernel_engines_noise_maximises_the_likelihood():
    parts = list(subjects(fitted("mFPCA", "kernel")))
    assert deviance(parts) < min(deviance(parts, 0.995), deviance(parts, 1.005))


@pytest.mark.parametrize("noise", ["likelihood", "diagonal"])
def test_criteria_pick_their_minimum(noise):
    fits = [cafpca(FORMULA, DATA, n_components=k, noise=noise, **FIXED) for k in range(1, 21)]
    marginal = np.array([-2 * fit.llf for fit in fits])
    given = np.array([f.nobs * np.log(f.sigma2) + (f.resid**2).sum() / f.sigma2 for f in fits])
    for name, price in (("aic", 2), ("bic", np.log(60))):
        for rule, losses in ((name, marginal), (f"{name}_conditional", given)):
            found = cafpca(FORMULA, DATA, n_components=rule, noise=noise, **FIXED).n_components
            assert found == 1 + np.argmin(losses + price * np.arange(20)), rule


@pytest.mark.parametrize("fraction", [0.5, 0.8, 0.97])
def test_fraction_rule_is_the_90th_percentile_of_the_subjects_own(fraction):
    options = {"method": "fFPCA", "bandwidth": {"mean": (0.6, 0.5), "cov": (0.6, 0.4)}}
    rank = cafpca(FORMULA, DATA, **options)._model.process.spectrum.rank
    whole = cafpca(FORMULA, DATA, n_components=rank, **options)
    own = sorted(1 + (whole.fve(z) < fraction).sum() for z in DATA["z"].unique())
    assert cafpca(FORMULA, DATA, n_components=fraction, **options).n_components == own[53]


def test_more_components_than_exist_is_an_error():
    with pytest.raises(FPCAError, match="positive eigenvalues"):
        cafpca(FORMULA, DATA, n_components=50, **FIXED)


@pytest.mark.parametrize("model", [*MODELS, *((*model, None) for model in WHOLE)], ids=str)
def test_cavities_are_predictions_without_the_visit(model):
    fit = fitted(*model)
    sample = fit._model.training.sample
    left_out = fit._model.to_response(condition(fit._model.process, sample.records).cavities.mean)
    for found, row in zip(left_out[:8], sample.order, strict=False):
        predicted = fit.predict(DATA.iloc[[row]], history=DATA.drop(DATA.index[row]))
        assert found == pytest.approx(predicted.item(), abs=1e-7)
