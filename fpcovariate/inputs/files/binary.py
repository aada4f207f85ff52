"""Excel workbooks, Parquet and Stata files, through pandas."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.grid import HEADER_ROWS, Row, collect, find_header, is_blank
from fpcovariate.inputs.files.request import Request


@contextmanager
def _reading(kind: str, extra: str = "") -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise FPCAError(
            f'Reading {kind} needs another package. Run: pip install "fpcovariate[{extra}]"'
        ) from error
    # Each library has its own errors for a damaged file, with no common base.
    except Exception as error:
        raise FPCAError(
            f"This cannot be read as {kind} ({error}). Export it again, or save it as CSV."
        ) from error


def read_workbook(data: bytes, request: Request, sheet: str | None) -> pd.DataFrame:
    """The wanted columns of the named sheet, or of the only one that has them."""
    with (
        _reading("an xlsx workbook", "excel"),
        pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as file,
    ):
        sheets = {each.title: _rows(each) for each in file.book.worksheets}
    if sheet is not None and sheet not in sheets:
        raise FPCAError(f"There is no sheet {sheet!r}. Give --sheet one of {list(sheets)}.")
    grids = {name: rows for name, rows in sheets.items() if sheet in (None, name)}
    found = {name: find_header(rows[:HEADER_ROWS], request) for name, rows in grids.items() if rows}
    if not found:
        raise FPCAError("The sheet is empty. Export the table again.")
    most = max(score[0] for score, _ in found.values())
    best = [name for name, (score, _) in found.items() if score[0] == most]
    if len(best) > 1 and most:
        raise FPCAError(f"The sheets {best} all have these columns. Choose one with --sheet.")
    (_, header), *rows = grids[best[0]][found[best[0]][1] :]
    return collect(header, rows, request)


def _rows(sheet: Any) -> list[Row]:
    """The rows that are not blank. pandas' own reader would turn #DIV/0! into a missing value."""
    sheet.reset_dimensions()  # Some programs record a wrong size.
    rows = [
        (line, ["" if c is None else c for c in row]) for line, row in enumerate(sheet.values, 1)
    ]
    rows = [row for row in rows if not is_blank(row[1])]
    width = max((len(cells) for _, cells in rows), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def read_parquet(data: bytes, request: Request) -> pd.DataFrame:
    with _reading("Parquet", "parquet"):
        table = pd.read_parquet(io.BytesIO(data), engine="pyarrow", dtype_backend="numpy_nullable")
    levels = [name for name in table.index.names if name is not None and name not in table]
    return _select(table.reset_index(levels) if levels else table, request)


def read_stata(data: bytes, request: Request) -> pd.DataFrame:
    with _reading("a Stata file"):
        table = pd.read_stata(io.BytesIO(data))
    return _select(table, request)


def _select(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    positions = request.positions(list(table.columns))
    table = table.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))
