"""Means and their differences over time: what is asked, and the estimates with their errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, warn
from fpcovariate.fitted.functions import resolve_times
from fpcovariate.inference.critical import check_alpha, critical_value, path_length
from fpcovariate.inference.groups import caveats
from fpcovariate.inference.groups.population import Estimates, Group, Scale
from fpcovariate.inference.regression.schedule import schedule
from fpcovariate.model.process import STEP
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.quadrature import uniform_rule
from fpcovariate.splines.basis import SplineBasis


@dataclass(frozen=True, eq=False)
class Question:
    """Which curves are asked for: (curves, groups) `weights` on the groups' means.

    `measure` is "mean" or one of those of `contrasts`, and `since` is an internal time. The
    curves' `labels`, the groups' `names`, and the user's `by` and `at` as `held`, are for titles.
    `membership` has each subject's group, if the covariates do not tell it.
    """

    groups: list[Group]
    weights: Array
    labels: list[str]
    scale: Scale
    measure: str = "difference"
    deriv: int = 0
    since: float | None = None
    names: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    held: Mapping[str, Any] = field(default_factory=dict)
    membership: Array | None = None

    @property
    def null(self) -> int:
        """The value that means no difference. Where it is one, the work is on the log scale."""
        return int(self.measure.endswith("ratio"))

    @property
    def plain(self) -> bool:
        """Whether the curves are means as the data show them."""
        return self.measure == "mean" and not self.deriv and self.since is None

    def caveats(self, times: Array) -> Iterator[str]:
        """What the data cannot say at these times."""
        model, used = self.scale.model, np.flatnonzero(self.weights.any(axis=0))
        times = times if self.since is None else np.append(times, self.since)
        groups = [self.groups[k].compared for k in used]
        yield from caveats.lone_subjects(model, groups)
        yield from caveats.unseen(model, groups + [{k: v} for k, v in self.held.items()], times)
        if self.null:
            yield from caveats.no_events(model, groups, times, self.measure == "odds_ratio")

    def evaluate(self, times: Array) -> Estimates:
        """The groups' curves, not yet combined."""
        with single_threaded_blas():
            found = self._derived(times)
            if self.since is None:
                return found
            rate = 1.0 * (np.abs(times - self.since) > 1e-12)
            return found.less(self._derived(np.array([self.since])), rate)

    def _derived(self, times: Array) -> Estimates:
        """The means, or their slopes per unit of the user's time."""
        if not self.deriv:
            return self._interpolated(times)
        rate = self.scale.model.design.time.slope(times) / (2 * STEP)
        return self._interpolated(times + STEP).less(self._interpolated(times - STEP), rate)

    def _interpolated(self, times: Array) -> Estimates:
        """Between scheduled visits there is no information, so values and errors follow lines."""
        model = self.scale.model
        if not len(schedule(model)):
            return self._measured(times)
        nodes, axis = self.scale.regression.surface.time_basis.centres, model.design.time
        nodes = np.union1d(nodes, times[np.abs(times - np.clip(times, *nodes[[0, -1]])) > 2 * STEP])
        weights = SplineBasis.on(axis.elapsed(nodes), 1).dense(axis.elapsed(times), continued=True)
        used = np.abs(weights).max(axis=0) > 1e-12
        return self._measured(nodes[used]).mixed(weights[:, used])

    def _measured(self, times: Array) -> Estimates:
        """The means; or for a ratio, the logs of them or of their odds."""
        parts = zip(*(group.estimates(self.scale, times) for group in self.groups), strict=True)
        found = Estimates(*map(np.array, parts))
        if not self.null:
            return found
        values = found.values
        rest = 1 - values if self.measure == "odds_ratio" else np.ones(values.shape)
        if len(bad := np.argwhere((values <= 0) | (rest <= 0))):
            need = "between 0 and 1" if self.measure == "odds_ratio" else "above zero"
            raise FPCAError(
                f'measure="{self.measure}" needs means {need}, but that of '
                f'{self.names[bad[0, 0]]} is {values[tuple(bad[0])]:.3g}. Use measure="difference".'
            )
        errors = found.errors / (values * rest)[:, :, None]
        return replace(found, values=np.log(values / rest), errors=errors)

    def combine(self, found: Estimates) -> Iterator[tuple[Array, Array, Array]]:
        """Each curve's values, errors and degrees of freedom, Welch's or Satterthwaite's."""
        variances, fit = np.nansum(found.errors**2, axis=2) + 1e-300, self.scale.regression
        for row in self.weights:
            used = np.flatnonzero(row)
            errors = np.tensordot(row[used], found.errors[used], 1)
            shares = row[used, None] ** 2 * variances[used]
            welch = 1 / ((shares / shares.sum(axis=0)) ** 2 / found.freedom[used]).sum(axis=0)
            welch = np.minimum(welch, fit.residual_freedom)
            freedom = welch if fit.forms is None else fit.satterthwaite(errors)
            yield row[used] @ found.values[used], errors, freedom

    def interval(self, values: Array, se: Array, critical: Array) -> dict[str, Array]:
        """The columns of `summary_frame`. An expected response's limits are possible values."""
        half = np.array([[-1], [1]]) * critical * se
        limits = values + half
        if self.null:
            with np.errstate(over="ignore"):
                values, se, limits = np.exp(values), se * np.exp(values), np.exp(limits)
        elif self.plain and self.scale.curved:
            link = self.scale.link
            eta = link.predictor(values)
            limits = link.mean(eta + half / link.slope(eta))
        return {"estimate": values, "se": se, "ci_lower": limits[0], "ci_upper": limits[1]}


class CurveEstimates:
    """The numbers behind `Curves`, at the user's times `t`."""

    def __init__(self, question: Question, t: Any) -> None:
        self.labels, self._question, self._given = question.labels, question, t is not None
        self._times, self._index = resolve_times(question.scale.model, t)
        self._found = question.evaluate(self._times)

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
            A ratio's limits are symmetric on the log scale, where its error is ``se / estimate``.
        """
        alpha, order, parts = check_alpha(alpha), np.argsort(self._times), []
        if simultaneous not in (True, False):
            raise FPCAError(f"simultaneous={simultaneous!r} is not allowed. Use True or False.")
        for values, errors, freedom in self._question.combine(self._found):
            se, critical = np.linalg.norm(errors, axis=1), -special.stdtrit(freedom, alpha / 2)
            if simultaneous:
                length = path_length(errors[order[se[order] > 0]][None])[0]
                typical = round(1 / np.mean(1 / freedom))
                critical = np.maximum(critical_value(alpha, length, typical), critical)
            parts.append([values, se, critical])
        return pd.DataFrame(self._question.interval(*np.hstack(parts)), self._rows)

    def _tested(self, found: Estimates, alpha: float, index: pd.Index) -> pd.DataFrame:
        """Estimates with their degrees of freedom, intervals and p-values."""
        parts = self._question.combine(found)
        values, se, freedom = np.hstack([[v, np.linalg.norm(e, axis=1), f] for v, e, f in parts])
        table = self._question.interval(values, se, -special.stdtrit(freedom, alpha / 2))
        pvalue = 2 * special.stdtr(freedom, -np.abs(values) / np.maximum(se, 1e-300))
        return pd.DataFrame(table, index).assign(df=freedom, pvalue=pvalue)

    def average(self, low: Any = None, high: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each curve's average over the times from `low` to `high`: its area over the length.

        By default the interval is that of the curves' times. On a schedule this is the trapezoid
        rule over the visits. Ratios are averaged on the log scale.

        Returns
        -------
        DataFrame
            By label: the columns of `summary_frame`, and the ``pvalue`` of an average of zero, or
            of a ratio of one.
        """
        alpha, model = check_alpha(alpha), self._question.scale.model
        ends = [
            self._index.min() if low is None else low,
            self._index.max() if high is None else high,
        ]
        (first, last), labels = resolve_times(model, ends)
        if not labels.is_monotonic_increasing:
            raise FPCAError(f"low={ends[0]} is after high={ends[1]}. Give the earlier time first.")
        visits = schedule(model)[:, 0]
        cuts = np.union1d([first, last], visits[(visits - first) * (visits - last) < 0])
        times, shares = cuts, np.ones(1)
        if first != last:
            nodes, weights = uniform_rule(max(64 // (len(cuts) - 1), 8))
            times = (cuts[:-1, None] + np.outer(np.diff(cuts), nodes)).ravel()
            # The average is over the user's time, also where the formula transforms it.
            shares = np.outer(np.diff(cuts), weights).ravel() / model.design.time.slope(times)
        if min(first, last) < self._times.min() or max(first, last) > self._times.max():
            for text in self._question.caveats(cuts):
                warn(text)
        found = self._question.evaluate(times).mixed(shares[None] / shares.sum())
        return self._tested(found, alpha, self._labels).drop(columns="df")

    def where_nonzero(self, alpha: float = 0.05) -> pd.DataFrame:
        """The stretches of time in which the simultaneous band excludes zero, or a ratio of one.

        Returns
        -------
        DataFrame
            A row a stretch, indexed by label: its ``start`` and ``end``, which are among the
            curves' times, and its ``sign``, 1 above zero and −1 below. It is empty if every band
            holds zero throughout.
        """
        table, order = self.summary_frame(alpha, simultaneous=True), self._index.argsort()
        null = self._question.null
        signs = 1 * (table["ci_lower"] > null) - 1 * (table["ci_upper"] < null)
        signs = signs.to_numpy().reshape(len(self.labels), -1)[:, order]
        changes = np.diff(signs, prepend=0, append=0) != 0
        curve, start = np.nonzero(changes[:, :-1] & (signs != 0))
        end = np.nonzero(changes[:, 1:] & (signs != 0))[1]
        times = self._index[order]
        columns = {"start": times[start], "end": times[end], "sign": signs[curve, start]}
        return pd.DataFrame(columns, self._labels[curve])

    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the index of `summary_frame` on both axes."""
        parts = self._question.combine(self._found)
        errors = np.vstack([e * np.exp(v[:, None] * self._question.null) for v, e, _ in parts])
        return pd.DataFrame(errors @ errors.T, self._rows, self._rows)
