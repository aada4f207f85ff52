"""What weights mean for counts, and the note on counts that vary too little."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from fpcovariate import cafpca, load
from fpcovariate.fitted.overview import dispersion_note, overview
from fpcovariate.inference.subjects.observations import quantile_residuals

FORMULA = "y ~ s(t) | id"
# Each family's options, and its counts at a linear predictor.
DRAWN = {
    "poisson": ({"link": "log"}, lambda rng, eta: rng.poisson(np.exp(eta))),
    "negativebinomial": (
        {"link": "log"},
        lambda rng, eta: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
    ),
    "binomial": ({"trials": "n"}, lambda rng, eta: rng.binomial(7, expit(eta))),
}


def study(draw, subjects=80, visits=5):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(subjects), visits), "n": 7})
    frame["t"] = np.tile(np.arange(visits), subjects)
    eta = 1 + rng.normal(0, 0.5, subjects)[frame["id"]]
    return frame.assign(y=draw(rng, eta), w=rng.uniform(0.5, 1.5, len(frame)))


@pytest.mark.parametrize("family", DRAWN)
def test_multiplying_all_weights_changes_no_answer(family, tmp_path):
    options, draw = DRAWN[family]
    answers = []
    for factor in (1, 20):
        data = study(draw).eval(f"w = w * {factor}")
        cafpca(FORMULA, data, family=family, weights="w", **options).save(tmp_path / f"{factor}")
        fit, new = load(tmp_path / f"{factor}"), data.head(10).eval("id = id + 1000")
        drawn = fit.simulate(seed=0)
        assert_allclose(drawn["w"], data["w"])
        forecast = fit.get_prediction(new, history=new).summary_frame()
        answers.append([fit.llf, fit.eigenvalues(), fit.predict(), forecast, drawn["y"]])
    for first, second in zip(*answers, strict=True):
        assert_allclose(first, second, rtol=1e-6)


def test_equal_weights_are_no_weights():
    data = study(DRAWN["poisson"][1]).assign(w=20.0)
    fits = [cafpca(FORMULA, data, family="poisson", link="log", weights=w) for w in ("w", None)]
    assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-6)


def noted(data, **options):
    model = cafpca(FORMULA, data, **options)._model
    return model, dispersion_note(model, overview(model))


@pytest.mark.parametrize("family", DRAWN)
def test_counts_from_the_family_get_no_note(family):
    options, draw = DRAWN[family]
    model, note = noted(study(draw), family=family, **options)
    assert note is None
    # The slow twin draws each residual. Their mean square has a variance below 2 / draws.
    drawn = np.array([quantile_residuals(model, seed) for seed in range(50)])
    error = np.sqrt(2 / drawn.size)
    assert overview(model).dispersion == pytest.approx(np.mean(drawn**2), abs=3 * error)


@pytest.mark.parametrize("family", DRAWN)
def test_counts_that_vary_too_little_get_a_note(family):
    data = study(lambda rng, eta: np.round(7 * expit(eta) + rng.uniform(-0.5, 0.5, len(eta))))
    note = noted(data, family=family, **DRAWN[family][0])[1]
    assert "vary less" in note
    assert "`trials`" in note
