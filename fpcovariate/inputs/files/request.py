"""What is wanted from a file, and what the user has said about its conventions."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.frames.frame import no_column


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


def fold(cell: object) -> str:
    return tidy(str(cell)).casefold()


@dataclass(frozen=True)
class Request:
    """The columns to read.

    Attributes
    ----------
    roles
        For each column, its roles in the formula (see `Formula.roles`), "response", "time" or "id".
    required
        The columns that the file must have.
    repeats
        Whether some subject must have several rows.
    """

    roles: Mapping[str, set[str]]
    required: tuple[str, ...]
    repeats: bool = False

    @cached_property
    def _folded(self) -> set[str]:
        return set(map(fold, self.roles))

    def matches(self, row: Sequence[object]) -> int:
        """How many of the wanted columns this row names, if it is taken for the header."""
        return len({fold(cell) for cell in row} & self._folded)

    def is_met_by(self, row: Sequence[object]) -> bool:
        return set(map(fold, self.required)) <= set(map(fold, row))

    def only(self, headers: Mapping[str, Sequence[object]], plural: str) -> str:
        """Which of several tables names the most wanted columns; a tie is an error."""
        most = max(map(self.matches, headers.values()))
        best = [name for name, header in headers.items() if self.matches(header) == most]
        if len(best) > 1 and self.is_met_by(headers[best[0]]):
            raise FPCAError(f"The {plural} {best} all have these columns. Choose one with --sheet.")
        return best[0]

    @staticmethod
    def is_in(name: str, row: Sequence[object]) -> bool:
        return fold(name) in map(fold, row)

    def positions(self, header: Sequence[object]) -> dict[str, int]:
        """Where each wanted column is. Letter case matters only if it tells columns apart."""
        names, found = [tidy(str(cell)) for cell in header], {}
        spelled = {tidy(name) for name in self.roles}
        for name in self.roles:
            places = [j for j, cell in enumerate(names) if cell == tidy(name)] or [
                j
                for j, cell in enumerate(names)
                if fold(cell) == fold(name) and cell not in spelled
            ]
            if len(places) > 1:
                raise FPCAError(
                    f"Columns {places[0] + 1} and {places[1] + 1} are both called `{name}`. "
                    "Rename one of them."
                )
            if places:
                found[name] = places[0]
            elif name in self.required:
                by_visit = bool(self.roles[name] & {"time", "response"})
                known = list(filter(None, names))
                raise FPCAError(f"The table has {no_column(name, known, by_visit)}")
        return found
