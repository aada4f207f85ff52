"""Counts, yes/no responses and heavy tails on the likelihood engine. All data are simulated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import families
from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import FPCAError, cafpca
from fpcovariate.model.terms.factors import Factors
from fpcovariate.solver.conditional import log_likelihood
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Surface
from tests.engines.samples import PLAIN, Study, rmse

pytestmark = pytest.mark.filterwarnings("error::fpcovariate.FPCAWarning")

GLMER = Path(__file__).parents[1] / "reference" / "glmer"
GROUPS = "y ~ s(t) + C(arm) | id"
DISCRETE = ["binomial", "poisson", "negativebinomial"]


@pytest.fixture(scope="module", params=["event", "count", "wide_event", "wide_count"])
def beside_glmer(request):
    """Our fit of a random level, and glmer's with 60 quadrature points and with one."""
    family, link = ("binomial", "logit") if "event" in request.param else ("poisson", "log")
    data = pd.read_csv(GLMER / "visits.csv").rename(columns={request.param: "y"})
    theirs = pd.read_csv(GLMER / "fits.csv", index_col=["response", "points"])
    fit = cafpca(GROUPS, data, family=family, link=link, remainder=False)
    return fit, *(theirs.loc[request.param].loc[points] for points in (60, 1))


def test_at_glmers_estimates_the_likelihood_is_that_of_quadrature(beside_glmer):
    fit, exact, laplace = beside_glmer
    records, line = fit._model.training.sample.records, SplineBasis.on(np.array([0.0, 1.0]), 1)
    arm = records.covariates[records.subject, 0] > records.covariates[:, 0].min()
    mean = Surface(line, exact["intercept"] + np.array([0, 3 * exact["t"]])[:, None, None])
    level = Surface(line, np.full((2, 1, 1), np.sqrt(exact["variance"])))
    model = replace(fit._model.process, mean=mean, terms=(Factors(level),))
    found = log_likelihood(model, replace(records, shift=exact["arm"] * arm))
    # Expectation propagation loses accuracy as the variance grows.
    slack = 0.01 if exact["variance"] < 4 else 0.035
    assert found == pytest.approx(exact["llf"], abs=slack * records.n_subjects)
    if fit._model.process.family.name == "binomial":
        assert abs(found - exact["llf"]) < 0.7 * abs(laplace["llf"] - exact["llf"])


def test_the_mean_and_its_error_are_glmers(beside_glmer):
    fit, exact, _ = beside_glmer
    contrast = fit.contrasts("arm", scale="link").average().iloc[0]
    assert contrast["estimate"] == pytest.approx(exact["arm"], abs=exact["arm_se"] / 2)
    assert contrast["se"] == pytest.approx(exact["arm_se"], rel=0.15)
    overall = np.mean([fit.mean([0, 1, 2, 3], arm) for arm in (0, 1)])
    expected = exact["intercept"] + 1.5 * exact["t"] + exact["arm"] / 2
    assert overall == pytest.approx(expected, abs=exact["arm_se"] / 4)


def test_the_variance_of_the_level_is_glmers(beside_glmer):
    fit, exact, _ = beside_glmer
    assert fit.fve().iloc[0] > 0.99
    # The manual gives the shortfall at a variance of 16, where most subjects never change.
    slack = 0.15 if exact["variance"] < 10 else 0.32
    assert fit.eigenvalues().iloc[0] / 3 == pytest.approx(exact["variance"], rel=slack)


@pytest.mark.parametrize("curves", ["level", "two components"])
def test_the_first_eigenvalue_of_binary_data_is_not_shrunk(curves):
    samples = [families.simulate_binary(families.SPECTRA[curves], seed=seed) for seed in range(5)]
    found = [cafpca(FORMULA, data, family="binomial").eigenvalues().iloc[0] for data in samples]
    assert np.mean(found) == pytest.approx(families.SPECTRA[curves][0], rel=0.15)


@pytest.mark.parametrize("kind", families.GROSS)
def test_the_t_family_shrugs_off_gross_values(kind):
    sample = simulate_effect("mean")
    clean = families.curve_error(sample.data, sample.truth, "gaussian")
    spoilt = families.with_gross_values(sample.data, kind)
    assert families.curve_error(spoilt, sample.truth, "t") < 1.2 * clean


def test_overdispersion_is_not_taken_for_part_of_the_curve():
    s = Study(200, np.arange(6))
    eta = 2 + 0.1 * s.t + 0.6 * s.score()
    counts = s.rng.poisson(np.exp(eta) * s.rng.gamma(3, 1 / 3, len(eta)))
    fit = cafpca(PLAIN, s.frame(counts), family="negativebinomial", link="log")
    assert np.diag(fit.covariance()).mean() == pytest.approx(0.36, rel=0.25)
    assert fit.n_components == 1


@pytest.mark.parametrize("family", DISCRETE)
@pytest.mark.parametrize(
    ("empty", "place"), [("arm == 2", "`arm` is 2"), ("t < 3", "`t` is 0 to 2")], ids=["arm", "t"]
)
def test_a_part_of_the_study_without_events_is_finite_and_noted(empty, place, family):
    s = Study(90, np.arange(8))
    counts = s.rng.poisson(np.exp(0.6 * s.score()))
    data = s.frame(counts.clip(0, 1) if family == "binomial" else counts, arm=s.id % 3)
    none = data.eval(empty)
    data.loc[none, "y"] = 0
    fit = cafpca(GROUPS, data, family=family)
    bands = fit.get_prediction(data).summary_frame()
    for part in (bands, fit.contrasts("arm").summary_frame(), fit.anova(), fit.scores, fit.aic):
        assert np.isfinite(np.asarray(part, dtype=float)).all()
    assert 0 < fit.fittedvalues[none].min() <= fit.fittedvalues[none].mean() < 0.03
    assert fit.fittedvalues[~none].mean() == pytest.approx(data["y"][~none].mean(), rel=0.05)
    assert (bands["obs_ci_upper"][none] <= 1).all()
    assert f"where {place}" in " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize("family", [*DISCRETE, "t"])
@pytest.mark.parametrize("value", [0, 1])
def test_a_response_that_never_varies_is_an_error(value, family):
    with pytest.raises(FPCAError, match="`y` is constant"):
        cafpca(PLAIN, Study(20).frame(value), family=family)


@pytest.mark.parametrize("family", DISCRETE)
def test_subjects_who_never_change_are_predicted_to_stay(family):
    s = Study(60, np.arange(5))
    data = s.frame(s.id % 2 * (1 if family == "binomial" else 9))
    fit = cafpca(PLAIN, data, family=family)
    assert np.isfinite(fit.covariance()).all(axis=None)
    assert fit.resid.abs().max() < 0.15 * data["y"].max()


def test_the_t_family_follows_subjects_whose_levels_are_skewed():
    s = Study(100)
    level = np.exp(2 * s.score())
    curves = np.sin(3 * s.t) + level
    fit = cafpca(PLAIN, s.frame(curves + 0.3 * s.noise()), family="t")
    assert rmse(fit.fittedvalues, curves) < 0.2


@pytest.mark.parametrize("link", ["log", "sqrt"])
@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_large_counts_are_smoothed(family, link):
    s = Study(60)
    eta = 3 + np.sin(3 * s.t) + 0.6 * s.score() + 0.3 * s.score() * s.t
    means = 1e4 * (np.exp(eta) if link == "log" else eta**2)
    counts = s.rng.poisson(means)
    fit = cafpca(PLAIN, s.frame(counts), family=family, link=link)
    assert rmse(fit.fittedvalues, means) < 0.9 * rmse(counts, means)
