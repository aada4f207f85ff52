import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpcovariate.errors import FPCAWarning
from fpcovariate.inputs.prepare import prepare
from fpcovariate.records import Term
from tests.inputs.frame_kinds import clean

DATA = clean()
FIRST = DATA.drop_duplicates("id")


def code(terms, data=DATA):
    design, sample = prepare(f"y ~ s(t) + {terms} | id", data)
    return design, sample.records.covariates


def labels(terms, data=DATA):
    return [column.label for column in code(terms, data)[0].columns]


@pytest.mark.parametrize(
    "terms",
    [
        "C(arm)",
        "sex + age + log(z)",
        "C(arm)*age",
        "C(arm):age",
        "C(sex)*C(arm)",
        "C(sex)*C(arm)*z",
        "z:age + scale(z) + center(age)",
        "C(arm, levels=['c', 'a', 'b'])",
    ],
)
def test_linear_columns_agree_with_formulaic(terms):
    design, matrix = code(terms)
    expected = formulaic.model_matrix(terms, FIRST, context={}).iloc[:, 1:]
    values = {
        column.label: matrix[:, j] * column.scale + column.center
        for j, column in enumerate(design.columns)
    }
    names = expected.columns.str.replace(", levels=['c', 'a', 'b']", "")
    assert set(values) == set(names)
    assert_allclose(pd.DataFrame(values)[names], expected, atol=1e-12)
    assert_allclose(matrix.mean(axis=0), 0, atol=1e-12)


def test_smooth_columns_come_first_and_products_with_them_are_not_centred():
    design, matrix = code("C(sex)*s(z) + s(z):s(age) + s(age):log(z)")
    assert tuple(Term(term.name, term.smooth, term.linear) for term in design.terms) == (
        Term("C(sex)", (), (2,)),
        Term("s(z)", (0,)),
        Term("C(sex):s(z)", (0,), (3,)),
        Term("s(z):s(age)", (0, 1)),
        Term("s(age):log(z)", (1,), (4,)),
    )
    kinds = [column.kind for column in design.columns]
    assert kinds == ["smooth", "smooth", "contrast", "contrast", "numeric"]
    assert_array_equal([matrix[:, :2].min(axis=0), matrix[:, :2].max(axis=0)], [[0, 0], [1, 1]])
    assert_array_equal(matrix[:, 3], FIRST.sex == "m")
    assert_allclose(matrix[:, 4], np.log(FIRST.z) / np.sqrt(np.mean(np.log(FIRST.z) ** 2)))


def test_a_product_without_its_margin_has_a_column_for_every_level():
    assert labels("s(z):C(sex)") == ["z", "C(sex)[f]", "C(sex)[m]"]
    assert labels("s(z) + z:C(sex)") == ["z", "z:C(sex)[T.m]"]
    assert set(labels("sex:arm")) == set(labels("sex*arm"))


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Categorical(DATA.arm, categories=["z", "c", "b", "a"]), ["x[T.b]", "x[T.a]"]),
        (DATA.arm.astype("string"), ["x[T.b]", "x[T.c]"]),
        (DATA.sex == "m", ["x[T.True]"]),
        ((DATA.sex == "m").astype("boolean"), ["x[T.True]"]),
        (DATA.arm.map({"a": "01", "b": "02", "c": "10"}), ["x[T.02]", "x[T.10]"]),
        (DATA.arm.map({"a": "NA", "b": "EU", "c": ""}), ["x[T.NA]"]),
        (DATA.age.astype(str), ["x"]),
    ],
)
def test_what_a_bare_column_becomes(column, expected):
    assert labels("x", DATA.assign(x=column)) == expected


@pytest.mark.parametrize("dtype", [int, float, str, "Int64", "category"])
def test_numeric_levels_are_the_same_in_any_dtype(dtype):
    dose = DATA.arm.map({"a": 5, "b": 10, "c": 20}).astype(dtype)
    assert labels("C(dose)", DATA.assign(dose=dose)) == ["C(dose)[T.10]", "C(dose)[T.20]"]


def test_polars_categories_are_sorted_unless_they_are_an_enum():
    frame = pl.from_pandas(DATA)
    assert labels("arm", frame.cast({"arm": pl.Categorical})) == ["arm[T.b]", "arm[T.c]"]
    assert labels("arm", frame.cast({"arm": pl.Enum(["c", "b", "a"])})) == ["arm[T.b]", "arm[T.a]"]


def test_comparisons_are_factors():
    design, matrix = code("I((arm == 'a') | (age > 50))")
    assert_allclose(matrix[:, 0] + design.columns[0].center, (FIRST.arm == "a") | (FIRST.age > 50))


def test_levels_that_look_alike_draw_a_warning():
    with pytest.warns(FPCAWarning, match="both 'a' and 'a '"):
        code("arm", DATA.replace({"arm": {"b": "a "}}))
