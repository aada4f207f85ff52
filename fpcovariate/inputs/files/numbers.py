"""Numbers as people write them, with either decimal mark and grouped thousands."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from fpcovariate.inputs.frames.values import NUMBER

_GROUPED = {
    mark: re.compile(
        # Indian grouping, 12,34,567, has pairs before the last three digits.
        rf"[+-]?[1-9][0-9]{{0,2}}(?P<gap>[{gaps}])([0-9]{{2,3}}(?P=gap))*[0-9]{{3}}([{mark}][0-9]*)?"
    )
    for mark, gaps in ((".", ", '’"), (",", ". '’"))
}


def standard(word: str, mark: str) -> str | None:
    """`word` as Python spells numbers, if `mark` is its decimal mark; None if it is no number."""
    if not word.isascii():
        # Full-width digits and narrow spaces, but not superscripts: 10² is not 102.
        word = "".join(
            letter
            if unicodedata.category(letter) == "No"
            else unicodedata.normalize("NFKC", letter)
            for letter in word
        ).replace("−", "-")
    if grouped := _GROUPED[mark].fullmatch(word):
        word = word.replace(grouped["gap"], "")
    if mark == ",":
        if "." in word:
            return None
        word = word.replace(",", ".")
    return word if NUMBER.fullmatch(word) else None


def readings(words: Iterable[str]) -> dict[str, list[str]]:
    """The words in standard spelling, under each decimal mark that makes numbers of them all."""
    found = {}
    for mark in ".,":
        spelled = []
        for word in words:
            if (number := standard(word, mark)) is None:
                break
            spelled.append(number)
        else:
            found[mark] = spelled
    return found
