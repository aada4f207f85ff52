"""What kind of file some bytes are, and what is inside a compressed one."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from fpcovariate.errors import FPCAError
from fpcovariate.limits import MAX_UNPACKED_BYTES

READABLE = "CSV, xlsx, Parquet, Feather, Stata, SPSS, SAS or R"

_STREAMS: dict[str, Callable[[Any], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# How each format starts. The later ones are known only so that a refusal can name them.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1.*\0",
    "Feather": rb"ARROW1\0|FEA1.*\0",
    "Arrow stream": rb"\xff\xff\xff\xff..\0\0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[AX][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n",
    "an old or encrypted Excel file": rb"\xd0\xcf\x11\xe0",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*|LIB CONTROL ",
    "a PDF": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "an SQLite database": rb"SQLite format 3",
    "a MATLAB file": rb"MATLAB [57]\.",
    "an HDF5 file": rb"\x89HDF",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an ORC file": rb"ORC.*\0",
    "a dBase file": rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].*\0",
    "an Avro file": rb"Obj\x01",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar[\0 ]",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*["0-9])',
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
}
# Formats that are zip archives, by a member that they have.
_PACKAGES = {
    "xl/workbook.xml": "xlsx",
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "content.xml": "an OpenDocument file (ods)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}
_SUFFIXES = {".dta": "Stata", ".por": "SPSS portable"}
_MAX_LAYERS = 3
# Past this many bytes a stream is measured before any more of it is kept.
_UNMEASURED_BYTES = 2**28


@contextmanager
def reading(kind: str, extra: str = "", remedy: str = "Export it again") -> Iterator[None]:
    """Turn a library's absence, or its failure on a file, into our error."""
    try:
        yield
    except (FPCAError, MemoryError):
        raise
    except ImportError as error:
        raise FPCAError(
            f'Reading {kind} needs another package. Run: pip install "fpcovariate[{extra}]"'
        ) from error
    # Each library has its own errors for a damaged file, with no common base.
    except Exception as error:
        raise FPCAError(
            f"This cannot be read as {kind} ({error}). {remedy}, or save it as CSV."
        ) from error


def check_size(size: int, cause: str = "The file is compressed") -> None:
    if size > MAX_UNPACKED_BYTES:
        raise FPCAError(
            f"{cause}. A table that holds or unpacks to more than {MAX_UNPACKED_BYTES / 2**30:g} "
            "GiB is past the limit. Export only the rows and columns that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    check_size(8 * rows * columns, f"There are {rows:,} rows of {columns:,} columns to read")


def contents(path: Path) -> bytes:
    """The file's bytes, if they are within the limit."""
    size = path.stat().st_size
    check_size(size, f"The file has {size:,} bytes")
    with path.open("rb") as stream:
        pieces = [stream.read(size)]
        # A pipe has no size until it ends.
        while piece := stream.read(2**20):
            check_size(size := size + len(piece), "The stream is too long")
            pieces.append(piece)
    return b"".join(pieces)


def chosen(names: Sequence[str], sheet: str | None, noun: str) -> list[str]:
    """The sheets, files or data frames that `sheet` leaves to choose from."""
    if sheet is not None and sheet not in names:
        raise FPCAError(f"There is no {noun} {sheet!r}. Give --sheet one of {list(names)}.")
    if not names:
        raise FPCAError(f"This holds no {noun}. Export the table again.")
    return [name for name in names if sheet in (None, name)]


def unpacked(data: bytes, name: str, sheet: str | None) -> tuple[str, bytes, str | None]:
    """The format, or "text", and the bytes inside any compression; and `sheet` if not used up."""
    for _ in range(_MAX_LAYERS + 1):
        found = (kind for kind, start in _SIGNATURES.items() if re.match(start, data[:300], re.S))
        kind = next(found, _SUFFIXES.get(PurePath(name).suffix.lower(), "text"))
        if kind in _STREAMS:
            with reading(f"a {kind} file"), _STREAMS[kind](io.BytesIO(data)) as stream:
                data, name = _limited(stream), PurePath(name).stem
        elif kind == "zip":
            with reading("an xlsx workbook or zip file"), zipfile.ZipFile(io.BytesIO(data)) as file:
                if package := next(filter(None, map(_PACKAGES.get, file.namelist())), None):
                    check_size(sum(member.file_size for member in file.infolist()))
                    return package, data, sheet
                name, sheet = _member(file.namelist(), sheet)
                check_size(file.getinfo(name).file_size)
                with file.open(name) as stream:
                    data = _limited(stream)
        else:
            return kind, data, sheet
    raise FPCAError(f"This is compressed more than {_MAX_LAYERS} times over. Unpack it first.")


def _limited(stream: Any) -> bytes:
    data: bytes = stream.read(_UNMEASURED_BYTES)
    size = len(data)
    while size <= MAX_UNPACKED_BYTES and (piece := stream.read(2**20)):
        size += len(piece)
    check_size(size)
    if size > len(data):
        stream.seek(0)
        data = stream.read(size)
    return data


def _member(names: list[str], sheet: str | None) -> tuple[str, str | None]:
    """The file to read in a zip archive. Folders, and the files that macOS adds, do not count."""
    names = [name for name in names if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", name)]
    if len(names) == 1 and sheet not in names:
        return names[0], sheet
    if len(names := chosen(names, sheet, "file")) > 1:
        raise FPCAError(f"The archive holds several files, {names[:12]}. Choose one with --sheet.")
    return names[0], None
