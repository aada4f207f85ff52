"""Subject-level scores for a covariate's effect, and their statistics under resampling.

Each test is tried at several *resolutions*, from a plain trend to a wiggly effect. Both classes
give one statistic for each, roughly χ² with `freedom` degrees of freedom under the null.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.inference.resampling.hypotheses import Columns, orthonormal
from fpcovariate.inference.resampling.working import WorkingModel
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import condition, noise_of, solve

# The degree in the covariate, and the number of time modes.
MEAN_RESOLUTIONS = ((1, 1), (1, 3), (2, 4), (1, 8), (4, 2), (4, 5), (7, 3))
# The degree in the covariate, and the number of components; 0 is their overall size alone.
COVARIANCE_RESOLUTIONS = ((1, 0), (1, 2), (1, 4), (2, 0), (2, 3), (4, 0), (4, 2))


def _supported(masks: Array, n_subjects: int) -> Array:
    """The distinct `masks` that the sample is large enough for; the smallest always stays."""
    masks = np.unique(masks[masks.any(axis=1)], axis=0)
    sizes = masks.sum(axis=1)
    return masks[sizes <= max(min(n_subjects / 3, 300), sizes.min())]


@dataclass(frozen=True, eq=False)
class MeanScores:
    """Efficient scores for a change in the mean, whose signs are flipped by subject.

    `scores` is (subjects, q), and `total` the (q,) observed sum. For each resolution, `whiteners`
    has a matrix W such that scores·W has orthonormal columns. Flipping leaves Σ UᵢUᵢᵀ as it is, so
    every flip is studentised by the subjects' own variances.
    """

    scores: Array
    total: Array
    whiteners: list[Array]

    @classmethod
    def of(cls, model: WorkingModel, degrees: Array) -> MeanScores:
        """`degrees` are those of the model's tested features."""
        feature, mode = model.expansion.feature[model.tested], model.expansion.mode[model.tested]
        degrees = degrees[np.unique(feature, return_inverse=True)[1]]
        count = model.records.n_units
        masks = np.array([(degrees <= a) & (mode < b) for a, b in MEAN_RESOLUTIONS])
        masks = _supported(masks, count)
        used = masks.any(axis=0)
        efficient = model.efficient[:, used]
        total, scores = np.zeros(used.sum()), np.empty((count, used.sum()))
        for run, shifts in model.runs():
            total += run.lift(run.score).sum(axis=0) @ efficient
            restored = run.score + np.einsum("nab,nb->na", run.information, shifts)
            scores[run.positions] = run.lift(restored) @ efficient
        square = scores.T @ scores
        return cls(scores, total, [_whitener(square, mask) for mask in masks[:, used]])

    @property
    def freedom(self) -> Array:
        return np.array([whitener.shape[1] for whitener in self.whiteners])

    @property
    def cost(self) -> int:
        """The numbers that one resample holds for each subject."""
        return 1

    def _statistics(self, totals: Array) -> Array:
        return np.stack([((totals @ each) ** 2).sum(axis=-1) for each in self.whiteners], axis=-1)

    def observed(self) -> Array:
        """(resolutions,)."""
        return self._statistics(self.total)

    def resampled(self, rng: np.random.Generator, order: Array, count: int) -> Array:
        """(count, resolutions). Random numbers go to the subjects in `order`."""
        flips = rng.integers(0, 2, (count, len(order)), dtype=np.int8)[:, np.argsort(order)]
        return self._statistics((2.0 * flips - 1) @ self.scores)


def _whitener(square: Array, mask: Array) -> Array:
    values, vectors = np.linalg.eigh(square[np.ix_(mask, mask)])
    kept = values > 1e-10 * max(values[-1], 1e-6)
    whitener = np.zeros((len(mask), kept.sum()))
    whitener[mask] = vectors[:, kept] / np.sqrt(values[kept])
    return whitener


@dataclass(frozen=True, eq=False)
class CovarianceScores:
    """Scores for a change in the covariance, which are permuted among the subjects' covariates.

    With aₖ = φₖᵀV⁻¹r, the score for the covariance of components k and l is aₖaₗ less an offset.
    Its sums of products with the `features` are studentised one by one, and `masks` adds them up
    by resolution.

    Removing the mean spreads each subject's aₖ to those with like covariates, which looks like
    an effect. So every permutation has a mean removed too, in the manner of Freedman and Lane.

    Attributes
    ----------
    components, offsets : (K, subjects) and (pairs, subjects) arrays
    mixing : (e, pairs) array
        It makes the observed scores orthonormal, once `adjusting` is removed from them.
    features, adjusting, mean : (subjects, columns) arrays with orthonormal columns
    masks : (resolutions, d·e) array
    """

    components: Array
    offsets: Array
    mixing: Array
    features: Array
    adjusting: Array
    mean: Array
    masks: Array

    @classmethod
    def of(
        cls, model: WorkingModel, tested: Columns, adjusting: Array, mean: Array
    ) -> CovarianceScores:
        components, offsets = _components(model, max(rank for _, rank in COVARIANCE_RESOLUTIONS))
        first, second = np.tril_indices(len(components))
        # The overall size comes first, at level 0; the pair (k, l) has the level max(k, l).
        directions = np.vstack([first == second, np.eye(len(first))])
        moments = directions @ (_products(components) - offsets)
        scores, kept = orthonormal(moments.T, adjusting)
        mixing = np.linalg.solve(moments[kept] @ scores / len(scores), directions[kept])
        levels = np.append(0, first + 1)[kept]
        masks = [np.outer(tested.degrees <= a, levels <= b) for a, b in COVARIANCE_RESOLUTIONS]
        supported = _supported(np.reshape(masks, (len(masks), -1)), len(scores))
        return cls(components, offsets, mixing, tested.steady, adjusting, mean, supported)

    def by_group(self, records: SubjectRecords) -> MeanScores:
        """Curves cannot be permuted among groups, so each group's sum has its sign flipped."""
        moments = self.mixing @ (_products(self.components) - self.offsets)
        scores = records.sum_by_unit(
            row_kronecker(self.features, _beyond(moments, self.adjusting).T)
        )
        square, masks = scores.T @ scores, _supported(self.masks, records.n_units)
        return MeanScores(scores, scores.sum(axis=0), [_whitener(square, mask) for mask in masks])

    @property
    def freedom(self) -> Array:
        return self.masks.sum(axis=1)

    @property
    def cost(self) -> int:
        """The numbers that one resample holds for each subject."""
        return len(self.offsets)

    def _statistics(self, components: Array, offsets: Array) -> Array:
        """(K, count, subjects) and (pairs, count, subjects) give (count, resolutions)."""
        moments = _products(components)
        moments -= offsets
        scores = _beyond(np.tensordot(self.mixing, moments, 1), self.adjusting)
        sums = np.tensordot(scores, self.features, 1)
        variances = np.tensordot(np.square(scores, out=scores), self.features**2, 1)
        squares = (sums**2 / np.maximum(variances, 1e-12)).transpose(1, 2, 0)
        return squares.reshape(len(squares), -1) @ self.masks.T

    def observed(self) -> Array:
        """(resolutions,)."""
        return self._statistics(self.components[:, None], self.offsets[:, None])[0]

    def resampled(self, rng: np.random.Generator, order: Array, count: int) -> Array:
        """(count, resolutions). Random numbers go to the subjects in `order`."""
        drawn = rng.permuted(np.tile(order, (count, 1)), axis=1)[:, np.argsort(order)]
        components = _beyond(self.components.take(drawn, axis=1), self.mean)
        leverage = (self.mean**2).sum(axis=1) / len(order)
        components /= np.sqrt(1 - np.minimum(leverage, 0.9))
        return self._statistics(components, self.offsets.take(drawn, axis=1))


def _products(components: Array) -> Array:
    """aₖaₗ for k ≥ l, along the first axis."""
    return np.concatenate([own * components[: k + 1] for k, own in enumerate(components)])


def _beyond(values: Array, columns: Array) -> Array:
    """(..., subjects) `values` less their regression on orthonormal `columns`, in place."""
    rows = values.reshape(-1, len(columns))
    rows -= np.dot(rows @ columns / len(columns), columns.T)
    return rows.reshape(values.shape)


def _components(model: WorkingModel, rank: int) -> tuple[Array, Array]:
    """aₖ for the leading components, and the offsets that give aₖaₗ a mean of zero.

    An offset is φₖᵀV⁻¹φₗ, plus the part of aₖaₗ that the subject's score for σ² accounts for.
    Without that part, noise that depends on the covariate would pass for covariance.
    """
    process, records = model.process, model.restored()
    spectrum = process.spectrum.first(rank)
    loadings = spectrum.loadings(records.time, records.covariates, records.subject)
    solved = solve(process, records, loadings)
    # Chance alone gives φᵀV⁻¹φ up to the Marchenko–Pastur edge. Such a component follows the
    # noisiest subjects, so it would seem to depend on whatever the noise depends on.
    edge = (1 + np.sqrt(model.expansion.mode_counts[1] / records.n_subjects)) ** 2
    real = (loadings * solved).sum(axis=0) / records.n_subjects > 1 - 1 / edge
    real[0] = True
    loadings, solved = loadings[:, real], solved[:, real]
    first, second = np.tril_indices(real.sum())
    offsets = records.sum_by_subject(loadings[:, first] * solved[:, second]).T.copy()
    # A penalty biases the fitted covariance, and how much of that a subject shows depends on its
    # visit times, which may follow the covariate. So the offsets are those of an unpenalised one.
    shapes, weighted, change = _covariance_step(model, records)
    links = np.stack([records.sum_by_subject(shapes, own.copy()) for own in solved.T])
    offsets += np.einsum("pnm,pnm->pn", (links @ change)[first], links[second])
    if model.noisy:
        given, noise = condition(process, records), noise_of(process, records)
        expected = given.diagonal + np.einsum("nm,nm->n", weighted @ change, weighted)
        scores = records.sum_by_subject(noise * (given.solved**2 - expected))
        # tr (V⁻¹D)², with D the noise, is the slope of −tr V⁻¹D as V gains multiples of D.
        step = 1e-4
        louder = records.with_response(records.response, weights=given.noise / noise / (1 + step))
        information = noise @ (given.diagonal - condition(process, louder).diagonal) / step
        overlap = ((solved.T * noise) @ solved)[first, second]
        offsets += np.outer(overlap / max(information, 1e-6), scores)
    return records.sum_by_subject(solved, records.response).T.copy(), offsets


def _covariance_step(model: WorkingModel, records: SubjectRecords) -> tuple[Array, Array, Array]:
    """Eight time modes B, V⁻¹B, and the Δ of Fisher's scoring step from V to V + BΔBᵀ."""
    shapes = model.expansion.time(records.time)[:, :8]
    information, weighted = covariance_information(model.process, records, shapes)
    size = shapes.shape[1]
    scores = records.sum_by_subject(weighted, records.response)
    # The ridge is for pairs of times that are never seen.
    information += 1e-3 * np.diag(information).mean() * np.eye(size**2)
    change = np.linalg.solve(information, (scores.T @ scores - shapes.T @ weighted).ravel())
    return shapes, weighted, change.reshape(size, size)


def covariance_information(
    process: Process, records: SubjectRecords, shapes: Array
) -> tuple[Array, Array]:
    """Σᵢ Mᵢ⊗Mᵢ with Mᵢ = BᵢᵀVᵢ⁻¹Bᵢ, twice Fisher's information for Δ in V + BΔBᵀ; and V⁻¹B."""
    weighted, size = solve(process, records, shapes), shapes.shape[1]
    own = np.hstack([records.sum_by_subject(weighted, shape.copy()) for shape in shapes.T])
    return (own.T @ own).reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1), weighted
