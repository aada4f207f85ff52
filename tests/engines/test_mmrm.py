"""`visit()` against R's mmrm, t-tests and its own equations. All data are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

from fpcovariate import FPCAWarning, cafpca
from fpcovariate.engines.mmrm import estimator
from fpcovariate.inference.regression.kenward_roger import KenwardRoger
from tests.trials import trial

REFERENCE = Path(__file__).parents[1] / "reference"


def test_the_effects_are_those_of_mmrm():
    data, expected = (pd.read_csv(REFERENCE / f"mmrm_{name}.csv") for name in ("input", "effects"))
    found = cafpca("y ~ visit(t) + base + arm + const(C(site)) | id", data).contrasts("arm").table()
    columns = ["estimate", "se", "df", "pvalue"]
    # The file has five digits.
    assert_allclose(found[columns], expected[columns], 1e-4)


@pytest.mark.parametrize("count", [4, 30])
def test_two_visits_give_the_paired_t_test(count):
    data = trial(0, count, times=(1, 2))
    found = cafpca("y ~ visit(t) | id", data).means(since=1).table().iloc[-1]
    expected = stats.ttest_rel(*data.pivot(index="t", columns="id", values="y").to_numpy()[::-1])
    assert_allclose(found[["df", "pvalue"]], [expected.df, expected.pvalue], 1e-7)


def test_complete_visits_give_two_sample_t_tests_and_hotellings_test():
    data = trial(0, 25, times=(1, 2, 3), treated=0.4)
    fit = cafpca("y ~ visit(t) + arm | id", data)
    a, b = (own.pivot(index="id", columns="t", values="y") for _, own in data.groupby("arm"))
    found, expected = fit.contrasts("arm").table(), stats.ttest_ind(b, a)
    assert_allclose(found[["df", "pvalue"]].T, [expected.df, expected.pvalue], 1e-7)
    gap, pooled = b.mean() - a.mean(), (14 * a.cov() + 9 * b.cov()) / 23
    statistic = gap @ np.linalg.solve(pooled, gap) * 15 * 10 / 25 * 21 / (23 * 3)
    expected = statistic, 21, stats.f.sf(statistic, 3, 21)
    assert_allclose(fit.anova().loc["arm", ["F", "df", "pvalue"]], expected, 1e-7)


def test_the_fit_and_its_errors_follow_the_dense_equations():
    rng, data = np.random.default_rng(0), trial(1, 45, times=(1, 2, 4), leaving=0.1)
    data = data.assign(x=rng.normal(size=len(data)), w=rng.uniform(1, 3, len(data)))
    data = data.drop(data.index[1::13])
    model = cafpca("y ~ visit(t) + arm + const(base) + tv(x) | id", data, weights="w")._model
    records, process = model.training.sample.records, model.process
    found = KenwardRoger(process, records)
    x = process.posterior.expansion.design(records.time, records.visit_covariates)
    visit, roots = np.searchsorted(records.visits, records.time), np.sqrt(records.weights)

    def spread(matrix):
        own = (visit[records.subject == i] for i in range(records.n_subjects))
        return block_diag(*(matrix[np.ix_(k, k)] for k in own)) / np.outer(roots, roots)

    weight, slopes = np.linalg.inv(spread(found.state.covariance)), map(spread, found.state.units)
    plain, slopes = np.linalg.inv(x.T @ weight @ x), list(slopes)
    assert_allclose(process.posterior.coefficients, plain @ x.T @ weight @ records.response)
    rest = weight - weight @ x @ plain @ x.T @ weight
    alpha = rest @ records.response
    assert_allclose([np.trace(rest @ e) - alpha @ e @ alpha for e in slopes], 0, atol=1e-4)
    observed = [
        [alpha @ e @ rest @ f @ alpha - np.trace(rest @ e @ rest @ f) / 2 for e in slopes]
        for f in slopes
    ]
    moved = np.array([e @ weight @ x for e in slopes])
    inflation = np.einsum(
        "kl,kap,ab,lbq->pq", np.linalg.inv(observed), moved, rest, moved, optimize=True
    )
    sources = found.sources()[0]
    assert_allclose(sources.T @ sources, plain + 2 * plain @ inflation @ plain, atol=1e-10)


def test_a_missed_visit_is_predicted_by_its_conditional_mean():
    data = trial(2, 60)
    fit, own = cafpca("y ~ visit(t) | id", data), data[:3].assign(id=-1)
    mean, covariance = fit.mean([1, 2, 4, 8]).to_numpy(), fit.covariance([1, 2, 4, 8]).to_numpy()
    assert_allclose(covariance, data.pivot(index="id", columns="t", values="y").cov(), atol=1e-5)
    expected = mean[3] + covariance[3, :3] @ np.linalg.solve(
        covariance[:3, :3], own["y"] - mean[:3]
    )
    assert fit.predict(own[:1].assign(t=8), history=own).item() == pytest.approx(expected, 1e-4)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(estimator, "_MOST_STEPS", 2)
    with pytest.warns(FPCAWarning, match="did not converge.*no other structure"):
        fit = cafpca("y ~ visit(t) + arm | id", trial(0, 60, leaving=0.2))
    assert not fit.converged and "did not converge" in str(fit.summary())
