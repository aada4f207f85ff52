"""`CurveTable`: a DataFrame of estimates that prints as the table of a paper."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.fitted.wording import number, spell
from fpcovariate.output import csv_safe
from fpcovariate.results.tables import Table

NUMBERS = ["estimate", "se", "ci_lower", "ci_upper"]
_COLUMNS = ["n", "estimate", "se", "df", "ci_lower", "ci_upper", "pvalue"]


def pvalue_text(value: float) -> str:
    return "none" if np.isnan(value) else "<0.0001" if value < 1e-4 else number(value, digits=2)


class CurveTable(pd.DataFrame):
    """What `Curves.table` returns. Whatever is computed from it is a plain DataFrame."""

    _metadata = ["_heading", "_names", "_alpha", "_foot"]  # noqa: RUF012  (pandas declares it so)

    @classmethod
    def of(
        cls, data: pd.DataFrame, heading: str, names: Sequence[str], alpha: float, foot: list[str]
    ) -> CurveTable:
        table = cls(data)
        table._heading, table._names, table._alpha, table._foot = heading, names, alpha, foot
        return table

    def printed(self) -> Table:
        """Rounded to the digits that the standard errors call for."""
        header, foot = [*self._names, *map(str, self.columns)], self._foot
        if list(self.columns) != _COLUMNS or self.index.nlevels != 2:
            # The caller has changed it in place.
            cells = self.reset_index().map(lambda x: f"{x:.4g}" if isinstance(x, float) else str(x))
            rows, aligns = cells.to_numpy().tolist(), "l" + "r" * (cells.shape[1] - 1)
            return Table(self._heading, list(map(str, cells.columns)), rows, aligns, foot)
        times = spell(self.index.get_level_values(1))
        typical = self["se"].groupby(level=0, observed=True).transform("median")
        rows = []
        for (label, _), time, like, row in zip(
            self.index, times, typical, self.to_dict("records"), strict=True
        ):
            value, se, low, high = (figure(row[name], like) for name in NUMBERS)
            seen, tested = f"{row['n']:.0f}".replace("nan", ""), pvalue_text(row["pvalue"])
            rows.append(
                [str(label), time, seen, value, se, f"{row['df']:.0f}", f"{low} to {high}", tested]
            )
        header[2:] = "n", "Estimate", "SE", "df", f"{100 * (1 - self._alpha):g}% CI", "p-value"
        return Table(self._heading, header, rows, "lrrrrrrr", foot)

    def as_text(self) -> str:
        return self.printed().as_text()

    def as_html(self) -> str:
        return self.printed().as_html()

    def as_latex(self) -> str:
        """It needs no package, and uses booktabs if that is loaded."""
        return self.printed().as_latex_tabular()

    def as_csv(self) -> str:
        """With every digit. No label can be read as a spreadsheet formula."""
        return str(self.to_csv(lineterminator="\n"))

    def __repr__(self) -> str:
        return self.as_text() if 0 < len(self) <= 200 else super().__repr__()

    def _repr_html_(self) -> Any:
        return self.as_html() if 0 < len(self) <= 200 else super()._repr_html_()

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """pandas' own, but a label such as =1+1 stays text."""
        safe = pd.DataFrame(self).rename(lambda x: csv_safe(x) if isinstance(x, str) else x)
        return safe.to_csv(*args, **options)

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """`as_latex`; or with arguments pandas' own, which then escapes text unless told not to."""
        if not args and not options:
            return self.as_latex()
        return pd.DataFrame(self).to_latex(*args, **{"escape": True, **options})


def figure(value: float, like: float) -> str:
    """With the decimals of `like`'s two digits. A far larger value has only its own digits."""
    if not np.isfinite(value):
        return str(value)
    usual = like > 0 and abs(value) < 1e6 * like
    text = number(value, like, 2) if usual else number(value, digits=3)
    return text if float(text) else text.lstrip("-")
