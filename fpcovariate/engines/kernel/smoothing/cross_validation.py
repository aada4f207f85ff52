"""Cross-validation scores for bandwidths, on data snapped to a lattice.

On a lattice the data shrink to tables of counts and sums, so a score costs the same for any
number of rows, and leaving a curve or a fold out is a subtraction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array, snap
from fpcovariate.engines.kernel.smoothing.local import (
    Bandwidth,
    LocalFit,
    Smoothing,
    pair_bandwidth,
)
from fpcovariate.engines.kernel.smoothing.smoothers import totals
from fpcovariate.records import SubjectRecords

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _remembered(method: _Method) -> _Method:
    """Keep a method's results on its instance, so that they are freed with it at once."""

    @wraps(method)
    def wrapper(self: Any, *arguments: Any) -> Any:
        known, key = vars(self).setdefault("_results", {}), (method.__name__, *arguments)
        if key not in known:
            known[key] = method(self, *arguments)
        return known[key]

    return cast(_Method, wrapper)


def _covariate_powers(score: Smoothing, h: Bandwidth) -> Array:
    nodes = score.nodes
    return np.ones((1, 1, 1)) if nodes is None else score.polynomial.powers(nodes, nodes, h[1])


@dataclass(eq=False)
class CurveOut(Smoothing):
    """The leave-one-curve-out mean squared error of `GridSmoother.rows`.

    The score is the error of the fit to all rows, plus the rise on leaving each curve out. With
    many subjects that rise is measured on a sample of them.
    """

    seed: int

    def __post_init__(self) -> None:
        records, times, depth = self.records, self.times, self.depth
        cells = snap(records.time, times) * depth + self.nearest_node(records)[records.subject]
        self._tables = _tabulate(cells, records.response, (len(times), depth))
        self._square = float(records.response @ records.response)
        self._overall = records.response.mean()

        scored = records.sample(400, self.seed)
        cells = scored.subject * len(times) + snap(scored.time, times)
        self._own = _tabulate(cells, scored.response, (scored.n_subjects, len(times)))
        self._seen = np.flatnonzero(self._own[0])
        subject, time = np.divmod(self._seen, len(times))
        self._cell = time * depth + self.nearest_node(scored)[subject]
        others = (self._tables.sum(axis=(1, 2))[:, None] - self._own.sum(axis=2))[:, subject]
        self._others_overall = others[1] / others[0]
        self._own_seen = self._own.reshape(2, -1)[:, self._seen]
        self._subject = subject
        # Only cells that hold rows are scored: first with everyone, then each with a curve out.
        filled = np.flatnonzero(self._tables[0])
        self._filled = self._tables.reshape(2, -1)[:, filled]
        self._scored = np.append(filled, self._cell)
        self._among_filled = np.searchsorted(filled, self._cell)

    @_remembered
    def __call__(self, bandwidth: Bandwidth) -> float:
        everyone, left_out = self._estimates(bandwidth)
        error = self._square + _error(everyone, self._filled)
        kept_in = everyone[self._among_filled]
        rise = _error(left_out, self._own_seen) - _error(kept_in, self._own_seen)
        return float(error / self._tables[0].sum() + rise / self._own_seen[0].sum())

    def standard_error(self, first: Bandwidth, second: Bandwidth) -> float:
        """Of the difference between two scores, from how it varies over the subjects."""
        (counts, sums), a, b = self._own_seen, self._estimates(first)[1], self._estimates(second)[1]
        difference = np.bincount(self._subject, (a - b) * ((a + b) * counts - 2 * sums))
        return float(np.sqrt(self.records.n_subjects) * difference.std() / self.records.n_rows)

    def changes(self, bandwidth: Bandwidth) -> tuple[Array, Array]:
        """From each visit to the same subject's next: the change in left-out error, and in time."""
        errors = self._own_seen[1] / self._own_seen[0] - self._estimates(bandwidth)[1]
        same, times = np.diff(self._subject) == 0, self.times[self._seen % len(self.times)]
        return np.diff(errors)[same], np.diff(times)[same]

    @_remembered
    def _estimates(self, bandwidth: Bandwidth) -> tuple[Array, Array]:
        size = self._filled.shape[1]
        overall = np.append(np.full(size, self._overall), self._others_overall)
        estimate, _ = self.widen(self._fit, bandwidth, overall)
        return estimate[:size], estimate[size:]

    @_remembered
    def _in_time(self, bandwidth: float) -> dict[tuple[bool, int], tuple[Array, Array]]:
        powers = self.polynomial.powers(self.times, self.times, bandwidth)
        return {
            (w, p): (powers[p].T @ self._tables[+w], (self._own[+w] @ powers[p]).take(self._seen))
            for w, (p,) in self.polynomial.keys(1)
        }

    @_remembered
    def _fit(self, bandwidth: Bandwidth) -> LocalFit:
        """The fit to everyone at each filled cell, then the left-out fit at each seen cell."""
        in_time = self._in_time(bandwidth[0])
        across = _covariate_powers(self, bandwidth)
        moments = {}
        for w, p in self.polynomial.keys(len(bandwidth)):
            table, own = in_time[w, p[0]]
            moments[w, p] = (table @ across[sum(p[1:])]).take(self._scored)
            # A subject's covariate offset from itself is zero, so only time moments lose a term.
            if not any(p[1:]):
                moments[w, p][-len(own) :] -= own
        return self.polynomial.solve(moments, bandwidth)


@dataclass(eq=False)
class FoldOut(Smoothing):
    """Equation 2.9 for `GridSmoother.pairs`, as a mean over pairs; `folds` is by subject."""

    folds: Array

    def __post_init__(self) -> None:
        records, times, depth = self.records, self.times, self.depth
        count, size = int(self.folds.max()) + 1, len(times)
        tables, first = np.zeros((2, depth * count, size, size)), 0
        groups = self.nearest_node(records) * count + self.folds
        for chunk in records.chunks(65_536):
            tables += _pair_tables(chunk, times, groups[first:][: chunk.n_subjects], depth * count)
            first += chunk.n_subjects
        tables = tables.reshape(2, depth, count, size, size)
        self._rest = tables.sum(axis=2, keepdims=True) - tables
        # Only cells that hold a fold's pairs are scored; by symmetry, one triangle of them.
        held = tables * (2 * np.tri(size) - np.eye(size))
        self._seen = np.flatnonzero(held[0])
        self._held = held.reshape(2, -1)[:, self._seen]
        counts, sums = self._rest.sum(axis=(1, 3, 4))
        self._fold = self._seen // size**2 % count
        self._overall = sums / np.maximum(counts, 1)
        pairs, self._square = totals(records.with_response(records.response**2), pairs=True)
        self._pairs = max(float(pairs), 1.0)

    def __call__(self, bandwidth: Bandwidth) -> float:
        return float(self._square + self._by_fold(bandwidth).sum()) / self._pairs

    def standard_error(self, first: Bandwidth, second: Bandwidth) -> float:
        """Of the difference between two scores, from how it varies over the folds."""
        difference = self._by_fold(first) - self._by_fold(second)
        return float(np.sqrt(len(difference)) * difference.std()) / self._pairs

    def covariances(self, bandwidth: Bandwidth) -> Array:
        """The estimate without each fold: (nodes, folds, times, times)."""
        overall = self._overall[:, None, None]
        return self.widen(partial(self._fit, True), bandwidth, overall, pairs=True)[0]

    @_remembered
    def _by_fold(self, bandwidth: Bandwidth) -> Array:
        overall = self._overall[self._fold]
        estimate = self.widen(partial(self._fit, False), bandwidth, overall, pairs=True)[0]
        errors = estimate * (estimate * self._held[0] - 2 * self._held[1])
        return np.bincount(self._fold, errors, self._rest.shape[2])

    @_remembered
    def _in_time(self, bandwidth: float) -> dict[tuple[bool, int, int], Array]:
        powers = self.polynomial.powers(self.times, self.times, bandwidth)
        keys = self.polynomial.keys(2)
        flat, left = self._rest.reshape(2, -1, len(self.times)), powers.swapaxes(1, 2).copy()
        halves = {
            (w, q): (flat[+w] @ powers[q]).reshape(self._rest.shape[1:])
            for w, q in {(w, min(p)) for w, p in keys}
        }
        tables = {(w, p, q): left[p] @ halves[w, q] for w, (p, q) in keys if p >= q}
        # The tables are symmetric, so swapping the two exponents transposes a moment.
        tables |= {(w, q, p): table.swapaxes(2, 3) for (w, p, q), table in tables.items() if p > q}
        return {key: table.reshape(self.depth, -1) for key, table in tables.items()}

    @_remembered
    def _fit(self, whole: bool, bandwidth: Bandwidth) -> LocalFit:
        in_time = self._in_time(bandwidth[0])
        across = _covariate_powers(self, bandwidth)
        moments = {}
        for w, p in self.polynomial.keys(len(bandwidth) + 1):
            table = in_time[w, p[0], p[1]]
            smoothed = table if self.nodes is None else across[p[2]].T @ table
            moments[w, p] = (
                smoothed.reshape(self._rest.shape[1:]) if whole else smoothed.take(self._seen)
            )
        return self.polynomial.solve(moments, pair_bandwidth(bandwidth))


def _tabulate(cells: Array, values: Array, shape: tuple[int, int]) -> Array:
    """Counts and sums of `values` by flat cell: (2, *shape)."""
    size = shape[0] * shape[1]
    both = np.bincount(cells, minlength=size), np.bincount(cells, values, size)
    return np.stack(both).reshape(2, *shape)


def _error(estimate: Array, tables: Array) -> float:
    """Σ(y − estimate)² − Σy², from the counts and sums of y."""
    return float(estimate @ (estimate * tables[0] - 2 * tables[1]))


def _pair_tables(records: SubjectRecords, times: Array, groups: Array, count: int) -> Array:
    """Counts and sums of raw covariances by group and the two times: (2, count, times, times)."""
    size, time = len(times), snap(records.time, times)
    own = _tabulate(records.subject * size + time, records.response, (records.n_subjects, size))
    cells = groups[records.subject] * size + time
    tables = np.empty((2, count, size, size))
    for table, dense, values in zip(
        tables, own, (np.ones(records.n_rows), records.response), strict=True
    ):
        shape = (count * size, records.n_subjects)
        table[:] = (sparse.csc_array((values, cells, records.offsets), shape) @ dense).reshape(
            table.shape
        )
        same = np.bincount(cells, values**2, count * size).reshape(count, size)
        table[:, np.arange(size), np.arange(size)] -= same
    return tables
