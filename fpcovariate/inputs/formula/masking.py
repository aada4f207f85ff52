"""Swap a formula's column names and strings for plain placeholders.

Neither formulaic nor Python's parser then meets a backtick, a dot, a keyword or a quote, so
a column may have any name and a string can hide nothing.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from itertools import groupby

from fpcovariate.errors import FPCAError
from fpcovariate.limits import MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING

_TOKEN = re.compile(
    r"""
      `(?P<quoted>[^`]+)`
    | \bQ\s*\(\s*(?P<mark>["'])(?P<named>(?:(?!(?P=mark)).)+)(?P=mark)\s*\)
    | (?P<string>"[^"]*"|'[^']*')
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?![\w.])
    | (?P<name>[^\W\d][\w.\u0300-\u036f]*)(?P<use>\s*(?:\(|=(?!=)))?
    | (?P<space>\s+)
    | (?P<symbol>[-+*/%^~|&:<>=!,()\[\]{}])
    """,
    re.VERBOSE,
)
_PLACEHOLDER = re.compile(r"\b_([cs])([0-9]+)\b")
_COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}
CONSTANTS = {"np.pi": math.pi, "np.e": math.e, "True": 1.0, "False": 0.0, "TRUE": 1.0, "FALSE": 0.0}


@dataclass(frozen=True)
class Masked:
    """A formula in which column i is spelled `_ci` and string i is spelled `_si`."""

    text: str
    columns: tuple[str, ...]
    strings: tuple[str, ...]

    def restore(self, text: str) -> str:
        """A piece of the masked text with the user's own names back in it."""

        def original(match: re.Match[str]) -> str:
            position = int(match[2])
            return self.columns[position] if match[1] == "c" else repr(self.strings[position])

        return _PLACEHOLDER.sub(original, text)


def mask(formula: str) -> Masked:
    """Mask `formula`, refusing stray characters, unbalanced brackets and excessive size."""
    if len(formula) > MAX_FORMULA_LENGTH:
        raise FPCAError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Compute long expressions as columns first."
        )
    columns: dict[str, int] = {}
    strings: dict[str, int] = {}
    pieces, position = [], 0
    while position < len(formula):
        token = _TOKEN.match(formula, position)
        if token is None or (token["use"] and token["name"].startswith("_")):
            raise FPCAError(
                f"The formula cannot be read from {formula[position : position + 20]!r} on. Close "
                "every quote, and put a column name with unusual characters between backticks."
            )
        position = token.end()
        column = token["quoted"] or token["named"]
        if not token["use"] and token["name"] not in CONSTANTS:
            column = column or token["name"]
        if column:
            pieces.append(f" _c{columns.setdefault(column, len(columns))} ")
        elif token["string"]:
            pieces.append(f" _s{strings.setdefault(token['string'][1:-1], len(strings))} ")
        elif token["name"]:
            if "._" in token["name"] or not token["name"].isascii():
                raise FPCAError(f"`{token['name']}` is not a function that a formula may use.")
            pieces.append(token["name"] + (token["use"] or "").strip())
        else:
            # In R `^` is a power, and nobody means exclusive or by it.
            pieces.append(" " if token["space"] else token[0].replace("^", "**"))
    text = "".join(pieces)
    membership = f"% _c{columns.get('in')} %"
    if "%%" in text or "%/%" in text or membership in text:
        raise FPCAError(
            "R's operators between percent signs are not allowed. Write `%` for `%%`, `//` for "
            "`%/%`, and I(x == 1 | x == 2) for `x %in% c(1, 2)`."
        )
    _check_brackets(text)
    return Masked(text, tuple(columns), tuple(strings))


def cut_at(formula: str, symbol: str) -> list[str]:
    """The user's own text, cut at each `symbol` that stands outside brackets and quotes."""
    pieces, depth = [""], 0
    for token in _TOKEN.finditer(formula):
        mark = token["symbol"] or (token["use"] or " ")[-1]
        depth += (mark in "([{") - (mark in ")]}")
        if mark == symbol and not depth:
            pieces.append("")
        else:
            pieces[-1] += token[0]
    return pieces


def grouped_as_in_r(text: str) -> str:
    """Masked text with the brackets that make Python read `&`, `|` and `!` as R does.

    In R they bind less tightly than a comparison, and in Python more.

    Examples
    --------
    >>> grouped_as_in_r("I(a&!b>c)")
    'I(a&~(b>c))'
    """
    levels: list[list[str]] = [[]]
    for token in re.findall(r"[<>=!]=|.", text):
        if token in "([{":
            levels.append([token])
        elif token in ")]}":
            opening, *inside = levels.pop()
            levels[-1].append(opening + _grouped(inside) + token)
        else:
            levels[-1].append(token)
    return _grouped(levels[0])


def _grouped(tokens: list[str]) -> str:
    """The text between two brackets, in which each inner bracket is one token."""
    pieces = []
    for _, run in groupby(tokens, lambda token: token in ("&", "|", ",")):
        operand = list(run)
        text = "".join(operand)
        rest = text.lstrip(" !~")
        signs = text[: len(text) - len(rest)]
        compares = not _COMPARISONS.isdisjoint(operand)
        if "!" in signs or (compares and ("~" in signs or "&" in tokens or "|" in tokens)):
            text = f"{signs.replace('!', '~')}({rest})"
        pieces.append(text)
    return "".join(pieces)


def _check_brackets(text: str) -> None:
    expected: list[str] = []
    for bracket in re.findall(r"[()\[\]{}]", text):
        if bracket in "([{":
            expected.append(")]}"["([{".index(bracket)])
        elif not expected or expected.pop() != bracket:
            raise FPCAError(f"The formula has a `{bracket}` that closes nothing. Remove it.")
        if len(expected) > MAX_FORMULA_NESTING:
            raise FPCAError(
                f"The formula nests brackets more than {MAX_FORMULA_NESTING} deep, which is the "
                "limit. Compute the expression as a column first."
            )
    if expected:
        raise FPCAError(f"The formula lacks a closing `{expected[-1]}`. Add it.")
