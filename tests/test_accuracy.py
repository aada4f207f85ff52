"""Small seeded forms of the accuracy benchmarks, and real data."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import fertility

from benchmarks import accuracy
from benchmarks.common import FORMULA, REAL_DATA, mise, real_split, repeat, simulate_effect
from fpcovariate import cafpca

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
needs_data = pytest.mark.skipif(not REAL_DATA.exists(), reason="the real data are not present")


@pytest.fixture(scope="module")
def runs():
    return repeat(accuracy.one_run, 20).groupby(["method", "engine"])


def test_the_kernel_engine_beats_the_paper(runs):
    for method, target in (("mFPCA", 0.0050), ("fFPCA", 0.0060)):
        errors = runs.get_group((method, "kernel"))["MISE"]
        assert errors.mean() <= target and errors.max() <= 0.03
    assert runs.get_group(("mFPCA", "kernel"))["covariance ISE"].mean() <= 0.00046


@pytest.mark.parametrize("method", ["mFPCA", "fFPCA"])
def test_the_likelihood_engine_nears_the_floor(runs, method):
    own = runs.get_group((method, "likelihood"))
    assert own["MISE"].mean() <= 1.2 * own["floor"].mean()
    assert own["sigma2"].mean() == pytest.approx(0.0025, rel=0.1)
    assert (own["K"] == 2).mean() >= 0.9


@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_ffpca_wins_where_eigenfunctions_change(engine):
    def error(method, seed):
        simulated = simulate_effect("eigenfunctions", 400, seed)
        fit = cafpca(FORMULA, simulated.data, method, engine=engine)
        return mise(fit.predict(simulated.truth), simulated.truth)

    shared, varying = (sum(error(m, seed) for seed in range(4)) for m in ("mFPCA", "fFPCA"))
    assert varying < 0.9 * shared


def held_out_error(name, method):
    train, test = real_split(name)
    return np.mean((cafpca(FORMULA, train, method).predict(test) - test["y"]) ** 2)


@needs_data
def test_adjusting_pays_on_medfly():
    assert held_out_error("medfly", "mFPCA") <= min(212, 0.8 * held_out_error("medfly", "uFPCA"))


@needs_data
@pytest.mark.parametrize(("name", "target"), [("medfly", 210), ("pbc", 0.2)])
def test_auto_on_real_data(name, target):
    assert held_out_error(name, "auto") <= target


@needs_data
@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA"])
def test_the_papers_methods_fit_pbc_and_complete_medfly(method):
    assert held_out_error("pbc", method) < 0.25
    complete = pd.concat(real_split("medfly"))
    assert cafpca(FORMULA, complete, method).resid.var() < 0.5 * complete["y"].var()


@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA"])
def test_the_papers_methods_fit_world_bank_fertility(method):
    wide = fertility.load_pandas().data
    years = [str(year) for year in range(1961, 2012)]
    data = wide.melt(["Country Name", "1960"], years, "year", "births").dropna()
    fit = cafpca("births ~ s(year) + s(`1960`) | `Country Name`", data, method)
    assert fit.resid.var() < 0.01 * data["births"].var()
