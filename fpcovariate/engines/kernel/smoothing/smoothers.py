"""The paper's smoothers on a grid, exactly, at a cost linear in the number of rows.

Product kernels separate, so every moment is a matrix product. The sum over a subject's pairs
j ≠ k is (Σⱼ)(Σₖ) minus the terms j = k, so no pair is ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.engines.kernel.smoothing.collapse import Collapse
from fpcovariate.engines.kernel.smoothing.local import (
    Bandwidth,
    LocalFit,
    LocalPolynomial,
    Moments,
    widen,
)
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.knots import bulk

_SMALL_CHUNK = 2_048


def extent(records: SubjectRecords, directions: int) -> Bandwidth:
    """How far time, and for two directions the bulk of the covariate, extend."""
    if directions == 1:
        return (1.0,)
    low, high = bulk(records.covariates[:, 0])
    return (1.0, high - low)


def pair_bandwidth(bandwidth: Bandwidth) -> Bandwidth:
    """One bandwidth for each direction of a covariance: t, s and perhaps z."""
    return (bandwidth[0], *bandwidth)


def pair_totals(records: SubjectRecords) -> tuple[Array, Array]:
    """Each subject's number of pairs j ≠ k, and the sum of its raw covariances."""
    sums = np.bincount(records.subject, records.response, records.n_subjects)
    squares = np.bincount(records.subject, records.response**2, records.n_subjects)
    return records.counts * (records.counts - 1.0), sums**2 - squares


@dataclass(frozen=True, eq=False)
class GridSmoother:
    """Smooths `records.response` at `times` and, unless None, at `nodes` of the covariate.

    A bandwidth is (time,) without nodes and (time, covariate) with them.
    """

    polynomial: LocalPolynomial
    records: SubjectRecords
    times: Array
    nodes: Array | None

    def rows(self, bandwidth: Bandwidth) -> tuple[Array, Array]:
        """Equations 3.1 and 3.2: the (times, nodes) estimate, and where windows were thin."""
        least = self.polynomial.least_support(self.records.counts, bandwidth[0], pairs=False)
        spans = extent(self.records, len(bandwidth))
        return widen(self.fit_rows, bandwidth, least, spans, self.records.response.mean())

    def pairs(self, bandwidth: Bandwidth) -> tuple[Array, Array]:
        """Equations 2.6, 2.8 and 3.3 on residuals: (nodes, times, times), and where thin."""
        least = self.polynomial.least_support(self.records.counts, bandwidth[0], pairs=True)
        counts, sums = pair_totals(self.records)
        spans = extent(self.records, len(bandwidth))
        return widen(self.fit_pairs, bandwidth, least, spans, sums.sum() / max(counts.sum(), 1))

    def fit_rows(self, bandwidth: Bandwidth) -> LocalFit:
        """`rows` with no widening."""
        collapse, in_time = self._collapse(bandwidth[0])
        tables: dict[tuple[bool, int], Array] = {}
        for chunk in self.records.chunks():
            spread = collapse.spread(chunk, chunk.response)
            weights = self._covariate_powers(chunk, bandwidth)
            for weighted, r in self._covariate_keys():
                part = spread[weighted].T @ weights[r]
                tables[weighted, r] = tables.get((weighted, r), 0.0) + part
        moments = {
            (weighted, p): in_time[p[0]].T @ tables[weighted, sum(p[1:])]
            for weighted, p in self.polynomial.keys(len(bandwidth))
        }
        return self.polynomial.solve(moments, bandwidth)

    def fit_pairs(self, bandwidth: Bandwidth) -> LocalFit:
        """`pairs` with no widening."""
        collapse, in_time = self._collapse(bandwidth[0])
        keys = self.polynomial.keys(len(bandwidth) + 1)
        # Moments with the two time exponents swapped are transposes of one another.
        needed = [(w, p[0], p[1], sum(p[2:])) for w, p in keys if p[0] >= p[1]]
        few = len(collapse.nodes) <= 1.5 * len(self.times)
        sum_pairs = self._pairs_by_table if few else self._pairs_by_kernel
        sums = dict(zip(needed, sum_pairs(collapse, in_time, bandwidth, needed), strict=True))
        moments: Moments = {}
        for w, p in keys:
            moment = sums[w, max(p[:2]), min(p[:2]), sum(p[2:])]
            moments[w, p] = moment if p[0] >= p[1] else moment.swapaxes(1, 2)
        return self.polynomial.solve(moments, pair_bandwidth(bandwidth))

    def _pairs_by_table(
        self,
        collapse: Collapse,
        in_time: Array,
        bandwidth: Bandwidth,
        needed: list[tuple[bool, int, int, int]],
    ) -> list[Array]:
        """With few distinct times, tabulate the pairs by their two times and smooth the table."""
        tables: dict[tuple[bool, int], Array] = {}
        diagonal = np.arange(len(collapse.nodes))
        for chunk in self._pair_chunks():
            ones, values, squares = collapse.spread(chunk, chunk.response, chunk.response**2)
            weights = self._covariate_powers(chunk, bandwidth)
            own = ones.toarray(), values.toarray()
            for w, r in self._covariate_keys():
                part = _products(own[w], own[w], weights[r])
                part[:, diagonal, diagonal] -= weights[r].T @ (squares.toarray() if w else own[0])
                tables[w, r] = tables.get((w, r), 0.0) + part
        return [in_time[p].T @ tables[w, r] @ in_time[q] for w, p, q, r in needed]

    def _pairs_by_kernel(
        self,
        collapse: Collapse,
        in_time: Array,
        bandwidth: Bandwidth,
        needed: list[tuple[bool, int, int, int]],
    ) -> list[Array]:
        """With many, smooth each subject first and multiply the results."""
        sums: dict[tuple[bool, int, int, int], Array] = {}
        same: dict[tuple[bool, int], Array] = {}
        for chunk in self._pair_chunks():
            ones, values, squares = collapse.spread(chunk, chunk.response, chunk.response**2)
            weights = self._covariate_powers(chunk, bandwidth)
            own = {(w, p): (values if w else ones) @ in_time[p] for w, p in {k[:2] for k in needed}}
            for w, p, q, r in needed:
                part = _products(own[w, p], own[w, q], weights[r])
                sums[w, p, q, r] = sums.get((w, p, q, r), 0.0) + part
            for w, r in self._covariate_keys():
                same[w, r] = same.get((w, r), 0.0) + (squares if w else ones).T @ weights[r]
        return [
            sums[w, p, q, r] - _products(in_time[p], in_time[q], same[w, r])
            for w, p, q, r in needed
        ]

    def _pair_chunks(self) -> list[SubjectRecords]:
        if self.nodes is None:
            return list(self.records.chunks())
        # Subjects that are close in z reach the same few nodes, and `_products` skips the rest.
        ordered = self.records.take(np.argsort(self.records.covariates[:, 0], kind="stable"))
        visits = ordered.n_rows // ordered.n_subjects
        return list(ordered.chunks(max(_SMALL_CHUNK, 100 * visits)))

    def _collapse(self, bandwidth: float) -> tuple[Collapse, Array]:
        distinct = self.records.distinct_times
        collapse = Collapse.exact(distinct, self.times, self.polynomial.kernel, bandwidth)
        return collapse, self.polynomial.powers(collapse.nodes, self.times, bandwidth)

    def _covariate_keys(self) -> list[tuple[bool, int]]:
        degree = 0 if self.nodes is None else self.polynomial.degree
        return [(False, r) for r in range(2 * degree + 1)] + [(True, r) for r in range(degree + 1)]

    def _covariate_powers(self, chunk: SubjectRecords, bandwidth: Bandwidth) -> Array:
        if self.nodes is None:
            return np.ones((1, chunk.n_subjects, 1))
        return self.polynomial.powers(chunk.covariates[:, 0], self.nodes, bandwidth[1])


def _products(left: Array, right: Array, weights: Array) -> Array:
    """Σᵢ weights[i, z]·left[i, a]·right[i, b], as (z, a, b)."""
    sums = np.zeros((weights.shape[1], left.shape[1], right.shape[1]))
    reached = np.flatnonzero(weights.any(axis=0))
    flat = row_kronecker(weights[:, reached], left).T @ right
    sums[reached] = flat.reshape(len(reached), *sums.shape[1:])
    return sums
