"""The likelihood engine through the public interface, on simulated data."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import FORMULA, TERMS_FORMULA, simulate_terms, term_errors
from fpcovariate import FPCAError, FPCAWarning, cafpca, datasets
from fpcovariate.engines.likelihood import rank

TERMS = simulate_terms(150).assign(site=lambda f: f["id"] % 2, w=lambda f: np.exp(f["z2"]))


def likelihood(data, method="mFPCA", formula=FORMULA, **options):
    return cafpca(formula, data, method, engine="likelihood", **options)


def sample(mean, factor, z, times=lambda rng, subject: rng.uniform(size=len(subject))):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(len(z)), 6)
    t, scores = times(rng, subject), rng.normal(size=len(z))[subject]
    y = mean(t, z[subject]) + scores * factor(t) + rng.normal(0, 0.2, len(t))
    return pd.DataFrame({"id": subject, "t": t, "z": z[subject], "y": y})


def peak(t):
    return np.exp(-(((t - 0.4) / 0.025) ** 2) / 2)


def test_the_basis_grows_for_a_sharp_peak_in_the_mean():
    fit = likelihood(sample(lambda t, z: 3 * peak(t) + z, np.ones_like, np.linspace(0, 1, 300)))
    mean = fit.mean(at=0.5)
    assert np.abs(mean - 3 * peak(mean.index.to_numpy()) - 0.5).max() < 0.3


def test_the_basis_grows_for_a_sharp_peak_in_a_component():
    fit = likelihood(sample(lambda t, z: z, lambda t: 0.5 + 2 * peak(t), np.linspace(0, 1, 300)))
    variance = np.diag(fit.covariance([0.2, 0.4]))
    assert variance == pytest.approx([0.25, 6.25], rel=0.25)


def test_a_long_tailed_covariate_is_resolved_where_the_subjects_are():
    z = np.random.default_rng(1).lognormal(0, 1.5, 400)
    fit = likelihood(sample(lambda t, z: np.log(z) * (1 + t), lambda t: 0.3 + 0 * t, z))
    for at in (0.2, 1, 5, 15):
        assert fit.mean([0.5], at).item() == pytest.approx(1.5 * np.log(at), abs=0.25)


def test_the_model_fills_in_pairs_of_times_that_nobody_spans():
    def snippets(rng, subject):
        return rng.uniform(0, 0.8, subject[-1] + 1)[subject] + rng.uniform(0, 0.2, len(subject))

    fit = likelihood(sample(lambda t, z: z, lambda t: 1 + t, np.linspace(0, 1, 400), snippets))
    assert fit.covariance([0.1, 0.9]).iloc[0, 1] == pytest.approx(1.1 * 1.9, rel=0.2)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(t) | id",
        "y ~ s(t, z1) | id",
        "exp(y / 4) ~ s(t) + s(log(w)) | site:id",
        "y ~ s(t) + s(z1) + s(z2) | id",
        "y ~ s(t) + s(z1) + C(arm) + z2 | id",
        "y ~ s(t) + C(arm) | id",
        "y ~ s(t) + C(arm) * z2 | id",
        "y ~ s(t) + s(z1) * C(arm) | id",
        "y ~ s(t) + s(z1) * s(z2) | id",
    ],
)
@pytest.mark.parametrize("method", [None, "fFPCA"])
def test_every_kind_of_formula_fits(formula, method):
    fit = likelihood(TERMS, method if formula != "y ~ s(t) | id" else None, formula)
    assert fit.converged and fit.resid.var() < 0.15 * (fit.resid + fit.fittedvalues).var()
    np.testing.assert_allclose(fit.predict(TERMS), fit.fittedvalues, atol=1e-9)


def test_a_rich_formula_picks_the_engine_and_reports_on_each_term():
    fit = cafpca(TERMS_FORMULA, TERMS)
    text = fit.summary().as_text().partition("Effective degrees of freedom")[2]
    assert (fit.method, fit.engine, fit.bandwidths) == ("mFPCA", "likelihood", {})
    assert all(term in text for term in ("s(z1)", "s(z2)", "C(arm)"))
    with pytest.raises(FPCAError, match="placebo"):
        fit.predict(TERMS.head(2).assign(arm="placebo"))


def test_each_term_converges_to_its_effect():
    few, many = (term_errors(cafpca(TERMS_FORMULA, simulate_terms(n))) for n in (100, 4000))
    assert all(many[name] < min(few[name] / 3, 0.004) for name in few)


def test_a_factor_can_scale_the_covariance():
    data = sample(lambda t, z: 0 * t, lambda t: 1 + t, np.arange(400) % 2)
    data["y"] *= 1 + data["z"]
    fit = likelihood(data, "fFPCA", "y ~ s(t) + C(z) | id")
    assert fit.eigenvalues(1).iloc[0] / fit.eigenvalues(0).iloc[0] == pytest.approx(4, rel=0.3)


def test_uneven_noise_is_not_taken_for_components():
    simulated = datasets.mexfly()
    fit, kernel = likelihood(simulated.data), cafpca(FORMULA, simulated.data)
    assert "Rows weighted" in fit.summary().as_text()
    errors = [each.report(simulated.truth).at["BIC", "MISE"] for each in (fit, kernel)]
    assert errors[0] < 1.15 * errors[1]
    replicates = fit.bootstrap(n_boot=10).eigenvalues().loc["PC1"]
    assert replicates["ci_lower"] < replicates["estimate"] < replicates["ci_upper"]


def test_constant_noise_is_not_weighted_however_heavy_its_tails():
    data = sample(lambda t, z: z, lambda t: 1 + t, np.linspace(0, 1, 300))
    data["y"] += 0.3 * np.random.default_rng(1).standard_t(3, len(data))
    assert "Rows weighted" not in likelihood(data).summary().as_text()


def test_more_components_than_the_data_hold_warns():
    with pytest.warns(FPCAWarning, match="support only"):
        assert likelihood(datasets.simulate().data, n_components=6).n_components == 6


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(rank, "_MOST_STEPS", 2)
    with pytest.warns(FPCAWarning, match="did not converge"):
        fit = likelihood(datasets.simulate().data)
    assert not fit.converged and "did not converge" in fit.summary().as_text()


def test_a_model_too_large_is_refused():
    data = simulate_terms(300).assign(arm=lambda frame: frame["id"] % 90)
    with pytest.raises(FPCAError, match="limit"):
        likelihood(data, "fFPCA", "y ~ s(t) + s(z1) * C(arm) | id")
