"""`SubjectRecords`: the data as every engine sees it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array, ranges

_CHUNK_ROWS = 16_384
# A sample holds at least this many groups, if need be with only some of their curves.
_SAMPLED_GROUPS = 50
_BY_ROW = ("time", "response", "visit_covariates", "shift", "weights", "trials", "response_code")
_BY_SUBJECT = ("covariates", "subject_weights", "groups")


@dataclass(frozen=True)
class Term:
    """One covariate term of the formula, as positions in `SubjectRecords.covariates`.

    `s(z)` has one `smooth` column. `age` has one `linear` column and `C(arm)` one for each
    contrast. `s(z):C(arm)` has both kinds, and `s(z1):s(z2)` two smooth ones.

    Attributes
    ----------
    factors
        The labels of the formula's factors that the term multiplies. One term is marginal to
        another if its factors are among the other's.
    sizes
        The `k=` of each smooth column, None where the formula gives none; or empty.
    changes
        Whether a factor is a `tv()`, so that the term may change from visit to visit.
    constant
        Whether a factor is a `const()`, so that the term's effect is the same at all times.
    hidden
        Whether it is a hidden class, and no part of the formula.
    """

    name: str
    smooth: tuple[int, ...] = ()
    linear: tuple[int, ...] = ()
    factors: tuple[str, ...] = ()
    sizes: tuple[int | None, ...] = ()
    changes: bool = False
    constant: bool = field(default=False, compare=False)
    hidden: bool = False

    @property
    def steady(self) -> bool:
        """Whether it is a subject's own values times a function of time, as most terms are."""
        return not (self.changes or self.constant)

    @property
    def in_covariance(self) -> bool:
        """Whether the covariance may depend on it."""
        return self.steady and not self.hidden


@dataclass(frozen=True, eq=False)
class SubjectRecords:
    """Flat arrays sorted by subject and time, on scales that do not depend on units.

    A *subject* is one curve. A *unit* is whatever is independent of the others: a group of
    subjects if there are `groups`, and otherwise a subject.

    Attributes
    ----------
    time : (rows,) array
        The domain is [0, 1].
    response : (rows,) array
        The training rows have mean 0 and variance 1; counts and successes are left as they are.
    offsets : (subjects + 1,) integer array
        Subject i owns rows `offsets[i]:offsets[i + 1]`. In prediction it may own none.
    covariates : (subjects, columns) array
        Smooth columns span [0, 1] in training; linear ones are of order one.
    terms
        Which columns make up each covariate term.
    visit_covariates : (rows, columns) array or None
        Every column at each row, if any term changes. `covariates` then holds the subject's
        average of the columns that change.
    shift, weights, trials : (rows,) arrays or None
        The formula's `offset()` on the scale of the linear predictor, each row's precision,
        and a binomial row's trials.
    groups : (subjects,) integer array or None
        Each run of equal values is one group.
    response_code : (rows,) integer array or None
        Which response each row measures, counted from zero. None stands for one response.
    subject_weights : (subjects,) array or None
        How many times each subject counts in the likelihood. Its own curve does not change.
    """

    time: Array
    response: Array
    offsets: Array
    covariates: Array
    terms: tuple[Term, ...] = ()
    visit_covariates: Array | None = None
    shift: Array | None = None
    weights: Array | None = None
    trials: Array | None = None
    groups: Array | None = None
    response_code: Array | None = None
    subject_weights: Array | None = None

    @classmethod
    def concatenate(cls, parts: Sequence[SubjectRecords]) -> SubjectRecords:
        """The subjects of `parts`, in order. Parts with rows must hold the same arrays."""
        filled = [part for part in parts if part.n_rows] or parts[:1]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in holders])
            for names, holders in ((_BY_ROW, filled), (_BY_SUBJECT, parts))
            for name in filled[0]._held(names)
        }
        offsets = np.append(0, np.cumsum(np.concatenate([part.counts for part in parts])))
        return replace(filled[0], offsets=offsets, **arrays)

    def _held(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _subset(
        self, rows: Array | slice, offsets: Array, subjects: Array | slice = slice(None)
    ) -> SubjectRecords:
        by_row = {name: values[rows] for name, values in self._held(_BY_ROW).items()}
        by_subject = {name: values[subjects] for name, values in self._held(_BY_SUBJECT).items()}
        return replace(self, offsets=offsets, **by_row, **by_subject)

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_counted(self) -> int:
        """The subjects, each counting as often as its weight says."""
        weights = self.subject_weights
        return self.n_subjects if weights is None else max(round(weights.sum()), 1)

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @cached_property
    def counts(self) -> Array:
        """Visits of each subject."""
        return np.diff(self.offsets)

    @cached_property
    def subject(self) -> Array:
        """Each row's subject, as a position."""
        return np.repeat(np.arange(self.n_subjects), self.counts)

    @cached_property
    def unit_offsets(self) -> Array:
        """Unit u owns subjects `unit_offsets[u]:unit_offsets[u + 1]`."""
        if self.groups is None:
            return np.arange(self.n_subjects + 1)
        return np.flatnonzero(np.diff(self.groups, prepend=np.inf, append=-np.inf))

    @property
    def n_units(self) -> int:
        return len(self.unit_offsets) - 1

    @cached_property
    def unit(self) -> Array:
        """Each subject's unit, as a position."""
        return np.repeat(np.arange(self.n_units), np.diff(self.unit_offsets))

    @cached_property
    def distinct_times(self) -> Array:
        """The ascending times at which anyone was seen."""
        return np.unique(self.time)

    @property
    def visits(self) -> Array:
        """`distinct_times`, where those that differ only by rounding are one."""
        return self.distinct_times[np.diff(self.distinct_times, prepend=-np.inf) > 1e-9]

    @property
    def places(self) -> tuple[Array, Array, Array]:
        """The arguments of `Surface.at_rows` for a function of every covariate."""
        if self.visit_covariates is None:
            return self.time, self.covariates, self.subject
        return self.time, self.visit_covariates, np.arange(self.n_rows)

    def measures(self, code: int) -> Array:
        """Whether each row is of this response."""
        return np.asarray(self.response_code) == code

    def all_equal(self) -> Array:
        """Whether each row is at a time when everyone has one response, as a change from baseline.

        That takes a whole visit of five rows, or a run of 1% of the rows and no fewer than ten.
        """
        order = np.argsort(self.time, kind="stable")
        time, response = self.time[order], self.response[order]
        edges = np.flatnonzero(np.diff(response, prepend=np.nan, append=np.nan))
        run, lengths = np.repeat(np.arange(len(edges) - 1), np.diff(edges)), np.diff(edges)
        first, end = time.searchsorted(time), time.searchsorted(time, "right")
        enough = (end - first >= 5) | (lengths[run] >= max(10, self.n_rows / 100))
        return (enough & (run[first] == run[end - 1]))[np.argsort(order)]

    def with_response(self, response: Array, **by_row: Any) -> SubjectRecords:
        """The same design with another response, keeping what is known about the design."""
        records = replace(self, response=response, **by_row)
        known = ("counts", "subject", "distinct_times")
        vars(records).update({name: vars(self)[name] for name in known if name in vars(self)})
        return records

    def later(self, step: float) -> SubjectRecords:
        """The same rows, each `step` later."""
        return replace(self, time=self.time + step)

    def total(self, values: Array) -> float:
        """The sum of a value for each subject, each counting as often as its weight says."""
        weights = self.subject_weights
        return float(values.sum() if weights is None else weights @ values)

    def row_total(self, values: Array) -> float:
        """The same for a value at each row."""
        return self.total(values if self.subject_weights is None else self.sum_by_subject(values))

    def sum_by_subject(self, values: Array, weights: Array | None = None) -> Array:
        """Σⱼ weights·values over each subject's rows: (rows, ...) gives (subjects, ...)."""
        weights = np.ones(self.n_rows) if weights is None else weights
        shape = (self.n_subjects, self.n_rows)
        return sparse.csr_array((weights, np.arange(self.n_rows), self.offsets), shape) @ values

    def sum_by_unit(self, values: Array) -> Array:
        """(subjects, ...) gives (units, ...)."""
        return values if self.groups is None else np.add.reduceat(values, self.unit_offsets[:-1])

    def rows_of(self, subjects: Array) -> Array:
        """Row positions of these subjects, in their order."""
        return ranges(self.offsets[subjects], self.counts[subjects])

    def take(self, subjects: Array) -> SubjectRecords:
        """The subjects at these positions, in this order; a position may repeat."""
        rows = self.rows_of(subjects)
        offsets = np.append(0, np.cumsum(self.counts[subjects]))
        return self._subset(rows, offsets, subjects)

    def take_units(self, units: Array) -> SubjectRecords:
        """The units at these positions, in this order. One that repeats is a new unit each time."""
        sizes = np.diff(self.unit_offsets)[units]
        taken = self.take(ranges(self.unit_offsets[units], sizes))
        labels = None if self.groups is None else np.repeat(np.arange(len(units)), sizes)
        return replace(taken, groups=labels)

    def with_siblings(self, subjects: Array) -> tuple[SubjectRecords, Array]:
        """The units that hold these subjects, and the subjects' positions there."""
        units, own = np.unique(self.unit[subjects], return_inverse=True)
        taken = self.take_units(units)
        return taken, subjects + (taken.unit_offsets[:-1] - self.unit_offsets[units])[own]

    def keep_rows(self, keep: Array) -> SubjectRecords:
        """The same subjects with only the rows where `keep` is true."""
        offsets = np.append(0, np.cumsum(keep))[self.offsets]
        return self._subset(keep, offsets)

    def reordered(self, rows: Array) -> SubjectRecords:
        """The same subjects, each with its own rows in this order."""
        return self._subset(rows, self.offsets)

    def without_covariates(self) -> SubjectRecords:
        return replace(self, covariates=self.covariates[:, :0], terms=(), visit_covariates=None)

    def chunks(self, size: int = _CHUNK_ROWS) -> Iterator[SubjectRecords]:
        """Consecutive views of whole units, about `size` rows and subjects together."""
        if self.n_rows + self.n_subjects <= size:
            yield self
            return
        load = self.offsets + np.arange(len(self.offsets))
        cuts = np.searchsorted(load, np.arange(0, load[-1], size))
        cuts = np.unique(np.append(cuts, self.n_subjects))
        if self.groups is not None:
            cuts = np.unique(self.unit_offsets[self.unit_offsets.searchsorted(cuts)])
        for first, last in pairwise(cuts):
            rows = slice(self.offsets[first], self.offsets[last])
            offsets = self.offsets[first : last + 1] - rows.start
            yield self._subset(rows, offsets, slice(first, last))

    @cached_property
    def _ranking(self) -> Array:
        # Units are ranked by their data, not their ids, so that renaming them changes no
        # random draw. The irrational weights make ties between different subjects unlikely.
        rows = (self.response**2 + np.e) * (np.pi + self.time * (np.sqrt(2) + self.time))
        spread = (self.covariates - self.covariates.mean(axis=0)) ** 2
        keys = np.bincount(self.subject, rows, self.n_subjects) + spread.sum(axis=1)
        return np.argsort(self.sum_by_unit(keys))

    def shuffled(self, seed: int) -> Array:
        """Unit positions in a random order that depends on neither ids nor row order."""
        return np.random.default_rng(seed).permutation(self._ranking)

    def folds(self, count: int, seed: int) -> Array:
        """Each subject's fold, from 0 to `min(count, units) - 1`. A unit is never split."""
        folds = np.empty(self.n_units, dtype=np.intp)
        folds[self.shuffled(seed)] = np.arange(self.n_units) % count
        return folds[self.unit]

    def sample(self, size: int, seed: int) -> SubjectRecords:
        """A random `size` subjects, or these records themselves if there are no more."""
        if self.n_subjects <= size:
            return self
        order = self.shuffled(seed)
        count = 1 + np.cumsum(np.diff(self.unit_offsets)[order]).searchsorted(size)
        if self.groups is None:
            return self.take(np.sort(order[:count]))
        whole = self.take_units(np.sort(order[: max(count, _SAMPLED_GROUPS)]))
        return whole.take(np.sort(replace(whole, groups=None).shuffled(seed)[:size]))


def on_grid(covariates: Array, times: Array) -> SubjectRecords:
    """Rows at all `times` for each row of `covariates`."""
    time, offsets = np.tile(times, len(covariates)), np.arange(len(covariates) + 1) * len(times)
    return SubjectRecords(time, np.zeros(len(time)), offsets, covariates)
