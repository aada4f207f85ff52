"""The mean's sandwich covariance against its equation, and the level and power of `anova`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import softmax

from benchmarks.contrasts import Design, answers, scored
from fpcovariate import FPCAError, cafpca
from fpcovariate.inference.groups import coefficients, sandwich, smoothness
from tests.estimators import simulated_visits
from tests.inference.dense import subject_covariances


def test_the_covariance_is_a_sandwich_over_subjects(monkeypatch):
    monkeypatch.setattr(coefficients, "smoothing_error", lambda sums: 0.0)
    data = simulated_visits(40, 1000)
    model = cafpca("y ~ s(t) + s(z) + C(arm) + tv(dose) | id", data)._model
    records, posterior = model.training.sample.records, model.process.posterior
    design = posterior.expansion.design(records.time, records.visit_covariates)
    residuals, prior = (
        records.response - design @ posterior.coefficients,
        np.diag(posterior.precision),
    )
    information, meat = np.zeros((2, *prior.shape))
    for i, covariance in enumerate(subject_covariances(model.process, records)):
        x, r, weight = (
            design[records.subject == i],
            residuals[records.subject == i],
            np.linalg.inv(covariance),
        )
        hat = x @ posterior.covariance @ x.T @ weight
        score = x.T @ weight @ (r + hat @ r / 2)
        information += x.T @ weight @ x
        meat += np.outer(score, score) + x.T @ weight @ hat @ hat @ (3 * x + hat @ x) / 4
    bread = smoothness.inverse(information + prior)
    parameters = model.process.diagnostics.freedom["covariance"]
    meat *= 1 + 3 * parameters / (records.n_rows - parameters)
    expected = bread @ (meat + prior) @ bread
    assert_allclose(
        coefficients.coefficients(model).covariance, expected, atol=1e-7 * expected.max()
    )


def test_the_smoothing_error_averages_refits_under_weaker_priors():
    design = Design((20, 20), "bump")
    model = cafpca(design.formula, design.draw(1000, 1))._model
    posterior, records = model.process.posterior, model.training.sample.records
    information, _ = sandwich.sandwich(model.process, records, np.ones(40))
    own, mode = posterior.expansion.owner == 0, np.maximum(posterior.expansion.mode, 1)
    score = (information + np.diag(posterior.precision)) @ posterior.coefficients
    errors, weights = [], []
    for size in smoothness._SIZES:
        prior = 1 / posterior.precision + own * size**2 / mode**2 / np.diag(information)
        spread = smoothness.inverse(information + np.diag(1 / prior))
        gap = spread @ score - posterior.coefficients
        errors.append(spread + np.outer(gap, gap))
        logs = score @ spread @ score + np.linalg.slogdet(spread / prior)[1]
        weights.append(np.log(size) + logs / 2)
    bread = smoothness.inverse(information + np.diag(posterior.precision))
    expected = np.tensordot(softmax(weights), errors, 1) - bread
    found = smoothness.smoothing_error(smoothness.Sums(posterior, information, information, bread))
    assert_allclose(found, expected, atol=1e-4 * expected.max())


def test_a_sample_of_a_large_study_gives_its_errors(monkeypatch):
    data = Design((1150, 50), "ramp", spread=2).draw(1000, 1)
    fit = cafpca("y ~ s(t) + C(arm) | id", data)
    whole = fit.contrasts("arm").summary_frame()["se"]
    fit._model.cache.clear()
    monkeypatch.setattr(coefficients, "_SUBJECTS", 500)
    sampled = fit.contrasts("arm").summary_frame()["se"]
    assert not sampled.equals(whole)
    assert_allclose(sampled, whole, 0.05)


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
def test_bands_and_tests_hold_their_level_when_the_small_group_varies_more():
    design, rows = Design((45, 15), "bump", serial=True, skewed=True, spread=2), []
    for seed in range(1000, 1080):
        fit = cafpca(design.formula, design.draw(seed, 0), domain=(0, 1))
        rows.append(scored(design, 0, answers(fit)))
    # Each bound is about three Monte Carlo errors from its nominal value. Equal variances,
    # wrongly assumed, reject a quarter of these.
    for band in ("pointwise", "simultaneous", "average"):
        assert np.mean([row[band] for row in rows]) > 0.875
    for test in ("pvalue", "pvalue_time"):
        assert np.mean([row[test] for row in rows]) < 0.125


def test_anova_tells_a_constant_effect_from_a_changing_one():
    found = {}
    for shape in ("constant", "large ramp"):
        design = Design((40, 40), shape)
        data = design.draw(1000, 1)
        data["y"] += data["arm"] == "b"
        found[shape] = cafpca(design.formula, data).anova().loc["C(arm)"]
    assert max(row["pvalue"] for row in found.values()) < 1e-4
    assert found["constant"]["pvalue_time"] > 0.01 > found["large ramp"]["pvalue_time"]
    assert 0.99 < found["constant"]["edf"] < found["large ramp"]["edf"]


def test_the_answers_ignore_the_baseline_the_units_and_the_engine():
    data = simulated_visits(45, 1000).assign(arm=lambda d: d["id"] % 3)
    formula = "y ~ s(t) + s(z) + C(arm{}) | id"
    first = cafpca(formula.format(""), data)
    other = cafpca(formula.format(", levels=[2, 0, 1]"), data.assign(y=1e3 * data["y"] + 7))
    assert_allclose(np.log(other.anova()), np.log(first.anova()), atol=0.02)
    errors = [fit.contrasts({"arm": [0, 1]}).summary_frame()["se"] for fit in (first, other)]
    assert_allclose(1e3 * errors[0], errors[1], 0.01)
    kernel, usual = (cafpca("y ~ s(t) + s(z) | id", data, engine=e) for e in ("kernel", None))
    assert_frame_equal(kernel.anova(), usual.anova())


def test_anova_without_effects():
    data = simulated_visits(20, 1000)
    assert cafpca("y ~ s(t) | id", data).anova().shape == (0, 3)
    with pytest.raises(FPCAError, match="uFPCA ignores"):
        cafpca("y ~ s(t) + s(z) | id", data, "uFPCA").anova()
