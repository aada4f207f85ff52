"""The quick way through text in which every line is one full row: pandas' own parser.

It must give what the cell-by-cell reader would, and declines whenever it might not.
"""

from __future__ import annotations

import io
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.cells import interpret, marks_shown
from fpcovariate.inputs.files.request import Conventions, Request
from fpcovariate.inputs.frames.values import MISSING_WORDS

_CHUNK_ROWS = 2**17
_CHUNK_BYTES = 2**18
_MISSING = {case(word) for word in MISSING_WORDS for case in (str.lower, str.upper)} | {"NaN"}
# Earlier parsers are a digit off unless they are told otherwise.
_EXACT = (
    {}
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    else {"float_precision": "round_trip"}
)


def read_regular(
    body: bytes,
    separator: str,
    width: int,
    positions: Mapping[str, int],
    head: pd.DataFrame,
    request: Request,
    rules: Conventions,
) -> pd.DataFrame | None:
    """The finished table, or None.

    Parameters
    ----------
    body
        The lines below the header in UTF-8, each ending in a line feed and `width` cells wide.
    head
        The first rows as text, indexed by line. They tell which columns are numbers.
    """
    if not _is_regular(body, separator.encode(), width):
        return None
    point = separator in ", "
    shown = {rules.decimal} if rules.decimal else marks_shown(head, request.roles, rules)
    try:
        kinds = {
            name: own.dtype.kind
            for name, own in interpret(head, request.roles, rules, point).items()
        }
    except FPCAError:
        return None
    numeric = {name for name, kind in kinds.items() if kind in "if"}
    # Outside a quantity, 007 is not 7.
    labels = {name for name in numeric if "number" not in request.roles[name]}
    if labels and _has_padding(body, ord(separator)):
        numeric -= labels
    if len(shown) > 1:
        return None
    chunks = []
    with pd.read_csv(
        io.BytesIO(body),
        sep=separator,
        header=None,
        usecols=list(positions.values()),
        dtype={j: object for name, j in positions.items() if name not in numeric},
        decimal=min(shown, default="."),
        keep_default_na=False,
        na_values={positions[name]: [*_MISSING, *(rules.na or ())] for name in numeric},
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        chunksize=_CHUNK_ROWS,
        **_EXACT,
    ) as reader:
        for chunk in reader:
            for name in numeric:
                column = chunk[positions[name]]
                fractions = (shown or point) and "id" not in request.roles[name]
                if column.dtype.kind not in ("if" if fractions else "i"):
                    return None
                # Beside a missing value, long whole numbers have been rounded.
                if column.dtype.kind == "f" and kinds[name] == "i" and column.abs().max() > 2**53:
                    return None
            chunks.append(chunk)
    table = pd.concat(chunks)[list(positions.values())].set_axis(list(positions), axis=1)
    table.index = pd.RangeIndex(head.index[0], head.index[0] + len(table))
    table = interpret(table, request.roles, rules, point, shown)
    # A row with nothing in it is not a row.
    return None if table.isna().all(axis=1).any() else table


def _is_regular(body: bytes, separator: bytes, width: int) -> bool:
    """Whether every line has `width` cells, and no quotation runs over a line's end."""
    if separator == b" " and any(gap in body for gap in (b"  ", b" \n", b"\n ", b"\t")):
        return False
    outline = body.translate(None, bytes(set(range(256)) - set(separator + b'\n"\\')))
    if b"\\" in outline and b'\\"' in body:
        return False
    outline = re.sub(rb'"[^"\n]*"', b"", outline.replace(b"\\", b"").replace(b'""', b""))
    return outline == (separator * (width - 1) + b"\n") * (len(outline) // width)


def _has_padding(body: bytes, separator: int) -> bool:
    """Whether a cell may start with a plus sign, or a zero that a number would lose."""
    everything = np.frombuffer(body, np.uint8)
    for start in range(0, len(body), _CHUNK_BYTES):
        letters = everything[max(start - 3, 0) : start + _CHUNK_BYTES]
        digit = letters - ord("0") < 10
        # Blanks, line feeds and quotes all come before "#".
        edge = (letters == separator) | (letters < ord("#"))
        edge[1:] |= edge[:-1] & (letters[1:] == ord("-"))
        padded = (letters[1:-1] == ord("0")) | (letters[1:-1] == ord("+"))
        if (edge[:-2] & padded & digit[2:]).any():
            return True
    return False
