"""`method="auto"` on simulated data."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import FPCAError, cafpca, datasets
from fpcovariate.engines import auto
from fpcovariate.settings import Settings
from tests import real_data
from tests.engines.samples import PLAIN, Study, rmse

DATA = datasets.simulate(60).data
DRAWS = {
    "t": lambda eta, rng: eta + 0.3 * rng.standard_t(3, len(eta)),
    "poisson": lambda eta, rng: rng.poisson(np.exp(1 + eta)),
    "negativebinomial": lambda eta, rng: rng.poisson(
        np.exp(1 + eta) * rng.gamma(9, 1 / 9, len(eta))
    ),
    "binomial": lambda eta, rng: rng.binomial(8, expit(eta)),
}


@pytest.mark.parametrize(
    ("effect", "method"),
    [
        ("nothing", "uFPCA"),
        ("mean", "mFPCA"),
        ("eigenvalues", "fFPCA"),
        ("eigenfunctions", "fFPCA"),
    ],
)
def test_it_finds_what_the_covariate_affects(effect, method):
    assert cafpca(FORMULA, simulate_effect(effect, 300).data, "auto").method == method


@pytest.mark.parametrize(("effect", "method"), [("nothing", "uFPCA"), ("eigenfunctions", "fFPCA")])
def test_so_does_the_kernel_engine(effect, method):
    data = simulate_effect(effect, 300).data
    assert cafpca(FORMULA, data, "auto", engine="kernel", grid=21).method == method


def test_it_finds_that_the_papers_covariance_changes():
    assert cafpca(FORMULA, datasets.simulate(200).data, "auto").method == "fFPCA"


@pytest.mark.parametrize("family", DRAWS)
@pytest.mark.parametrize(
    "method", ["uFPCA", "fFPCA", pytest.param("mFPCA", marks=pytest.mark.thorough)]
)
def test_it_does_so_in_every_family(method, family):
    s = Study(200)
    own = s.score() * np.cos(np.pi * (s.t + s.z * (method == "fFPCA")))
    y = DRAWS[family](own + (s.z - 0.5) * (method != "uFPCA"), s.rng)
    options = {"binomial": {"trials": "n"}, "t": {}}.get(family, {"link": "log"})
    assert cafpca(FORMULA, s.frame(y, n=8), "auto", family=family, **options).method == method


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@pytest.mark.parametrize("task", ["fill", "forecast"])
@pytest.mark.parametrize("name", ["chicks", "cigarettes", "spruce", "hepatitis"])
def test_on_small_real_studies_it_predicts_about_as_well_as_the_default(name, task):
    split = real_data.split(name, task)
    chosen, usual = (
        rmse(cafpca(split.formula, split.train, method).predict(split.test), split.test["y"]) ** 2
        for method in ("auto", None)
    )
    assert chosen < 1.1 * usual


def test_a_high_likelihood_does_not_make_up_for_worse_predictions():
    rng, candidates = np.random.default_rng(0), [Settings(m, "") for m in ("uFPCA", "mFPCA")]
    losses, bics = rng.chisquare(3, (2, 100))
    usual = auto._Trial(None, losses, bics)
    for worse, winner in ((1.0, 0), (1.3, 1)):
        plain = auto._Trial(None, worse * losses, bics - rng.uniform(size=100))
        assert auto._by_bic({0: plain, 1: usual}, candidates) == winner


@pytest.mark.parametrize(("engine", "rivals"), [(None, "umf"), ("kernel", "umef")])
def test_the_winner_is_the_plain_fit_and_the_summary_lists_its_rivals(engine, rivals, capsys):
    fit = cafpca(FORMULA, DATA, "AUTO", engine=engine, grid=21, progress=True)
    assert f"{len(rivals)}/{len(rivals)}" in capsys.readouterr().err
    plain = cafpca(FORMULA, DATA, fit.method, engine=engine, grid=21)
    np.testing.assert_allclose(fit.fittedvalues, plain.fittedvalues)
    assert all(f"{letter}FPCA" in fit.summary().as_text() for letter in rivals)


def test_a_large_sample_is_compared_in_part_and_fitted_whole(monkeypatch):
    monkeypatch.setattr(auto, "_MOST_SUBJECTS", 40)
    fit = cafpca(FORMULA, DATA, "auto")
    np.testing.assert_allclose(fit.fittedvalues, cafpca(FORMULA, DATA, fit.method).fittedvalues)


@pytest.mark.parametrize("engine", ["likelihood", "kernel"])
@pytest.mark.parametrize("survivor", ["uFPCA", "mFPCA", "fFPCA"])
def test_a_candidate_that_fails_is_listed_with_its_cause(survivor, engine, monkeypatch):
    def picky(records, settings, estimate=auto.estimate):
        if settings.method != survivor:
            raise FPCAError("It is too large.")
        return estimate(records, settings)

    monkeypatch.setattr(auto, "estimate", picky)
    fit = cafpca(FORMULA, DATA, "auto", engine=engine, grid=21)
    assert fit.method == survivor and "too large" in " ".join(fit.summary().as_text().split())


def test_if_no_candidate_can_be_fitted_the_cause_is_raised():
    with pytest.raises(FPCAError, match="more subjects"):
        cafpca(PLAIN, DATA, "auto", n_components=60)
