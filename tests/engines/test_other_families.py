"""Counts, yes/no responses and heavy tails on the likelihood engine. All data are simulated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom, norm, poisson

from benchmarks import families
from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import FPCAError, cafpca
from fpcovariate.engines.likelihood import control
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


def on_a_grid(fit, exact):
    """Values of the level, and each row's chance at each: (subjects, visits, levels)."""
    data, levels = pd.read_csv(GLMER / "visits.csv"), np.linspace(-30, 30, 2401)
    eta = (exact["intercept"] + data[["t", "arm"]] @ exact[["t", "arm"]]).to_numpy()[:, None]
    y = fit._model.training.sample.records.response[:, None]
    binary = fit._model.process.family.bounded
    chances = (
        binom.pmf(y, 1, expit(eta + levels)) if binary else poisson.pmf(y, np.exp(eta + levels))
    )
    return levels, chances.reshape(-1, 4, len(levels))


def by_quadrature(levels, chances, variance):
    prior = norm.pdf(levels, 0, np.sqrt(variance)) * (levels[1] - levels[0])
    return np.log(chances.prod(axis=1) @ prior).sum()


def by_propagation(levels, chances, variance):
    """Expectation propagation for a random level, one site at a time, in natural parameters."""
    (precision, shift, logs), width = np.zeros((3, *chances.shape[:2])), levels[1] - levels[0]

    def log_integral(precision, shift):
        return (shift**2 / precision - np.log(precision)) / 2

    for j in list(range(4)) * 8:
        others = 1 / variance + np.delete(precision, j, 1).sum(1), np.delete(shift, j, 1).sum(1)
        cavity = norm.pdf(levels, (others[1] / others[0])[:, None], others[0][:, None] ** -0.5)
        total, first, second = levels ** np.arange(3)[:, None] @ (cavity * chances[:, j]).T
        tilted = np.array([total, first]) / (second - first**2 / total)
        precision[:, j], shift[:, j] = tilted - others
        logs[:, j] = np.log(total * width) + log_integral(*others) - log_integral(*tilted)
    whole = log_integral(1 / variance + precision.sum(axis=1), shift.sum(axis=1))
    return logs.sum() + (whole - log_integral(1 / variance, 0)).sum()


def test_at_glmers_estimates_the_likelihood_is_that_of_expectation_propagation(beside_glmer):
    fit, exact, laplace = beside_glmer
    records, line = fit._model.training.sample.records, SplineBasis.on(np.array([0.0, 1.0]), 1)
    arm = records.covariates[records.subject, 0] > records.covariates[:, 0].min()
    mean = Surface(line, exact["intercept"] + np.array([0, 3 * exact["t"]])[:, None, None])
    level = Surface(line, np.full((2, 1, 1), np.sqrt(exact["variance"])))
    model = replace(fit._model.process, mean=mean, terms=(Factors(level),))
    found = log_likelihood(model, replace(records, shift=exact["arm"] * arm))
    grid = on_a_grid(fit, exact)
    # glmer's figure has seven digits.
    assert by_quadrature(*grid, exact["variance"]) == pytest.approx(exact["llf"], abs=1e-3)
    # The two may differ by no more deviance than the search takes for nothing.
    expected = by_propagation(*grid, exact["variance"])
    assert 2 * found == pytest.approx(2 * expected, abs=20 * control.TOLERANCE)
    if fit._model.process.family.name == "binomial":
        assert abs(found - exact["llf"]) < abs(laplace["llf"] - exact["llf"])


def test_the_mean_and_its_error_are_glmers(beside_glmer):
    fit, exact, _ = beside_glmer
    # A shift of half a standard error would leave a 95% interval with 92%, and a quarter with 94%.
    contrast = fit.contrasts("arm", scale="link").average().iloc[0]
    assert contrast["estimate"] == pytest.approx(exact["arm"], abs=exact["arm_se"] / 2)
    overall = np.mean([fit.mean([0, 1, 2, 3], arm) for arm in (0, 1)])
    expected = exact["intercept"] + 1.5 * exact["t"] + exact["arm"] / 2
    assert overall == pytest.approx(expected, abs=exact["arm_se"] / 4)
    # The error grows at most in proportion to the level's deviation. Ours is a sandwich, whose
    # own relative error is 1/√(2n).
    low, high = sorted([1, np.sqrt(fit.eigenvalues().iloc[0] / 3 / exact["variance"])])
    slack = 2 / np.sqrt(2 * fit.n_subjects)
    assert low * (1 - slack) < contrast["se"] / exact["arm_se"] < high * (1 + slack)


def test_the_variance_of_the_level_is_inside_the_exact_likelihoods_interval(beside_glmer):
    fit, exact, _ = beside_glmer
    assert fit.fve().iloc[0] > 0.99
    found = by_quadrature(*on_a_grid(fit, exact), fit.eigenvalues().iloc[0] / 3)
    assert 2 * (exact["llf"] - found) < norm.ppf(0.975) ** 2


@pytest.mark.parametrize("curves", ["level", "two components"])
def test_the_first_eigenvalue_of_binary_data_is_not_shrunk(curves):
    samples = [families.simulate_binary(families.SPECTRA[curves], seed=seed) for seed in range(5)]
    found = [cafpca(FORMULA, data, family="binomial").eigenvalues().iloc[0] for data in samples]
    # Five answers show a subject's score with a variance of at least 4/5, in 5 × 500 subjects.
    right = families.SPECTRA[curves][0]
    assert np.mean(found) == pytest.approx(right, abs=3 * (right + 4 / 5) * np.sqrt(2 / 2500))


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
    # Six counts near 10 show a level with a variance of (1/3 + 1/10) / 6. Two standard errors:
    slack = 2 * (0.36 + (1 / 3 + 1 / 10) / 6) * np.sqrt(2 / 200)
    assert np.diag(fit.covariance()).mean() == pytest.approx(0.36, abs=slack)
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
