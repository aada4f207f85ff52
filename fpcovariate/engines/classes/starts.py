"""Many cheap starts for EM, on a few sums for each subject.

The one-class fit has absorbed the classes into its covariance V. So the class curves are about
Lμₖ, where L holds its leading components, each of variance one. The covariance within classes is
then V − LDLᵀ, where D = Σ πₖμₖμₖᵀ is that between them, and the mixture's likelihood depends on a
subject only through LᵀV⁻¹r and LᵀV⁻¹L.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.process import Process
from fpcovariate.parallel import run_tasks
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import residuals_of, solvers, working
from fpcovariate.solver.triangular import invert

_COMPONENTS = 6
# The classes may explain at most this share of the variance in any direction.
_MOST_BETWEEN = 0.98
# The precision of a prior on each μₖ, whose scale is that of a subject's scores.
_RIDGE = 2.0
# In a race, how many starts are left at each stage, and the steps that they take there.
_STAGES = ((8, 8), (3, 12), (1, 30))
# The races are run on this many subjects.
_SUBJECTS = 2_000


@dataclass(frozen=True, eq=False)
class Sums:
    """Each subject's `score` LᵀV⁻¹r and `information` LᵀV⁻¹L: (n, q) and (n, q, q)."""

    score: Array
    information: Array

    @classmethod
    def of(cls, whole: Process, records: SubjectRecords) -> Sums:
        whole, records = working(whole, records)
        components = whole.spectrum.leading(min(_COMPONENTS, whole.spectrum.rank))
        loadings = components.loadings(records.time, records.covariates, records.subject)
        columns = np.column_stack([residuals_of(whole.mean, records).response, loadings])
        sums = np.empty((records.n_subjects, *columns.shape[1:] * 2))
        for batch, solver in solvers(whole, records):
            own = batch.gather(columns)
            sums[batch.subjects] = flip(own) @ solver.solve(own)
        # V holds LLᵀ, so only the interpolation of L can take an eigenvalue past one.
        values, vectors = np.linalg.eigh(sums[:, 1:, 1:])
        return cls(sums[:, 1:, 0], vectors * np.minimum(values, 1)[:, None] @ flip(vectors))

    def partition(self, count: int, rng: np.random.Generator) -> Array:
        """(classes, n) chances: the cells around k-means++ seeds, in a few random directions."""
        size = self.score.shape[1]
        points = self.score @ rng.normal(size=(size, rng.integers(1, count + 1)))
        distances, weights = [], np.ones(len(points))
        for _ in range(count):
            seed = points[rng.choice(len(points), p=weights / weights.sum())]
            distances.append(((points - seed) ** 2).sum(axis=1))
            weights = np.min(distances, axis=0) + 1e-12
        return 1.0 * (np.argmin(distances, axis=0) == np.arange(count)[:, None])

    def climb(self, chances: Array, steps: int) -> tuple[Array, Array]:
        """EM from (starts, classes, n) `chances`: the last ones, and each start's objective."""
        (starts, count, n), size = chances.shape, self.score.shape[1]
        score, information = self.score, self.information.reshape(n, -1)
        for _ in range(steps):
            shares = chances.sum(axis=2, keepdims=True) + 0.5
            shares /= shares.sum(axis=1, keepdims=True)
            gram = (chances @ information).reshape(starts, count, size, size)
            gram += _RIDGE * np.eye(size)
            means = np.linalg.solve(gram, (chances @ score)[..., None])[..., 0]
            score, information, common = self._within(means, shares)
            squares = (means[..., None] * means[..., None, :]).reshape(starts, count, -1)
            joint = np.log(shares) + means @ flip(score) - squares @ flip(information) / 2
            top = joint.max(axis=1, keepdims=True)
            total = (chances := np.exp(joint - top)).sum(axis=1, keepdims=True)
            chances /= total
        cost = _RIDGE * (means**2).sum(axis=(1, 2)) / 2
        return chances, (top + np.log(total)).sum(axis=(1, 2)) + common - cost

    def _within(self, means: Array, shares: Array) -> tuple[Array, Array, Array]:
        """The sums under V − LDLᵀ by Woodbury's identity, and what that adds to the likelihood."""
        (n, size), starts = self.score.shape, len(means)
        apart = np.sqrt(shares) * (means - flip(shares) @ means)
        _, deviations, directions = np.linalg.svd(apart, full_matrices=False)
        root = directions * np.minimum(deviations, _MOST_BETWEEN**0.5)[..., None]
        root = flip(root[:, : means.shape[1] - 1])
        cross = (self.information.reshape(-1, size) @ root).reshape(starts, n, size, -1)
        inverse, log_det = invert(np.eye(root.shape[2]) - flip(root)[:, None].copy() @ cross)
        along = (self.score @ root)[..., None]
        solved = inverse @ along
        information = self.information + cross @ inverse @ flip(cross).copy()
        common = -(log_det.sum(axis=1) + (along * solved).sum(axis=(1, 2, 3))) / 2
        return self.score + (cross @ solved)[..., 0], information.reshape(starts, n, -1), common


def best_start(sums: Sums, count: int, settings: Settings) -> Array:
    """The (subjects, classes) chances of the best start. The subjects must be in a random order."""
    some = Sums(sums.score[:_SUBJECTS], sums.information[:_SUBJECTS])
    seeds = [(settings.seed, count, race) for race in range(count)]
    winners = run_tasks(partial(_race, some, count), seeds, settings, f"Starting {count} classes")
    chances = np.zeros((1, count, len(sums.score)))
    chances[..., :_SUBJECTS] = max(winners, key=lambda winner: winner[1])[0]
    return sums.climb(chances, 1)[0][0].T


def _race(sums: Sums, count: int, seed: tuple[int, ...]) -> tuple[Array, float]:
    """The winner's chances and objective. The starts that lag are dropped on the way."""
    rng = np.random.default_rng(seed)
    chances = np.array([sums.partition(count, rng) for _ in range(_STAGES[0][0])])
    for kept, steps in _STAGES:
        chances, heights = sums.climb(chances[:kept], steps)
        chances = chances[np.argsort(-heights, kind="stable")]
    return chances[0], heights.max()
