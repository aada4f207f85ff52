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
from fpcovariate.inputs.files.decoding import decode
from fpcovariate.inputs.files.grid import is_total
from fpcovariate.inputs.files.request import Conventions, Request
from fpcovariate.inputs.frames.values import MISSING_WORDS

# Letters, and the marks of a date.
_WORD = re.compile(r"[a-df-z]|[0-9][-/:]", re.I)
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
    text: bytes,
    start: int,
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
    text, start
        The file in UTF-8, and where its first row starts.
    head
        The first rows as text, indexed by line. They tell which columns are numbers.
    """
    n_rows = _count_rows(text, start, separator.encode(), width)
    if not n_rows or not _is_utf8(text):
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
    if labels and _has_padding(text, start, ord(separator)):
        numeric -= labels
    # Nor is the id 7.10 the id 7.1, so ids that are written with fractions are left as text.
    numeric -= {n for n in labels if "id" in request.roles[n] and not head[n].str.isdigit().all()}
    if len(shown) > 1:
        return None
    # pandas is quickest with text when it is left to find that it is text.
    words = {
        name for name in head if kinds[name] != "b" and head[name].str.contains(_WORD).mean() > 0.9
    }
    stream, chunks = io.BytesIO(text), []
    stream.seek(start)
    try:
        for chunk in pd.read_csv(
            stream,
            sep=separator,
            header=None,
            nrows=n_rows,
            usecols=list(positions.values()),
            dtype={j: str for name, j in positions.items() if name not in numeric | words},
            decimal=min(shown, default="."),
            keep_default_na=False,
            na_values={positions[name]: [*_MISSING, *(rules.na or ())] for name in numeric},
            skipinitialspace=text.find(b" ", start) >= 0,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=_CHUNK_ROWS,
            **_EXACT,
        ):
            if not all(pd.api.types.is_string_dtype(chunk[positions[n]]) for n in words - numeric):
                return None
            for name in numeric:
                column = chunk[positions[name]]
                fractions = (shown or point) and "id" not in request.roles[name]
                if column.dtype.kind not in ("if" if fractions else "i"):
                    return None
                # Beside a missing value, long whole numbers would be rounded.
                if kinds[name] == "i" and column.abs().max() > 2**53:
                    return None
            chunks.append(chunk)
    except ValueError:
        return None
    table = pd.concat(chunks)[list(positions.values())].set_axis(list(positions), axis=1)
    table.index = pd.RangeIndex(head.index[0], head.index[0] + len(table))
    table = interpret(table, request.roles, rules, point, shown)
    # A row with nothing in it is not a row.
    blank = all(table[name].hasnans for name in table) and table.isna().all(axis=1).any()
    return None if blank else table


def _is_utf8(text: bytes) -> bool:
    try:
        return text.isascii() or bool(text.decode())
    except UnicodeError:
        return False


def _count_rows(text: bytes, start: int, separator: bytes, width: int) -> int:
    """The number of lines; 0 unless each is one row of `width` cells, and no comment or total."""
    end = len(text)
    while text[end - 1] == ord("\n"):
        end -= 1
    last = text[text.rfind(b"\n", 0, end) + 1 : end].replace(b'"', b"").split(separator)
    odd: tuple[bytes, ...] = (b"  ", b" \n", b"\n ", b"\t") if separator == b" " else ()
    # Searching for one byte is many times quicker than for two.
    odd += tuple(pair for rare, pair in ((b"#", b"\n#"), (b"\\", b'\\"')) if rare in text)
    if is_total(list(map(decode, last))) or any(text.find(own, start - 1) >= 0 for own in odd):
        return 0
    others = bytes(set(range(256)) - set(separator + b'\n"'))
    outline = text.translate(None, others)
    outline = outline[len(text[:start].translate(None, others)) : len(outline) - (len(text) - end)]
    outline = re.sub(rb'"[^"\n]*"', b"", outline.replace(b'""', b"")) + b"\n"
    n_rows = len(outline) // width
    return n_rows if outline == (separator * (width - 1) + b"\n") * n_rows else 0


def _has_padding(text: bytes, start: int, separator: int) -> bool:
    """Whether a cell may start with a zero or a plus sign that a number would lose."""
    everything, signs = np.frombuffer(text, np.uint8), b"0+" if b"+" in text else b"0"
    for first in range(start - 1, len(text), _CHUNK_BYTES):
        letters = everything[first : first + _CHUNK_BYTES + 2]
        # Blanks, line feeds and quotes all come before "#".
        between = (letters[:-2] == separator) | (letters[:-2] < ord("#"))
        between &= letters[2:] - ord("0") < 10
        for sign in signs:
            found = np.flatnonzero(between & (letters[1:-1] == sign))
            # The hour in 2024-01-31 09:30 is no number.
            if (everything.take(first + found + 3, mode="clip") != ord(":")).any():
                return True
    return False
