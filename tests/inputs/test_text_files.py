"""Text as R, NumPy and people write it, and the quick reader against the cell-by-cell one."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcovariate import FPCAError, FPCAWarning, read_table
from fpcovariate.inputs.files import delimited

FORMULA = "y ~ s(t) + age | id"
TABLE = pd.DataFrame(
    {"id": [2, 2, 10, 10], "t": [0, 1.5, 0, 2.5], "age": [30, 30, 41, 41], "y": [1.5, 2, 4, 3.25]}
)
ROWS = ["2 0 30 1.5", "2 1.5 30 2", "10 0 41 4", "10 2.5 41 3.25"]


@pytest.fixture
def read(tmp_path):
    def read(text, formula=FORMULA, **options):
        (tmp_path / "data.txt").write_bytes(text.encode())
        return read_table(tmp_path / "data.txt", formula, **options)

    return read


def lines(header, row="{row}", separator=" "):
    """`row` is a pattern for each line, in which blanks become the separator."""
    rows = [row.format(row=own, n=n + 1).replace(" ", separator) for n, own in enumerate(ROWS)]
    return "\n".join([header, *rows, ""])


def savetxt(**options):
    np.savetxt(text := io.StringIO(), TABLE.to_numpy(), **options)
    return text.getvalue()


SPELLINGS = {
    "row names": lines('"id" "t" "age" "y"', '"{n}" {row}'),
    "unquoted row names": lines("id,t,age,y", "{n} {row}", ","),
    "unquoted row names of a subset": lines("id,t,age,y", "{n}7 {row}", ","),
    "row names, last column empty": lines(
        '"site"\t"id"\t"t"\t"age"\t"y"\t"note"', '"{n}" 5 {row} ', "\t"
    ),
    "unquoted names, last column empty": lines("id;t;age;y;note", "r{n} {row} ", ";"),
    "a counter and a spare separator": lines("n;id;t;age;y", "{n} {row} ", ";"),
    "row names and a spaced heading": lines("id\tt\tage\ty\tbody mass", "{n} {row} 7", "\t"),
    "printed by pandas": TABLE.to_string(),
    "backslash quotes": lines("note id t age y", '"a\\"_\\"b" {row}').replace("_", " "),
    "a backslash quote before a comma": lines("note,id,t,age,y", '"5\\" tall" {row}', ","),
    "a value that ends in a quote": lines("note,id,t,age,y", '"5\\"" {row}', ","),
    "a path that ends in a backslash": lines("a,id,t,age,y,b", '"C:\\" {row} "D:\\"', ","),
    "savetxt": savetxt(header="id t age y"),
    "savetxt with remarks": savetxt(
        header="y by t, id and age\nid,t,age,y", footer="1,2,3,4", delimiter=","
    ),
    "savetxt with a spaced header": savetxt(header="id t age y", delimiter=","),
    "savetxt with tabs": savetxt(header="id t age y", delimiter="\t", comments="% ", footer="end"),
    "no space after the mark": lines("#id,t,age,y", separator=","),
    "a column called #": lines("# id t age y", "{n} {row}"),
    "comments among the rows": lines("id t age y", "{row}\n# checked"),
    "commas in the header alone": lines("id, t, age, y"),
    "tabs in the header alone": lines("id\tt\tage\ty"),
    "a header aligned with tabs": lines("id\t\tt\tage\t\ty", separator="\t"),
    "tabs and spaces": lines("id t age y").replace(" 30 ", " \t30\t"),
    "a title that names the columns": lines(
        "Data on y by t for each id and age\nid,t,age,y", separator=","
    ),
    "a title as wide as the table": lines("y, age, t, id\n\nid,t,age,y", separator=","),
    "a title and a count": lines("age y t id\nN = 4 rows\nid t age y"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_table(read, name):
    assert read(SPELLINGS[name]).to_dict("list") == TABLE.to_dict("list")


def test_a_quote_stays_in_its_label(read):
    table = read(lines("arm id t age y", '"5\\"" {row}'), "y ~ s(t) + arm | id")
    assert set(table.arm) == {'5"'}


def test_ids_may_start_with_a_hash(read):
    assert list(read(lines("id,t,age,y", "#{row}", ",")).id) == ["#2", "#2", "#10", "#10"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("site;id;t;age;y;note", "{n} 5 {row} ", ";"), "row names or .* spare separator"),
        (lines("id t age y") * 2, "`t` has 't' in row 6"),
        (lines("y t age id\nsubject t age y"), "in row 2"),
        (lines("id t age y note", '{row} "x'), "quote that is not closed"),
        ("id,age,week_0,week_4,week_12\n1,30,5,6,7\n", "`week_0`, `week_4`.* wide.*melt"),
        ("id,age,before,during,after\n1,30,5,6,7\n", "wide.*melt"),
        ("id,t,y,site\n1,0,5,a\n", r"no column `age`.*`site`\.$"),
        (lines("id,t,age,y", "{row},5", ","), "5 cells where the header has 4"),
    ],
)
def test_doubtful_text_names_the_cause(read, text, message):
    with pytest.raises(FPCAError, match=message):
        read(text)


@pytest.mark.parametrize(
    "years", [(-76, -58, -30), (-104, -80, -60), (-95, -92, -90), (-2, 0, 2)], ids=str
)
def test_two_digit_years_do_not_land_far_in_the_future(read, years):
    years = [datetime.date.today().year + year for year in years]
    text = "id,t,born,y\n" + "".join(f"1,0,25/03/{year % 100:02d},1\n" for year in years)
    with pytest.warns(FPCAWarning, match=f"`born` .* read as {years[0]} to {years[-1]}"):
        table = read(text, "y ~ s(t) + born | id", date_order="dmy")
    assert list(table.born.dt.year) == years


def test_clock_times_in_text(read):
    def hours(*cells):
        table = read("\n".join(["t", *cells]), purpose="predict")
        return list(table.t / pd.Timedelta(hours=1))

    assert hours("12:30 AM", "1:15:00 pm") == [0.5, 13.25]
    with pytest.warns(FPCAWarning, match="hours and minutes"):
        assert hours("8:30", "26:00") == [8.5, 26]


def test_options_in_python(read):
    text = "id;t;y;w;days\n1;1,500;yes;-9;2\n1;2;no;3;2\n"
    formula = "y ~ s(t) + offset(days) | id"
    with pytest.raises(FPCAError, match="--decimal is `decimal=`"):
        read(text, formula)
    table = read(text, formula, decimal=",", weights="w", na=-9)
    assert table.iloc[1].to_dict() == {"id": 1, "t": 2, "days": 2, "y": "no", "w": 3}
    assert table.t.iloc[0] == 1.5 and pd.isna(table.w.iloc[0])
    with pytest.raises(FPCAError, match="Unknown date_order"):
        read(text, formula, date_order="day first")


def both_ways(path, formula, **options):
    """What each reader gives, with the quick one deciding from two rows; and if it was used."""
    outcomes, used, regular = [], [], delimited.read_regular

    def watched(*arguments):
        used.append((table := regular(*arguments)) is not None)
        return table

    for quick in (watched, lambda *_: None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "read_regular", quick)
            patch.setattr(delimited, "_SAMPLE_ROWS", 2)
            patch.setattr(delimited, "_HEAD_BYTES", 60)
            try:
                table = read_table(path, formula, **options).astype(object)
                outcomes.append(table.where(table.notna(), None).to_dict())
            except FPCAError:
                outcomes.append("refused")
    return *outcomes, any(used)


@pytest.mark.parametrize(
    "options",
    [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}, {"sep": " ", "index_label": False}],
    ids=str,
)
def test_clean_files_take_the_quick_way(tmp_path, options):
    data = pd.concat([TABLE] * 5, ignore_index=True)
    data = data.assign(y=np.random.default_rng(0).normal(size=20), arm="a, b", id=data.id * 7)
    data.to_csv(tmp_path / "data.csv", lineterminator="\r\n", **options)
    quick, slow, used = both_ways(tmp_path / "data.csv", "y ~ s(t) + age + arm | id")
    assert used and quick == slow == data.set_axis(range(2, 22)).to_dict()


def test_ids_written_as_floats_take_the_quick_way(tmp_path):
    data = pd.concat([TABLE] * 5)
    data.astype(float).to_csv(tmp_path / "data.csv", index=False)
    quick, slow, used = both_ways(tmp_path / "data.csv", FORMULA)
    assert used and quick == slow == data.set_axis(range(2, 22)).to_dict()


ODD_CELLS = ["", " ", "NA", "nUll", ".", "007", "+7", "7.0", "1e3", "1.234", "1,5", '"1,5"', "-9"]
ODD_CELLS += ["inf", "True", "a", " a ", '"a\nb"', '"', "é", "#REF!", "Total", "9" * 17, "9" * 20]
ODD_CELLS += ["# x", "2024-01-31", "1_0", "0x1", "\t", "1;2", '"4"', "1d3", "- 1", "1e", "\n"]
ODD_CELLS += ["09:30", "7.10"]


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@settings(max_examples=150)
@given(
    st.sampled_from(",;\t "),
    st.sampled_from(["7 0.25 30 1 a", "7.0 1 2 3 a", "S1 3 1 2 5", "01 2024-01-30 a 2,5 TRUE"]),
    st.lists(
        st.tuples(st.integers(8, 11), st.integers(0, 4), st.sampled_from(ODD_CELLS)), max_size=2
    ),
    st.sampled_from([None, ["-9"]]),
)
def test_the_quick_reader_agrees_with_the_plain_one(tmp_path_factory, separator, row, changes, na):
    grid = [["id", "t", "age", "y", "arm"], *(row.split() for _ in range(11))]
    for line, column, cell in changes:
        grid[line][column] = cell
    path = tmp_path_factory.getbasetemp() / "twin.csv"
    path.write_bytes("\n".join(map(separator.join, grid)).encode())
    quick, slow, _ = both_ways(path, "y ~ s(t) + age + C(arm) | id", na=na)
    assert quick == slow
