"""The families against scipy, and their approximation against brute-force quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from fpcovariate.model.families import family_of
from fpcovariate.model.process import Process
from fpcovariate.model.spectrum import SharedComponents
from fpcovariate.model.terms.factors import Factors
from fpcovariate.model.terms.noise import Noise
from fpcovariate.records import SubjectRecords
from fpcovariate.solver import forecast
from fpcovariate.solver.conditional import condition
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Surface

TRIALS, NOISE = 3, 0.2


def negative_binomial(mean, power):
    """With the variance mean + mean ** power / 2.5."""
    size = 2.5 * mean ** (2 - power)
    return stats.nbinom(size, size / (size + mean))


LAWS = {
    ("poisson", "log", None): lambda eta: stats.poisson(np.exp(eta)),
    ("poisson", "sqrt", None): lambda eta: stats.poisson(np.logaddexp(0, eta) ** 2),
    ("negativebinomial", "log", 2.5): lambda eta: negative_binomial(np.exp(eta), 2),
    ("negativebinomial", "sqrt", 2.5): lambda eta: negative_binomial(np.logaddexp(0, eta) ** 2, 1),
    ("binomial", "logit", None): lambda eta: stats.binom(TRIALS, special.expit(eta)),
    ("binomial", "probit", None): lambda eta: stats.binom(TRIALS, special.ndtr(eta)),
    ("t", "identity", 4.0): lambda eta: stats.t(4, eta, np.sqrt(NOISE)),
}


@pytest.mark.parametrize("key", LAWS, ids=str)
def test_each_family_is_its_distribution(key):
    family, eta, y = family_of(*key), np.array([-1.5, 0.2, 1.7]), np.array([[0.0], [2.0], [3.0]])
    law, size = LAWS[key](eta), np.full(3, TRIALS if family.discrete else NOISE)
    assert family.cdf(y, eta, size) == pytest.approx(law.cdf(y))
    assert family.variance(eta, size) == pytest.approx(law.var())
    assert family.mean(eta) * (TRIALS if key[0] == "binomial" else 1) == pytest.approx(law.mean())
    drawn = family.draw(np.tile(eta, (20_000, 1)), size, np.random.default_rng(0))
    assert (drawn <= 1).mean(axis=0) == pytest.approx(law.cdf(1), abs=0.015)
    if family.discrete:
        assert family.kernel(y, eta, size) + family.constant(y, size) == pytest.approx(
            law.logpmf(y)
        )


@pytest.mark.parametrize("key", LAWS, ids=str)
@pytest.mark.parametrize("y", [[0, 0, 0, 0], [3, 1, 0, 2], [0, 0, 3, 0]], ids=str)
def test_small_subjects_match_quadrature_over_two_scores(key, y):
    family, time, y = family_of(*key), np.array([0.0, 0.3, 0.7, 1.0]), np.array(y, dtype=float)
    line, ends = SplineBasis.on(np.array([0.0, 1.0]), 1), np.array([[1.2, -0.6], [0.9, 0.7]])
    spectrum = SharedComponents.from_loadings(np.linspace(0, 1, 11), line, ends)
    terms = Factors(Surface(line, ends[:, None])), *[Noise(NOISE)] * (not family.discrete)
    model = Process(Surface(line, np.array([[[0.3]], [[-0.2]]])), terms, spectrum, 2, family)
    records = SubjectRecords(time, y, np.array([0, 4]), np.zeros((1, 0)), trials=np.full(4, 3.0))

    scores = np.dstack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2)).reshape(-1, 2)
    eta = 0.3 - 0.5 * time + scores @ (line.dense(time) @ ends).T
    law = LAWS[key](eta)
    density = (law.pmf if family.discrete else law.pdf)(y).prod(axis=1)
    density *= stats.norm.pdf(scores).prod(axis=1) * 0.1**2
    mean = density @ eta / density.sum()
    deviation = np.sqrt(density @ (eta - mean) ** 2 / density.sum())

    found = forecast.forecast(model, records, records, np.array([0]), errors=True)
    # The t's sites match means alone, and its posterior can have two modes.
    slack = 0.04 if family.discrete else 0.45
    assert condition(model, records).log_likelihood[0] == pytest.approx(
        np.log(density.sum()), abs=slack
    )
    assert np.abs((found.mean - mean) / deviation).max() < slack
    assert np.sqrt(found.variance) == pytest.approx(deviation, rel=slack)
