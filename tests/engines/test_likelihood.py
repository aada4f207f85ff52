"""The likelihood engine's bases, formulas and options, on simulated data."""

import numpy as np
import pytest

from benchmarks.common import (
    FORMULA,
    TERMS_FORMULA,
    mise,
    simulate_effect,
    simulate_terms,
    term_errors,
)
from fpcovariate import FPCAError, FPCAWarning, cafpca, datasets
from fpcovariate.engines.likelihood import control
from tests.engines.samples import PLAIN, Study, rmse

pytestmark = pytest.mark.filterwarnings("error::fpcovariate.FPCAWarning")

TERMS = simulate_terms(150).assign(site=lambda f: f["id"] % 2, w=lambda f: np.exp(f["z2"]))
PAPER = datasets.simulate().data


def peak(t):
    return np.exp(-(((t - 0.4) / 0.025) ** 2) / 2)


def test_the_basis_grows_for_a_sharp_peak_in_the_mean():
    s = Study(300)
    mean = cafpca(PLAIN, s.frame(3 * peak(s.t) + s.score() + 0.2 * s.noise())).mean()
    assert np.abs(mean - 3 * peak(mean.index.to_numpy())).max() < 0.3


def test_the_basis_grows_for_a_sharp_peak_in_a_component():
    s = Study(300)
    fit = cafpca(PLAIN, s.frame(s.score() * (0.5 + 2 * peak(s.t)) + 0.2 * s.noise()))
    assert np.diag(fit.covariance([0.2, 0.4])) == pytest.approx([0.25, 6.25], rel=0.25)


def test_k_bounds_the_basis_in_time_and_the_data_still_choose_the_penalty():
    s = Study(150)
    own, t = s.score() + 0.2 * s.noise(), np.linspace(0.02, 0.98, 49)
    cubic, fine = (cafpca(f"y ~ s(t, k={k}) | id", s.frame(3 * peak(s.t) + own)) for k in (4, 60))
    assert np.abs(np.diff(cubic.mean(t), 4)).max() < 1e-9
    assert np.abs(fine.mean(t) - 3 * peak(t)).max() < 0.3
    straight = cafpca("y ~ s(t, k=60) | id", s.frame(s.t + own))
    assert straight.df_model < 12 and np.ptp(straight.mean(t) - t) < 0.08


def test_k_bounds_the_basis_in_a_covariate():
    s, z = Study(200), np.linspace(0.02, 0.98, 49)
    data = s.frame(np.sin(30 * s.z) + 0.2 * s.score() + 0.2 * s.noise())
    cubic, fine = (cafpca(f"y ~ s(t) + s(z, k={k}) | id", data) for k in (4, 25))
    assert np.abs(np.diff([cubic.mean([0.5], at).item() for at in z], 4)).max() < 1e-9
    assert rmse([fine.mean([0.5], at).item() for at in z], np.sin(30 * z)) < 0.12


def test_a_long_tailed_covariate_is_resolved_where_the_subjects_are():
    s = Study(400)
    z = np.exp(1.5 * s.score())
    fit = cafpca(FORMULA, s.frame(np.log(z) * (1 + s.t) + 0.3 * s.score() + 0.2 * s.noise(), z=z))
    for at in (0.2, 1, 5, 15):
        assert fit.mean([0.5], at).item() == pytest.approx(1.5 * np.log(at), abs=0.25)


def test_the_model_fills_in_pairs_of_times_that_nobody_spans():
    rng = np.random.default_rng(1)
    s = Study(400, rng.uniform(0, 0.8, (400, 1)) + rng.uniform(0, 0.2, (400, 6)))
    fit = cafpca(PLAIN, s.frame(s.score() * (1 + s.t) + 0.2 * s.noise()))
    assert fit.covariance([0.1, 0.9]).iloc[0, 1] == pytest.approx(1.1 * 1.9, rel=0.2)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(t, z1) | id",
        "I(y / 4 + 1) ~ s(t) + s(log(w)) | site:id",
        "y ~ s(t) + s(z1) + s(z2) | id",
        "y ~ s(t) + s(z1) + C(arm) + z2 | id",
        "y ~ s(t) + C(arm) | id",
        "y ~ s(t) + C(arm) * z2 | id",
        "y ~ s(t) + s(z1) * C(arm) | id",
        "y ~ s(t) + s(z1) * s(z2) | id",
    ],
)
@pytest.mark.parametrize("method", ["mFPCA", "fFPCA"])
def test_every_kind_of_formula_fits(formula, method):
    fit = cafpca(formula, TERMS, method)
    assert fit.converged and fit.resid.var() < 0.15 * (fit.resid + fit.fittedvalues).var()
    np.testing.assert_allclose(fit.predict(TERMS), fit.fittedvalues, atol=1e-9)


def test_each_term_converges_to_its_effect():
    few, many = (term_errors(cafpca(TERMS_FORMULA, simulate_terms(n))) for n in (100, 4000))
    assert all(many[name] < min(few[name] / 3, 0.004) for name in few)


@pytest.mark.parametrize("method", ["mFPCA", "fFPCA"])
@pytest.mark.parametrize("terms", ["{} + z2", "{} * z2", "{} * s(z1)", "{} * C(site)"])
def test_the_baseline_level_is_only_a_label(terms, method):
    data = TERMS.query("arm != 'b' or id < 60")
    first, other = (
        cafpca(f"y ~ s(t) + {terms.format(f'C(arm, levels={list(order)})')} | id", data, method)
        for order in ("abc", "bca")
    )
    # Another baseline rotates the contrasts, and every step of the search turns with them. Only
    # rounding is left, which smoothing parameters of up to 1e10 enlarge from 1e-16 to about 1e-6.
    for level in ("population", "subject"):
        found, expected = (fit.predict(data, level=level) for fit in (other, first))
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert [other.llf, other.df_model] == pytest.approx([first.llf, first.df_model], rel=1e-4)


def test_a_factor_can_scale_the_covariance():
    s = Study(400)
    data = s.frame((1 + s.id % 2) * (s.score() * (1 + s.t) + 0.2 * s.noise()), z=s.id % 2)
    fit = cafpca("y ~ s(t) + C(z) | id", data, "fFPCA")
    assert fit.eigenvalues(1).iloc[0] / fit.eigenvalues(0).iloc[0] == pytest.approx(4, rel=0.3)
    assert (fit.noise_variance(at=1) / fit.noise_variance(at=0)).mean() == pytest.approx(4, rel=0.2)


@pytest.fixture(scope="module")
def wandering():
    """A level, a rough remainder and noise, of variances 1, 0.5 and 0.09; and the true curves."""
    s = Study(150, 12)
    curves = s.t + s.score() + np.sqrt(0.5) * s.wander(0.15)
    return s.frame(curves + 0.3 * s.noise()), curves


@pytest.mark.parametrize("remainder", [None, True])
def test_a_remainder_is_told_from_components_and_noise(wandering, remainder):
    fit, lags = cafpca(PLAIN, wandering[0], remainder=remainder), np.array([0.03, 0.1, 0.3])
    found = fit.covariance(0.35 + np.append(0, lags)).to_numpy()
    variogram = (found[0, 0] + np.diag(found)[1:]) / 2 - found[0, 1:]
    assert variogram == pytest.approx(0.5 * (1 - np.exp(-lags / 0.15)), rel=0.3)
    assert fit.sigma2 == pytest.approx(0.09, rel=0.3)


def test_without_a_remainder_the_covariance_has_few_components_and_fits_worse(wandering):
    data, curves = wandering
    whole, without = cafpca(PLAIN, data), cafpca(PLAIN, data, remainder=False)
    ranks = [np.linalg.matrix_rank(fit.covariance(), 1e-8) for fit in (whole, without)]
    assert ranks[0] == 51 and ranks[1] < 12
    assert whole.aic < without.aic - 20 and without.sigma2 > 1.3 * whole.sigma2
    assert rmse(whole.fittedvalues, curves) < 0.95 * rmse(without.fittedvalues, curves)


def test_a_remainder_is_left_out_where_there_is_none_unless_it_is_asked_for():
    data = datasets.simulate(500).data
    free, asked = (cafpca(FORMULA, data, remainder=choice) for choice in (None, True))
    assert np.linalg.matrix_rank(free.covariance(), 1e-10) == 2
    assert np.linalg.matrix_rank(asked.covariance(), 1e-10) == 51
    assert rmse(asked.fittedvalues, free.fittedvalues) < 0.3 * np.sqrt(free.sigma2)


@pytest.mark.parametrize(("size", "rank"), [(0.0, 1), (0.3, 51)])
def test_a_large_study_of_long_series_has_a_remainder_only_if_it_needs_one(size, rank, monkeypatch):
    monkeypatch.setattr(control, "PILOT_ROWS", 2_000)
    monkeypatch.setattr(control, "KEPT_ROWS", 5_000)
    s = Study(650, 12)
    fit = cafpca(PLAIN, s.frame(s.t + s.score() + size * s.wander(0.15) + 0.3 * s.noise()))
    assert np.linalg.matrix_rank(fit.covariance(), 1e-10) == rank


@pytest.mark.parametrize(("size", "rank"), [(0.0, 1), (0.3, 51)])
def test_so_do_a_few_very_long_curves(size, rank):
    s = Study(8, 2_500)
    fit = cafpca(PLAIN, s.frame(s.t + s.score() + size * s.wander(0.15) + 0.3 * s.noise()))
    assert np.linalg.matrix_rank(fit.covariance(), 1e-10) == rank


def test_noise_follows_time_and_the_covariate_unless_it_is_held_constant():
    s, t = Study(400, 8), np.array([0.1, 0.9])
    deviation = 0.05 * np.exp(2 * s.t + s.z)
    data = s.frame(s.score() + s.score() * np.cos(3 * s.t) + deviation * s.noise())
    smooth, constant = (cafpca(FORMULA, data, noise=noise) for noise in ("likelihood", "constant"))
    for z in (0.2, 0.8):
        expected = 0.05**2 * np.exp(4 * t + 2 * z)
        assert smooth.noise_variance(t, z).to_numpy() == pytest.approx(expected, rel=0.35)
        assert constant.noise_variance(t, z).to_numpy() == pytest.approx(constant.sigma2)
    assert smooth.sigma2 == pytest.approx(np.mean(deviation**2), rel=0.15)
    assert smooth.n_components == 2 and smooth.aic < constant.aic - 100


def test_even_noise_is_found_to_be_even():
    found = []
    for s in (Study(300, seed=seed) for seed in range(6)):
        fit = cafpca(FORMULA, s.frame(s.score() * (1 + s.t) + 0.3 * s.noise()))
        found.append([fit.noise_variance(at=z) for z in (0.1, 0.9)])
    # One sample's estimate at an end of the time range has a standard error of about 15%.
    assert np.mean(found, axis=0) == pytest.approx(0.09, rel=3 * 0.15 / np.sqrt(6))


@pytest.mark.parametrize("rule", [1, 3, 0.9, "bic"])
def test_asking_for_components_cuts_the_predictions_and_not_the_model(wandering, rule):
    data, curves = wandering
    whole, cut = cafpca(PLAIN, data), cafpca(PLAIN, data, n_components=rule)
    functions = cut.eigenfunctions(data["t"]).to_numpy()
    own = (functions * cut.scores.loc[data["id"]].to_numpy()).sum(axis=1)
    np.testing.assert_allclose(cut.fittedvalues, cut.mean(data["t"]).to_numpy() + own, atol=1e-8)
    np.testing.assert_allclose(cut.covariance(), whole.covariance(), atol=1e-8)
    assert rmse(whole.fittedvalues, curves) < rmse(cut.fittedvalues, curves)
    assert cut.n_components == {0.9: 1 + (cut.fve() < 0.9).sum(), "bic": whole.n_components}.get(
        rule, rule
    )


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@pytest.mark.parametrize("remainder", [None, False])
@pytest.mark.parametrize("count", [6, 15])
def test_more_components_than_the_data_hold_are_given_and_are_small(count, remainder):
    values = cafpca(FORMULA, PAPER, n_components=count, remainder=remainder).eigenvalues()
    assert len(values) == count and 0 < values.iloc[-1] <= values.iloc[2] < 0.03 * values.iloc[0]


def test_more_components_than_subjects_are_refused():
    with pytest.raises(FPCAError, match="more subjects"):
        cafpca(PLAIN, PAPER.query("id < 9"), n_components=12)


def says_it_did_not_converge():
    with pytest.warns(FPCAWarning, match="did not converge"):
        fit = cafpca(FORMULA, PAPER)
    return not fit.converged and "did not converge" in fit.summary().as_text()


@pytest.mark.parametrize(("second", "seed"), [(0.0, 0), (0.0, 1), (0.5, 2)])
def test_curves_without_noise_converge_in_few_steps(second, seed, monkeypatch):
    monkeypatch.setattr(control, "MOST_STEPS", 100)
    s = Study(60, 6, seed)
    curves = np.sin(3 * s.t) + np.tanh(s.z) * s.t + s.score() + second * s.score() * np.cos(3 * s.t)
    fit = cafpca(FORMULA, s.frame(curves))
    assert fit.converged and rmse(fit.fittedvalues, curves) < 1e-3


def test_an_iteration_that_is_cut_short_has_not_converged(monkeypatch):
    monkeypatch.setattr(control, "MOST_STEPS", 1)
    assert says_it_did_not_converge()


def test_an_iteration_that_finds_no_step_downhill_has_not_converged(monkeypatch):
    monkeypatch.setattr(control, "RETRIES", 0)
    assert says_it_did_not_converge()


def test_a_model_too_large_is_refused():
    data = simulate_terms(300).assign(arm=lambda frame: frame["id"] % 90)
    with pytest.raises(FPCAError, match="limit"):
        cafpca("y ~ s(t) + s(z1, k=40) * C(arm) | id", data)


def test_a_remainder_does_not_hide_eigenfunctions_that_change():
    samples = [simulate_effect("eigenfunctions", seed=seed) for seed in (10, 11, 12)]

    def error(remainder):
        fits = (cafpca(FORMULA, own.data, "fFPCA", remainder=remainder) for own in samples)
        return sum(mise(f.predict(s.truth), s.truth) for f, s in zip(fits, samples, strict=True))

    assert error(None) < 1.1 * error(False)
