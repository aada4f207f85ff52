"""Compressed files, other programs' formats, labelled numbers and spreadsheets' habits."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from fpcovariate import FPCAError, FPCAWarning, read_table
from fpcovariate.inputs.files import formats
from tests.inputs.reading import WRITTEN_BY_R, cells

pytestmark = pytest.mark.filterwarnings("error")

FORMULA = "y ~ s(t) + x | id"
TABLE = pd.DataFrame(
    {"id": [1, 1, 2, 3], "t": [0, 6, 0, 6], "x": [2, 2, 1, 9], "y": [0.5, 2, 0, 3]}
)
CSV = TABLE.to_csv(index=False).encode()


@pytest.fixture
def path(tmp_path):
    """A name without a suffix, since a file's content tells its format."""
    return tmp_path / "data"


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred():
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("data.csv"))
    return stream.getvalue()


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(CSV)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "zip": lambda path: path.write_bytes(zipped({"a/": "", "a/b": CSV, "__MACOSX/a/._b": ""})),
    "zipped Stata": lambda path: TABLE.to_stata(path, compression="zip"),
    "xlsx": lambda path: path.write_bytes(workbook([list(TABLE), *TABLE.to_numpy().tolist()])),
    "SPSS": lambda path: pyreadstat.write_sav(TABLE, path),
    "compressed SPSS": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "SAS transport 5": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    "SAS transport 8": lambda path: pyreadstat.write_xport(TABLE, path),
    "Parquet": TABLE.to_parquet,
    "Feather": TABLE.to_feather,
    "Arrow stream": pl.from_pandas(TABLE).write_ipc_stream,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(path, name):
    WRITERS[name](path)
    assert read_table(path, FORMULA).to_dict("list") == TABLE.to_dict("list")


@pytest.mark.parametrize("name", WRITERS)
def test_the_size_limit_holds_for_every_format(path, name, monkeypatch):
    WRITERS[name](path)
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 30)
    with pytest.raises(FPCAError, match="unpacks to more than"):
        read_table(path, FORMULA)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda text: zipped({"a.csv": text}),
        lambda text: zipped({"xl/workbook.xml": text}),
    ],
)
def test_the_size_limit_holds_after_unpacking(path, pack, monkeypatch):
    path.write_bytes(pack(CSV * 100))
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(FPCAError, match=r"is compressed.*unpacks to more than"):
        read_table(path, FORMULA)


def test_a_transport_file_with_several_data_sets_is_refused(path):
    pyreadstat.write_xport(TABLE, path, file_format_version=5)
    library = path.read_bytes()
    path.write_bytes(library + library[240:])
    with pytest.raises(FPCAError, match="several data sets"):
        read_table(path, FORMULA)


def test_a_long_stream_is_measured_and_then_read_whole(path, monkeypatch):
    monkeypatch.setattr(formats, "_UNMEASURED_BYTES", 10)
    path.write_bytes(gzip.compress(CSV))
    assert len(read_table(path, FORMULA)) == 4


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused(path, name):
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: -min(70, path.stat().st_size // 2)])
    with pytest.raises(FPCAError, match="cannot be read"):
        read_table(path, FORMULA)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel.*Save it as CSV, xlsx"),
        (zipped({"content.xml": ""}), "OpenDocument"),
        (TABLE.to_json(orient="records").encode(), "JSON"),
        (TABLE.to_html().encode(), "HTML"),
        (b"\x03\x7e\x0c\x17\x04\0\0\0", "dBase"),
        (b"%PDF-1.7", "PDF"),
        (b"**COMPRESSED** **COMPRESSED**", "SAS CPORT"),
        (b"\x80\x04K\x01.", "pickle"),
        (tarred(), "tar archive"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), r"\['a.csv', 'b.csv'\].*--sheet"),
        (zipped({}), "holds no file"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "Unpack it first"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(path, content, message):
    path.write_bytes(content)
    with pytest.raises(FPCAError, match=message):
        read_table(path, FORMULA)


def test_choosing_a_file_in_an_archive(path):
    path.write_bytes(zipped({"README": "Simulated.", "a.csv": CSV}))
    assert len(read_table(path, FORMULA, sheet="a.csv")) == 4


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"$FL2", "pyreadstat", "spss"),
        (b"\0" * 12 + b"\xc2\xea\x81\x60", "pyreadstat", "sas"),
        (b"RDX3\n", "rdata", "r"),
        (b"ARROW1\0", "pyarrow", "parquet"),
    ],
)
def test_a_missing_extra_is_named(path, monkeypatch, start, module, extra):
    path.write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FPCAError, match=rf"fpcovariate\[{extra}\]"):
        read_table(path, FORMULA)


@pytest.fixture(params=["Stata", "SPSS"])
def labelled(request, path):
    """Read the column x, whose values 2, 2, 1 and 9 carry these labels."""

    def labelled(labels, term="x", **options):
        if request.param == "Stata":
            TABLE.to_stata(path, value_labels={"x": labels})
        else:
            pyreadstat.write_sav(TABLE, path, variable_value_labels={"x": labels})
        return read_table(path, f"y ~ s(t) + {term} | id", **options).x

    return labelled


def test_the_formula_decides_what_labelled_numbers_are(labelled):
    every = {1: "placebo", 2: "drug", 5: "unused", 9: "both"}
    assert list(labelled(every).cat.categories) == ["placebo", "drug", "both"]
    assert cells(labelled(every, "I(x == 'drug')")) == ["drug", "drug", "placebo", "both"]
    assert cells(labelled(every, "s(x)")) == cells(labelled({-9: "refused"})) == [2, 2, 1, 9]
    assert cells(labelled({1: "low"}, "C(x)")) == ["2", "2", "low", "9"]


def test_labels_on_some_values_leave_numbers_and_a_warning(labelled):
    with pytest.warns(FPCAWarning, match=r"9 = 'refused'.*--na.*C\(x\)"):
        assert cells(labelled({9: "refused"})) == [2, 2, 1, 9]
    for code in (9, "refused"):
        assert cells(labelled({9: "refused"}, na=code)) == [2, 2, 1, None]


def test_a_repeated_label_merges_no_codes(labelled):
    labels = {1: "other", 2: "drug", 9: "other"}
    assert cells(labelled(labels)) == ["drug", "drug", "other (1)", "other (9)"]
    assert cells(labelled(labels, "I(x == 'other')")) == ["drug", "drug", "other", "other"]


def test_labels_on_some_text_give_a_factor(path):
    data = TABLE.assign(x=["p", "p", "d", "e"])
    pyreadstat.write_sav(data, path, variable_value_labels={"x": {"p": "placebo"}})
    assert cells(read_table(path, "y ~ s(t) + x | id").x) == ["placebo", "placebo", "d", "e"]


def test_codes_that_the_file_declares_missing(path):
    data, formula = TABLE.assign(arm=["a", "a", "?", "b"]), "y ~ s(t) + x + arm | id"
    ranges = {"x": [{"lo": 8, "hi": 99}], "y": [0], "arm": ["?"]}
    pyreadstat.write_sav(data, path, missing_ranges=ranges)
    assert read_table(path, formula).isna().sum().to_dict() == {
        "id": 0,
        "t": 0,
        "x": 1,
        "arm": 1,
        "y": 1,
    }
    pyreadstat.write_dta(
        TABLE.assign(x=[2, 2, 1, "a"]),
        path,
        missing_user_values={"x": ["a"]},
        variable_value_labels={"x": {"a": "refused"}},
    )
    assert cells(read_table(path, FORMULA).x) == [2, 2, 1, None]


def test_an_spss_duration_may_pass_24_hours(path):
    pyreadstat.write_sav(TABLE.assign(t=TABLE.t * 18_000), path, variable_format={"t": "TIME8"})
    assert read_table(path, FORMULA).t.max() == pd.Timedelta(hours=30)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
@pytest.mark.parametrize(
    ("column", "code"),
    [
        (pd.Categorical(["b", "b", "a", "unknown"]), "unknown"),
        (pd.Categorical([2, 2, 1, -99]), "-99"),
        (pd.Categorical([2.5, 2.5, 1, -99]), "-99"),
        (np.array([2, 2, 1, -99.9], "float32"), "-99.9"),
        (pd.array([2, 2, 1, 255], "UInt8"), "255"),
        (["2", "2", "1", "-99.0"], "-99"),
        (pd.to_datetime(["2020-01-01"] * 3 + ["1900-01-01"]), "1900-01-01"),
    ],
)
def test_missing_codes_on_every_dtype(path, write, column, code):
    write(TABLE.assign(x=column), path)
    read = read_table(path, FORMULA, na=code).x
    assert list(read.isna()) == [False, False, False, True]
    assert (read.dtype == "category") == isinstance(column, pd.Categorical)


def test_only_a_stated_order_of_categories_is_kept(path):
    def levels():
        return list(read_table(path, FORMULA).x.cat.categories)

    words = ["b", "b", "c", "a"]
    TABLE.assign(x=pd.Categorical(words, ["c", "b", "a"])).to_parquet(path)
    assert levels() == ["c", "b", "a"]
    for dtype, expected in ((pl.Categorical, "abc"), (pl.Enum(["c", "b", "a"]), "cba")):
        for write in (pl.DataFrame.write_parquet, pl.DataFrame.write_ipc):
            write(pl.from_pandas(TABLE).with_columns(x=pl.Series(words, dtype=dtype)), path)
            assert levels() == list(expected)
    table = pa.table(TABLE.to_dict("list") | {"x": pa.array(words).dictionary_encode()})
    pa.parquet.write_table(table, path)
    assert levels() == ["a", "b", "c"]


@pytest.mark.parametrize("name", ["visits.rds", "visits.rda"])
def test_r_files(name):
    formula = "y ~ s(t) + arm + day + stamp + gap + site + flag + scaled + sex | id"
    table = read_table(WRITTEN_BY_R / name, formula)
    assert {name: cells(table[name]) for name in table} == {
        "id": [1, 1, None],
        "t": [0, 1.5, 3],
        "arm": ["placebo", "drug", None],
        "day": [pd.Timestamp("1955-03-01"), pd.Timestamp("2024-01-31"), None],
        "stamp": [pd.Timestamp("2024-01-31 09:30", tz="Asia/Tokyo")] * 3,
        "gap": [pd.Timedelta(days=7), pd.Timedelta(days=14), None],
        "site": ["Genève", None, "b"],
        "flag": [True, None, False],
        "scaled": [-1, 0, 1],
        "sex": ["male", "female", None],
        "y": [0.5, None, 2],
    }
    assert list(table.arm.cat.categories) == ["placebo", "drug"]


def test_choosing_a_data_frame_in_an_r_file():
    with pytest.raises(FPCAError, match=r"\['visits', 'pilot'\].*--sheet"):
        read_table(WRITTEN_BY_R / "visits.rda", "y ~ s(t) | id")
    assert len(read_table(WRITTEN_BY_R / "visits.rda", "y ~ s(t) | id", sheet="pilot")) == 2


def workbook(rows, merged=(), clock=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell_range in merged:
        book.active.merge_cells(cell_range)
    for cell in book.active["B"][1:] if clock else ():
        cell.number_format = clock
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_a_point_in_a_workbooks_text_may_group_thousands(path):
    path.write_bytes(workbook([["id", "t", "y"], [1, 0, "1.842"], [1, 1, "2.100"]]))
    with pytest.raises(FPCAError, match=r"'1\.842' in row 2.*--decimal"):
        read_table(path, "y ~ s(t) | id")
    assert list(read_table(path, "y ~ s(t) | id", decimal=",").y) == [1842, 2100]


def test_merged_cells_hold_for_each_row_but_a_measurement_counts_once(path):
    rows = [["y by t, id and x"], list(TABLE), *TABLE.to_numpy().tolist(), [None, 9, 1, 4]]
    path.write_bytes(workbook(rows, ["A1:D1", "A3:A4", "C3:C4", "D5:D6"]))
    table = read_table(path, FORMULA)
    assert (cells(table.id), cells(table.x)) == ([1, 1, 2, 3, None], [2, 2, 1, 9, 1])
    assert cells(table.y) == [0.5, 2, 0, None, 4]


@pytest.mark.parametrize("clock", ["h:mm", "[h]:mm:ss", "h:mm AM/PM"])
def test_clock_cells(path, clock):
    hours = [0, 8.5, 24, 30]
    path.write_bytes(workbook([list(TABLE), *([1, h / 24, 1, 1] for h in hours)], clock=clock))
    assert cells(read_table(path, FORMULA).t) == [datetime.timedelta(hours=h) for h in hours]


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#WERT!", "#####"])
@pytest.mark.parametrize("name", ["id", "t", "x", "arm"])
def test_an_error_cell_in_any_column_is_named_with_its_row(path, name, error):
    data, formula = TABLE.assign(arm="a").astype(object), "y ~ s(t) + x + C(arm) | id"
    data.loc[2, name] = error
    for content in (
        workbook([list(data), *data.to_numpy().tolist()]),
        data.to_csv(index=False).encode(),
    ):
        path.write_bytes(content)
        with pytest.raises(FPCAError, match=f"`{name}` has '#.*' in row 4.*formula.*--na '#"):
            read_table(path, formula)
        assert list(read_table(path, formula, na=error)[name].isna()) == [False, False, True, False]


def with_results(content, results, calculated=True):
    """The workbook with these results stored for its formulas, in order."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    stored = iter(results)

    def cell(match):
        result = next(stored)
        kind = ' t="str"' if isinstance(result, str) else ""
        return f"{kind}>{match[1]}<v>{result}</v>"

    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = re.sub(r">(<f>[^<]*</f>)<v ?(/>|></v>)", cell, members[sheet])
    if calculated:
        members["xl/workbook.xml"] = members["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    return zipped(members)


@pytest.mark.parametrize(("name", "letter"), list(zip(TABLE, "ABCD", strict=True)))
def test_a_formula_that_was_never_calculated_is_no_empty_cell_and_no_zero(path, name, letter):
    data = TABLE.astype(object)
    data.loc[2, name] = "=1+1"
    content = workbook([list(data), *data.to_numpy().tolist()])
    for own in (content, with_results(content, [0], calculated=False)):
        path.write_bytes(own)
        with pytest.raises(FPCAError, match=f"`{name}` has a formula.*cell {letter}4.*recalculate"):
            read_table(path, FORMULA)


def test_formulas_that_are_calculated_or_not_used_are_no_obstacle(path):
    content = workbook([list(TABLE), [1, 0, "=1-1", 1], [1, 1, '=""', 2], [2, 0, "=1+1", 3]])
    path.write_bytes(content)
    assert len(read_table(path, "y ~ s(t) | id")) == 3
    for calculated in (True, False):
        path.write_bytes(with_results(content, [0, "", 2], calculated))
        assert cells(read_table(path, FORMULA).x) == [0, None, 2]


def test_a_heading_that_was_never_calculated(path):
    path.write_bytes(workbook([["id", "t", "x", '="y"'], *TABLE.to_numpy().tolist()]))
    with pytest.raises(FPCAError, match=r"header has a formula.*D1"):
        read_table(path, FORMULA)
