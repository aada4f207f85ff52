"""Subject-level scores for a covariate's effect, and their statistics under resampling.

Each test is tried at several *resolutions*, from a plain trend to a wiggly effect. Both classes
give one statistic for each, roughly χ² with `freedom` degrees of freedom under the null.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.inference.hypotheses import orthonormal
from fpcovariate.inference.working import Weighted, WorkingModel, kronecker_sum
from fpcovariate.splines.basis import SplineBasis

# The degree in the covariate, and the number of polynomials in time.
MEAN_RESOLUTIONS = ((1, 1), (1, 3), (2, 4), (1, 8), (4, 2), (4, 5), (7, 3))
# The degree in the covariate, and the number of components; 0 is their overall size alone.
COVARIANCE_RESOLUTIONS = ((1, 0), (1, 2), (1, 4), (2, 0), (2, 3), (4, 0), (4, 2))
_MOST_FREEDOM = 300
_MOST_LEVERAGE = 0.9


def _masks(resolutions: tuple[tuple[int, int], ...], degrees: Array, levels: Array) -> Array:
    """Which pairs of a feature and a direction each resolution holds: (resolutions, d·e)."""
    return np.array([np.outer(degrees <= a, levels <= b).ravel() for a, b in resolutions])


def _supported(masks: Array, n_subjects: int) -> Array:
    """The distinct `masks` that the sample is large enough for; the smallest always stays."""
    masks = np.unique(masks[masks.any(axis=1)], axis=0)
    sizes = masks.sum(axis=1)
    return masks[sizes <= max(min(n_subjects / 3, _MOST_FREEDOM), sizes.min())]


def _polynomials(basis: SplineBasis, count: int) -> Array:
    """(size, count) coefficients of splines that resemble the first Legendre polynomials."""
    centres = np.convolve(basis.knots[1:-1], np.ones(basis.degree) / basis.degree, "valid")
    position = 2 * (centres - centres[0]) / np.ptp(centres) - 1
    return np.polynomial.legendre.legvander(position, min(count, basis.size) - 1)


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
    def of(cls, model: WorkingModel, features: Array, degrees: Array) -> MeanScores:
        shapes = _polynomials(model.basis, max(count for _, count in MEAN_RESOLUTIONS))
        masks = _masks(MEAN_RESOLUTIONS, degrees, 1 + np.arange(shapes.shape[1]))
        masks = _supported(masks, len(features))
        used = masks.any(axis=0)
        own = np.split(features, np.cumsum([len(run.counts) for run in model.runs])[:-1])
        overlap = sum(
            kronecker_sum(run.data.covariates, tested, run.information @ shapes)
            for run, tested in zip(model.weighted(), own, strict=True)
        )
        # The part of each score that re-estimating the null model's mean would absorb.
        absorbed = model.spread @ np.asarray(overlap)[:, used]

        def efficient(run: Weighted, tested: Array) -> Array:
            plain = row_kronecker(tested, run.score @ shapes)[:, used]
            return plain - row_kronecker(run.data.covariates, run.score) @ absorbed

        total, parts = np.zeros(used.sum()), []
        for (fitted, restored), tested in zip(model.residuals(), own, strict=True):
            total += efficient(fitted, tested).sum(axis=0)
            parts.append(efficient(restored, tested))
        scores = np.concatenate(parts)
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
        cls, model: WorkingModel, features: Array, degrees: Array, adjusting: Array
    ) -> CovarianceScores:
        components, offsets = _components(model, max(rank for _, rank in COVARIANCE_RESOLUTIONS))
        first, second = np.tril_indices(len(components))
        # The overall size comes first, at level 0; the pair (k, l) has the level max(k, l).
        directions = np.vstack([first == second, np.eye(len(first))])
        moments = directions @ (_products(components) - offsets)
        scores, kept = orthonormal(moments.T, adjusting)
        mixing = np.linalg.solve(moments[kept] @ scores / len(scores), directions[kept])
        masks = _masks(COVARIANCE_RESOLUTIONS, degrees, np.append(0, first + 1)[kept])
        mean = np.concatenate([run.covariates for run in model.runs])
        masks = _supported(masks, len(scores))
        return cls(components, offsets, mixing, features, adjusting, mean, masks)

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
        components /= np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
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
    loadings = model.leading(rank)
    first, second = np.tril_indices(loadings.shape[1])
    components, expected, noise_scores = [], [], []
    overlap, noise_information = np.zeros(len(first)), 0.0
    for _, run in model.residuals():
        components.append(run.score @ loadings)
        expected.append((loadings.T @ run.information @ loadings)[:, first, second])
        square, freedom = run.noise_terms(model.covariance)
        noise_scores.append(square / model.noise - freedom)
        # σ²·φₖᵀV⁻²φₗ and σ⁴·tr V⁻², from σ²V⁻¹ = I − BGBᵀV⁻¹.
        twice = loadings.T @ (run.information @ run.weight.swapaxes(1, 2)).sum(axis=0) @ loadings
        overlap += model.noise * twice[first, second]
        hat = run.information @ model.covariance
        noise_information += (2 * freedom - run.data.counts).sum() + np.einsum("nab,nba", hat, hat)
    leak = np.outer(overlap / max(noise_information, 1e-6), np.concatenate(noise_scores))
    return np.concatenate(components).T.copy(), (np.concatenate(expected).T + leak).copy()
