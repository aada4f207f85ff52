"""The level and power of `anova`, and what it does not depend on. All data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.contrasts import Design, answers, scored
from fpcovariate import FPCAError, cafpca
from tests.estimators import simulated_visits


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
def test_bands_and_tests_hold_their_level_when_the_small_group_varies_more():
    design, rows = Design((45, 15), "bump", serial=True, skewed=True, spread=2), []
    for seed in range(1000, 1080):
        fit = cafpca(design.formula, design.draw(seed, 0), domain=(0, 1))
        rows.append(scored(design, 0, answers(fit)))
    # Each bound is about three Monte Carlo errors from its nominal value. Equal variances,
    # wrongly assumed, reject a quarter of these.
    for band in ("pointwise", "simultaneous", "average"):
        assert np.mean([row[band] for row in rows]) > 0.875
    for test in ("pvalue", "pvalue_time"):
        assert np.mean([row[test] for row in rows]) < 0.125


def test_anova_tells_a_constant_effect_from_a_changing_one():
    found = {}
    for shape in ("constant", "large ramp"):
        design = Design((40, 40), shape)
        data = design.draw(1000, 1)
        data["y"] += data["arm"] == "b"
        found[shape] = cafpca(design.formula, data).anova().loc["C(arm)"]
    assert max(row["pvalue"] for row in found.values()) < 1e-4
    assert found["constant"]["pvalue_time"] > 0.01 > found["large ramp"]["pvalue_time"]
    assert 0.99 < found["constant"]["edf"] < found["large ramp"]["edf"]


def test_the_answers_ignore_the_baseline_the_units_and_the_engine():
    data = simulated_visits(45, 1000).assign(arm=lambda d: d["id"] % 3)
    formula = "y ~ s(t) + s(z) + C(arm{}) | id"
    first = cafpca(formula.format(""), data)
    other = cafpca(formula.format(", levels=[2, 0, 1]"), data.assign(y=1e3 * data["y"] + 7))
    assert_allclose(np.log(other.anova()), np.log(first.anova()), atol=0.02)
    errors = [fit.contrasts({"arm": [0, 1]}).summary_frame()["se"] for fit in (first, other)]
    assert_allclose(1e3 * errors[0], errors[1], 0.01)
    kernel, usual = (cafpca("y ~ s(t) + s(z) | id", data, engine=e) for e in ("kernel", None))
    assert_frame_equal(kernel.anova(), usual.anova())


def test_anova_without_effects():
    data = simulated_visits(20, 1000)
    assert cafpca("y ~ s(t) | id", data).anova().shape == (0, 3)
    with pytest.raises(FPCAError, match="uFPCA ignores"):
        cafpca("y ~ s(t) + s(z) | id", data, "uFPCA").anova()
