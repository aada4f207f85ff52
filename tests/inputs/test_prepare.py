import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpcovariate.errors import FPCAError, FPCAWarning
from fpcovariate.inputs.design_json import decode, encode
from fpcovariate.inputs.prepare import prepare
from fpcovariate.records import Term
from tests.inputs.frame_kinds import FORMULA, KINDS, clean, dated, zoned

DATA = clean()
FIRST = DATA.drop_duplicates("id")


def assert_same_records(left, right, tolerance=0.0):
    for name in ("time", "response", "offsets", "covariates"):
        assert_allclose(getattr(left, name), getattr(right, name), rtol=0, atol=tolerance)


def test_records_are_the_rescaled_data():
    design, sample = prepare(FORMULA, DATA)
    records = sample.records
    assert_allclose(records.time, (DATA.t - DATA.t.min()) / np.ptp(DATA.t))
    assert_allclose(records.response, (DATA.y - DATA.y.mean()) / DATA.y.std(ddof=0))
    assert_allclose(records.covariates[:, 0], (FIRST.z - DATA.z.min()) / np.ptp(DATA.z))
    assert_array_equal(records.counts, 5)
    pd.testing.assert_index_equal(sample.ids, pd.Index(FIRST.id))
    assert records.terms == design.terms == (Term("s(z)", (0,), (), ("s(z)",), (None,)),)
    assert (sample.n_dropped, sample.notes) == (0, ())


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_gives_the_clean_records(kind):
    formula, change = KINDS[kind]
    frame = change(DATA)
    design, sample = prepare(formula, frame)
    # The mean of a response near 1e9 is itself known only to 1e-7.
    tolerance = 1e-7 if kind == "offset" else 1e-13
    assert_same_records(sample.records, prepare(FORMULA, DATA)[1].records, tolerance)

    rows = decode(encode(design)).read(frame, response=True, what="test")
    assert_array_equal(rows.time, sample.records.time)
    assert_array_equal(rows.response, sample.records.response)
    assert_array_equal(rows.covariates, sample.records.covariates[rows.subject])
    assert rows.ids.equals(sample.ids) and rows.index.equals(sample.index)


def test_row_order_does_not_matter_even_with_replicates():
    data = DATA.assign(t=DATA.t // 40)
    formula = "scale(y) ~ s(t) + s(center(z)) + arm*age | id"
    design, sample = prepare(formula, data)
    shuffled = data.sample(frac=1, random_state=0)
    other_design, other = prepare(formula, shuffled)
    assert_same_records(other.records, sample.records)
    assert other_design == design
    aligned = np.empty(len(data))
    aligned[other.order] = other.records.response
    assert_allclose(aligned, (shuffled.y - data.y.mean()) / data.y.std(ddof=0))
    assert other.index.equals(shuffled.index)


def test_times_closer_than_the_sort_key_resolves_are_still_sorted():
    data = DATA.astype({"t": float})
    data.loc[195:197, "t"] = [3e-16, 2e-16, 1e-16]
    assert (np.diff(prepare(FORMULA, data)[1].records.time[195:]) > 0).all()


def test_the_callers_frame_is_untouched():
    data = DATA.astype({"t": float}).assign(z=DATA.z.mask(DATA.id.duplicated()))
    before = data.copy()
    records = prepare(FORMULA, data)[1].records
    pd.testing.assert_frame_equal(data, before)
    assert not np.shares_memory(records.time, data.t) and not np.shares_memory(
        records.response, data.y
    )


@pytest.mark.parametrize("convert", [pd.DataFrame, pd.DataFrame.convert_dtypes, pl.from_pandas])
def test_missing_values_are_dropped_and_counted(convert):
    data = DATA.assign(
        y=DATA.y.mask(DATA.index.isin([0, 1])),
        t=DATA.t.mask(DATA.index == 7),
        id=DATA.id.mask(DATA.index == 12),
        z=DATA.z.mask(DATA.id == 20),
    )
    formula = "y ~ s(t) + s(center(z)) | id"
    sample = prepare(formula, convert(data))[1]
    assert_same_records(sample.records, prepare(formula, data.dropna())[1].records)
    assert sample.n_dropped == 9 and 20 not in sample.ids and sample.ids.dtype == np.int64
    assert sample.index.equals(data.dropna().index)
    assert "`y` in 2 rows" in sample.notes[0]
    with pytest.raises(FPCAError, match=r"`z` in 5 rows.*first: row 0"):
        prepare(formula, convert(data), missing="raise")


def test_a_covariate_is_carried_from_a_row_that_is_itself_dropped():
    first = ~DATA.id.duplicated()
    sample = prepare(FORMULA, DATA.assign(z=DATA.z.where(first), y=DATA.y.mask(first)))[1]
    assert_same_records(sample.records, prepare(FORMULA, DATA[~first])[1].records)
    assert "`z` was carried to 160 rows" in sample.notes[1]


def test_text_is_noted_and_its_missing_words_are_missing():
    data = DATA.astype({"y": str, "id": str})
    data.loc[[0, 1, 2], "y"] = ["NA", ".", " "]
    data.loc[9, "id"] = " "
    sample = prepare(FORMULA, data)[1]
    assert sample.n_dropped == 4
    assert "`y` holds text, which was read as numbers." in sample.notes


def test_rounding_noise_in_a_covariate_is_not_variation():
    years = DATA.t / 365.25
    sample = prepare(FORMULA, DATA.assign(z=(DATA.z + 1000 * years) - 1000 * years))[1]
    assert_same_records(sample.records, prepare(FORMULA, DATA)[1].records, 1e-12)


def test_ids_with_leading_zeros_stay_distinct():
    ids = DATA.id.astype(str).replace({"10": "011"})
    assert {"011", "11"} <= set(prepare(FORMULA, DATA.assign(id=ids))[1].ids)


def test_dates_written_as_integers_draw_a_warning():
    with pytest.warns(FPCAWarning, match="looks like a date"):
        prepare(FORMULA, DATA.assign(t=dated(DATA).t.dt.strftime("%Y%m%d").astype(int)))


def at_row(column, value, row=3):
    return DATA.assign(**{column: DATA[column].astype(object).mask(DATA.index == row, value)})


BAD = [
    (FORMULA, "visits.csv", "must be a pandas, Polars or Arrow table"),
    (FORMULA, {"y": [1, 2], "t": [1]}, "not a table"),
    (FORMULA, DATA[:0], "no rows"),
    ("y ~ s(t) + Age | id", DATA, "no column `Age`. Did you mean `age`"),
    (FORMULA, pd.concat([DATA, DATA.y], axis=1), "2 columns called `y`"),
    (FORMULA, at_row("z", 99.5), r"`z` varies within 1 subject \(first: id 10, .* to 99.5\)"),
    ("y ~ s(t) + sex | id", at_row("sex", "f"), "from 'f' to 'm'"),
    (FORMULA, DATA.assign(z=dated(DATA).t), "`z` varies within 40 subjects.*2021-"),
    (FORMULA, DATA.assign(z=2.5), "`z` is 2.5 for every subject"),
    ("y ~ s(t) + sex | id", DATA.assign(sex="f"), "`sex` is 'f' for every subject"),
    ("y ~ s(z) + s(t) | id", DATA, r"swapped.*s\(t\) \+ s\(z\)"),
    ("y ~ s(t) + t | id", DATA, "`t` is the time"),
    ("y ~ s(z) | id", DATA, "two visits at different times"),
    (FORMULA, FIRST, "No subject has two visits"),
    (FORMULA, DATA[:10], "only 2 subjects"),
    (FORMULA, DATA.assign(t=4), "one distinct value"),
    (FORMULA, DATA.assign(y=0.1), "`y` is constant"),
    (FORMULA, DATA.assign(y=np.nan), "No row is complete.*`y` in 200 rows"),
    (FORMULA, DATA.assign(y=DATA.y.mask(DATA.index < 2, np.inf)), "2 infinite values.*row 0"),
    (FORMULA, at_row("t", -np.inf), r"`t` has 1 infinite value \(first: row 3"),
    (FORMULA, DATA.assign(z=DATA.z.mask(DATA.id == 12, np.inf)), "1 infinite value.*id 12"),
    (FORMULA, at_row("z", np.inf), r"`z` has 1 infinite value \(first: id 10"),
    ("log(y) ~ s(t) | id", at_row("y", 0), r"`log\(y\)` has 1 infinite value"),
    ("center(log(y)) ~ s(t) | id", at_row("y", -1), "has 1 undefined value"),
    ("I(log(y) > 2) ~ s(t) | id", at_row("y", -1), "has 1 undefined value"),
    ("I(1/y) ~ s(t) | id", at_row("y", np.inf), "`y` has 1 infinite value"),
    (FORMULA, DATA.assign(y=np.where(DATA.t > 50, 1e308, -1e308)), "too wide a range"),
    (FORMULA, at_row("y", "<5"), "`y` must hold numbers, but has '<5'"),
    (FORMULA, at_row("y", "1,5"), "but has '1,5'"),
    (FORMULA, DATA.assign(t=dated(DATA).t.dt.strftime("%d/%m/%Y")), "pandas.to_datetime"),
    (FORMULA, DATA.assign(t="2021-02-30"), "'2021-02-30', which is not a valid date"),
    (FORMULA, DATA.assign(t=["2021-02-03", "2021-02-03 10:00Z"] * 100), "mixes times"),
    (FORMULA, DATA.assign(y=DATA.y * 1j), "complex"),
    (FORMULA, DATA.assign(y=[[1]] * 200), "lists"),
    (FORMULA, at_row("id", "10"), "both as text and as a number"),
    ("y ~ s(t) + s(sex) | id", DATA, r"C\(sex\)"),
    ("y ~ s(t) + age | id", at_row("age", "unknown"), "looks numeric but holds 'unknown'"),
    ("y ~ s(t) + I(age == 'old') | id", DATA, "`age` is not text"),
    ("y ~ s(t) + C(arm, levels=['a', 'b']) | id", DATA, "level 'c'. Add it"),
    ("y ~ s(t) + s(z) + z | id", DATA, r"`z` is collinear with `s\(z\)`"),
    ("y ~ s(t) + z + arm + age + I(z - age) | id", DATA, "collinear with `z`, `age`, so"),
    ("y ~ s(t) + sex*arm | id", DATA.query("sex + arm != 'mc'"), "never occurs"),
    ("y ~ s(t) + C(id) + z + age | id", DATA, "only 40 subjects"),
    ("y ~ s(t) + C(id) | id", clean(101), "101 levels.*limit is 100"),
    ("y ~ s(t) + C(id):C(age) | id", DATA, "more than 200 columns"),
]


@pytest.mark.parametrize(("formula", "data", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_names_the_cause(formula, data, message):
    with pytest.raises(FPCAError, match=message):
        prepare(formula, data)


@pytest.mark.parametrize(
    ("data", "domain", "message"),
    [
        (DATA, (10, 200), r"leaves out \d+ rows: `t` runs from"),
        (DATA, (100, 0), "low < high"),
        (DATA, 100, "must be a pair"),
        (DATA, (0, np.inf), "finite"),
        (DATA, (0, None), "finite"),
        (dated(DATA), (0, 100), "given as numbers, but the fitted data have dates"),
        (zoned(DATA), ("2021-01-01", "2022-01-01"), "no time zone"),
    ],
)
def test_bad_domains(data, domain, message):
    with pytest.raises(FPCAError, match=message):
        prepare(FORMULA, data, domain=domain)


def test_unknown_missing_option():
    with pytest.raises(FPCAError, match="Unknown missing"):
        prepare(FORMULA, DATA, missing="omit")
