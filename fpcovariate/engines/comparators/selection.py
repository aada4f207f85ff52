"""The choice of basis size and rank by ten-fold cross-validated likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.geometry import Point
from fpcovariate.engines.comparators.projections import Sample, project
from fpcovariate.engines.comparators.stiefel import SEARCH_TOLERANCE, held_out, maximise, start
from fpcovariate.errors import FPCAError
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.knots import spread_nodes

SIZES = (4, 6, 8, 11, 15, 20, 27, 36)
RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12)


@dataclass(frozen=True, eq=False)
class Choice:
    """The best candidate, the scores along both axes through it, and notes for the user."""

    point: Point
    curves: dict[str, Array]
    warnings: tuple[str, ...]


def spline_basis(times: Array, size: int) -> SplineBasis:
    """About `size` B-splines, cubic if there are four or more, for the distinct `times`."""
    degree = min(3, size - 1)
    return SplineBasis.on(spread_nodes(times, size - degree + 1), degree)


def choose(records: SubjectRecords, settings: Settings) -> Choice:
    """Search over basis size and rank in turn, until neither changes."""
    # Times closer than this differ only by rounding.
    times = np.unique(records.time.round(9))
    sizes, ranks = _candidates(records, len(times), settings)
    tuning = records.sample(2_000, settings.seed)
    search = _Search(tuning, times, tuning.folds(10, settings.seed))
    size, rank = sizes[0], ranks[min(1, len(ranks) - 1)]
    visited = set()
    while (size, rank) not in visited:
        visited.add((size, rank))
        # The score is rougher in the size than in the rank, because the knots move.
        size, _ = search.along([(m, rank) for m in sizes if m >= rank], (size, rank), patience=2)
        _, rank = search.along([(size, k) for k in ranks if k <= size], (size, rank), patience=1)
    notes = []
    if size == SIZES[-1] < len(times):
        notes.append(
            f"Cross-validation chose the largest basis tried, {size} functions, so the curves "
            'may have finer detail than this fit shows. Compare it with `method="uFPCA"`.'
        )
    if rank == RANKS[-1] and settings.fixed_rank is None:
        notes.append(
            f"Cross-validation chose the largest rank tried, {rank}. "
            "To fit more components, give `n_components` as an integer."
        )
    return Choice(search.points[size, rank], search.curves(size, rank), tuple(notes))


def _candidates(
    records: SubjectRecords, n_times: int, settings: Settings
) -> tuple[list[int], list[int]]:
    """The basis sizes and ranks that the data can carry."""
    n_subjects = records.n_subjects
    if min(n_times, n_subjects) < 2:
        raise FPCAError(
            f"{settings.method} needs at least two subjects and two distinct times; "
            f"the data have {n_subjects} and {n_times}."
        )
    sizes = sorted({min(size, n_times) for size in SIZES})
    most, fixed = min(sizes[-1], n_subjects - 1), settings.fixed_rank
    if fixed is not None and fixed > most:
        raise FPCAError(
            f"`n_components` is {fixed}, but {settings.method} can fit at most {most} here: no "
            f"more than the distinct times ({n_times}) or its largest basis ({SIZES[-1]}), and "
            f"fewer than the subjects ({n_subjects}). Ask for fewer."
        )
    sizes = [size for size in sizes if size >= (fixed or 1)]
    # Folds start from the fit to all subjects. They must have the rows to forget it.
    sizes = sizes[:1] + [size for size in sizes[1:] if 10 * size <= records.n_rows]
    if fixed is not None:
        return sizes, [fixed]
    # With as many components as visits the curves can pass through the data. Wherever the
    # response is constant, as for egg counts before maturity, σ² = 0 then wins any comparison
    # of likelihoods, held out or not, and predicts badly. Three are tried however few the visits.
    visits = np.average(records.counts, weights=records.counts)
    most = min(most, sizes[-1], max(3, int(visits - 0.5)))
    return sizes, [rank for rank in RANKS if rank <= most]


@dataclass
class _Search:
    """The (size, rank) candidates assessed so far. Scores are −log-likelihood a row."""

    records: SubjectRecords
    times: Array
    folds: Array
    samples: dict[int, Sample] = field(default_factory=dict)
    points: dict[tuple[int, int], Point] = field(default_factory=dict)
    scores: dict[tuple[int, int], float] = field(default_factory=dict)

    def score(self, candidate: tuple[int, int]) -> float:
        if candidate not in self.scores:
            size, rank = candidate
            basis = spline_basis(self.times, size)
            if size not in self.samples:
                self.samples[size] = project(self.records, basis)
            sample = self.samples[size]
            point = maximise(sample, start(sample, basis, rank), SEARCH_TOLERANCE).point
            self.points[candidate] = point
            self.scores[candidate] = -sum(held_out(sample, point, self.folds)) / self.records.n_rows
        return self.scores[candidate]

    def along(
        self, line: Sequence[tuple[int, int]], origin: tuple[int, int], patience: int
    ) -> tuple[int, int]:
        """Walk up `line` from `origin`; if nothing there is better, walk down."""
        # A larger model must gain a little, in all and for each row, so that neither rounding nor
        # the fits' tolerance breaks a tie.
        at, gain = line.index(origin), 0.5 / self.records.n_rows + SEARCH_TOLERANCE
        best = self._walk(origin, line[at + 1 :], patience, gain)
        if best == origin:
            best = self._walk(origin, reversed(line[:at]), patience, -gain)
        return best

    def _walk(
        self, best: tuple[int, int], path: Iterable[tuple[int, int]], patience: int, gain: float
    ) -> tuple[int, int]:
        misses = 0
        self.score(best)
        for candidate in path:
            if self.score(candidate) < self.scores[best] - gain:
                best, misses = candidate, 0
            elif (misses := misses + 1) == patience:
                break
        return best

    def curves(self, size: int, rank: int) -> dict[str, Array]:
        table = np.array([(*candidate, score) for candidate, score in sorted(self.scores.items())])
        curves = {
            "Basis functions": table[table[:, 1] == rank][:, [0, 2]],
            "Rank": table[table[:, 0] == size][:, [1, 2]],
        }
        return {label: curve for label, curve in curves.items() if len(curve) > 1}
