"""Results depend on neither the order of the rows, the names of the subjects, nor any unit."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import cafpca, datasets
from tests.estimators import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

SAMPLES = [datasets.simulate(60, seed=1).data, simulate_effect("eigenvalues", 60).data]
SCALES = st.floats(-9, 9).map(lambda power: 10**power)
SHIFTS = st.floats(-1e3, 1e3)


@cache
def reference(sample, method, engine):
    return cafpca(FORMULA, SAMPLES[sample], method, engine=engine)


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
@settings(max_examples=2)
@given(sample=st.integers(0, 1), seed=st.integers(0, 2**32 - 1))
def test_row_order_and_ids(method, engine, sample, seed):
    data = SAMPLES[sample].sample(frac=1, random_state=seed)
    data["id"] = np.random.default_rng(seed).permutation(100)[data["id"]]
    before = data.copy()
    fit, expected = cafpca(FORMULA, data, method, engine=engine), reference(sample, method, engine)
    assert data.equals(before)
    np.testing.assert_allclose(fit.fittedvalues.sort_index(), expected.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(fit.eigenfunctions(), expected.eigenfunctions(), atol=1e-5)


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
@settings(max_examples=4)
@given(sample=st.integers(0, 1), scales=st.tuples(*[SCALES] * 3), shifts=st.tuples(*[SHIFTS] * 3))
def test_units(method, engine, sample, scales, shifts):
    data, (time, _, response) = SAMPLES[sample].copy(), scales
    data[["t", "z", "y"]] = (data[["t", "z", "y"]] + np.array(shifts)) * np.array(scales)
    fit, expected = cafpca(FORMULA, data, method, engine=engine), reference(sample, method, engine)
    np.testing.assert_allclose(
        fit.fittedvalues / response - shifts[2], expected.fittedvalues, atol=1e-6
    )
    np.testing.assert_allclose(fit.scores / (response * time**0.5), expected.scores, atol=1e-6)
    np.testing.assert_allclose(
        fit.eigenvalues() / (response**2 * time), expected.eigenvalues(), rtol=1e-5
    )
    assert fit.sigma2 / response**2 == pytest.approx(expected.sigma2, rel=1e-5)
    assert fit.llf + fit.nobs * np.log(response) == pytest.approx(expected.llf, abs=1e-3)
