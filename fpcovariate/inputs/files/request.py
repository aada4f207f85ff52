"""What is wanted from a file, and what the user has said about its conventions."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fpcovariate.errors import FPCAError, suggestion


@dataclass(frozen=True)
class Conventions:
    """Answers to what a file can leave ambiguous. Each is a flag of the command line."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    na: Sequence[str] | None = None


def tidy(cell: str) -> str:
    """A cell without the invisible differences that copying and pasting leave."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ")
        cell = cell.replace("\u200b", "").replace("\ufeff", "")
    return cell.strip()


def _fold(cell: object) -> str:
    return tidy(str(cell)).casefold()


@dataclass(frozen=True)
class Request:
    """The columns to read.

    Attributes
    ----------
    roles
        For each column, its roles in the formula (see `Formula.roles`), "time" or "id".
    required
        The columns that the file must have.
    """

    roles: Mapping[str, set[str]]
    required: tuple[str, ...]

    def matches(self, row: Sequence[object]) -> int:
        """How many of the wanted columns this row names, if it is taken for the header."""
        return len({_fold(cell) for cell in row} & {_fold(name) for name in self.roles})

    @staticmethod
    def is_in(name: str, row: Sequence[object]) -> bool:
        return _fold(name) in map(_fold, row)

    def positions(self, header: Sequence[object]) -> dict[str, int]:
        """Where each wanted column is. Letter case matters only if it tells columns apart."""
        names, found = [tidy(str(cell)) for cell in header], {}
        spelled = {tidy(name) for name in self.roles}
        for name in self.roles:
            places = [j for j, cell in enumerate(names) if cell == tidy(name)] or [
                j
                for j, cell in enumerate(names)
                if _fold(cell) == _fold(name) and cell not in spelled
            ]
            if len(places) > 1:
                raise FPCAError(
                    f"Columns {places[0] + 1} and {places[1] + 1} are both called `{name}`. "
                    "Rename one of them."
                )
            if places:
                found[name] = places[0]
            elif name in self.required:
                known = [cell[:40] for cell in names if cell]
                listed = ", ".join(f"`{cell}`" for cell in known[:12]) + ", …" * (len(known) > 12)
                raise FPCAError(
                    f"There is no column `{name}`.{suggestion(name, known)} The header has: "
                    f"{listed}."
                )
        return found
