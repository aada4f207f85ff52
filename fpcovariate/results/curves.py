"""`Curves`: the public face of means and their differences."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fpcovariate.errors import one_of, warn
from fpcovariate.inference.critical import check_alpha
from fpcovariate.inference.groups.attendance import counts, seen_at
from fpcovariate.inference.groups.curves import CurveEstimates, Question
from fpcovariate.inference.groups.labels import quantity, remarks, table_times, title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fpcovariate.results.curve_table import CurveTable


class Curves(CurveEstimates):
    """Curves over time with their errors, as `FPCAResults.means` and `contrasts` return them.

    The errors are those of the population's curve, and not the spread of its subjects. They allow
    for smoothing bias, and hold when groups differ in variance or the noise is skewed. Between
    scheduled visits, the curves and their errors interpolate those at the visits.

    Attributes
    ----------
    labels : list of str
        One for each curve, such as "b", "b - a" for a difference, or "b / a" for a ratio.
    """

    def __repr__(self) -> str:
        table = self.average().to_string(float_format="{:.4g}".format)
        heading = f"{len(self.labels)} curves at {len(self._times)} times. Their averages:"
        return "\n".join([heading, table, *remarks(self._question)])

    def table(self, alpha: float = 0.05, adjust: str | None = None) -> CurveTable:
        """The table of a paper.

        Unless `t` was given, its times are the scheduled visits, or else about five round times.

        Parameters
        ----------
        adjust : {None, "holm"}
            "holm" corrects the p-values for the number of rows. The intervals stay as they are.

        Returns
        -------
        DataFrame
            Indexed by ``label`` and ``time``: ``n``, ``estimate``, ``se``, ``df``, ``ci_lower``,
            ``ci_upper`` and ``pvalue``. ``n`` counts the subjects of the curve's groups who were
            seen at that visit, or without a schedule within a tenth of the time range. It prints
            rounded, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> list(fit.contrasts({"z": [0.25, 0.75]}).table().columns)
        ['n', 'estimate', 'se', 'df', 'ci_lower', 'ci_upper', 'pvalue']
        """
        from statsmodels.stats.multitest import multipletests

        from fpcovariate.results.curve_table import CurveTable

        alpha, question, model = check_alpha(alpha), self._question, self._question.scale.model
        times, index = self._times, self._index
        if not self._given:
            times, index = table_times(model)
        rows = pd.MultiIndex.from_product([self._labels, index], names=["label", "time"])
        table = self._tested(question.evaluate(times), alpha, rows)
        foot = [*remarks(question), *question.caveats(times)]
        if adjust is not None and one_of("adjust", adjust, ["holm"]):
            table["pvalue"] = multipletests(table["pvalue"], method="holm")[1]
            foot.append("The p-values are adjusted by Holm's method. The intervals are not.")
        seen = np.concatenate([self._seen(row, times) for row in question.weights])
        table["n"] = seen if np.isnan(seen).any() else seen.astype(np.int64)
        columns = ["n", "estimate", "se", "df", "ci_lower", "ci_upper", "pvalue"]
        heading = f"{title(question)}: {quantity(question)}" if question.deriv else title(question)
        names = ", ".join(question.by), model.design.time.name
        return CurveTable.of(table[columns], heading, names, alpha, foot)

    def _seen(self, weights: Any, times: Any) -> Any:
        """The subjects behind a curve. Groups that share theirs, as quartiles do, count once."""
        model, groups = self._question.scale.model, self._question.groups
        found = [groups[k].seen() for k in np.flatnonzero(weights)]
        distinct = {own.cell: own for own in found}
        total = sum(seen_at(model, own, times) for own in distinct.values())
        return np.minimum(total, seen_at(model, counts(model, {}), times))

    def plot(self, ax: Any = None) -> Figure:
        """Draw the curves with their 95% bands.

        Means are drawn over the data. Contrasts have a pointwise and a simultaneous band, and a
        bar marks the times at which the simultaneous one excludes no difference.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for all curves, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.effects import plot_curves

        return plot_curves(self, ax)


def answer(question: Question, t: Any) -> Curves:
    """The curves, with a warning for whatever the data cannot say of them."""
    curves = Curves(question, t)
    for text in question.caveats(curves._times):
        warn(text)
    return curves
