"""A refit, as the bootstrap makes, starts from the whole of the first fit."""

import numpy as np
import pytest

from fpcovariate import cafpca
from fpcovariate.engines.registry import refit
from tests.engines.samples import Study


@pytest.mark.parametrize("width", [0.03, 1.0], ids=["sharp", "smooth"])
def test_a_refit_of_the_same_rows_keeps_the_components_shape(width):
    s = Study(200)
    y = s.score() * (0.5 + 2 * np.exp(-(((s.t - 0.4) / width) ** 2) / 2)) + 0.2 * s.noise()
    model = cafpca("y ~ s(t) | id", s.frame(y))._model
    records, where = model.training.sample.records, (np.array([0.2, 0.4]), np.empty((1, 0)))
    again = refit(records, model.settings, model.process)
    assert again.covariance(*where) == pytest.approx(model.process.covariance(*where), rel=0.01)


@pytest.mark.parametrize("engine", ["kernel", "likelihood"])
def test_a_refit_keeps_bandwidths_but_estimates_penalties_again(engine):
    s = Study(100)
    plain = s.score() + 0.2 * s.noise()
    first, wavy = (
        cafpca("y ~ s(t) | id", s.frame(y), engine=engine)._model
        for y in (plain, plain + np.sin(3 * np.pi * s.t))
    )
    again = refit(wavy.training.sample.records, first.settings, first.process)
    gained = again.diagnostics.freedom["mean"] - first.process.diagnostics.freedom["mean"]
    # A mean with three turning points takes three parameters more than a straight line.
    assert gained > 3 if engine == "likelihood" else gained == pytest.approx(0, abs=1e-9)
