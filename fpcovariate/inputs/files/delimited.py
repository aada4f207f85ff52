"""CSV, TSV and R's `write.table`, cut into cells."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.decoding import decode, is_decoded, recognised, unknown_encoding
from fpcovariate.inputs.files.grid import HEADER_ROWS, Row, collect, find_header
from fpcovariate.inputs.files.request import Request

# A tab comes first and so wins when there is one column, whose decimal commas must stay whole.
_SEPARATORS = "\t,;| "
_HEAD_CHARACTERS = 120_000


def read_delimited(data: bytes, request: Request, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """The wanted columns as text, and the separator.

    The separator is the one under which some row names the most wanted columns. Unlike
    sniffing, that is not misled by a title or by decimal commas.
    """
    text = decode(data, encoding)
    head = text[:_HEAD_CHARACTERS]
    found = {
        separator: find_header(list(islice(_rows(head, separator), HEADER_ROWS)), request)
        for separator in _SEPARATORS
    }
    # Spaces cut any title into many cells, so they separate only if that finds more columns.
    separator = max(found, key=lambda mark: (found[mark][0][0], mark != " ", found[mark][0][1]))
    rows = islice(_rows(text, separator, strict=True), found[separator][1], None)
    line, header = next(rows, (0, []))
    if not header:
        raise FPCAError("The file is empty. Export the table again.")
    header = [recognised(cell, request) for cell in header]
    if any(not name.isascii() and not request.is_in(name, header) for name in request.roles):
        _require_decoded(data, [(line, cell) for cell in header])
    first = list(islice(rows, HEADER_ROWS))
    # Between commas, an unquoted decimal comma would also give each row one more cell.
    if (separator != "," or head.startswith('"')) and _has_row_names(len(header), first):
        header = ["", *header]
    table = collect(header, _full(chain(first, rows), header, separator), request)
    if not is_decoded(text):
        for name in table:
            _require_decoded(data, table[name].items())
    return table, separator


def _rows(text: str, separator: str, strict: bool = False) -> Iterator[Row]:
    """The rows that are not blank, each with the line on which it starts.

    While separators are being tried, quoting cannot be judged, so `strict` is off.
    """
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A stray quote swallows the lines up to the next one, and with them their rows.
            if strict and reader.line_num > line and _swallowed(cells, separator):
                raise csv.Error("a quoted value runs over the rows below")
            if "".join(cells).strip() and not cells[0].startswith("```"):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise FPCAError(
            f"Line {line} cannot be read ({error}). Look there for a quote that is not closed."
        ) from None


def _swallowed(cells: list[str], separator: str) -> bool:
    """Whether a cell holds a line that looks like a whole row."""
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return separator != " " and any(
        line.count(separator) >= max(len(cells) - 1, 2) for line in inner
    )


def _has_row_names(width: int, rows: list[Row]) -> bool:
    """R's `write.table` starts each row with a name that has no heading."""
    return (
        all(len(cells) == width + 1 for _, cells in rows)
        and any(cells[-1].strip() for _, cells in rows)
        and len({cells[0] for _, cells in rows}) == len(rows)
    )


def _full(rows: Iterable[Row], header: Sequence[str], separator: str) -> Iterator[Row]:
    """The rows, which must be as wide as the header, give or take a final separator."""
    width = max(j for j, name in enumerate(header) if name.strip()) + 1
    for line, cells in rows:
        if len(cells) < width or "".join(cells[len(header) :]).strip():
            raise FPCAError(
                f"Line {line} has {len(cells)} cells where the header has {width}: "
                f"{separator.join(cells)[:60]!r}. Quote values that hold {separator!r}, give "
                "missing ones an empty cell, and delete notes below the table."
            )
        yield line, cells


def _require_decoded(data: bytes, cells: Iterable[tuple[int, str]]) -> None:
    for line, cell in cells:
        if not is_decoded(cell):
            raise unknown_encoding(data, cell, line)
