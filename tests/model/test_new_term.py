"""A new source of variation needs no change to the solver, the optimiser or the file format."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpcovariate import cafpca, load
from fpcovariate.engines.likelihood import estimator
from fpcovariate.engines.likelihood.derivatives import OfLoadings
from fpcovariate.engines.likelihood.model import FreeTerm
from fpcovariate.engines.likelihood.priors import Penalised
from fpcovariate.model.structure import Structure
from fpcovariate.model.terms import TERMS, RandomTerm
from tests.engines.samples import PLAIN, Study, rmse

SUBJECTS, VISITS, DEVIATION, NOISE = 300, 8, 0.7, 0.3


def wave(time):
    """Too quick for the factors' splines to follow."""
    return np.sqrt(2) * np.cos(200 * np.pi * time)


@dataclass(frozen=True, eq=False)
class Rhythm(RandomTerm):
    """Each subject follows the wave with a strength of its own."""

    deviation: float

    name = kind = "rhythm"
    entries: ClassVar = {"deviation": float}

    def at(self, rows):
        return Structure.of(rows.time, self.deviation * wave(rows.time)[:, None])


class FreeRhythm(FreeTerm):
    """Its parameter is the log of the deviation, so the loading is its own derivative."""

    name = Rhythm.name

    def at(self, visits):
        loading = (self.fitted(None).deviation * wave(visits.time) * visits.batch.seen)[..., None]
        return Structure.of(visits.time, loading), OfLoadings(loading, loading)

    def fitted(self, records):
        return Rhythm(float(np.exp(self.parameters.values[0, 0])))


@pytest.fixture(scope="module")
def study():
    s = Study(SUBJECTS, VISITS)
    s.t[[0, -1]] = 0, 1
    curves = s.t + s.score() + DEVIATION * s.score() * wave(s.t)
    return s.frame(curves + NOISE * s.noise()), curves


@pytest.fixture(scope="module")
def fit(study):
    usual = estimator._start

    def start(*arguments):
        state, growth = usual(*arguments)
        state.restart(state.model.having(FreeRhythm(Penalised.fixed(np.zeros(1), 0.0, 1.0))))
        return state, growth

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimator, "_start", start)
        patch.setitem(TERMS, Rhythm.kind, Rhythm)
        yield cafpca(PLAIN, study[0])


def test_its_variance_is_estimated(fit, study):
    found = (fit._model.process.term(Rhythm).deviation * study[0]["y"].std()) ** 2
    error = (DEVIATION**2 + NOISE**2 / VISITS) * np.sqrt(2 / SUBJECTS)
    assert fit.converged and found == pytest.approx(DEVIATION**2, abs=3 * error)


def test_predictions_follow_it(fit, study):
    # A level and a strength from eight visits leave √(2/8) of the noise.
    assert rmse(fit.fittedvalues, study[1]) < 1.1 * NOISE * np.sqrt(2 / VISITS)


def test_simulated_curves_have_it(fit):
    data = fit.simulate()
    centred = data[["t", "y"]].assign(t=wave(data["t"]))
    centred -= centred.groupby(data["id"]).transform("mean")
    sums = (centred.T * centred["t"]).T.groupby(data["id"]).sum()
    # Each subject's slope on the wave is its strength, and a little noise.
    expected = DEVIATION**2 + (NOISE**2 / sums["t"]).mean()
    # The fit's own error and that of the draws add up.
    assert (sums["y"] / sums["t"]).var() == pytest.approx(expected, rel=3 * np.sqrt(4 / SUBJECTS))


def test_it_is_saved_and_loaded(fit, study, tmp_path):
    fit.save(tmp_path / "fit.fpca")
    again, rows = load(tmp_path / "fit.fpca"), study[0].head(40)
    tables = [own.get_prediction(rows).summary_frame() for own in (fit, again)]
    assert_allclose(*tables, rtol=1e-12)
