"""Basis sizes, covariates that change, and offsets."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpcovariate import FPCAError
from fpcovariate.inputs.design_json import decode, encode
from fpcovariate.inputs.prepare import prepare
from tests.inputs.frame_kinds import clean

RNG = np.random.default_rng(1)
DATA = clean().assign(
    x=RNG.normal(size=200), drug=RNG.choice(["on", "off"], 200), days=RNG.integers(1, 9, 200)
)
SHUFFLED = DATA.sample(frac=1, random_state=0)


def fitted(right, data=SHUFFLED, **options):
    design, sample = prepare(f"y ~ {right} | id", data, **options)
    assert decode(json.loads(json.dumps(encode(design)))) == design
    return design, sample


def test_terms_know_their_factors_and_sizes():
    design, _ = fitted("s(t, k=30) + s(z, k=4)*C(arm) + s(age) + tv(x)")
    assert design.parsed.time_size == 30 and fitted("s(t)")[0].parsed.time_size is None
    assert {term.factors: (term.sizes, term.changes) for term in design.terms} == {
        ("s(z)",): ((4,), False),
        ("C(arm)",): ((), False),
        ("s(age)",): ((None,), False),
        ("tv(x)",): ((), True),
        ("s(z)", "C(arm)"): ((4,), False),
    }


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *[(f"s(t, k={k})", "whole number from 3") for k in (2, 4.5, -1, "z", "'a'", "True", 1e9)],
        ("s(t, z, k=5)", "one variable"),
        ("s(t) + s(z, k=4) + s(z, k=5):sex", "both k=4 and k=5"),
        ("s(t) + x", r"varies within 40 subjects.*tv\(x\)"),
        ("s(t) + tv(x) + s(x)", r"tv\(x\) throughout"),
        ("s(t) + tv(s(x))", r"s\(tv\(x\)\)"),
        ("s(tv(x)) + s(t)", "first s"),
        ("s(t) + tv(t)", "time alone"),
        ("s(t) + tv(log(y))", "from the response"),
        ("s(t) + tv(x) + tv(2*x)", "collinear"),
        ("s(t) + offset(days):sex", "term of its own"),
        ("s(t) + offset(log(days - 1))", "infinite"),
    ],
)
def test_bad_terms_are_explained(right, message):
    with pytest.raises(FPCAError, match=message):
        fitted(right)


@pytest.mark.parametrize(
    ("terms", "changing"),
    [
        ("s(z) + tv(x)", [0, 1]),
        ("s(tv(x))*sex", [1, 0, 0]),
        ("C(tv(drug))*sex", [1, 0, 1]),
        ("s(z) + tv(x - z) + tv(t > age)", [0, 1, 1]),
        ("I(tv(x)**2) + tv(drug == 'on')", [1, 1]),
    ],
)
def test_changing_columns_are_kept_by_row_and_averaged_by_subject(terms, changing):
    design, sample = fitted(f"s(t) + {terms}")
    records = sample.records
    assert_array_equal(design.changing, changing)
    rows = design.read(DATA, response=True, what="history")
    assert_allclose(rows.covariates, records.visit_covariates, atol=1e-14)
    assert_allclose(records.covariates, rows.covariates.reshape(40, 5, -1).mean(1), atol=1e-14)
    by_row = {
        item.name: sample.variables[item.name].repeat(1 if item.changes else 5)
        for item in design.variables
    }
    assert_allclose(design.at_many(by_row), records.visit_covariates, atol=1e-14)


def test_a_missing_changing_value_is_never_carried():
    data = DATA.assign(x=DATA.z.mask(DATA.index == 3))
    design, sample = fitted("s(t) + tv(x)", data)
    assert sample.n_dropped == 1 and "`x` in 1 row" in sample.notes[0]
    assert design.variables[0].typical == data.x.median()
    assert_array_equal(design.at(), design.at(data.x.median()))
    rows = design.read(data, response=True, what="history")
    assert list(np.flatnonzero(np.isnan(rows.covariates))) == [3] and np.isnan(rows.response[3])


@pytest.mark.parametrize("name", ["x", "sex", "days"])
def test_new_data_must_hold_what_a_row_needs(name):
    design, _ = fitted("s(t) + s(z) + tv(x):sex + offset(days)")
    assert design.read(DATA.drop(columns="z"), response=False, what="new").absent == ("z",)
    with pytest.raises(FPCAError, match=f"`new` has no column `{name}`.*every row"):
        design.read(DATA.drop(columns=name), response=False, what="new")


def test_the_response_is_scaled_without_its_offsets():
    design, sample = fitted("s(t) + offset(log(days)) + offset(center(x))")
    records, offset = sample.records, np.log(DATA.days) + DATA.x - DATA.x.mean()
    assert_allclose(records.shift * design.response_scale, offset)
    rest = records.response - records.shift
    assert_allclose([rest.mean(), rest.std()], [0, 1], atol=1e-12)
    assert_allclose(design.read(DATA[:7], response=False, what="new").shift, records.shift[:7])


def test_a_column_can_be_replaced_for_all_subjects():
    design, sample = fitted("s(t) + s(z) + arm")
    assert_array_equal(design.at_many(sample.variables), sample.records.covariates)
    rows = design.read(DATA.assign(arm="c")[::5], response=False, what="new")
    assert_array_equal(design.at_many({**sample.variables, "arm": "c"}), rows.covariates)
