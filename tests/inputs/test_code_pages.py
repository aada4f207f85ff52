"""`encoding` reaches each format that records no code page, and unused text blocks none."""

import gzip
import lzma
import struct

import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

from fpcovariate import FPCAError, FPCAWarning
from tests.inputs.reading import VISITS, WRITTEN_BY_R, read

pytestmark = pytest.mark.filterwarnings("error")

# Each writer puts six bytes in place of the first value of `site`.
SITES = VISITS.assign(site=["@@@@@@", "b", "b"])
WORD = "Москва"
RAW = WORD.encode("cp1251")


def patched(path, raw):
    path.write_bytes(path.read_bytes().replace(b"@@@@@@", raw))


def stata(path, raw, version=117):
    SITES.to_stata(path, version=version)
    patched(path, raw)


def stata_long_text(path, raw):
    SITES.to_stata(path, version=117, convert_strl=["site"])
    patched(path, raw)


def stata_labels(path, raw):
    VISITS.assign(site=[1, 2, 2]).to_stata(path, value_labels={"site": {1: "@@@@@@", 2: "b"}})
    patched(path, raw)


def spss(path, raw, code_page=0):
    pyreadstat.write_sav(SITES, path)
    data = path.read_bytes().replace(struct.pack("<4i", 7, 20, 1, 5) + b"UTF-8", b"")
    path.write_bytes(data.replace(struct.pack("<i", 65001), struct.pack("<i", code_page)))
    patched(path, raw)


def sas_transport(path, raw):
    pyreadstat.write_xport(SITES, path, column_labels={"y": "@@@@@@"})
    patched(path, raw)


def sas(path, raw, code_page=28):
    """SAS numbers ASCII 28, cp1251 61, and no code page 0."""
    data = bytearray(lzma.decompress((WRITTEN_BY_R / "visits.sas7bdat.xz").read_bytes()))
    data[70] = code_page
    path.write_bytes(data.replace("Genève".encode(), raw + b" "))


def r_version2(path, raw):
    data = gzip.decompress((WRITTEN_BY_R / "classes-version2.rds").read_bytes())
    marked = struct.pack(">2i", 0x4009, 6) + "Genève".encode("latin-1")
    data = data.replace(marked, struct.pack(">2i", 9, 6) + raw)
    path.write_bytes(data.replace(b"\x06latin1", b"\x04site"))


def parquet_bytes(path, raw):
    parquet.write_table(pa.table(VISITS.assign(site=[raw, b"b", b"b"])), path)


def parquet_dictionary(path, raw):
    site = pa.array([raw, b"b", None]).dictionary_encode()
    parquet.write_table(pa.table(VISITS).append_column("site", site), path)


def parquet_false_utf8(path, raw):
    site = pa.array([raw, b"b", None]).view(pa.string())
    parquet.write_table(pa.table(VISITS).append_column("site", site), path)


def polars_bytes(path, raw):
    pl.DataFrame(VISITS.to_dict("list") | {"site": [raw, b"b", None]}).write_ipc(path)


STATA = [stata, stata_long_text, stata_labels, lambda path, raw: stata(path, raw, 118)]
OTHERS = [spss, sas_transport, sas, r_version2]
OTHERS += [parquet_bytes, parquet_dictionary, parquet_false_utf8, polars_bytes]


@pytest.mark.parametrize("write", STATA + OTHERS)
def test_the_code_page_is_needed_only_for_text_in_use(tmp_path, write):
    write(path := tmp_path / "data", RAW)
    assert read(path, "site", encoding="cp1251")[0] == WORD
    assert read(path, "t") == [0, 1, 0]
    write(path, "Åsnæ".encode())
    assert read(path, "site")[0] == "Åsnæ"


@pytest.mark.parametrize("write", OTHERS)
def test_text_in_an_unknown_code_page_is_refused(tmp_path, write):
    write(path := tmp_path / "data", "Genève".encode("cp1252"))
    with pytest.raises(FPCAError, match=r"`site`.*--encoding \(cp1252 gives 'Genève'"):
        read(path, "site")


@pytest.mark.parametrize("write", STATA)
def test_statas_text_is_western_by_default_with_a_warning(tmp_path, write):
    write(path := tmp_path / "data", "Genève".encode("cp1252"))
    with pytest.warns(FPCAWarning, match=r"`site`.*cp1252.*'Genève'.*--encoding"):
        assert read(path, "site")[0] == "Genève"


@pytest.mark.parametrize(("write", "code_page"), [(spss, 1251), (sas, 61)])
def test_a_recorded_code_page_holds(tmp_path, write, code_page):
    write(path := tmp_path / "data", RAW, code_page)
    assert read(path, "site")[0] == read(path, "site", encoding="cp1253")[0] == WORD


@pytest.mark.parametrize(("write", "code_page"), [(spss, 2), (spss, 3), (sas, 0)])
def test_the_code_page_replaces_one_that_the_library_assumes(tmp_path, write, code_page):
    write(path := tmp_path / "data", RAW, code_page)
    assert read(path, "site", encoding="cp1251")[0] == WORD


def test_a_heading_in_a_code_page(tmp_path):
    VISITS.assign(abcdef=5).to_stata(path := tmp_path / "data", version=117)
    path.write_bytes(path.read_bytes().replace(b"abcdef", RAW))
    assert read(path, WORD, encoding="cp1251") == [5, 5, 5]


def test_a_portable_file_merges_no_letters(tmp_path):
    pyreadstat.write_por(SITES, path := tmp_path / "data.por")
    patched(path, RAW)
    assert read(path, "t") == [0, 1, 0]
    with pytest.raises(FPCAError, match=r"`site`.*sav file"):
        read(path, "site", encoding="cp1251")


def test_an_unknown_encoding_is_named_for_any_format(tmp_path):
    sas_transport(path := tmp_path / "data", RAW)
    with pytest.raises(FPCAError, match="--encoding cp9 is unknown"):
        read(path, "t", encoding="cp9")
