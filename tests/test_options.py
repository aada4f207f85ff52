"""The options of `cafpca`: each is used or refused, never ignored."""

import gc
import tracemalloc

import numpy as np
import pytest
from statsmodels.genmod import families
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.common import FORMULA
from fpcovariate import FPCAError, FPCAWarning, cafpca, datasets

DATA = datasets.simulate(50).data.assign(arm=lambda frame: frame["id"] % 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mFCPA"}, "mFPCA"),
        ({"engine": "spline"}, "likelihood"),
        ({"kernel": "box"}, "epanechnikov"),
        ({"noise": None}, "diagonal"),
        ({"missing": "ignore"}, "drop"),
        ({"degree": 2}, "from 0 to 1"),
        ({"grid": 10**9}, "from 5 to 501"),
        ({"seed": -1}, "at least 0"),
        ({"n_jobs": 0}, "-1 for all"),
        ({"progress": "yes"}, "True, False or None"),
        ({"n_components": 0}, "at least 1"),
        ({"n_components": True}, "whole number"),
        ({"n_components": 1.0}, "strictly between"),
        ({"n_components": 60, "engine": "kernel"}, "positive eigenvalues"),
        ({"n_components": 60}, "more subjects"),
        ({"bandwidth": 0.2}, "Give a dict"),
        ({"bandwidth": {"covariance": 0.2}}, "cov"),
        ({"bandwidth": {"mean": -1}}, "positive number"),
        ({"bandwidth": {"mean": (0.1, 0.2, 0.3)}}, "pair"),
        ({"bandwidth": {"mean": 1e-30}}, "units of the data"),
        ({"bandwidth": {"cov": (0.2, 0.3)}}, "does not depend on the covariate"),
        ({"engine": "likelihood", "bandwidth": {"mean": 0.2}}, "kernel engine"),
        ({"engine": "likelihood", "noise": "diagonal"}, "kernel engine"),
        ({"method": "rFPCA", "degree": 0}, "kernel engine"),
        ({"method": "auto", "engine": "likelihood", "kernel": "gaussian"}, "kernel engine"),
        ({"remainder": "yes"}, "True, False or None"),
        ({"remainder": True, "engine": "kernel"}, "does not take remainder"),
        ({"family": "gamma"}, "negativebinomial"),
        ({"family": "t", "method": "rFPCA"}, "does not take family"),
        ({"link": "log"}, r"identity.*`family`.*log\(y\)"),
        ({"family": "poisson", "link": "probit"}, "sqrt"),
        ({"formula": "y ~ s(t, k=8) + s(z) | id", "engine": "kernel"}, "does not take `k=`"),
        ({"method": "eFPCA", "engine": "likelihood"}, "does not run"),
        ({"formula": "y ~ s(t) | id", "method": "fFPCA"}, "has none"),
        ({"formula": "y ~ s(t) + C(arm) | id", "engine": "kernel"}, 'engine="likelihood"'),
        ({"formula": "y ~ s(t) + C(arm) | id", "method": "eFPCA"}, 'engine="likelihood"'),
    ],
)
def test_a_bad_option_names_its_remedy(options, message):
    with pytest.raises(FPCAError, match=message):
        cafpca(**{"formula": FORMULA, "data": DATA, **options})


@pytest.mark.parametrize(
    ("family", "name", "link"),
    [
        (families.Gaussian(), "gaussian", None),
        (families.Poisson, "poisson", "log"),
        (families.Poisson(families.links.Sqrt()), "poisson", "sqrt"),
        (families.NegativeBinomial(alpha=1.0), "negativebinomial", "log"),
        (families.Binomial(families.links.Probit()), "binomial", "probit"),
    ],
)
def test_a_statsmodels_family_is_its_name_and_link(family, name, link):
    data = DATA.assign(y=(DATA["y"] > DATA["y"].median()) * 1)
    expected = cafpca(FORMULA, data, family=name, link=link).llf
    assert cafpca(FORMULA, data, family=family).llf == expected


def test_a_given_dispersion_is_not_ignored_in_silence():
    with pytest.warns(FPCAWarning, match="alpha=0.3 is not used"):
        cafpca(FORMULA, DATA.eval("y = abs(y) // 0.5"), family=families.NegativeBinomial(alpha=0.3))


def test_defaults_follow_the_formula():
    assert cafpca(FORMULA, DATA).method == cafpca(FORMULA, DATA, "MFPCA").method == "mFPCA"
    assert cafpca("y ~ s(t) | id", DATA).method == "uFPCA"


@pytest.mark.parametrize(
    ("options", "engine"),
    [
        ({}, "likelihood"),
        ({"kernel": "epanechnikov", "degree": 1, "noise": "likelihood"}, "likelihood"),
        ({"noise": "constant"}, "likelihood"),
        ({"bandwidth": {"mean": 0.3}}, "kernel"),
        ({"kernel": "quartic"}, "kernel"),
        ({"degree": 0}, "kernel"),
        ({"noise": "diagonal"}, "kernel"),
        ({"method": "eFPCA"}, "kernel"),
    ],
)
def test_the_engine_follows_the_options(options, engine):
    assert cafpca(FORMULA, DATA, grid=11, **options).engine == engine


def test_an_unadjusted_method_ignores_covariates_and_says_so():
    fit = cafpca(FORMULA, DATA, "uFPCA")
    np.testing.assert_allclose(fit.fittedvalues, cafpca("y ~ s(t) | id", DATA).fittedvalues)
    assert "ignores" in fit.summary().as_text()


@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_grid_and_domain_set_the_times(engine):
    fit = cafpca(FORMULA, DATA, engine=engine, grid=21, domain=(-0.1, 1.1))
    np.testing.assert_allclose(fit.mean().index, np.linspace(-0.1, 1.1, 21), atol=1e-12)


def test_global_state_is_left_alone():
    cafpca(FORMULA, DATA)
    with threadpool_limits(2):
        state, pools = np.random.get_state(), threadpool_info()  # noqa: NPY002
        cafpca(FORMULA, DATA, engine="likelihood")
        assert threadpool_info() == pools
        np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_a_fit_leaves_no_arrays_for_the_garbage_collector(engine):
    cafpca(FORMULA, DATA, "fFPCA", engine=engine)
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        cafpca(FORMULA, DATA, "fFPCA", engine=engine)
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < peak / 4
