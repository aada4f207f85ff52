"""A limit is checked before the memory is asked for, and its message names the cause."""

import gzip
import os
import struct
import threading
import tracemalloc
from contextlib import contextmanager

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fpcovariate import FPCAError, cafpca, read_table
from fpcovariate.inputs.files import formats, table
from fpcovariate.limits import MAX_UNPACKED_BYTES
from tests.inputs.reading import VISITS, WRITTEN_BY_R, read

FORMULA = "y ~ s(t) | id"


@contextmanager
def refused_early(message):
    tracemalloc.start()
    try:
        with pytest.raises(FPCAError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < MAX_UNPACKED_BYTES / 10
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "terms", ["s(a, k=200):s(b, k=200)", "s(a, k=200):C(site)", "s(tv(t), k=200):s(a, k=200)"]
)
def test_too_many_coefficients(terms):
    rng, ids = np.random.default_rng(0), np.arange(1200) // 3
    a, b = rng.normal(size=(2, 400))[:, ids]
    t, y = rng.normal(size=(2, 1200))
    data = pd.DataFrame({"id": ids, "time": t[::-1], "t": t, "y": y, "a": a, "b": b})
    with refused_early("coefficients, and the limit is 6,000.*smaller k"):
        cafpca(f"y ~ s(time) + {terms} | id", data.assign(site=ids % 80))


@pytest.mark.skipif(os.name != "posix", reason="needs a sparse file")
def test_a_plain_file_that_is_too_large(tmp_path):
    VISITS.to_csv(path := tmp_path / "data.csv")
    os.truncate(path, MAX_UNPACKED_BYTES + 1)
    with refused_early("has 2,147,483,649 bytes.*2 GiB"):
        read_table(path, FORMULA)


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_pipe_is_read_up_to_the_limit(tmp_path, monkeypatch):
    def piped():
        threading.Thread(target=path.write_text, args=[VISITS.to_csv()], daemon=True).start()
        return read(path, "t")

    os.mkfifo(path := tmp_path / "pipe")
    assert piped() == [0, 1, 0]
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 10)
    with pytest.raises(FPCAError, match="stream is too long"):
        piped()


@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_parquet,
        pd.DataFrame.to_feather,
        lambda data, path: data.astype("int8").to_stata(path, write_index=False),
    ],
)
def test_a_small_file_with_too_many_cells(tmp_path, monkeypatch, write):
    write(pd.DataFrame(0, range(50_000), ["id", "t", "y"]), path := tmp_path / "data")
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(FPCAError, match="50,000 rows of 3 columns"):
        read_table(path, FORMULA)


def test_only_cells_with_values_count_in_a_sheet(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in [list(VISITS), *VISITS.to_numpy().tolist()]:
        book.active.append(row)
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 10**5)
    book.active["XFD2"].number_format = "0.0"
    book.save(path := tmp_path / "data.xlsx")
    assert read(path, "t") == [0, 1, 0]
    book.active["XFD2"] = "note"
    book.save(path)
    with pytest.raises(FPCAError, match="2 rows of 16,384 columns"):
        read(path, "t")


def test_a_long_sequence_in_an_r_file_is_expanded_only_within_the_limit(tmp_path):
    data = gzip.decompress((WRITTEN_BY_R / "classes.rds").read_bytes())
    # R stores 1:3 as its length, start and step. The first is `y`, and the next `counted`.
    short, long = (struct.pack(">3d", length, 1, 1) for length in (3, 2e9))
    start, rest = data.split(short, 1)
    (path := tmp_path / "data").write_bytes(start + short + rest.replace(short, long, 1))
    assert read(path, "t") == [0, 1, 0]
    with refused_early("2,000,000,000 rows"):
        read(path, "counted")


def test_a_cell_that_is_too_long_is_not_blamed_on_a_quote_alone(tmp_path):
    VISITS.assign(note="a" * 200_000).to_csv(path := tmp_path / "data.csv")
    with pytest.raises(FPCAError, match=r"Line 2.*shorten or delete the cell"):
        read_table(path, FORMULA)


def test_memory_that_runs_out_below_the_limit_is_named(tmp_path, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    VISITS.to_csv(path := tmp_path / "data.csv")
    monkeypatch.setattr(table, "read_delimited", exhausted)
    with pytest.raises(FPCAError, match=r"data\.csv: There is not enough memory"):
        read_table(path, FORMULA)
