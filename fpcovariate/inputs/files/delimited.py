"""Text tables as spreadsheets, R, NumPy and people write them, cut into cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.cells import interpret
from fpcovariate.inputs.files.decoding import (
    as_utf8,
    decode,
    is_decoded,
    recognised,
    unknown_encoding,
)
from fpcovariate.inputs.files.grid import (
    HEADER_ROWS,
    Row,
    collect,
    find_header,
    has_digit,
)
from fpcovariate.inputs.files.regular import read_regular
from fpcovariate.inputs.files.request import Conventions, Request

# A tab comes first and so wins when there is one column, whose decimal commas must stay whole.
_SEPARATORS = "\t,;| "
_HEAD_BYTES = 120_000
_SAMPLE_ROWS = 1_000
_COMMENT = re.compile(rb"^ *(#+|%+|//) *", re.MULTILINE)


def read_delimited(data: bytes, request: Request, rules: Conventions) -> pd.DataFrame:
    """The wanted columns, read according to their roles.

    The separator is the one under which a row names the wanted columns and the rows below fit
    it. Unlike sniffing, that is not misled by a title or by decimal commas.
    """
    data = as_utf8(data, rules.encoding)
    head = data[:_HEAD_BYTES]
    cuts = {mark: dict(islice(_rows(head, mark), HEADER_ROWS)) for mark in _SEPARATORS}
    if not any(cuts.values()):
        raise FPCAError("The file is empty. Export the table again.")
    bare = _COMMENT.sub(b"", head)
    uncommented = {
        mark: dict(islice(_rows(bare, mark), HEADER_ROWS)) for mark in _SEPARATORS if bare != head
    }
    line, header, separator = find_header(cuts, request, uncommented)
    header = [recognised(cell, request) for cell in header]
    if any(not name.isascii() and not request.is_in(name, header) for name in request.roles):
        _require_decoded(data, [(line, cell) for cell in header])
    request.positions(header)
    commented = _COMMENT.match(head.split(b"\n")[line - 1])
    marks = ("#", commented[1].decode()) if commented else "#"

    def below() -> Iterator[Row]:
        for number, cells in _rows(data, separator, line):
            # An id may start with "#" too, and so does a spreadsheet's error.
            remark = commented or len(cells) < len(header) or cells[0].startswith("# ")
            if not (remark and cells[0].startswith(marks)):
                yield number, cells

    if len(data) > len(head) and not commented:
        first = list(islice(below(), _SAMPLE_ROWS))
        if (table := _quickly(data, first, header, separator, request, rules)) is not None:
            return table
    rows = list(below())
    if _has_row_names(header, rows, separator, data, request):
        header = ["", *header]
    table = collect(header, _full(rows, header, separator), request)
    if not data.isascii():
        for name in table:
            _require_decoded(data, table[name].items())
    return interpret(table, request.roles, rules, point=separator in ", ")


def _quickly(
    text: bytes,
    first: list[Row],
    header: list[str],
    separator: str,
    request: Request,
    rules: Conventions,
) -> pd.DataFrame | None:
    """The table, if it is regular and its `first` rows show all that needs deciding."""
    if not first or (len(first[0][1]) > len(header) and not first[0][1][-1].strip()):
        return None
    if _has_row_names(header, first, separator, text, request):
        header = ["", *header]
    head = collect(header, _full(first, header, separator), request)
    start = sum(map(len, islice(io.BytesIO(text), first[0][0] - 1)))
    positions = request.positions(header)
    return read_regular(text, start, separator, len(header), positions, head, request, rules)


def _rows(text: bytes, separator: str, header: int | None = None) -> Iterator[Row]:
    """The rows that are not blank, each with the line on which it starts.

    Given the line of the `header`, they are those below it. Until then quoting cannot be judged.
    """
    lines: Iterable[str] = map(decode, islice(io.BytesIO(text), (header or 1) - 1, None))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines = (_unescaped(line, separator) if '\\"' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first = header or 1
    try:
        for cells in reader:
            following = first + reader.line_num
            # A stray quote swallows the lines up to the next one, and with them their rows.
            if header and following > line + 1 and _swallowed(cells, separator):
                raise csv.Error("a quoted value runs over the rows below")
            if line != header and "".join(cells).strip() and not cells[0].startswith("```"):
                yield line, cells
            line = following
    except csv.Error as error:
        remedy = "Look there for a quote that is not closed"
        if "limit" in str(error):
            remedy += ", or else shorten or delete the cell with that many characters"
        raise FPCAError(f"Line {line} cannot be read ({error}). {remedy}.") from None


def _unescaped(line: str, separator: str) -> str:
    """R's backslash before a quote as CSV's second quote, unless it ends a value such as a path."""
    mark = re.escape(separator)
    quoted = re.compile(rf'(?:^|(?<={mark})) *"(?:[^"]|"")*" *(?={mark}|$)')
    doubled = line.replace('\\"', '""')
    return doubled if '"' in quoted.sub("", line) and '"' not in quoted.sub("", doubled) else line


def _swallowed(cells: list[str], separator: str) -> bool:
    """Whether a cell holds a line that looks like a whole row."""
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    if separator == " ":
        # Prose has as many spaces as a row does, but fewer numbers.
        inner = (line for line in inner if sum(map(has_digit, line.split())) >= 2)
    return any(line.count(separator) >= max(len(cells) - 1, 2) for line in inner)


def _has_row_names(
    header: list[str], rows: list[Row], separator: str, text: bytes, request: Request
) -> bool:
    """R's `write.table` starts each row with a name of its own, which has no heading."""
    sample = [cells for _, cells in rows[:_SAMPLE_ROWS]]
    names = [cells[0] for _, cells in rows]
    longer = sum(len(cells) == len(header) + 1 for cells in sample)
    if longer <= len(sample) / 2 or len(set(names)) < len(names):
        return False
    counting = names == [str(number + 1) for number in range(len(names))]
    quoted = next(islice(io.BytesIO(text), rows[0][0] - 1, None)).startswith(b'"')
    positions = request.positions(header)
    # A long table repeats its ids, so a first column that never repeats cannot be theirs.
    ids = [name for name in request.required if "id" in request.roles[name]]
    single = request.repeats and len(ids) == 1 and positions[ids[0]] == 0
    if any(cells[-1].strip() for _, cells in rows):
        # Between commas, an unquoted decimal comma would also give each row one more cell.
        return separator != "," or quoted or single or (counting and bool(ids))

    # Each row ends with a separator too many, or has a name and an empty last column.
    def possible(shift: int) -> bool:
        columns = {
            name: [c[j + shift] for c in sample if len(c) > j + shift]
            for name, j in positions.items()
        }
        numbers = [name for name in columns if "number" in request.roles[name]]
        return all("".join(cells).strip() for cells in columns.values()) and all(
            any(map(has_digit, columns[name])) for name in numbers
        )

    if not possible(1) or any("." in name for name in names if not quoted):
        return False
    if single or not possible(0) or (quoted and all(map(str.isdigit, names))):
        return True
    raise FPCAError(
        f"Line {rows[0][0]} and the rest have one cell more than the header. Either they start "
        "with row names or they end with a spare separator. Give the first or last column a "
        "heading, or write the file with row.names = FALSE."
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
