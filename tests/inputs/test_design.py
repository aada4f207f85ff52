import contextlib
import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fpcovariate.errors import FPCAError, FPCAWarning
from fpcovariate.inputs.design_json import decode, encode
from fpcovariate.inputs.frames.ids import match_ids
from fpcovariate.inputs.prepare import prepare
from tests.inputs.frame_kinds import START, clean, zoned

DATA = clean()
FIRST = DATA.drop_duplicates("id")
DESIGN, SAMPLE = prepare("log(y) ~ s(t) + s(log(z)) + arm*scale(age) | id", DATA)


def read(frame, response=False):
    return DESIGN.read(frame, response=response, what="newdata")


def test_variables_summarise_subjects_not_rows():
    lopsided = pd.concat([DATA, *[DATA[DATA.id == 14]] * 50])
    with pytest.warns(FPCAWarning, match="repeated"):
        z, arm, _ = prepare(DESIGN.formula, lopsided)[0].variables
    assert z.typical == FIRST.z.median() and z.levels is None
    assert_allclose(z.quantiles, np.percentile(FIRST.z, range(101)))
    assert (arm.typical, arm.levels, arm.quantiles) == ("a", ("a", "b", "c"), None)


def test_at_takes_values_in_the_datas_own_units():
    covariates = SAMPLE.records.covariates
    assert_array_equal(DESIGN.at(FIRST.iloc[3][["z", "arm", "age"]]), covariates[[3]])
    assert_array_equal(DESIGN.at_many(FIRST[["z", "arm", "age"]].to_dict("series")), covariates)
    typical = {"z": FIRST.z.median(), "arm": "a", "age": FIRST.age.median()}
    assert_array_equal(DESIGN.at(), DESIGN.at(typical))
    assert_array_equal(DESIGN.at(500), DESIGN.at({**typical, "z": 500}))
    assert DESIGN.at(500)[0, 0] > 1


def test_at_with_one_factor_or_a_date():
    assert_allclose(prepare("y ~ s(t) + sex | id", DATA)[0].at("m"), [[0.5]])
    born = START + pd.to_timedelta(DATA.age, unit="D")
    design = prepare("y ~ s(t) + s(born) | id", DATA.assign(born=born))[0]
    assert design.at(born.max()) == design.at(design.variables[0].quantiles[-1]) == 1


@pytest.mark.parametrize(
    ("terms", "at", "message"),
    [
        ("arm", "d", "level 'd'.*'a', 'b', 'c'"),
        ("C(age)", 3, "level 3"),
        ("I(arm == 'a')", "A", "level 'A'"),
        ("s(z)", {"zz": 1}, "`zz`.*Did you mean `z`"),
        ("s(z)", [1, 2], "one value at a time"),
        ("s(z)", np.nan, "missing value"),
        ("s(log(z))", 0, "infinite"),
        ("s(z) + s(age)", 1, "must name its column"),
        ("s(z) + age", {"z": [1, 2], "age": [1, 2, 3]}, "different lengths"),
        ("1", 1, "no covariate"),
    ],
)
def test_bad_at(terms, at, message):
    with pytest.raises(FPCAError, match=message):
        prepare(f"y ~ s(t) + {terms} | id", DATA)[0].at(at)


def test_new_rows_keep_their_place():
    frame = pd.DataFrame(
        {
            "id": [7, None, 7, 3, 3, 3],
            "t": [200, 0, None, 1, 2, 3],
            "y": [1, None, 1, 1, 1, 1],
            "z": [None, 2, 3, 1, 2, None],
            "arm": ["b", "c", None, "a", "a", "a"],
            "age": 40,
        },
        index=list("fedcba"),
    )
    rows = read(frame, response=True)
    assert rows.index.equals(frame.index) and list(rows.ids) == [3, 7] and rows.absent == ()
    assert_array_equal(rows.subject, [1, -1, 1, 0, 0, 0])
    assert rows.time[0] > 1 and list(np.flatnonzero(np.isnan(rows.time))) == [2]
    assert list(np.flatnonzero(np.isnan(rows.response))) == [1]
    expected = DESIGN.at_many({"z": [3, 2, 3, 1, 2], "arm": list("bcbaa"), "age": 40})
    assert_array_equal(rows.covariates[:5], expected)
    # Subject 3 has two values of z, so neither is carried.
    assert np.isnan(rows.covariates[5, 0])


def test_new_rows_without_ids_or_covariates():
    rows = read({"t": [1, 2]})
    assert rows.ids is None and rows.response is None and (rows.subject == -1).all()
    assert rows.absent == ("z", "arm", "age") and np.isnan(rows.covariates).all()
    rows = read({"t": 1, "z": 2})
    assert rows.absent == ("arm", "age") and rows.covariates[0, 0] == DESIGN.at(2)[0, 0]


@pytest.mark.parametrize("frame", [DATA[:0], DATA[:2].map(lambda _: None)])
def test_new_frames_with_nothing_in_them(frame):
    rows = read(frame, response=True)
    assert rows.covariates.shape == (len(frame), 6) and np.isnan(rows.time).all()
    assert len(rows.ids) == 0


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (DATA.drop(columns="t"), "`newdata` has no column `t`"),
        (DATA.drop(columns="y"), "no column `y`"),
        (DATA.assign(arm="placebo"), "level 'placebo'"),
        (DATA.assign(z=0), r"`log\(z\)` has 200 infinite values \(first: row 0 of `newdata`"),
        (DATA.assign(t=np.inf), "infinite"),
        (DATA.assign(t=START), "given as dates"),
    ],
)
def test_bad_new_frames(frame, message):
    with pytest.raises(FPCAError, match=message):
        read(frame, response=True)


def test_half_a_compound_key_is_an_error():
    design = prepare("y ~ s(t) | sex:id", DATA)[0]
    with pytest.raises(FPCAError, match="no column `sex`"):
        design.read(DATA[["id", "t"]], response=False, what="newdata")


@pytest.mark.parametrize(
    ("known", "wanted"),
    [
        (pd.Index([1, 2, 3]), pd.Index([3.0, 9.5, 1.0])),
        (pd.Index([1, 2, 3]), pd.CategoricalIndex([3, 9, 1])),
        (pd.Index([1, 2, 3], dtype="UInt8"), pd.Index([3, 9, 1], dtype="int64[pyarrow]")),
        (pd.Index([1, 2, 3]), pd.Index(["3", "new", "001"])),
        (pd.Index(["01", "x", "03"]), pd.Index([3, 9, 1])),
        (pd.Index(["a", "b", "c"], dtype="string"), pd.CategoricalIndex(["c", "A", "a"])),
        (pd.Index([2**62, 2**62 + 1, 2**62 + 2]), pd.Index([2**62 + 2, 0, 2**62]).astype(str)),
        (
            pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]]),
            pd.MultiIndex.from_arrays([["b", "b", "a"], ["1", "2", "1"]]),
        ),
    ],
)
def test_ids_match_across_types(known, wanted):
    assert_array_equal(match_ids(known, wanted), [2, -1, 0])


@pytest.mark.parametrize(
    ("known", "wanted", "message"),
    [
        (["007", "7"], [7], "could be '007' or '7'"),
        ([1, 2], ["S01", "S02"], "Spell them alike"),
        (["S01", "S02"], [2], "Spell them alike"),
        ([START], [1], "same type"),
        ([("a", 1)], [1], "2 columns"),
    ],
)
def test_ambiguous_ids_are_an_error(known, wanted, message):
    with pytest.raises(FPCAError, match=message):
        match_ids(pd.Index(known), pd.Index(wanted))


def test_ids_of_another_kind_are_new_with_a_warning():
    with pytest.warns(FPCAWarning, match="taken to be new"):
        assert list(match_ids(pd.Index([1, 2]), pd.Index(["new"]))) == [-1]


RICH = [
    DESIGN,
    prepare("center(y) ~ s(t) + C(sex)*I(z > 3) + C(age // 20) | sex:id", zoned(DATA))[0],
    prepare("y ~ s(scale(sqrt(t))) + s(z):arm | id", DATA.assign(id=DATA.id + 987_654_000))[0],
]


@pytest.mark.parametrize("design", RICH)
def test_a_design_survives_json_and_pickle_and_holds_no_ids(design):
    text = json.dumps(encode(design), allow_nan=False)
    assert json.loads(text) == encode(design) and "987654" not in text
    for restored in (decode(json.loads(text)), pickle.loads(pickle.dumps(design))):
        assert restored == design and restored.columns == design.columns
        assert_array_equal(restored.at(), design.at())


def test_a_stored_formula_is_checked_again():
    with pytest.raises(FPCAError, match="not allowed"):
        decode(encode(DESIGN) | {"formula": "open(y) ~ s(t) | id"})


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "a", "date"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("z"), inner),
    max_leaves=3,
)


@settings(max_examples=300)
@given(st.sampled_from(RICH), json_values, st.data())
def test_any_damage_gives_a_usable_design_or_our_error(design, junk, data):
    holder, key = [copy.deepcopy(encode(design))], 0
    root = holder
    for _ in range(data.draw(st.integers(0, 5))):
        inner = holder[key]
        if isinstance(inner, dict | list) and inner:
            keys = list(inner) if isinstance(inner, dict) else range(len(inner))
            holder, key = inner, data.draw(st.sampled_from(keys))
    holder[key] = junk
    with contextlib.suppress(FPCAError), np.errstate(all="ignore"):
        damaged = decode(root[0])
        assert damaged.at().shape == (1, len(damaged.columns))
        assert len(damaged.time.from_unit([0, 1])) == 2
        assert len(damaged.read(DATA, response=True, what="test").time) == len(DATA)
