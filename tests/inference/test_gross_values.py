"""The warning for gross values: what it names, and that honest data pass in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fpcovariate import cafpca
from fpcovariate.inference.subjects.gross_values import _from_neighbours
from tests import real_data

FORMULA = "y ~ s(t) | id"


def study(seed=1000, count=80, between=2.0):
    """Simulated lengths at six visits."""
    rng, subject = np.random.default_rng(seed), np.arange(count).repeat(6)
    t = (np.tile([4, 9, 17, 26, 39, 52], count) + rng.normal(size=len(subject))).round(1)
    y = 47 + 3.5 * np.sqrt(t + 2) + between * rng.normal(size=count)[subject]
    return pd.DataFrame({"id": subject, "t": t, "y": (y + 0.4 * rng.normal(size=len(t))).round(1)})


def said(data, formula=FORMULA, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cafpca(formula, data, **options)
    texts = [str(item.message) for item in caught]
    return " ".join(text for text in texts if "out of line" in text or "repeated" in text)


@pytest.mark.parametrize(
    ("value", "formula", "options"),
    [
        (654, FORMULA, {}),
        (6.54, FORMULA, {}),
        (-999, FORMULA, {"engine": "kernel"}),
        (9999, "log(y) ~ s(sqrt(t)) | id", {}),
        (999, FORMULA, {"family": "poisson"}),
    ],
)
def test_the_subject_time_and_value_are_named(value, formula, options):
    data = study().round({"y": 0})
    assert not said(data, formula, **options)
    data.loc[200, "y"] = value
    text = said(data.sample(frac=1, random_state=0), formula, **options)
    assert "`y` has a value far out of line" in text
    assert f": {value} for id 33 at t {data['t'][200]:g}." in text


def test_many_codes_do_not_hide_each_other_or_a_slip():
    data = study()
    data.loc[[*range(12, 16), *range(30, 480, 15)], "y"] = -999
    message = said(data)
    assert "34 values" in message and "and 31 more" in message
    data.loc[200, "y"] *= 10
    assert "35 values" in said(data)


def test_a_value_is_judged_by_its_own_subject_where_subjects_differ_widely():
    data = study(between=15)
    data.loc[data["y"].idxmax(), "y"] += 40
    assert f"for id {data['id'][data['y'].idxmax()]} " in said(data)


def test_a_decimal_that_slipped_down_is_mostly_found_in_a_small_varied_study():
    studies = [study(seed, 25, between=8) for seed in range(1000, 1010)]
    slipped = [data.assign(y=data["y"].mask(data.index == 85, data["y"] / 10)) for data in studies]
    assert sum("for id 14 " in said(data) for data in slipped) >= 8


def test_dates_and_compound_ids_are_spelled_out():
    data = study().assign(site="north")
    data["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["t"].round(), "D")
    data.loc[200, "y"] = -999
    text = said(data, "y ~ s(t) | site:id")
    assert f"-999 for site north, id 33 at t {data['t'][200].date()}." in text


def test_the_t_family_is_the_remedy_and_is_not_warned():
    data = study()
    data.loc[200, "y"] = -999
    assert 'family="t"' in said(data) and not said(data, family="t")


HONEST = {
    "lognormal": lambda y, rng: np.exp((y - 65) / 6 + rng.normal(size=len(y))),
    "long tails": lambda y, rng: y + 2 * rng.standard_t(3, len(y)),
    "mostly zeros": lambda y, rng: y * (rng.uniform(size=len(y)) < 0.1),
    "rare events": lambda y, rng: rng.uniform(size=len(y)) < 0.03,
    "detection limit": lambda y, rng: y.clip(lower=y.quantile(0.85)),
    "ratings": lambda y, rng: (y / 8).round(),
    "change from baseline": lambda y, rng: y - y[::6].to_numpy().repeat(6),
}


@pytest.mark.parametrize("kind", HONEST)
def test_awkward_but_honest_data_pass_in_silence(kind):
    for seed in range(1000, 1004):
        data = study(seed, 40)
        assert not said(data.assign(y=1.0 * HONEST[kind](data["y"], np.random.default_rng(seed))))


@pytest.mark.parametrize("name", ["chicks", "soybean", "milk", "seizures"])
def test_real_studies_pass_in_silence_until_a_code_is_left_in(name):
    data = real_data.complete(name).astype({"y": float}).reset_index(drop=True)
    assert not said(data)
    data.loc[100, "y"] = -999
    assert f"-999 for id {data['id'][100]} " in said(data)


def test_the_distance_from_neighbours_is_as_defined():
    rng = np.random.default_rng(0)
    subject = np.arange(30).repeat(rng.integers(1, 7, 30))
    r, v = rng.normal(size=len(subject)), rng.uniform(1, 2, len(subject))
    expected = []
    for i, own in enumerate(subject):
        near = [j for j in np.flatnonzero(subject == own) if 0 < abs(i - j) <= 2]
        steps = [abs(r[i] - r[j]) / np.sqrt(v[i] + v[j]) for j in near]
        expected.append(min(steps) if any(abs(r[i]) > abs(r[j]) for j in near) else 0)
    assert_allclose(_from_neighbours(subject, r, v), expected)
