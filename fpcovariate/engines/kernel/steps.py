"""One smoothing step: settle the bandwidth, smooth on the grid, and record how it went."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.cross_validation import CurveOut, FoldOut
from fpcovariate.engines.kernel.smoothing.kernels import KERNELS
from fpcovariate.engines.kernel.smoothing.local import Bandwidth, LocalPolynomial, Smoothing
from fpcovariate.engines.kernel.smoothing.search import candidates, minimise
from fpcovariate.engines.kernel.smoothing.smoothers import GridSmoother
from fpcovariate.engines.kernel.ties import error_in_changes, held_out_deviance, settle
from fpcovariate.model.process import Process, Smoother
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.knots import spread_nodes

COVARIANCE_NODES = 21
FOLDS = 10


@dataclass
class Steps:
    """The smoothing steps of one fit. With `like`, its bandwidths are used again."""

    settings: Settings
    like: Process | None = None
    smoothers: dict[str, Smoother] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # The smoothers of rows so far, by bandwidth. They share one design, so any gives the trace.
    _used: dict[Bandwidth, GridSmoother] = field(default_factory=dict)

    @property
    def polynomial(self) -> LocalPolynomial:
        return LocalPolynomial(KERNELS[self.settings.kernel], self.settings.degree)

    def given(self, name: str) -> Bandwidth:
        """As much of a surface's bandwidth as needs no search."""
        if self.like is None:
            return self.settings.bandwidth.get(name, ())
        return self.like.diagnostics.smoothers[name].bandwidth

    def rows(
        self,
        name: str,
        records: SubjectRecords,
        nodes: Array | None,
        borrowed: Bandwidth | None = None,
    ) -> Array:
        """The (grid, nodes) smooth of the response; `borrowed` stands in for a search."""

        def search(given: Bandwidth) -> tuple[Bandwidth, str, Array | None]:
            if borrowed is not None:
                return (*given, *borrowed[len(given) :]), "as for the covariance", None
            times, least = self._lattice(records, max(65, min(self.settings.grid, 129)), 1.05)
            score = CurveOut(self.polynomial, records, times, nodes, self.settings.seed)
            axes, start = self.axes(score, least, given, 0.25)
            bandwidth, trail = minimise(score, axes, start)
            if name == "mean":
                in_time = [axes[0], *(np.array([h]) for h in bandwidth[1:])]
                bandwidth = settle(score, partial(error_in_changes, score), in_time, bandwidth)
            self.note_edges(name, bandwidth, axes)
            return bandwidth, "leave-one-curve-out CV", trail

        smoother = GridSmoother(self.polynomial, records, self.settings.times, nodes)
        values = self._smooth(name, nodes, search, smoother.rows)
        self._used[self.smoothers[name].bandwidth] = smoother
        return values

    def pairs(self, name: str, residuals: SubjectRecords, nodes: Array | None) -> Array:
        """The (nodes, grid, grid) smooth of the raw covariances."""

        def search(given: Bandwidth) -> tuple[Bandwidth, str, Array | None]:
            # Bandwidths shrink slowly with the number of pairs, and so must the lattice's step.
            pairs = float(residuals.counts @ (residuals.counts - 1.0))
            most, factor = (51, 5.0) if nodes is None else (33, 4.0)
            times, least = self._lattice(
                residuals, int(np.clip(factor * pairs ** (1 / 6), 21, most)), 1.5
            )
            coarse = None if nodes is None else spread_nodes(residuals.covariates[:, 0], 11)
            folds = residuals.folds(FOLDS, self.settings.seed)
            score = FoldOut(self.polynomial, residuals, times, coarse, folds)
            axes, start = self.axes(score, least, given, 0.35)
            bandwidth, trail = minimise(score, axes, start)
            bandwidth = settle(score, partial(held_out_deviance, score), axes, bandwidth)
            self.note_edges(name, bandwidth, axes)
            return bandwidth, f"{folds.max() + 1}-fold CV", trail

        smoother = GridSmoother(self.polynomial, residuals, self.settings.times, nodes)
        return self._smooth(name, nodes, search, smoother.pairs)

    def trace(self, name: str, records: SubjectRecords, nodes: Array | None) -> float:
        """The effective parameters of a function that is smoothed with a surface's bandwidth."""
        bandwidth = self.smoothers[name].bandwidth
        fresh = GridSmoother(self.polynomial, records, self.settings.times, nodes)
        known = self._used.get(bandwidth, fresh)
        return (known if known.nodes is nodes else fresh).trace(bandwidth)

    def note_edges(self, name: str, bandwidth: Bandwidth, axes: list[Array]) -> None:
        """Note each direction in which the search ended on its first or last candidate."""
        for direction, chosen, axis in zip(("time", "covariate"), bandwidth, axes, strict=False):
            if len(axis) == 1 or axis[0] < chosen < axis[-1]:
                continue
            end, meaning = "narrowest", "there may be finer detail than this fit shows"
            if chosen >= axis[-1]:
                shape = "linear" if self.settings.degree and name != "eigenvalues" else "constant"
                end, meaning = "widest", f"the estimate is nearly {shape} in that direction"
            surface = {"cov": "covariance", "var": "variance"}.get(name, name)
            self.notes.append(
                f"The {direction} bandwidth of the {surface} is the {end} "
                f"tried, at the edge of its search: {meaning}."
            )

    def axes(
        self, smoothing: Smoothing, least_time: float, given: Bandwidth, typical: float
    ) -> tuple[list[Array], Bandwidth]:
        """Candidates in each direction, and a start that is `typical` for 100 subjects."""
        scale, spans, nodes = self.polynomial.kernel.scale, smoothing.extent, smoothing.nodes
        axes = [np.array(given) if given else candidates(scale * least_time, scale * 1.5)]
        if nodes is not None:
            least = min(1.4 * float(np.median(np.diff(nodes))), 0.35 * spans[1])
            axes.append(candidates(scale * least, scale * 3 * spans[1]))
        guess = scale * typical * (smoothing.records.n_subjects / 100) ** (-1 / 6)
        return axes, (guess, *(1.7 * guess * span for span in spans[1:]))

    def _lattice(self, records: SubjectRecords, size: int, steps: float) -> tuple[Array, float]:
        """The times to snap to, and the least bandwidth that they and the grid can resolve."""
        times, least = records.distinct_times, 1.5 / (self.settings.grid - 1)
        if len(times) > 1.25 * size:
            return np.linspace(times[0], times[-1], size), max(least, 1.5 / (size - 1))
        gap = float(np.quantile(np.diff(times), 0.25)) if len(times) > 1 else 1.0
        return times, max(least, steps * gap)

    def _smooth(
        self,
        name: str,
        nodes: Array | None,
        search: Callable[[Bandwidth], tuple[Bandwidth, str, Array | None]],
        smooth: Callable[[Bandwidth], tuple[Array, Array]],
    ) -> Array:
        given = self.given(name)[: 1 if nodes is None else 2]
        bandwidth, chosen_by, trail = given, "given", None
        if len(given) < (1 if nodes is None else 2):
            bandwidth, chosen_by, trail = search(given)
            chosen_by = f"time given, covariate {chosen_by}" if given else chosen_by
        values, thin = smooth(bandwidth)
        self.smoothers[name] = Smoother(bandwidth, chosen_by, float(thin.mean()), trail)
        return values


def covariate_nodes(records: SubjectRecords, count: int = COVARIANCE_NODES) -> Array | None:
    """Where along the covariate a surface is computed; None without a covariate."""
    return spread_nodes(records.covariates[:, 0], count) if records.terms else None
