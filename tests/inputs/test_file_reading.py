import io
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcovariate import FPCAError, read_table

FORMULA = "y ~ s(t) + région | id"
TEXT = "id,t,région,y\n007,0.5,Genève,1200.25\n007,2,Genève,NA\n7,1,Zürich,-3\n"
TABLE = pd.DataFrame(
    {
        "id": ["007", "007", "7"],
        "t": [0.5, 2, 1],
        "région": ["Genève", "Genève", "Zürich"],
        "y": [1200.25, np.nan, -3],
    }
)
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, formula=FORMULA, purpose="fit", **conventions):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, formula, purpose=purpose, **conventions)

    return read


@pytest.fixture
def column(read):
    """Read these cells as the time column of a file with this separator."""

    def column(cells, separator=";", **conventions):
        text = f"id{separator}t\n" + "".join(f'1{separator}"{cell}"\n' for cell in cells)
        return list(read(text, purpose="predict", **conventions).t)

    return column


def assert_is_the_table(table):
    assert list(table) == list(TABLE)
    for name in ("id", "t", "région"):
        assert list(table[name]) == list(TABLE[name])
    np.testing.assert_array_equal(table.y.to_numpy(float, na_value=np.nan), TABLE.y)


SPELLINGS = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "mac line ends": TEXT.replace("\n", "\r").rstrip(),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands commas": TEXT.replace("1200.25", '"1,200.25"'),
    "minus sign and wide digits": TEXT.replace("-3", "−３"),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": 'The "y" study, by id; part 1\n\nExported: 2024,,,\n' + TEXT,
    "code fence": f"```csv\n{TEXT}```\n",
    "empty rows": TEXT.replace("\n", "\n  \n,,,\n"),
    "stray spaces": TEXT.replace(",", " , "),
    "final separator": TEXT.replace("\n", ",\n"),
    "final separator below the header": TEXT.replace("\n", ",\n").replace("y,", "y"),
    "header case": TEXT.replace("id,t,région,y", "ID,T,RÉGION,Y"),
    "dot for missing": TEXT.replace("NA", "."),
    "a remark of two lines": TEXT.replace("\n", ',"a,\nb"\n'),
    "a code page in an unused column": TEXT.encode().replace(b"\n", b",\xe9\n"),
    "write.csv": "".join(f'"{j or ""}",{line}\n' for j, line in enumerate(TEXT.split())),
    "write.table": "".join(
        f'"{j}" ' * (j > 0) + line.replace(",", " ") + "\n" for j, line in enumerate(TEXT.split())
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_table(read, name):
    assert_is_the_table(read(SPELLINGS[name]))


@pytest.mark.parametrize(
    ("content", "conventions"),
    [
        (TEXT.encode("cp1252"), {"encoding": "cp1252"}),
        (TEXT.replace("NA", "-99.00"), {"na": ["-99"]}),
    ],
)
def test_flags_settle_what_the_file_does_not(read, content, conventions):
    assert_is_the_table(read(content, **conventions))


def test_the_formula_settles_a_code_page_that_only_the_header_needs(read):
    assert read("вес;t;id\n1;2;3\n".encode("cp1251"), "вес ~ s(t) | id").вес.item() == 1


def test_rows_are_labelled_by_their_line(read):
    assert list(read("A title\n\n" + TEXT.replace("NA\n", "NA\n\n")).index) == [4, 5, 7]


def test_na_is_a_level_when_another_missing_code_is_named(read):
    text = TEXT.replace("Zürich", "NA")
    assert pd.isna(read(text).région.iloc[2])
    assert read(text, na=[""]).région.iloc[2] == "NA"


def test_columns_that_differ_in_case_alone_are_told_apart(read):
    table = read("T,t,id,y\n1,2,3,4\n", "y ~ s(t) + T | id")
    assert table.iloc[0].to_dict() == {"id": 3, "t": 2, "T": 1, "y": 4}


def test_prediction_needs_only_time(read):
    assert read("t\n1,5\n2\n", purpose="predict").to_dict("list") == {"t": [1.5, 2]}


def test_bare_columns_keep_their_meaning(read):
    text = "id;t;y;a;b;c;d\n1;1;1;1,5;01;TRUE;null\n2;1;1;NA;2;FALSE;wild\n"
    table = read(text, "y ~ s(t) + a + b + c + d | id")
    assert table.iloc[0][list("abcd")].tolist() == [1.5, "01", True, "null"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,t,région,y\n", "no rows"),
        (TEXT.replace("région", "regio"), "no column `région`. Did you mean `regio`"),
        (TEXT.replace("y\n", "y,Y \n").replace("y,", "Y,"), "Columns 4 and 5"),
        (TEXT.encode("cp1252"), "Line 2 is not UTF-8.*--encoding.*cp1252 gives 'Genève'"),
        (TEXT.encode("mac_roman"), "Line 1 is not UTF-8"),
        (TEXT.encode().replace("ü".encode(), b"\xfc"), "Line 4 is not UTF-8"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
        (TEXT.replace("7,1", "7\0,1"), "Line 4 has a NUL"),
        (TEXT.replace("0.5", "0,5"), "Line 2 has 5 cells where the header has 4"),
        (TEXT + "Source: the registry\n", "Line 5 has 1 cells"),
        (TEXT + "Total,3.5,,1197.25\n", "Row 5 starts with 'Total'"),
        (TEXT.replace("0.5,", '0.5,"'), "Line 2 .* quote"),
        (TEXT.replace("y\n", "y\n,days,,kg\n"), "`t` has 'days' in row 2"),
        (TEXT.replace("-3", "#DIV/0!"), "'#DIV/0!' in row 4.*--na"),
        (TEXT.replace("-3", "10²"), "not a number"),
        (EUROPEAN.replace("-3", "3.5"), "but the decimal mark is"),
        (b"PK\x03\x04 cut short", "cannot be read as an xlsx"),
        (b"PAR1\0", "cannot be read as Parquet"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(FPCAError, match=f"data.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("cells", "separator"), [(["1,234", "5"], ","), (["1,234", "5"], ";"), (["1.234", "5"], ";")]
)
def test_a_mark_before_three_digits_needs_a_flag(column, cells, separator):
    with pytest.raises(FPCAError, match=r"in row 2.*--decimal"):
        column(cells, separator)
    mark = cells[0][1]
    assert column(cells, separator, decimal=mark) == [1.234, 5]
    assert column(cells, separator, decimal=".,".replace(mark, "")) == [1234, 5]


def test_other_cells_settle_the_decimal_mark(read, column):
    assert column(["1.234", "5"], ",") == [1.234, 5]
    assert column(["1,234", "0,125"]) == [1.234, 0.125]
    assert column(["1,234", "12,34,567"]) == [1234, 1234567]
    assert list(read("id;t;région;y\n1;0,5;a;1.234\n").y) == [1234]


DAYS = list(pd.to_datetime(["2024-01-31", "2024-02-01"]))


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-01-31", "2024-02-01"],
        ["2024/1/31", "2024/2/1"],
        ["20240131", "20240201"],
        ["31/01/2024", "01/02/2024"],
        ["1/31/2024", "2/1/2024"],
        ["1/31/24", "2/1/24"],
        ["31.01.2024", "1.2.2024"],
        ["31 Jan 2024", "1 February 2024"],
        ["31-JAN-24", "01-FEB-24"],
        ["31jan2024", "01feb2024"],
        ["January 31, 2024", "Feb 1, 2024"],
        ["1/31/2024 12:00 AM", "2024-02-01T00:00:00"],
    ],
    ids=lambda cells: cells[0],
)
def test_date_spellings(column, cells):
    assert column(cells) == DAYS


def test_times_of_day_zones_and_durations(column):
    assert column(["31/01/2024 1:30 pm"]) == [pd.Timestamp("2024-01-31 13:30")]
    assert column(["2024-01-31 01:00+01:00", "2024-02-01 00:00:00 UTC"]) == [
        day.tz_localize("UTC") for day in DAYS
    ]
    assert column(["1:30:00", "2 days"]) == list(pd.to_timedelta([1.5, 48], unit="h"))


def test_an_ambiguous_order_needs_a_flag(column):
    with pytest.raises(FPCAError, match=r"2024-02-01 \(--date-order dmy\) or 2024-01-02"):
        column(["01/02/2024"])
    assert column(["01/02/2024"], date_order="dmy") == DAYS[1:]
    assert column(["24/02/01"], date_order="ymd") == DAYS[1:]
    with pytest.raises(FPCAError, match="not a date in the order mdy"):
        column(["31/01/2024"], date_order="mdy")
    with pytest.raises(FPCAError, match="not a date like the others"):
        column(["31/01/2024", "01/31/2024"])


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_binary_formats(tmp_path, suffix):
    path, table = tmp_path / f"data.{suffix.upper()}", TABLE.rename(columns=str.upper)
    with path.open("wb") as file:
        if suffix == "xlsx":
            table.to_excel(file, startrow=2, startcol=1, engine="openpyxl")
        elif suffix == "parquet":
            table.set_index("ID").to_parquet(file)
        else:
            table.to_stata(file, version=118)
    assert_is_the_table(read_table(path, FORMULA))


def test_a_workbooks_own_numbers_and_dates_are_never_respelled(tmp_path):
    path = tmp_path / "book.xlsx"
    table = pd.DataFrame({"id": [1, "2"], "t": [DAYS[0], "1 Feb 2024"], "y": [1.234, "2,5"]})
    table.to_excel(path, index=False)
    read = read_table(path, "y ~ s(t) | id")
    assert {name: list(read[name]) for name in read} == {"id": [1, 2], "t": DAYS, "y": [1.234, 2.5]}


def test_a_word_among_a_workbooks_numbers_is_not_taken_for_a_date(tmp_path):
    path = tmp_path / "book.xlsx"
    pd.DataFrame({"id": 1, "t": [1, 2, 3], "y": [1.5, "about 1.75", 2]}).to_excel(path)
    with pytest.raises(FPCAError, match=r"'about 1\.75' in row 3, which is not a number"):
        read_table(path, "y ~ s(t) | id")


def test_a_workbooks_error_cells_are_treated_as_in_its_csv_export(tmp_path):
    path, formula = tmp_path / "book.xlsx", "y ~ s(t) | id"
    pd.DataFrame({"id": 1, "t": [1, 2, 3, 4], "y": [1.5, "#N/A", "#DIV/0!", None]}).to_excel(path)
    with pytest.raises(FPCAError, match=r"'#DIV/0!' in row 4.*--na"):
        read_table(path, formula)
    read = read_table(path, formula, na=["#DIV/0!"])
    assert read["y"].isna().tolist() == [False, True, True, True]


def test_choosing_a_sheet(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["id"]}).to_excel(book, sheet_name="About")
        TABLE.to_excel(book, sheet_name="2023")
        TABLE[:1].to_excel(book, sheet_name="2024")
    with pytest.raises(FPCAError, match=r"\['2023', '2024'\].*--sheet"):
        read_table(path, FORMULA)
    with pytest.raises(FPCAError, match="no sheet 'Data'"):
        read_table(path, FORMULA, sheet="Data")
    assert_is_the_table(read_table(path, FORMULA, sheet="2023"))


def test_a_missing_extra_is_named(read, monkeypatch):
    TABLE.to_excel(book := io.BytesIO(), engine="openpyxl")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(FPCAError, match=r"fpcovariate\[excel\]"):
        read(book.getvalue())


CELLS = [*',;\t \n"', "\n", ",", "1", "02", ".", "1,5", "NA", "é", "inf", "1/2/2024", " 25:00"]
CELLS += ["1 may 99", "9" * 25, "0001-01-01", ":00", " days", "true", "20240231", "-"]


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@settings(max_examples=200)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=3).map("".join), min_size=8, max_size=8))
def test_any_cells_give_a_table_or_our_error(tmp_path_factory, cells):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes("id;t;région;y\n1;{1};{2};1\n{4};{1};{6};{7}".format(*cells).encode())
    try:
        assert list(read_table(path, FORMULA)) == list(TABLE)
    except FPCAError as error:
        assert str(error).startswith(str(path))
