"""The regression behind group means, against its equations and against textbook estimators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import fractional_matrix_power

from fpcovariate import cafpca
from fpcovariate.inference.regression import sandwich
from fpcovariate.inference.regression.covariance import pooled
from fpcovariate.inference.regression.schedule import find_schedule
from fpcovariate.records import SubjectRecords
from tests.estimators import simulated_visits
from tests.inference.dense import subject_covariances
from tests.trials import trial


@pytest.mark.parametrize("rows", [100, 10_000])
def test_the_sums_are_those_of_the_dense_equations(monkeypatch, rows):
    monkeypatch.setattr(sandwich, "CHUNK_ROWS", rows)
    model = cafpca("y ~ s(t) + s(z) + C(arm) + tv(dose) | id", simulated_visits(40, 1000))._model
    records, process = model.training.sample.records, model.process
    expansion, scale = process.posterior.expansion, np.linspace(1, 2, records.n_rows)
    design = scale[:, None] * expansion.design(records.time, records.visit_covariates)
    subjects = [
        (design[records.subject == i], records.response[records.subject == i], np.linalg.inv(own))
        for i, own in enumerate(subject_covariances(process, records))
    ]
    runs = list(sandwich.subjects_of(process, records, expansion, scale))
    information, score = sandwich.normal_equations(runs)
    expected = sum(x.T @ weight @ x for x, _, weight in subjects)
    assert_allclose(information, expected, atol=1e-9 * expected.max())
    assert_allclose(score, sum(x.T @ weight @ y for x, y, weight in subjects), atol=1e-7)

    bread = sandwich.inverse(information + np.diag(process.posterior.precision))
    expected = 0
    for x, y, weight in subjects:
        restored = fractional_matrix_power(np.eye(len(y)) - x @ bread @ x.T @ weight, -0.5) @ y
        expected += np.outer(*[x.T @ weight @ restored.real] * 2)
    assert_allclose(sandwich.score_variance(runs, bread), expected, atol=1e-4 * expected.max())


def test_the_working_covariance_is_the_subjects_average():
    model = cafpca("y ~ s(t) + s(z) | id", simulated_visits(60, 1000), "fFPCA")._model
    records, times = model.training.sample.records, np.linspace(0, 1, 5)
    each = [model.process.covariance(times, row[None]) for row in records.covariates]
    assert np.ptp(each, axis=0).max() > 1e-3
    shared = pooled(model.process, records, 0).covariance(times, records.covariates[:1])
    assert_allclose(shared, np.mean(each, axis=0), atol=1e-9)


def test_complete_visits_give_raw_means_and_welchs_test():
    data = trial(0, 90, treated=1 / 3, spread=2.0)
    found = cafpca("y ~ s(t) + arm | id", data).contrasts("arm").table()
    a, b = (own.pivot(index="id", columns="t", values="y") for _, own in data.groupby("arm"))
    welch = stats.ttest_ind(b, a, equal_var=False)
    assert_allclose(found["estimate"], b.mean() - a.mean(), atol=1e-4)
    assert_allclose(found["estimate"] / found["se"], welch.statistic, atol=1e-3)
    assert_allclose(found["df"], welch.df, 1e-3)


def test_complete_visits_give_each_visits_analysis_of_covariance():
    data = trial(1, 60)
    found = cafpca("y ~ s(t) + base + arm | id", data).contrasts("arm").table()
    for time, own in data.groupby("t"):
        expected, row = smf.ols("y ~ base + arm", own).fit(), found.loc["b - a", time]
        assert row["estimate"] == pytest.approx(expected.params["arm[T.b]"], abs=1e-4)
        # Clustering makes CR2 differ a little from one visit's HC2, unless visits are independent.
        assert row["se"] == pytest.approx(expected.HC2_se["arm[T.b]"], rel=1e-3)


def test_the_estimate_is_the_mean_of_the_completed_responses():
    data = trial(2, 200, leaving=0.2)
    fit = cafpca("y ~ s(t) + arm | id", data, noise="constant")
    means = fit.means("arm").table()["estimate"]
    for arm, own in data.groupby("arm"):
        wide = own.pivot(index="id", columns="t", values="y") - means[arm].to_numpy()
        covariance = fit.covariance(wide.columns).to_numpy() + fit.sigma2 * np.eye(wide.shape[1])
        filled = [
            covariance[:, seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], row[seen])
            for row, seen in zip(wide.to_numpy(), wide.notna().to_numpy(), strict=True)
        ]
        assert wide.mean().abs().max() > 0.05
        assert_allclose(np.mean(filled, axis=0), 0, atol=1e-4)


def records_at(times):
    offsets = np.arange(len(times) + 1) * times.shape[1]
    time = (times.ravel() - times.min()) / np.ptp(times)
    return SubjectRecords(time, 0 * time, offsets, np.empty((len(times), 0)))


@pytest.mark.parametrize(("jitter", "visits"), [(0.0, 5), (0.1, 5), (5.0, 0)])
def test_visits_are_scheduled_if_they_fall_in_narrow_windows(jitter, visits):
    times = np.array([0, 2, 4, 8, 26]) + np.random.default_rng(0).normal(0, jitter, (80, 5))
    assert len(find_schedule(records_at(np.sort(times)))) == visits


def test_a_few_unscheduled_visits_leave_the_schedule():
    times = np.tile([0.0, 2, 4, 8], (80, 1))
    times[:3, 2] = 5, 6, 7
    assert_allclose(8 * find_schedule(records_at(times))[:, 0], [0, 2, 4, 8])


def test_a_visit_at_which_all_are_equal_has_no_effect_and_no_error():
    data = trial(3, 80, times=(0, 1, 2, 3))
    data["y"] -= data.groupby("id")["y"].transform("first")
    fit = cafpca("y ~ s(t) + arm | id", data)
    found = fit.contrasts("arm").table().loc["b - a"]
    assert_allclose(found.loc[0, ["estimate", "se"]], 0, atol=1e-3)
    assert found.loc[0, "pvalue"] > 0.5
    raw = data.pivot_table("y", "t", "arm")
    assert_allclose(found["estimate"], raw["b"] - raw["a"], atol=1e-3)
    assert pd.notna(fit.anova()).all(axis=None)
