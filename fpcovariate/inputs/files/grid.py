"""The table inside a grid of cells: its header, its rows, and what is neither."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.request import Request, tidy

# A row's number in the file, counted from 1, and its cells.
Row = tuple[int, Sequence[Any]]

HEADER_ROWS = 200
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|mean|average):?", re.I)


def is_blank(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def find_header(rows: Sequence[Row], request: Request) -> tuple[tuple[int, int], int]:
    """How well the best of these rows serves as the header, and its position.

    The best names the most wanted columns, then has the most cells; the first wins a tie.
    """
    scores = [
        (request.matches(cells), sum(not is_blank([cell]) for cell in cells)) for _, cells in rows
    ]
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def collect(header: Sequence[Any], rows: Iterable[Row], request: Request) -> pd.DataFrame:
    """The wanted columns of the rows below the header, as objects indexed by row number."""
    positions = request.positions(header)
    columns: dict[str, list[Any]] = {name: [] for name in positions}
    targets = [(columns[name].append, j) for name, j in positions.items()]
    lines, last = [], header
    for line, last in rows:
        lines.append(line)
        for append, j in targets:
            append(last[j])
    if not lines:
        raise FPCAError("There are no rows below the header. Export the table again.")
    table = pd.DataFrame(columns, index=lines, dtype=object)
    _refuse_totals(table, last, positions)
    return table


def _refuse_totals(table: pd.DataFrame, last: Sequence[Any], positions: dict[str, int]) -> None:
    """A last row of totals would pass for one more subject, with enormous values."""
    j, word = next((j, cell) for j, cell in enumerate(last) if not is_blank([cell]))
    if not isinstance(word, str) or not _TOTAL.fullmatch(tidy(word)):
        return
    repeated = any((table[name] == word).sum() > 1 for name in positions if positions[name] == j)
    if not repeated:
        raise FPCAError(
            f"Row {table.index[-1]} starts with {word!r}, so it looks like a summary of the "
            "rows above. Delete it, or if it is a visit, move it up."
        )
