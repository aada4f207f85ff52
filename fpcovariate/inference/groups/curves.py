"""`Curves`: means and their differences over time, with their errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.functions import resolve_times
from fpcovariate.inference.critical import check_alpha, critical_value, path_length
from fpcovariate.inference.groups.population import Estimates, Group, Scale, estimates
from fpcovariate.parallel import single_threaded_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ["estimate", "se", "ci_lower", "ci_upper"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# How far the linear predictor is searched for an interval's ends, in its internal units.
_LINK = np.sinh(np.linspace(-5.0, 5.0, 20_001))


@dataclass(frozen=True, eq=False)
class Question:
    """Which curves are asked for: (curves, groups) `weights` on the groups' means.

    `kind` is "mean" or "difference". The groups' `names`, and the user's `by` and `at` as `held`,
    are for titles.
    """

    groups: list[Group]
    weights: Array
    scale: Scale
    deriv: int = 0
    kind: str = "difference"
    names: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    held: Mapping[str, Any] = field(default_factory=dict)

    def evaluate(self, times: Array) -> Estimates:
        """The groups' means, not yet combined."""
        with single_threaded_blas():
            return estimates(self.groups, self.scale, times, self.deriv)

    def combine(self, found: Estimates) -> Iterator[tuple[Array, Array, float]]:
        """Each curve's values, errors and degrees of freedom, which are Welch's."""
        variances = np.nansum(found.errors**2, axis=(1, 2)) + 1e-300
        for row in self.weights:
            used = np.flatnonzero(row)
            shares = row[used] ** 2 * variances[used]
            freedom = 1 / ((shares / shares.sum()) ** 2 / found.freedom[used]).sum()
            yield (
                row[used] @ found.values[used],
                np.tensordot(row[used], found.errors[used], 1),
                float(min(freedom, found.most_freedom)),
            )

    def interval(self, values: Array, half: Array) -> tuple[Array, Array]:
        """Symmetric; but for a mean on a curved scale, symmetric on the link's, so possible."""
        if self.kind != "mean" or self.deriv or not self.scale.curved:
            return values - half, values + half
        with np.errstate(over="ignore"):
            table = self.scale.unlink(_LINK)
        finite = np.isfinite(table)
        table, first = np.unique(table[finite], return_index=True)
        link, middles = _LINK[finite][first], table[1:] / 2 + table[:-1] / 2
        centre = np.interp(values, table, link)
        width = half / np.interp(values, middles, np.diff(table) / np.diff(link))
        lower, upper = np.sort([self.scale.unlink(centre + side) for side in (-width, width)], 0)
        return lower, upper


class Curves:
    """Curves over time with their errors, as `FPCAResults.means` and `contrasts` return them.

    The errors are those of the population's curve, and not the spread of its subjects. They allow
    for smoothing bias, and hold when groups differ in variance or the noise is skewed.

    Attributes
    ----------
    labels : list of str
        One for each curve, such as "b", or "b - a" for a difference.
    """

    def __init__(self, question: Question, labels: list[str], times: Array, index: pd.Index):
        self.labels = labels
        self._question, self._times, self._index = question, times, index
        self._found = question.evaluate(times)

    def __repr__(self) -> str:
        table = self.average().to_string(float_format="{:.4g}".format)
        return f"{len(self.labels)} curves at {len(self._times)} times. Their averages:\n{table}"

    @property
    def _labels(self) -> pd.Index:
        # The levels keep their order, so that selecting one label needs no sorted index.
        categories = list(dict.fromkeys(self.labels))
        return pd.CategoricalIndex(self.labels, categories=categories, name="label")

    @property
    def _rows(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self._labels, self._index], names=["label", "time"])

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """The curves with their 1 − `alpha` bands.

        Parameters
        ----------
        simultaneous : bool
            Whether a band covers its whole curve, at all these times at once, or each time on its
            own. Neither kind allows for the number of curves.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, indexed by ``label`` and ``time``.
        """
        alpha, order, parts = check_alpha(alpha), np.argsort(self._times), []
        if simultaneous not in (True, False):
            raise FPCAError(f"simultaneous={simultaneous!r} is not allowed. Use True or False.")
        for values, errors, freedom in self._question.combine(self._found):
            se, critical = np.linalg.norm(errors, axis=1), -special.stdtrit(freedom, alpha / 2)
            if simultaneous:
                path = errors[order[se[order] > 0]]
                critical = critical_value(alpha, path_length(path[None])[0], round(freedom))
            parts.append([values, se, critical * se])
        values, se, half = np.hstack(parts)
        table = np.column_stack([values, se, *self._question.interval(values, half)])
        return pd.DataFrame(table, self._rows, _COLUMNS)

    def average(self, low: Any = None, high: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each curve's average over the times from `low` to `high`: its area over the length.

        By default the interval is that of the curves' times.

        Returns
        -------
        DataFrame
            By label: the columns of `summary_frame`, and the ``pvalue`` of an average of zero.
        """
        alpha, model = check_alpha(alpha), self._question.scale.model
        ends = [
            self._index.min() if low is None else low,
            self._index.max() if high is None else high,
        ]
        (first, last), labels = resolve_times(model, ends)
        if labels[0] > labels[1]:
            raise FPCAError(f"low={ends[0]} is after high={ends[1]}. Give the earlier time first.")
        times = first + (last - first) * (_NODES + 1) / 2
        # The average is over the user's time, also where the formula transforms it.
        shares = _WEIGHTS / np.abs(model.design.time.slope(times)) if first != last else _WEIGHTS
        shares, rows = shares / shares.sum(), []
        for values, errors, freedom in self._question.combine(self._question.evaluate(times)):
            rows.append([shares @ values, np.linalg.norm(shares @ errors), freedom])
        values, se, freedom = np.array(rows).T
        lower, upper = self._question.interval(values, -special.stdtrit(freedom, alpha / 2) * se)
        pvalue = 2 * special.stdtr(freedom, -np.abs(values) / np.maximum(se, 1e-300))
        table = np.column_stack([values, se, lower, upper, pvalue])
        return pd.DataFrame(table, self._labels, [*_COLUMNS, "pvalue"])

    def where_nonzero(self, alpha: float = 0.05) -> pd.DataFrame:
        """The stretches of time in which the simultaneous band excludes zero.

        Returns
        -------
        DataFrame
            A row a stretch, indexed by label: its ``start`` and ``end``, which are among the
            curves' times, and its ``sign``, 1 above zero and −1 below. It is empty if every band
            holds zero throughout.
        """
        table, order = self.summary_frame(alpha, simultaneous=True), self._index.argsort()
        signs = 1 * (table["ci_lower"] > 0) - 1 * (table["ci_upper"] < 0)
        signs = signs.to_numpy().reshape(len(self.labels), -1)[:, order]
        changes = np.diff(signs, prepend=0, append=0) != 0
        curve, start = np.nonzero(changes[:, :-1] & (signs != 0))
        end = np.nonzero(changes[:, 1:] & (signs != 0))[1]
        times = self._index[order]
        columns = {"start": times[start], "end": times[end], "sign": signs[curve, start]}
        return pd.DataFrame(columns, self._labels[curve])

    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the index of `summary_frame` on both axes."""
        errors = np.vstack([errors for _, errors, _ in self._question.combine(self._found)])
        return pd.DataFrame(errors @ errors.T, self._rows, self._rows)

    def plot(self, ax: Any = None) -> Figure:
        """Draw the curves with their 95% bands.

        Means are drawn over the data. Differences have a pointwise and a simultaneous band, and a
        bar marks the times at which the simultaneous one excludes zero.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for all curves, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.effects import plot_curves

        return plot_curves(self, self._question, ax)
