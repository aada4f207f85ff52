"""Centiles and z-scores, against laws that are known and against real held-out subjects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from benchmarks.centiles import CENTILES, shares_below
from fpcovariate import FPCAError, FPCAWarning, cafpca, load
from tests import real_data

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

TIMES, SCORES = np.array([0.25, 0.75]), ndtri(CENTILES / 100)


def skewed(n_subjects, seed):
    """Simulated: log y is t plus a subject's level (s.d. 0.4) plus noise (s.d. 0.3)."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 5)
    t, level = rng.uniform(size=len(subject)), 0.4 * rng.normal(size=n_subjects)[subject]
    return pd.DataFrame(
        {"id": subject, "t": t, "y": np.exp(t + level + rng.normal(0, 0.3, len(t)))}
    )


DATA = skewed(500, 1000)


@cache
def fitted(left="y", engine=None):
    return cafpca(f"{left} ~ s(t) | id", DATA, engine=engine)


@pytest.mark.parametrize(
    ("left", "engine"), [("y", None), ("y", "kernel"), ("log(y)", None), ("I(1 / y)", None)]
)
def test_centiles_are_the_lognormals_whatever_the_left_side(left, engine):
    found = fitted(left, engine).centiles(CENTILES, TIMES, scale="response")
    assert_allclose(found, np.exp(TIMES[:, None] + 0.5 * SCORES), rtol=0.1)


def test_an_observation_on_a_centile_has_its_normal_score(tmp_path):
    fitted().save(tmp_path / "model", remove_data=True)
    rows = fitted().centiles(CENTILES, TIMES).stack().reset_index(name="y").assign(id=3)
    for fit in (fitted(), load(tmp_path / "model")):
        assert_allclose(fit.zscores(rows), np.tile(SCORES, 2), atol=1e-6)


def test_with_a_history_an_observation_is_judged_against_its_own_forecast():
    new = skewed(800, 1001)
    history, last = new[new.index % 5 < 4], new[new.index % 5 == 4]
    level = (np.log(history["y"]) - history["t"]).groupby(history["id"]).mean()
    alone, given = (fitted("log(y)").zscores(last, history=past) for past in (None, history))
    assert (given.mean(), given.std()) == pytest.approx((0, 1), abs=0.1)
    assert abs(np.corrcoef(given, level)[0, 1]) < 0.12 < 0.6 < np.corrcoef(alone, level)[0, 1]


@pytest.mark.parametrize(("name", "response"), [("chicks", "y"), ("pbc", "exp(y)")])
def test_real_held_out_subjects_fall_below_each_centile_as_often_as_it_says(name, response):
    misses = (shares_below(real_data.complete(name).eval(f"y = {response}")) - CENTILES).abs()
    assert misses.loc["all times"].max() < 3
    assert misses.max(axis=None) < 6


def test_a_missing_response_keeps_its_row():
    with pytest.warns(FPCAWarning, match="1 of 2 rows"):
        found = fitted().zscores(DATA[:2].assign(y=[np.nan, 1.0]))
    assert found.isna().tolist() == [True, False]


def test_bad_requests_are_named():
    for q in (0, [50, 100], [], "median"):
        with pytest.raises(FPCAError, match="strictly between"):
            fitted().centiles(q)
    with pytest.warns(FPCAWarning, match="per cent"):
        fitted().centiles([0.1, 0.5, 0.9])
    with pytest.raises(FPCAError, match="newdata"):
        fitted().zscores(history=DATA)
