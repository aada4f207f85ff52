"""Stata files through pandas; SPSS and SAS files through pyreadstat."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from fpcovariate.errors import FPCAError, warn
from fpcovariate.inputs.files.decoding import column_text, decode, is_decoded, recognised
from fpcovariate.inputs.files.formats import check_shape, reading
from fpcovariate.inputs.files.labels import Columns, Stored
from fpcovariate.inputs.files.request import Conventions, Request

_READSTAT = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
# A code page with a letter for every byte. Text read in it can be decoded again.
_BYTES = "ISO-8859-1"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD")

Encodings = Sequence[str | None]


class _Stata(StataReader):
    def _set_encoding(self) -> None:
        self._encoding = _BYTES


def read_stata(kind: str, data: bytes, request: Request, rules: Conventions) -> Columns:
    with (
        reading("a Stata file"),
        _Stata(io.BytesIO(data), convert_dates=False, convert_categoricals=False) as file,
    ):
        names = list(file.variable_labels())
        # Stata 14 and later write UTF-8, but keep the bytes of text that came from older files.
        encodings = ["utf-8"] * (file._format_version >= 118) + [rules.encoding]
        # pandas has no public way to give a column's format, or its set of labels.
        formats, sets = file._fmtlist, file._lbllist
        positions = request.positions(_headings(names, [*encodings, "cp1252"], request))
        check_shape(file._nobs, len(positions))
        table = file.read(columns=[names[j] for j in set(positions.values())])
        labels = file.value_labels()
    columns = {}
    for name, j in positions.items():
        column, own = Stored(table[names[j]], labels.get(sets[j]), (kind, formats[j])), encodings
        if not rules.encoding and (word := _not_utf8(column)):
            own = [*encodings, "cp1252"]
            warn(
                f"`{name}` has text in a code page that the file does not name. It is read as "
                f"cp1252, which gives {column_text(word, own, name)!r}. If that is wrong, give "
                "--encoding, or `encoding=` in read_table."
            )
        columns[name] = _decoded(column, own, name)
    return columns


def read_spss_or_sas(kind: str, data: bytes, request: Request, rules: Conventions) -> Columns:
    """Values that the file declares missing come back as missing."""
    program = kind.split()[0]
    with reading(f"{'an' if program == 'SPSS' else 'a'} {kind} file", program.lower()):
        import pyreadstat

        if kind == "SAS transport":
            _check_transport(data)

        def read(**options: Any) -> Any:
            function = getattr(pyreadstat, _READSTAT[kind])
            return function(io.BytesIO(data), disable_datetime_conversion=True, **options)

        if kind == "SPSS portable":
            return _whole_text(_readstat(read, program, request))
        encodings = [rules.encoding]
        # Text that does not fit the recorded code page may be in a column that is not used.
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            recorded = read(metadataonly=True)[1].file_encoding
            # A file that names no code page, or only ASCII, is reported to be in this one.
            doubtful = recorded is None or (recorded == "WINDOWS-1252" and rules.encoding)
            encodings.insert(bool(doubtful), recorded)
            if not doubtful:
                return _readstat(read, program, request)
        return _readstat(partial(read, encoding=_BYTES), program, request, encodings)


def _check_transport(data: bytes) -> None:
    """The format does not record its rows, so nothing else would show too few or too many."""
    if len(data) % 80:
        raise ValueError("it is cut short")
    if len(_MEMBER.findall(data)) > 1:
        raise FPCAError("The transport file holds several data sets. Export the one that you need.")


def _whole_text(columns: Columns) -> Columns:
    """A portable file has its own alphabet. Other letters all arrive as one, and merge levels."""
    for name, column in columns.items():
        if lost := [word for word in _words(column) if "\ufffd" in word]:
            raise FPCAError(
                f"`{name}` has {lost[0]!r}, with a letter that a portable file does not define. "
                "Save the data from SPSS as a sav file."
            )
    return columns


def _readstat(
    read: Callable[..., Any], program: str, request: Request, encodings: Encodings = ()
) -> Columns:
    """With `encodings`, `read` leaves the text as bytes."""
    about = read(metadataonly=True)[1]
    header = _headings(about.column_names, encodings, request) if encodings else about.column_names
    names = {name: about.column_names[j] for name, j in request.positions(header).items()}
    check_shape(about.number_rows or 0, len(names))
    table, about = read(usecols=list(names.values()))
    columns = {}
    for name, own in names.items():
        code = about.original_variable_types[own] or ""
        column = Stored(table[own], about.variable_value_labels.get(own), (program, code))
        columns[name] = _decoded(column, encodings, name) if encodings else column
    return columns


def _headings(names: Sequence[str], encodings: Encodings, request: Request) -> list[str]:
    return [recognised(decode(name.encode(_BYTES), encodings), request) for name in names]


def _words(column: Stored) -> list[str]:
    """The column's distinct values and labels that are text, and not ASCII."""
    labels = column.labels or {}
    cells = () if pd.api.types.is_numeric_dtype(column.values) else column.values.unique()
    items = (*cells, *labels, *labels.values())
    return [item for item in items if isinstance(item, str) and not item.isascii()]


def _not_utf8(column: Stored) -> bytes | None:
    stored = (word.encode(_BYTES) for word in _words(column))
    return next((raw for raw in stored if not is_decoded(decode(raw))), None)


def _decoded(column: Stored, encodings: Encodings, name: str) -> Stored:
    words = {word: column_text(word.encode(_BYTES), encodings, name) for word in _words(column)}
    if not words:
        return column

    def right(item: Any) -> Any:
        return words.get(item, item)

    text = not pd.api.types.is_numeric_dtype(column.values)
    labels = {right(code): right(label) for code, label in (column.labels or {}).items()}
    return replace(
        column, values=column.values.map(right) if text else column.values, labels=labels
    )
