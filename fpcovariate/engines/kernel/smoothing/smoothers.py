"""The paper's smoothers on a grid, exactly, at a cost linear in the number of rows.

Product kernels separate, so every moment is a matrix product. The sum over a subject's pairs
j ≠ k is (Σⱼ)(Σₖ) minus the terms j = k, so no pair is ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np

from fpcovariate.arrays import Array, snap
from fpcovariate.engines.kernel.smoothing.collapse import Collapse
from fpcovariate.engines.kernel.smoothing.local import (
    Bandwidth,
    LocalFit,
    Moments,
    Smoothing,
    pair_bandwidth,
)
from fpcovariate.engines.kernel.smoothing.overlaps import Overlaps
from fpcovariate.records import SubjectRecords

# A finer grid's covariance is smoothed in square tiles of at most this many times a side. A tile
# fits the cache, needs only the rows within its windows, and widens only its own thin ones.
_TILE = 64

# Whether a moment is weighted by the response, and its exponents in t, s and z.
_PairKey = tuple[bool, int, int, int]


def totals(records: SubjectRecords, pairs: bool) -> Array:
    """How many values are smoothed, and their sum: the rows, or the raw covariances j ≠ k."""
    if not pairs:
        return np.array([records.n_rows, records.response.sum()])
    counts, sums = records.counts, np.bincount(records.subject, records.response)
    return np.array([counts @ (counts - 1.0), sums @ sums - records.response @ records.response])


@dataclass(eq=False)
class GridSmoother(Smoothing):
    """The smoother itself, with every row at its own time and covariate."""

    _row_fits: dict[Bandwidth, LocalFit] = field(default_factory=dict, init=False)
    _tables: dict[Bandwidth, dict[tuple[bool, int], Array]] = field(
        default_factory=dict, init=False
    )

    def rows(self, bandwidth: Bandwidth) -> tuple[Array, Array]:
        """Equations 3.1 and 3.2: the (times, nodes) estimate, and where windows were thin."""
        return self.widen(self.fit_rows, bandwidth, self.records.response.mean())

    def trace(self, bandwidth: Bandwidth) -> float:
        """The trace of the hat matrix of `rows`, with each row moved to its nearest target.

        As K(0) = 1, a row's weight in the estimate at its own position is one over the support.
        """

        def own_weight(bandwidth: Bandwidth) -> LocalFit:
            support = self.fit_rows(bandwidth)[1]
            return 1 / np.maximum(support, 1), support

        records = self.records
        weights = self.widen(own_weight, bandwidth, 1 / records.n_rows)[0]
        node = self.nearest_node(records)[records.subject]
        return float(weights[snap(records.time, self.times), node].sum())

    def pairs(self, bandwidth: Bandwidth) -> tuple[Array, Array]:
        """Equations 2.6, 2.8 and 3.3 on residuals: (nodes, times, times), and where thin."""
        (count, total), size = totals(self.records, pairs=True), len(self.times)
        found = np.empty((self.depth, size, size)), np.empty((self.depth, size, size), dtype=bool)
        step = -(-size // -(-size // _TILE))
        sides = [slice(first, first + step) for first in range(0, size, step)]
        for a, b in combinations_with_replacement(sides, 2):
            fit = partial(self.fit_pairs, tile=(a, b))
            tile = self.widen(fit, bandwidth, total / max(count, 1), pairs=True)
            for whole, part in zip(found, tile, strict=True):
                whole[:, b, a], whole[:, a, b] = part.swapaxes(1, 2), part
        return found

    def fit_rows(self, bandwidth: Bandwidth) -> LocalFit:
        """`rows` with no widening."""
        if bandwidth not in self._row_fits:
            moments = self.row_moments(bandwidth)
            self._row_fits[bandwidth] = self.polynomial.solve(moments, bandwidth)
        return self._row_fits[bandwidth]

    def fit_pairs(self, bandwidth: Bandwidth, tile: tuple[slice, slice] | None = None) -> LocalFit:
        """`pairs` with no widening, everywhere or at a `tile` of the two times."""
        return self.polynomial.solve(self.pair_moments(bandwidth, tile), pair_bandwidth(bandwidth))

    def row_moments(self, bandwidth: Bandwidth) -> Moments:
        collapse = self._collapse(self.records, self.times, bandwidth)
        in_time = self.polynomial.powers(collapse.nodes, self.times, bandwidth[0])
        tables: dict[tuple[bool, int], Array] = {}
        for chunk in self.records.chunks():
            spread = [each.T for each in collapse.spread(chunk, chunk.response)]
            weights = self._covariate_powers(chunk, bandwidth)
            for weighted, r in self._covariate_keys():
                part = spread[weighted] @ weights[r]
                tables[weighted, r] = tables.get((weighted, r), 0.0) + part
        return {
            (weighted, p): in_time[p[0]].T @ tables[weighted, sum(p[1:])]
            for weighted, p in self.polynomial.keys(len(bandwidth))
        }

    def pair_moments(
        self, bandwidth: Bandwidth, tile: tuple[slice, slice] | None = None
    ) -> Moments:
        first, second = (self.times[side] for side in tile or [slice(None)] * 2)
        if square := np.array_equal(first, second):
            second = first
        keys = {
            (w, p): (w, p[0], p[1], sum(p[2:])) for w, p in self.polynomial.keys(len(bandwidth) + 1)
        }
        # On the diagonal, moments with the two time exponents swapped are transposes.
        needed = [key for key in keys.values() if key[1] >= key[2] or not square]
        few = len(self.records.distinct_times) <= 1.5 * _TILE
        sum_pairs = self._pairs_by_table if few else self._pairs_by_kernel
        sums = sum_pairs(first, second, bandwidth, needed)
        return {
            key: sums[w, p, q, r] if (w, p, q, r) in sums else sums[w, q, p, r].swapaxes(1, 2)
            for key, (w, p, q, r) in keys.items()
        }

    def _pairs_by_table(
        self, first: Array, second: Array, bandwidth: Bandwidth, needed: list[_PairKey]
    ) -> dict[_PairKey, Array]:
        """With few distinct times, tabulate the pairs by their two times and smooth the table."""
        times = self.records.distinct_times
        tables, diagonal = self._tables.setdefault(bandwidth[1:], {}), np.arange(len(times))
        for chunk in () if tables else self._pair_chunks(self._ordered):
            ones, values, squares = Collapse(times).spread(chunk, chunk.response, chunk.response**2)
            weights = self._covariate_powers(chunk, bandwidth)
            own = ones.toarray(), values.toarray()
            same = own[0], squares.toarray()
            for w, r in self._covariate_keys():
                part = _products(own[w], own[w], weights[r])
                part[:, diagonal, diagonal] -= weights[r].T @ same[w]
                tables[w, r] = tables.get((w, r), 0.0) + part
        left, right = (self.polynomial.powers(times, at, bandwidth[0]) for at in (first, second))
        return {(w, p, q, r): left[p].T @ tables[w, r] @ right[q] for w, p, q, r in needed}

    def _pairs_by_kernel(
        self, first: Array, second: Array, bandwidth: Bandwidth, needed: list[_PairKey]
    ) -> dict[_PairKey, Array]:
        """With many, smooth each subject first and multiply the results."""
        records, square = self._within(first, second, bandwidth[0]), first is second
        collapse = self._collapse(records, np.union1d(first, second), bandwidth)
        left = self.polynomial.powers(collapse.nodes, first, bandwidth[0])
        right = left if square else self.polynomial.powers(collapse.nodes, second, bandwidth[0])
        sums: dict[_PairKey, Array] = {}
        same: dict[tuple[bool, int], Array] = {}
        for chunk in self._pair_chunks(records):
            *spread, squares = collapse.spread(chunk, chunk.response, chunk.response**2)
            weights = self._covariate_powers(chunk, bandwidth)
            at_first = {(w, p): spread[w] @ left[p] for w, p in {key[:2] for key in needed}}
            at_second = at_first if square else {(w, q): spread[w] @ right[q] for w, q in at_first}
            for w, p, q, r in needed:
                key = w, p, q, r
                sums[key] = _products(at_first[w, p], at_second[w, q], weights[r], sums.get(key))
            for w, r in self._covariate_keys():
                same[w, r] = same.get((w, r), 0.0) + (squares if w else spread[0]).T @ weights[r]
        both = left[0].any(axis=1) & right[0].any(axis=1)
        if both.any() and Overlaps.applies(self.polynomial.kernel, bandwidth[0], first, second):
            points = collapse.nodes[both]
            overlaps = Overlaps(self.polynomial.kernel, bandwidth[0], points, first, second)
            running = {key: overlaps.running(weights[both]) for key, weights in same.items()}
            for w, p, q, r in needed:
                sums[w, p, q, r] -= overlaps.sums(running[w, r], p, q)
        elif both.any():
            left, right = left[:, both], right[:, both]
            for w, p, q, r in needed:
                _products(left[p], right[q], -same[w, r][both], sums[w, p, q, r])
        return sums

    def _within(self, first: Array, second: Array, bandwidth: float) -> SubjectRecords:
        """The rows that can form a pair within the windows of `first` and `second`."""
        records, kernel = self._ordered, self.polynomial.kernel
        if kernel.order is None or len(first) == len(self.times):
            return records
        radius = bandwidth * kernel.edge * (1 + 1e-9)
        near = [
            (records.time >= at.min() - radius) & (records.time <= at.max() + radius)
            for at in (first, second)
        ]
        seen = np.logical_and(*(records.sum_by_subject(1.0 * rows) > 0 for rows in near))
        if not seen.any():
            return records.take(np.arange(1))
        return records.keep_rows(near[0] | near[1]).take(np.flatnonzero(seen))

    @cached_property
    def _ordered(self) -> SubjectRecords:
        # Subjects that are close in z weigh on the same few nodes, and `_products` skips the rest.
        if self.nodes is None:
            return self.records
        return self.records.take(np.argsort(self.records.covariates[:, 0], kind="stable"))

    def _pair_chunks(self, records: SubjectRecords) -> list[SubjectRecords]:
        if self.nodes is None:
            return list(records.chunks())
        return list(records.chunks(max(2_048, 100 * (records.n_rows // records.n_subjects))))

    def _collapse(self, records: SubjectRecords, targets: Array, bandwidth: Bandwidth) -> Collapse:
        whole = records.n_rows == self.records.n_rows
        times = (self.records if whole else records).distinct_times
        return Collapse.exact(times, targets, self.polynomial.kernel, bandwidth[0])

    def _covariate_keys(self) -> list[tuple[bool, int]]:
        degree = 0 if self.nodes is None else self.polynomial.degree
        return [(False, r) for r in range(2 * degree + 1)] + [(True, r) for r in range(degree + 1)]

    def _covariate_powers(self, chunk: SubjectRecords, bandwidth: Bandwidth) -> Array:
        if self.nodes is None:
            return np.ones((1, chunk.n_subjects, 1))
        return self.polynomial.powers(chunk.covariates[:, 0], self.nodes, bandwidth[1])


def _products(left: Array, right: Array, weights: Array, sums: Array | None = None) -> Array:
    """Σᵢ weights[i, z]·left[i, a]·right[i, b], as (z, a, b); added in place to any `sums`."""
    if sums is None:
        sums = np.zeros((weights.shape[1], left.shape[1], right.shape[1]))
    used, columns = weights.T != 0, np.ascontiguousarray(left.T)
    starts, ends = used.argmax(axis=1), len(weights) - used[:, ::-1].argmax(axis=1)
    for node in np.flatnonzero(used.any(axis=1)):
        rows = slice(starts[node], ends[node])
        sums[node] += (columns[:, rows] * weights[rows, node].copy()) @ right[rows]
    return sums
