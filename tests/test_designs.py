"""Awkward designs: every estimator gives a sound fit, close to the true curves."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import FORMULA
from fpcovariate import FPCAError, cafpca
from tests.estimators import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")


def simulated(n=60, times=None, z=None, noise=0.2, rank=2, seed=0):
    """`times(rng)` gives one subject's visits and `z(rng, n)` the covariates."""
    rng = np.random.default_rng(seed)
    visits = [times(rng) if times else rng.uniform(size=rng.integers(3, 9)) for _ in range(n)]
    subject, t = np.repeat(np.arange(n), [len(own) for own in visits]), np.concatenate(visits)
    covariate = (z(rng, n) if z else rng.uniform(size=n))[subject]
    first, second = rng.normal(size=(2, n))[:, subject]
    curve = np.sin(3 * t) + np.tanh(covariate) * t + first + (rank > 1) * second * np.cos(3 * t) / 2
    y = curve + noise * rng.normal(size=len(t))
    return pd.DataFrame({"id": subject, "t": t, "z": covariate, "y": y, "curve": curve})


DESIGNS = {
    "dense regular grid": {"n": 30, "times": lambda rng: np.linspace(0, 1, 60)},
    "gap in time": {"times": lambda rng: rng.uniform(0, 0.3, 6) + 0.7 * rng.integers(0, 2, 6)},
    "drop-out": {"times": lambda rng: np.linspace(0, 1, 12)[: min(1 + rng.geometric(0.25), 12)]},
    "ten subjects": {"n": 10},
    "three distinct times": {"times": lambda rng: np.array([0, 0.4, 1])},
    # Two times cannot tell a second component from noise.
    "two distinct times": {"rank": 1, "times": lambda rng: np.array([0.0, 1.0])},
    "replicates": {"times": lambda rng: rng.uniform(size=3).repeat(2)},
    "many single visits": {"n": 120, "times": lambda rng: rng.uniform(size=rng.choice([1, 1, 6]))},
    "binary covariate": {"z": lambda rng, n: np.arange(n) % 2},
    "three covariate values": {"z": lambda rng, n: np.array([0, 1, 10])[np.arange(n) % 3]},
    "long-tailed covariate": {"z": lambda rng, n: rng.lognormal(0, 2, n)},
    "one wild covariate": {"z": lambda rng, n: np.append(rng.uniform(size=n - 1), 1e6)},
    "no noise": {"noise": 0},
    "one component and no noise": {"noise": 0, "rank": 1},
}
CASES = list(product(DESIGNS, ESTIMATORS))
DESIGNS["3,000-point curves"] = {"n": 8, "times": lambda rng: np.linspace(0, 1, 3000)}
# The likelihood engine's methods share their path through long curves, so one stands for all.
CASES += [
    ("3,000-point curves", estimator)
    for estimator in ESTIMATORS
    if estimator not in [("uFPCA", "likelihood"), ("fFPCA", "likelihood")]
]


def marked(design, estimator):
    """The other methods mostly share these two's code, so a quick run gives them a few designs."""
    quick = estimator[0] in ("mFPCA", "fFPCA") or design in ("ten subjects", "gap in time")
    return pytest.param(design, *estimator, marks=() if quick else pytest.mark.thorough)


@pytest.mark.parametrize(("design", "method", "engine"), [marked(*case) for case in CASES])
def test_the_fit_is_finite_and_follows_the_curves(design, method, engine):
    data = simulated(**DESIGNS[design])
    fit = cafpca(FORMULA, data, method, engine=engine)
    everywhere = (
        data.drop_duplicates("id")
        .drop(columns="t")
        .merge(fit.mean().reset_index()[["t"]], how="cross")
    )
    for part in (fit.scores, fit.covariance(), fit.eigenfunctions(), fit.report(), fit.llf):
        assert np.isfinite(np.asarray(part)).all()
    assert fit.sigma2 > 0 and (fit.eigenvalues() > 0).all()
    assert fit.predict(everywhere).abs().max() < 3 * data["y"].abs().max()
    assert np.mean((fit.fittedvalues - data["curve"]) ** 2) < 0.15 * data["curve"].var()
    np.testing.assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-9)
    np.testing.assert_allclose(fit.transform(data), fit.scores, atol=1e-9)
    assert "nan" not in fit.summary().as_text().lower().split()


@pytest.mark.parametrize(("method", "engine"), [*ESTIMATORS, ("auto", None)])
def test_a_constant_response_is_an_error(method, engine):
    with pytest.raises(FPCAError, match="`y` is constant"):
        cafpca(FORMULA, simulated().assign(y=3.0), method, engine=engine)


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
def test_identical_curves_leave_nothing_to_decompose(method, engine):
    data = simulated().assign(y=lambda frame: 2 * frame["t"])
    fit = cafpca(FORMULA, data, method, engine=engine)
    np.testing.assert_allclose(fit.fittedvalues, data["y"], atol=1e-3)
    assert fit.eigenvalues().sum() < 1e-4 and np.isfinite(fit.fve()).all()


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
def test_one_component_can_be_asked_for(method, engine):
    fit = cafpca(FORMULA, simulated(), method, engine=engine, n_components=1)
    assert list(fit.scores.columns) == ["PC1"] and 0.6 < fit.fve().item() <= 1


@pytest.mark.parametrize("noise", ["likelihood", "varying"])
def test_refits_survive_a_fold_in_which_the_covariate_is_constant(noise):
    data = simulated(z=lambda rng, n: np.arange(n) == 0).astype(float)
    fit = cafpca(FORMULA, data, "auto", engine="kernel", noise=noise)
    assert "not fitted" not in fit.summary().as_text()
    assert np.mean((fit.fittedvalues - data["curve"]) ** 2) < 0.15 * data["curve"].var()
