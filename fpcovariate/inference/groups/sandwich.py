"""Each subject's score and information for the mean's coefficients, and their sums.

A subject's design is Xᵢ = BᵢZᵢ. Bᵢ holds the time modes and the columns of `tv()` terms, and Zᵢ
multiplies the leading modes by the subject's features. So the solver sees Bᵢ alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip, row_kronecker
from fpcovariate.model.families import Family
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import CHUNK_ROWS, condition, mean_at, solvers
from fpcovariate.splines.expansion import Expansion


@dataclass(frozen=True, eq=False)
class Subjects:
    """A run of n subjects, with m columns in Bᵢ and p coefficients.

    Attributes
    ----------
    positions : (n,) integer array
    features : (n, steady features) array
    score, information : (n, m) and (n, m, m) arrays
        BᵢᵀVᵢ⁻¹rᵢ and BᵢᵀVᵢ⁻¹Bᵢ.
    """

    expansion: Expansion
    positions: Array
    features: Array
    score: Array
    information: Array

    @cached_property
    def _layout(self) -> tuple[int, Array, slice]:
        """The modes that features multiply, the coefficients without a feature, and the rest."""
        (alone, depth, _), steady = self.expansion.depths, self.expansion.steady_size
        return depth, np.r_[:alone, steady : self.expansion.size], slice(alone, steady)

    def lift(self, vectors: Array) -> Array:
        """Zᵢᵀ times each subject's vector: (n, m) gives (n, p)."""
        depth, shared, effects = self._layout
        out = np.empty((len(vectors), self.expansion.size))
        out[:, shared], out[:, effects] = vectors, row_kronecker(self.features, vectors[:, :depth])
        return out

    def total(self, matrices: Array) -> Array:
        """Σᵢ Zᵢᵀ·matrixᵢ·Zᵢ for symmetric (n, m, m) matrices: (p, p)."""
        (depth, shared, effects), features = self._layout, self.features
        (n, count), out = features.shape, np.empty((self.expansion.size,) * 2)
        out[np.ix_(shared, shared)] = matrices.sum(axis=0)
        cross = (features.T @ matrices[:, :depth].reshape(n, -1)).reshape(-1, len(shared))
        out[effects, shared], out[shared, effects] = cross, cross.T
        inner = row_kronecker(features, features).T @ matrices[:, :depth, :depth].reshape(n, -1)
        inner = inner.reshape(count, count, depth, depth).swapaxes(1, 2)
        out[effects, effects] = inner.reshape(len(cross), len(cross))
        return out

    def project(self, covariance: Array) -> Array:
        """Zᵢ·covariance·Zᵢᵀ: (p, p) gives (n, m, m)."""
        (depth, shared, effects), features = self._layout, self.features
        (n, count), size = features.shape, len(shared)
        out = np.tile(covariance[np.ix_(shared, shared)], (n, 1, 1))
        cross = features @ covariance[effects, shared].reshape(count, depth * size)
        out[:, :depth] += cross.reshape(n, depth, size)
        out[:, :, :depth] += flip(cross.reshape(n, depth, size))
        inner = covariance[effects, effects].reshape(count, depth, count, depth).swapaxes(1, 2)
        inner = row_kronecker(features, features) @ inner.reshape(count**2, depth**2)
        out[:, :depth, :depth] += inner.reshape(n, depth, depth)
        return out

    def restored(self, covariance: Array) -> tuple[Array, Array]:
        """Scores with the variance that fitting the mean took from them, and what is still lacking.

        Where a subject's leverage is h, its score keeps the share 1 − h of its variance. Scaling
        by 1 + h/2, the start of the series of Bell and McCaffrey's (1 − h)^(−1/2), restores all
        but 3h²/4 + h³/4. That rest, (n, m, m), is taken from the model. So a subject who alone
        determines an effect, and has no residual, gives the model's variance and not zero.
        """
        leverage = self.information @ self.project(covariance)
        twice = leverage @ (leverage @ self.information)
        scores = self.score + (leverage @ self.score[:, :, None])[:, :, 0] / 2
        return scores, (3 * twice + leverage @ twice) / 4


def gaussian_form(process: Process, records: SubjectRecords) -> tuple[Process, SubjectRecords]:
    """A Gaussian model and records with the scores and the information of the given ones."""
    if process.family.name == "gaussian":
        return process, records
    given, gaussian = condition(process, records), replace(process, family=Family())
    if process.family.discrete:
        return gaussian, given.records
    # The t's working weights give its score but overstate its curvature, which Fisher's do not.
    assert process.family.shape is not None
    weights = np.ones(records.n_rows) if records.weights is None else records.weights
    weights = weights * (process.family.shape + 1) / (process.family.shape + 3)
    response = given.fitted + given.solved * given.noise / weights
    return gaussian, records.with_response(response, weights=weights)


def solver_columns(expansion: Expansion, records: SubjectRecords) -> Array:
    """B at every row: (rows, m)."""
    modes = expansion.time(records.time)
    if expansion.steady_size == expansion.size:
        return modes[:, : expansion.depths[0]]
    changing = expansion.features(records.places[1])[:, expansion.features.steady :]
    changing = row_kronecker(changing, modes[:, : expansion.depths[2]])
    return np.hstack([modes[:, : expansion.depths[0]], changing])


def subjects_of(
    process: Process, records: SubjectRecords, expansion: Expansion
) -> Iterator[Subjects]:
    """Every subject of Gaussian or working records, about the mean of `process`."""
    first, steady = 0, expansion.features.steady
    for chunk in records.chunks(CHUNK_ROWS):
        residuals = chunk.response - mean_at(process.mean, chunk)
        table = np.column_stack([solver_columns(expansion, chunk), residuals])
        features = expansion.features(chunk.covariates)[:, :steady]
        for batch, solver in solvers(process, chunk):
            own, who = batch.gather(table), batch.subjects
            products = flip(own[:, :, :-1]) @ solver.solve(own)
            parts = features[who], products[:, :, -1], products[:, :, :-1].copy()
            yield Subjects(expansion, first + who, *parts)
        first += chunk.n_subjects


def sandwich(process: Process, records: SubjectRecords, weights: Array) -> tuple[Array, Array]:
    """XᵀV⁻¹X, and the score's variance as the subjects show it. Each counts `weights` times."""
    posterior = process.posterior
    assert posterior is not None
    information, variance = np.zeros((2, *posterior.covariance.shape))
    for run in subjects_of(*gaussian_form(process, records), posterior.expansion):
        own, (scores, lacking) = weights[run.positions, None], run.restored(posterior.covariance)
        information += run.total(run.information * own[:, :, None])
        scores = run.lift(scores * np.sqrt(own))
        variance += scores.T @ scores + run.total(lacking * own[:, :, None])
    return information, variance
