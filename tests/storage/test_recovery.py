"""Version 1 holds coded covariates alone. The data's own values are recovered from them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fpcovariate.inputs.prepare import prepare
from fpcovariate.storage.recovery import recover_variables


def recovered(terms, count=300):
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame(
        {
            "id": range(count),
            "z": rng.lognormal(0, 2, count),
            "x": rng.normal(size=count),
            "arm": rng.choice(["a", "b", "c"], count),
            "dose": rng.choice([0, 2.5, 10], count),
            "smoker": rng.random(count) < 0.3,
            "born": pd.Timestamp("1970-01-01")
            + pd.to_timedelta(rng.integers(9000, size=count), "D"),
        }
    )
    data = subjects.merge(pd.DataFrame({"t": [0, 1]}), how="cross")
    design, sample = prepare(f"y ~ s(t) + {terms} | id", data.assign(y=rng.random(len(data))))
    return design, sample, recover_variables(design, sample.records.covariates)


@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.parametrize(
    "terms",
    [
        "s(z) + arm + smoker",
        "s(log(z)) * C(arm) + center(x)",
        "s(born) + C(dose)",
        "x + I(x**2) + sqrt(z)",
        "I(1 / z) + exp(x)",
        "x:C(arm) + arm",
        "I(x * z) + z",
    ],
)
def test_the_values_are_those_of_the_data(terms, count):
    _, sample, found = recovered(terms, count)
    assert list(found) == list(sample.variables)
    for name, values in sample.variables.items():
        if values.dtype == object:
            assert list(found[name]) == list(values)
        else:
            assert_allclose(found[name], values, rtol=1e-7, atol=1e-9)


def test_a_threshold_keeps_each_subject_on_its_side():
    _, sample, found = recovered("I(z > 1)")
    assert np.array_equal(found["z"] > 1, sample.variables["z"] > 1)


@pytest.mark.parametrize("terms", ["I(x / z) + dose", "I(arm == 'a') + dose"])
def test_what_the_coding_lost_is_not_made_up(terms):
    assert list(recovered(terms)[2]) == ["dose"]
