"""Small seeded forms of the accuracy benchmarks, and real data."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from statsmodels.datasets import fertility

from benchmarks import accuracy
from benchmarks.common import FORMULA, mise, repeat, simulate_effect
from benchmarks.real.splits import Split
from fpcovariate import cafpca
from tests import real_data

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")


@pytest.fixture(scope="module")
def runs():
    estimators = list(product(("mFPCA", "fFPCA"), ("kernel", "likelihood")))
    one_run = partial(accuracy.one_run, estimators=estimators)
    return repeat(one_run, 20).groupby(["method", "engine"])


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


def held_out_error(split, method=None, **options):
    fit = cafpca(split.formula, split.train, method, **options)
    return np.mean((fit.predict(split.test) - split.test["y"]) ** 2)


def interpolation_error(split):
    """The error of joining each subject's visits by straight lines, level beyond the ends."""
    visits = dict(list(split.train.groupby("id")))
    guesses = [
        np.interp(row.t, *visits[row.id][["t", "y"]].T.values) for row in split.test.itertuples()
    ]
    return np.mean((guesses - split.test["y"]) ** 2)


@pytest.mark.parametrize("name", ["pbc", "chicks", "milk", "wagepan"])
def test_the_default_beats_joining_the_dots(name):
    split = real_data.split(name, most_subjects=400)
    assert held_out_error(split) < 0.9 * interpolation_error(split)


def test_the_default_beats_the_kernel_engine_where_patients_drop_out():
    split = real_data.split("pbc")
    default = held_out_error(split)
    assert default < 0.95 * held_out_error(split, engine="kernel")
    assert held_out_error(split, "auto") < 1.1 * default


@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_adjusting_for_income_helps_to_predict_a_new_country(engine):
    data = real_data.complete("lifespan")
    split = Split(data.assign(part=np.where(data["id"] % 3, "train", "test")), "gaussian")
    adjusted, plain = (held_out_error(split, m, engine=engine) for m in ("mFPCA", "uFPCA"))
    assert adjusted < 0.8 * plain


@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA"])
def test_the_papers_estimators_fit_pbc(method):
    split = real_data.split("pbc")
    assert held_out_error(split, method, engine="kernel") < 0.25 * split.test["y"].var()


@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA"])
def test_world_bank_fertility_is_fitted_closely(method, engine):
    wide = fertility.load_pandas().data
    years = [str(year) for year in range(1961, 2012, 4)]
    data = wide.melt(["Country Name", "1960"], years, "year", "births").dropna()
    fit = cafpca("births ~ s(year) + s(`1960`) | `Country Name`", data, method, engine=engine)
    assert fit.resid.var() < 0.01 * data["births"].var()
