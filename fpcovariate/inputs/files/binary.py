"""Excel workbooks, Parquet and Stata files, through pandas."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager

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
    with _reading("an xlsx workbook", "excel"):
        sheets = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    if sheet is not None and sheet not in sheets:
        raise FPCAError(f"There is no sheet {sheet!r}. Give --sheet one of {list(sheets)}.")
    grids: dict[str, list[Row]] = {
        name: [row for row in enumerate(cells.to_numpy().tolist(), 1) if not is_blank(row[1])]
        for name, cells in sheets.items()
        if sheet in (None, name)
    }
    found = {name: find_header(rows[:HEADER_ROWS], request) for name, rows in grids.items() if rows}
    if not found:
        raise FPCAError("The sheet is empty. Export the table again.")
    most = max(score[0] for score, _ in found.values())
    best = [name for name, (score, _) in found.items() if score[0] == most]
    if len(best) > 1 and most:
        raise FPCAError(f"The sheets {best} all have these columns. Choose one with --sheet.")
    (_, header), *rows = grids[best[0]][found[best[0]][1] :]
    return collect(header, rows, request)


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
