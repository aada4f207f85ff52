"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from contextlib import closing
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.formats import chosen, reading
from fpcovariate.inputs.files.grid import HEADER_ROWS, Row, collect, find_header, is_blank
from fpcovariate.inputs.files.request import Request

_MERGED = re.compile(rb'mergeCell\s+ref="([A-Z]+)([0-9]+):[A-Z]+([0-9]+)"')


def read_workbook(data: bytes, request: Request, sheet: str | None) -> pd.DataFrame:
    """The wanted columns of the named sheet, or of the only one that has them."""
    with reading("an xlsx workbook", "excel"):
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with closing(book):
            names = chosen([each.title for each in book.worksheets], sheet, "sheet")
            grids = {name: rows for name in names if (rows := _rows(book[name]))}
        if not grids:
            raise FPCAError("The sheet is empty. Export the table again.")
        lines = {
            name: find_header({"": dict(rows[:HEADER_ROWS])}, request)[0]
            for name, rows in grids.items()
        }
        headers = {name: dict(grids[name])[line] for name, line in lines.items()}
        name = request.only(headers, "sheets")
        rows = [row for row in grids[name] if row[0] > lines[name]]
        # Reading a sheet as a stream, which is what makes it quick, skips its merged ranges.
        with zipfile.ZipFile(io.BytesIO(data)) as file:
            merged = _MERGED.findall(file.read(book[name]._worksheet_path))
    table, positions = collect(headers[name], rows, request), request.positions(headers[name])
    for name, j in positions.items():
        letters, cells = (
            openpyxl.utils.get_column_letter(j + 1).encode(),
            table[name].to_numpy(copy=True),
        )
        # A merged id or covariate holds for each of its rows, but one measurement is not several.
        for column, top, bottom in merged if "response" not in request.roles[name] else ():
            if column == letters and int(top) in table.index:
                first, last = table.index.slice_locs(int(top), int(bottom))
                cells[first:last] = cells[first]
        if any(isinstance(cell, datetime.time) for cell in cells):
            cells[:] = [_past_midnight(cell, book.epoch) for cell in cells]
        table[name] = pd.Series(cells, table.index, dtype=object)
    return table


def _rows(sheet: Any) -> list[Row]:
    """The rows that are not blank. pandas' own reader would turn #DIV/0! into a missing value."""
    sheet.reset_dimensions()  # Some programs record a wrong size.
    rows = [
        (line, ["" if c is None else c for c in row]) for line, row in enumerate(sheet.values, 1)
    ]
    rows = [row for row in rows if not is_blank(row[1])]
    width = max((len(cells) for _, cells in rows), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _past_midnight(cell: Any, epoch: datetime.datetime) -> Any:
    """A clock cell of 24 hours or more arrives as one of the calendar's first days."""
    from openpyxl.utils.datetime import to_excel

    if isinstance(cell, datetime.datetime) and cell.year <= epoch.year + 2:
        return datetime.timedelta(days=to_excel(cell, epoch))
    return cell
