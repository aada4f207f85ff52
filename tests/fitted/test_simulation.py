"""`simulate` and `inverse_transform`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.common import FORMULA
from fpcovariate import FPCAError, FPCAWarning, cafpca
from tests.estimators import simulated_visits

DATA = simulated_visits(60, 1000).sample(frac=1, random_state=0).eval("t = 10 + 30 * t")


@cache
def fitted(**options):
    return cafpca(FORMULA, DATA, **options)


def test_simulated_subjects_have_the_fitted_centiles_and_correlations():
    fit, times = fitted(), [30.0, 15.0, 17.0]
    design = pd.DataFrame({"id": np.arange(60_000) // 3, "t": np.resize(times, 60_000), "z": 0.7})
    drawn = fit.simulate(design)["y"].to_numpy().reshape(-1, 3)
    assert "y" not in design
    # Each row follows the centiles, and the rows' normal scores have the fitted correlations.
    scores = fit.zscores(design.assign(y=drawn.ravel())).to_numpy().reshape(-1, 3)
    expected = (fit.covariance(times, 0.7) + np.diag(fit.noise_variance(times, 0.7))).to_numpy()
    expected = expected / np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(scores.mean(axis=0), 0, atol=3.3 * np.sqrt(1 / 20_000))
    assert_allclose(np.cov(scores.T), expected, atol=3.3 * np.sqrt(2 / 20_000))


def test_the_default_design_is_the_training_rows_and_the_seed_decides_the_draw():
    drawn = fitted().simulate()
    assert_frame_equal(drawn[["id", "t", "z"]], DATA[["id", "t", "z"]])
    assert drawn.equals(fitted().simulate(seed=0))
    assert not drawn.equals(fitted().simulate(seed=1))


def test_labels_are_simulated_as_labels():
    drawn = cafpca("answer ~ s(t) | id", DATA, family="binomial").simulate()
    assert set(drawn["answer"]) == {"no", "yes"}


def test_a_design_that_is_incomplete_says_so():
    with pytest.warns(FPCAWarning, match="1 of 2 rows"):
        drawn = fitted().simulate(DATA[:2].assign(t=[np.nan, 20.0]))
    assert drawn["y"].isna().tolist() == [True, False]
    with pytest.raises(FPCAError, match="no `id` column"):
        fitted().simulate(DATA.drop(columns="id"))


@pytest.mark.parametrize("options", [{"engine": "kernel"}, {"method": "fFPCA", "n_components": 2}])
def test_scores_turn_back_into_the_truncated_predictions(options):
    fit, subjects = fitted(**options), DATA.groupby("id")[["z"]].first()
    curves = fit.inverse_transform(fit.scores, [15.0, 30.0], subjects[::-1])
    rows = curves.stack().reset_index(name="curve")
    assert_allclose(rows["curve"], fit.predict(rows), atol=1e-8)


@pytest.mark.parametrize(
    ("scores", "message"),
    [([[np.nan]], "missing"), (np.ones((1, 60)), "60 columns"), ("a", "numbers")],
)
def test_bad_scores_are_named(scores, message):
    with pytest.raises(FPCAError, match=message):
        fitted().inverse_transform(scores)
