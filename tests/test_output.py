"""Files are written whole or not at all, and text cannot become a spreadsheet formula."""

import errno
import os
import stat

import pandas as pd
import pytest

from fpcovariate import FPCAError, write_table
from fpcovariate.output import atomic_write, csv_safe

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.mark.parametrize(
    "text",
    ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t1", "\r=1", "  =1", "\n=1", "-1+1", "-1\n=2", "\uff1d1"],
)
def test_formulas_become_text(text):
    assert csv_safe(text) == "'" + text


@pytest.mark.parametrize("text", ["-1.5", "+3", "-1e-09", "-.5", "-12%", "", "a=b", "007", "é"])
def test_numbers_and_plain_text_are_unchanged(text):
    assert csv_safe(text) == text


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_keeps_the_old_file_and_leaves_no_litter(tmp_path, monkeypatch, step):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    atomic_write(tmp_path / "out", b"old")
    monkeypatch.setattr(os, step, full)
    with pytest.raises(FPCAError, match="No space left"):
        atomic_write(tmp_path / "out", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@posix
def test_permissions_are_ordinary_or_kept(tmp_path):
    ordinary, path = tmp_path / "ordinary", tmp_path / "out"
    ordinary.write_bytes(b"")
    atomic_write(path, b"old")
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    atomic_write(path, b"new")
    assert (stat.S_IMODE(path.stat().st_mode), path.read_bytes()) == (0o640, b"new")


@posix
def test_a_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    atomic_write(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == b"new"


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    atomic_write(tmp_path / "pipe", b"data")
    assert os.read(reader, 10) == b"data"
    os.close(reader)


def test_unusable_paths_are_clear_errors(tmp_path):
    with pytest.raises(FPCAError, match="Create its folder"):
        atomic_write(tmp_path / "absent" / "out", b"")
    with pytest.raises(FPCAError, match="Cannot write"):
        atomic_write(tmp_path, b"")
    for path in (None, 3, "", "a\0b"):
        with pytest.raises(FPCAError, match="not a file name"):
            atomic_write(path, b"")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_a_written_table_has_no_formula_in_its_cells_index_or_header(tmp_path, dtype):
    index = pd.MultiIndex.from_product([["=1+1"], [-1.5, 2]], names=["@arm", "time"])
    table = pd.DataFrame({"+a": pd.array(["-b", None], dtype), "mean": [-0.25, 1]}, index)
    before = table.copy()
    write_table(table, path := tmp_path / "table.csv")
    assert path.read_text() == "'@arm,time,'+a,mean\n'=1+1,-1.5,'-b,-0.25\n'=1+1,2.0,,1.0\n"
    pd.testing.assert_frame_equal(table, before)


def test_a_series_and_a_header_of_several_levels(tmp_path):
    write_table(pd.Series([1, 2], name="=x"), path := tmp_path / "table.csv")
    assert path.read_text() == "'=x\n1\n2\n"
    write_table(pd.DataFrame({("=a", "low"): [1]}, pd.Index([0], name="time")), path)
    assert path.read_text() == "time,'=a low\n0,1\n"
    with pytest.raises(FPCAError, match=r"not list.*summary_frame"):
        write_table([1], path)
