"""A column means the same whatever its dtype or library, and a formula what it means in R."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpcovariate import FPCAError, FPCAWarning
from fpcovariate.inputs.frames.values import widened
from fpcovariate.inputs.prepare import prepare
from tests.inputs.frame_kinds import START, clean, zoned

pytestmark = pytest.mark.filterwarnings("error")

DATA = clean().assign(
    dose=lambda f: np.array([0.1, 0.2, 0.3])[f.id % 3], flag=lambda f: f.id % 2 == 0
)
SINGLE = DATA.astype({"dose": "float32"})


def covariates(term, data=DATA):
    return prepare(f"y ~ s(t) + {term} | id", data)[1].records.covariates


@pytest.mark.parametrize(
    "data",
    [
        SINGLE,
        DATA.astype({"dose": "float16"}),
        SINGLE.astype({"dose": "Float32"}),
        SINGLE.astype({"dose": "float32[pyarrow]"}),
        SINGLE.astype({"dose": "category"}),
        SINGLE.assign(dose=pd.Series(list(SINGLE.dose.to_numpy()), dtype=object)),
        pl.from_pandas(SINGLE),
        pa.Table.from_pandas(SINGLE.astype({"dose": "category"})),
    ],
)
@pytest.mark.parametrize(
    "term", ["I(dose > 0.2)", "I(dose == 0.1)", "C(dose, levels=[0.3, 0.2, 0.1])"]
)
def test_narrow_floats_compare_as_they_were_typed(data, term):
    assert_array_equal(covariates(term, data), covariates(term))


def test_a_level_is_found_in_either_precision():
    design, _ = prepare("y ~ s(t) + C(dose) | id", SINGLE.astype({"dose": float}))
    assert_array_equal(design.at({"dose": 0.2}), design.at({"dose": float(np.float32(0.2))}))


def test_widening_agrees_with_printing():
    rng = np.random.default_rng(0)
    typed = np.array(
        [float(f"{x:.6g}") for x in rng.normal(size=999) * 10.0 ** rng.integers(-9, 6, 999)]
    )
    assert_array_equal(widened(typed.astype("float32")), typed)
    anything = np.append(rng.normal(size=999), [0, np.nan, np.inf, 1e38, 1e-44]).astype("float32")
    assert_array_equal(widened(anything).astype("float32"), anything)


def encoded(frame):
    return pa.table(frame.to_dict("list") | {"g": pa.array(list(frame.g)).dictionary_encode()})


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: pl.from_pandas(f).with_columns(pl.col("g").cast(pl.Categorical)),
        encoded,
        lambda f: encoded(f).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_categorical_of_any_library_is_a_factor_with_a_sorted_baseline(convert, step):
    data = DATA.assign(g=(DATA.id % 4 + 1).astype(str))[::step]
    design, _ = prepare("y ~ s(t) + g | id", convert(data))
    assert design.variables[0].levels == ("1", "2", "3", "4")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("flag & age > 40", lambda f: f.flag & (f.age > 40)),
        (
            "age > 60 | age < 30 & sex == 'f'",
            lambda f: (f.age > 60) | ((f.age < 30) & (f.sex == "f")),
        ),
        ("!age > 40 & flag", lambda f: (f.age <= 40) & f.flag),
        ("~age > 40", lambda f: f.age <= 40),
        ("!age - 1 > 40 | flag == TRUE", lambda f: (f.age <= 41) | f.flag),
        ("(flag & age) == 0", lambda f: ~f.flag),
        ("maximum(z > 3 & flag, age > 60)", lambda f: ((f.z > 3) & f.flag) | (f.age > 60)),
    ],
)
def test_logic_groups_as_in_r(written, meant):
    assert_allclose(covariates(f"C({written})"), covariates("m", DATA.assign(m=meant(DATA))))


@pytest.mark.parametrize(
    "term", ["I(age %in% c(1, 2))", "I(age %% 2)", "I(1 < z < 3)", "I(flag && z)"]
)
def test_what_would_not_mean_the_same_as_in_r_is_refused(term):
    with pytest.raises(FPCAError, match=r"not allowed|not a valid"):
        covariates(term)


@pytest.mark.parametrize("formula", ["y ~ s(t - entry) | id", "y ~ s(t) + I(exit - entry) | id"])
def test_a_zoned_time_minus_an_unzoned_one_is_refused(formula):
    data = zoned(DATA).assign(entry=START, exit=lambda f: f.groupby("id").t.transform("max"))
    with pytest.raises(FPCAError, match=r"has a time zone and `entry` has none.*Europe/Paris"):
        prepare(formula, data)


def test_two_zones_are_subtracted_as_instants():
    data = zoned(DATA).assign(entry=START.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    assert prepare("y ~ s(t - entry) | id", data)[0].time.low == pytest.approx(DATA.t.min())


def test_times_of_day_are_durations():
    data = DATA.assign(t=[datetime.time(t // 60, t % 60) for t in DATA.t])
    axis = prepare("y ~ s(t) | id", data)[0].time
    assert axis.from_unit(1)[0] == pd.Timedelta(minutes=DATA.t.max())


@pytest.mark.parametrize(
    "ids",
    [
        [f"{1234500e6 + 3e6 * i:.5E}" for i in DATA.id],
        [float(f"{1234500e6 + 3e6 * i:.5E}") for i in DATA.id],
        (DATA.id + 2**24).astype("float32"),
        (DATA.id + 2**53).astype(float),
    ],
)
def test_rounded_ids_give_a_warning(ids):
    with pytest.warns(FPCAWarning, match=r"such as .*E\+.* share an id"):
        prepare("y ~ s(t) | id", DATA.assign(id=ids))


@pytest.mark.parametrize("ids", [DATA.id + 10**12, DATA.id * 1e5, DATA.id.astype(str) + "E+3"])
def test_long_exact_ids_give_none(ids):
    assert len(prepare("y ~ s(t) | id", DATA.assign(id=ids))[1].ids) == 40


@pytest.mark.parametrize("name", ["id", "t", "age", "arm"])
def test_a_spreadsheets_error_in_a_frame(name):
    data = DATA.astype(object)
    data.loc[7, name] = "#DIV/0!"
    with pytest.raises(FPCAError, match=f"`{name}` has '#DIV/0!' in row 7.*formula"):
        prepare("y ~ s(t) + age + arm | id", data)


def test_a_wide_frame_is_told_how_to_become_long():
    with pytest.raises(FPCAError, match=r"wide.*melt"):
        prepare("y ~ s(t) | id", DATA.pivot(index="id", columns="t", values="y"))


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this Polars has no such type")
@pytest.mark.parametrize("offset", [0, 2**100])
def test_polars_widest_integers(offset):
    ids = pl.Series([offset + int(own) for own in DATA.id], dtype=pl.Int128)
    wide = pl.from_pandas(DATA).with_columns(id=ids, size=pl.col("id").cast(pl.Int128))
    assert_array_equal(
        np.sort(covariates("size", wide), 0), covariates("size", DATA.assign(size=DATA.id))
    )
