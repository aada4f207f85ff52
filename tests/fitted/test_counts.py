"""What weights mean for counts, and the note on counts that vary too little."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from fpcovariate import cafpca, load
from fpcovariate.fitted.overview import overview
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


BINARY = {}, lambda rng, eta: rng.binomial(1, expit(eta))


@pytest.mark.parametrize(("family", "drawn"), [*DRAWN.items(), ("binomial", BINARY)])
def test_multiplying_all_weights_changes_no_answer(family, drawn, tmp_path):
    (options, draw), formula, answers = drawn, "y ~ s(t) + C(arm) | id", []
    for factor in (1, 20):
        data = study(draw).eval(f"w = w * {factor}").eval("arm = id % 2")
        cafpca(formula, data, family=family, weights="w", **options).save(tmp_path / f"{factor}")
        fit, new = load(tmp_path / f"{factor}"), data.head(10).eval("id = id + 1000")
        simulated, effects = fit.simulate(seed=0), fit.contrasts("arm").summary_frame()
        assert_allclose(simulated["w"], data["w"])
        forecast = fit.get_prediction(new, history=new).summary_frame()
        answers.append(
            [fit.llf, fit.eigenvalues(), fit.predict(), forecast, simulated["y"], effects]
        )
    for first, second in zip(*answers, strict=True):
        assert_allclose(first, second, rtol=1e-6)


def test_equal_weights_are_no_weights():
    data = study(DRAWN["poisson"][1]).assign(w=20.0)
    fits = [cafpca(FORMULA, data, family="poisson", link="log", weights=w) for w in ("w", None)]
    assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-6)


def summary_of(fit):
    return " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize("family", DRAWN)
def test_counts_from_the_family_get_no_note(family):
    options, draw = DRAWN[family]
    fit = cafpca(FORMULA, study(draw), family=family, **options)
    assert "vary less" not in summary_of(fit)
    # The slow twin draws each residual. Their mean square has a variance below 2 / draws.
    drawn = np.array([quantile_residuals(fit._model, seed) for seed in range(50)])
    error = np.sqrt(2 / drawn.size)
    assert overview(fit._model).dispersion == pytest.approx(np.mean(drawn**2), abs=3 * error)


@pytest.mark.parametrize("family", DRAWN)
def test_counts_that_vary_too_little_get_a_note(family):
    data = study(lambda rng, eta: np.round(7 * expit(eta) + rng.uniform(-0.5, 0.5, len(eta))))
    text = summary_of(cafpca(FORMULA, data, family=family, **DRAWN[family][0]))
    assert "vary less" in text
    assert "`trials`" in text


def test_the_summary_gives_a_binary_fits_error_once():
    binary = cafpca(FORMULA, study(BINARY[1]), family="binomial")
    assert_allclose(binary.report()["Brier"], binary.report()["MSFE"])
    assert "Brier" in summary_of(binary) and "MSFE" not in summary_of(binary)
    grouped = cafpca(FORMULA, study(DRAWN["binomial"][1]), family="binomial", trials="n")
    assert "MSFE Brier" in summary_of(grouped)
