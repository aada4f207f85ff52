"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from contextlib import closing
from itertools import dropwhile
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.formats import check_shape, chosen, reading
from fpcovariate.inputs.files.grid import HEADER_ROWS, Row, collect, find_header, is_blank
from fpcovariate.inputs.files.request import Request

_MERGED = re.compile(rb'mergeCell\s+ref="([A-Z]+)([0-9]+):[A-Z]+([0-9]+)"')
_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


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
        # Reading values as a stream, which is quick, skips merged ranges and formulas.
        with zipfile.ZipFile(io.BytesIO(data)) as file:
            xml, settings = file.read(book[name]._worksheet_path), file.read("xl/workbook.xml")
        merged = _MERGED.findall(xml)
        empty = _without_results(xml, bool(_NEVER_CALCULATED.search(settings)))
    _refuse_formulas(empty, lines[name], headers[name], request)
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
    rows, width = [], 0
    for line, row in enumerate(sheet.values, 1):
        # Cells that have only a style may reach to the sheet's last column.
        cells = ["" if c is None else c for c in dropwhile(lambda c: c is None, reversed(row))]
        if not is_blank(cells):
            rows.append((line, cells[::-1]))
            check_shape(len(rows), width := max(width, len(cells)))
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _without_results(xml: bytes, never_calculated: bool) -> list[tuple[int, int]]:
    """The row and column, both from 1, of each formula that has no result.

    Scripts store none, or a zero for every formula with a note to calculate them on opening.
    """
    from openpyxl.utils.cell import coordinate_to_tuple

    results: dict[tuple[int, int], str | None] = {}
    line = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)) if _FORMULA.search(xml) else ():
        if row.tag.endswith("}row"):
            line, column = int(row.get("r", line + 1)), 0
            for cell in row:
                column = coordinate_to_tuple(own)[1] if (own := cell.get("r")) else column + 1
                if cell.find("{*}f") is not None:
                    # Only a formula that gives text can have an empty result.
                    text = cell.findtext("{*}v")
                    results[line, column] = text if cell.get("t") == "str" else text or None
            row.clear()
    given = {column for (_, column), text in results.items() if text not in (None, "", "0")}
    return [
        place
        for place, text in results.items()
        if text is None or (never_calculated and place[1] not in given)
    ]


def _refuse_formulas(
    places: list[tuple[int, int]], line: int, header: Sequence[Any], request: Request
) -> None:
    """They would pass for empty cells or zeros. If a heading is missing, it may be one too."""
    from openpyxl.utils import get_column_letter

    met = request.is_met_by(header)
    names = {j + 1: name for name, j in request.positions(header).items()} if met else {}
    for row, column in places:
        if (row > line and column in names) if met else row == line:
            raise FPCAError(
                f"{f'`{names[column]}`' if met else 'The header'} has a formula that was never "
                f"calculated in cell {get_column_letter(column)}{row}. Open the workbook in a "
                "spreadsheet, recalculate it and save it, or write values in place of formulas."
            )


def _past_midnight(cell: Any, epoch: datetime.datetime) -> Any:
    """A clock cell of 24 hours or more arrives as one of the calendar's first days."""
    from openpyxl.utils.datetime import to_excel

    if isinstance(cell, datetime.datetime) and cell.year <= epoch.year + 2:
        return datetime.timedelta(days=to_excel(cell, epoch))
    return cell
