"""statsmodels' summary tables, made safe for the user's own text in every format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from fpcovariate.output import csv_safe
from fpcovariate.results import latex

_WIDTH = 78
_GAP = 2
# In the characters of a 10-point article: the longest row, and the whole line with its padding.
_LATEX_ROW, _LATEX_LINE = 64, 72
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")
# Control characters would break a line of text, a row of LaTeX or a terminal.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_RULES = "".join(
    rf"\providecommand{{\{rule}}}{{\hline}}" for rule in ("toprule", "midrule", "bottomrule")
)


class Table(SimpleTable):
    """A table of text. `data` holds it as it is, and each format escapes it.

    statsmodels escapes no HTML, only part of LaTeX and no CSV, so those are written here.
    `aligns` has an "l" or "r" for each column. Long cells wrap in left-aligned columns.
    `foot` holds the sentences that go under the table.
    """

    def __init__(
        self,
        title: str,
        header: Sequence[str] | None,
        rows: Sequence[Sequence[str]],
        aligns: str,
        foot: Sequence[str] = (),
    ) -> None:
        cells = [[_CONTROL.sub(" ", cell) for cell in row] for row in rows]
        headers = None if header is None else [_CONTROL.sub(" ", cell) for cell in header]
        super().__init__(cells, headers, title=_CONTROL.sub(" ", title))
        self._aligns, self._headed = aligns, header is not None
        self.foot = _CONTROL.sub(" ", " ".join(foot))

    def __repr__(self) -> str:
        return self.as_text()

    def _cells(self) -> list[list[str]]:
        return [[str(cell) for cell in row] for row in self.data]

    def _widths(self, total: int) -> tuple[list[int], list[int]]:
        """Each column's natural width, and its width once the widest text is wrapped to fit."""
        natural = [max(map(len, column)) for column in zip(*self._cells(), strict=True)]
        widths, room = list(natural), total - _GAP * (len(natural) - 1)
        texts = [j for j, align in enumerate(self._aligns) if align == "l"]
        while sum(widths) > room and widths[widest := max(texts, key=widths.__getitem__)] > 12:
            widths[widest] -= 1
        return natural, widths

    def as_text(self, **options: Any) -> str:
        widths = self._widths(_WIDTH)[1]
        spare = max(0, _WIDTH - sum(widths) - _GAP * (len(widths) - 1))
        # Spare room goes between the columns, except in a plain list of labels and text.
        gap = " " * (_GAP + (0 if self._aligns == "ll" else spare // max(1, len(widths) - 1)))
        if self._aligns[-1] == "r":
            widths[-1] += spare % (len(widths) - 1)
        width = max(_WIDTH, sum(widths) + len(gap) * (len(widths) - 1))
        lines = [line.center(width) for line in textwrap.wrap(self.title, width)] + ["=" * width]
        for number, row in enumerate(self._cells()):
            for parts in zip_longest(*map(textwrap.wrap, row, widths), fillvalue=""):
                padded = zip(parts, widths, self._aligns, strict=True)
                lines.append(gap.join(p.ljust(w) if a == "l" else p.rjust(w) for p, w, a in padded))
            if number == 0 and self._headed:
                lines.append("-" * width)
        lines += ["=" * width, *textwrap.wrap(self.foot, width, break_on_hyphens=False)]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self, **options: Any) -> str:
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{_html(self.title)}</caption>"] if self.title else []
        for number, row in enumerate(self._cells()):
            cells = []
            for column, (cell, align) in enumerate(zip(row, self._aligns, strict=True)):
                tag = "th" if (number == 0 if self._headed else column < len(row) - 1) else "td"
                side = "left" if align == "l" else "right"
                cells.append(f'<{tag} style="text-align: {side}">{_html(cell)}</{tag}>')
            line = f"<tr>{''.join(cells)}</tr>"
            lines.append(f"<thead>{line}</thead>" if number == 0 and self._headed else line)
        foot = [f'<p class="foot">{_html(self.foot)}</p>'] if self.foot else []
        return "\n".join([*lines, "</table>", *foot])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        natural, widths = self._widths(_LATEX_ROW)
        columns = "".join(
            align if width == own else rf"p{{{width / _LATEX_LINE:.2f}\linewidth}}"
            for align, width, own in zip(self._aligns, widths, natural, strict=True)
        )
        rows = [" & ".join(map(_latex_cell, row)) + r" \\" for row in self._cells()]
        if self._headed:
            rows.insert(1, r"\midrule")
        # With booktabs loaded its rules are used; without it the table still compiles.
        lines = [_RULES, rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *rows]
        lines += [r"\bottomrule", r"\end{tabular}"]
        if center:
            title = [rf"\textbf{{{latex.escape(self.title)}}}\\*[2pt]"] if self.title else []
            foot = [rf"\\*[3pt]\parbox{{0.9\linewidth}}{{\footnotesize {latex.escape(self.foot)}}}"]
            lines = [r"\begin{center}", *title, *lines, *foot * bool(self.foot), r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **options: Any) -> str:
        return _csv(
            [[self.title]] * bool(self.title) + self._cells() + [[self.foot]] * bool(self.foot)
        )


class Summary(summary.Summary):
    """What was fitted and chosen. It prints, and renders in a notebook.

    Attributes
    ----------
    tables : list of statsmodels.iolib.table.SimpleTable
        Each has a `title`, its cells as `data`, its remarks as `foot`, and the same four formats.
    """

    def __init__(self, tables: Sequence[Table]) -> None:
        super().__init__()
        self.tables = list(tables)

    def __repr__(self) -> str:
        return self.as_text()

    def _all(self) -> list[Table]:
        """The tables, and any text from statsmodels' `add_extra_txt`."""
        lines = [[line] for line in (self.extra_txt or "").splitlines()]
        return [*self.tables, *([Table("", None, lines, "l")] if lines else [])]

    def as_text(self) -> str:
        """Plain text, 78 characters wide."""
        return "\n\n".join(table.as_text() for table in self._all())

    def as_html(self) -> str:
        """HTML tables, with the user's names escaped."""
        return "\n".join(table.as_html() for table in self._all())

    def as_latex(self) -> str:
        """LaTeX tables. They need no package, and use booktabs if it is loaded."""
        return "\n".join(table.as_latex_tabular() for table in self._all())

    def as_csv(self) -> str:
        """The tables one under another. No cell can be read as a spreadsheet formula."""
        return "\n".join(table.as_csv() for table in self._all())


def _html(text: str) -> str:
    # Notebooks read text between dollar signs as mathematics, but not across tags.
    escaped = html.escape(text).replace("$", "<span>$</span>")
    # In a sentence backticks mark a name; in a formula they are part of it.
    return re.sub("`([^`]+)`", r"<code>\1</code>", escaped) if text.endswith(".") else escaped


def _latex_cell(cell: str) -> str:
    negative = cell.startswith("-") and _NUMBER.fullmatch(cell)
    return latex.escape("−" + cell[1:] if negative else cell)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(csv_safe, row) for row in rows)
    return buffer.getvalue()
