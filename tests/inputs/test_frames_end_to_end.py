"""Frames as analysts have them, through `cafpca` and `predict`."""

import functools

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fpcovariate import cafpca
from tests.estimators import ESTIMATORS
from tests.inputs.frame_kinds import FORMULA, KINDS, START, clean, zoned

DATA = clean()
# What each kind does to the response: y·scale + shift.
UNITS = {"tiny": (1e-9, 0), "huge": (1e9, 0), "offset": (1, 1e9)}

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")


@functools.cache
def reference(method="mFPCA", engine="kernel"):
    return cafpca(FORMULA, DATA, method, engine=engine)


def assert_same_as_clean(kind, method, engine):
    formula, change = KINDS[kind]
    frame = change(DATA)
    fit, expected = cafpca(formula, frame, method, engine=engine), reference(method, engine)
    scale, shift = UNITS.get(kind, (1, 0))
    assert_allclose((fit.fittedvalues - shift) / scale, expected.fittedvalues, rtol=1e-4)
    pd.testing.assert_series_equal(fit.predict(frame), fit.fittedvalues, check_names=False)
    pd.testing.assert_frame_equal(fit.transform(frame), fit.scores)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_gives_the_clean_fit(kind):
    assert_same_as_clean(kind, "mFPCA", "kernel")


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
@pytest.mark.parametrize("kind", ["polars time zone", "tiny"])
def test_so_does_every_estimator(kind, method, engine):
    assert_same_as_clean(kind, method, engine)


def test_results_speak_the_users_type_of_time():
    data = zoned(DATA)
    fit = cafpca(FORMULA, data, engine="kernel")
    assert fit.mean().index[-1] == data.t.max() and str(fit.mean().index.tz) == "Europe/Paris"
    moment = (START + pd.Timedelta(days=40)).tz_localize("UTC")
    assert_allclose(fit.mean([moment], at=3), reference().mean([40], at=3))


def test_the_summary_says_that_a_covariate_was_carried():
    fit = cafpca(FORMULA, KINDS["covariate on the first row"][1](DATA))
    assert "carried" in fit.summary().as_text()
