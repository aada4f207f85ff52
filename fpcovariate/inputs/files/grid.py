"""The table inside a grid of cells: its header, its rows, and what is neither."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from statistics import median
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.request import Request, fold, tidy

# A row's number in the file, counted from 1, and its cells.
Row = tuple[int, Sequence[Any]]
Grid = Mapping[int, Sequence[Any]]

HEADER_ROWS = 200
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|mean|average):?", re.I)


def is_blank(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def has_digit(cell: Any) -> bool:
    return any(map(str.isdigit, str(cell)))


def find_header(
    cuts: Mapping[str, Grid], request: Request, uncommented: Mapping[str, Grid] | None = None
) -> tuple[int, Sequence[Any], str]:
    """The header's line and cells, and the separator of the rows below it.

    A title may name the columns too, so the header is the last line that does before the data.

    Parameters
    ----------
    cuts
        The first rows by line, as each separator cuts them.
    uncommented
        The same without the comment marks in front.
    """
    headers = [
        (request.matches(cells), line, cells, separator)
        for grids in (cuts, uncommented or {})
        for separator, grid in grids.items()
        for line, cells in grid.items()
    ]
    complete = [own for own in headers if own[0] and request.is_met_by(own[2])]
    # Below the first few, they are data that happen to hold the names.
    complete, options = sorted(complete, key=lambda own: own[1])[:40], []
    for matches, line, cells, own in complete:
        # Blanks stand for tabs too, but only a tab can mark off an empty cell.
        for separator in dict.fromkeys(["\t" if own == " " else own, own, *cuts]):
            if fitting := _fitting(cells, line, cuts.get(separator, {}), request):
                options.append((fitting, matches, line, cells, separator))
    if options:
        rows, *_, separator = max(options, key=lambda option: len(option[0]))
        # A line of the title can fit by chance, but has fewer numbers than the data.
        numbers = {line: sum(map(has_digit, cuts[separator][line])) for line in rows}
        usual = median(numbers.values())
        start = next(line for line in rows if 2 * numbers[line] > usual)
        above = [own for own in options if own[2] < start and 2 * len(own[0]) >= len(rows)]
        return max(above, key=lambda own: (own[2], len(own[0]), own[1]))[2:]
    # Nothing fits, and the likeliest header will give the clearest error. Spaces cut any title
    # into many cells, so they separate only if that finds more columns.
    return max(
        headers, key=lambda h: (h[0], h[3] != " ", sum(not is_blank([c]) for c in h[2]), -h[1])
    )[1:]


def _fitting(header: Sequence[Any], line: int, grid: Grid, request: Request) -> list[int]:
    """The later lines that could be rows under this header: as wide, with a digit in the time."""
    time = next(name for name, roles in request.roles.items() if "time" in roles)
    j = [fold(cell) for cell in header].index(fold(time))
    width = max(k for k, cell in enumerate(header) if not is_blank([cell])) + 1
    rows = {k: cells for k, cells in grid.items() if k > line and str(cells[0])[:1] != "#"}
    named = len({cells[0] for cells in rows.values()}) == len(rows)
    return [
        number
        for number, cells in rows.items()
        if (len(cells) >= width and is_blank(cells[len(header) :]) and has_digit(cells[j]))
        or (named and len(cells) == len(header) + 1 and has_digit(cells[j + 1]))
    ]


def is_total(cells: Sequence[Any]) -> bool:
    word = next((cell for cell in cells if not is_blank([cell])), None)
    return isinstance(word, str) and bool(_TOTAL.fullmatch(tidy(word)))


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
    if not is_total(last):
        return
    j, word = next((j, cell) for j, cell in enumerate(last) if not is_blank([cell]))
    repeated = any((table[name] == word).sum() > 1 for name in positions if positions[name] == j)
    if not repeated:
        raise FPCAError(
            f"Row {table.index[-1]} starts with {word!r}, so it looks like a summary of the "
            "rows above. Delete it, or if it is a visit, move it up."
        )
