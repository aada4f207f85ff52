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
from fpcovariate.smoothing.splines import SplineBasis

# The degree in the covariate, and the number of polynomials in time.
MEAN_RESOLUTIONS = ((1, 1), (1, 3), (2, 4), (1, 8), (4, 2), (4, 5), (7, 3))
# The degree in the covariate, and the number of components; 0 is their overall size alone.
COVARIANCE_RESOLUTIONS = ((1, 0), (1, 2), (1, 4), (2, 0), (2, 3), (4, 0), (4, 2))
_MOST_FREEDOM = 300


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
    """Scores for a change in the covariance, against which the covariates are permuted.

    `scores` is (subjects, e) and `features` (subjects, d), each with orthonormal columns. Their
    d·e sums of products are studentised one by one, and `masks` adds them up by resolution.
    `room` is the share of the subjects' freedom that adjusting for other terms leaves.
    """

    scores: Array
    features: Array
    masks: Array
    room: float

    @classmethod
    def of(
        cls, model: WorkingModel, features: Array, degrees: Array, adjusting: Array
    ) -> CovarianceScores:
        moments, levels = second_moments(model, max(rank for _, rank in COVARIANCE_RESOLUTIONS))
        scores, kept = orthonormal(moments, adjusting)
        masks = _supported(_masks(COVARIANCE_RESOLUTIONS, degrees, levels[kept]), len(scores))
        return cls(scores, features, masks, (len(scores) - adjusting.shape[1]) / (len(scores) - 1))

    @property
    def freedom(self) -> Array:
        return self.masks.sum(axis=1)

    @property
    def cost(self) -> int:
        """The numbers that one resample holds for each subject."""
        return int(self.features.shape[1])

    def _statistics(self, features: Array, scores: Array) -> Array:
        features = features.swapaxes(-1, -2)
        squares = (features @ scores) ** 2 / np.maximum(features**2 @ scores**2, 1e-12)
        return squares.reshape(*squares.shape[:-2], -1) @ self.masks.T

    def observed(self) -> Array:
        """(resolutions,)."""
        return self.room * self._statistics(self.features, self.scores)

    def resampled(self, rng: np.random.Generator, order: Array, count: int) -> Array:
        """(count, resolutions). Random numbers go to the subjects in `order`."""
        permutations = rng.permuted(np.tile(order, (count, 1)), axis=1)
        return self._statistics(self.features[permutations], self.scores[order])


def second_moments(model: WorkingModel, rank: int) -> tuple[Array, Array]:
    """Each subject's scores for the covariances of the leading components, and their levels.

    With aₖ = φₖᵀV⁻¹r, the score for entry (k, l) is aₖaₗ − φₖᵀV⁻¹φₗ. Its mean is zero whenever
    the subject was seen. The first column is the sum of the diagonal entries, at level 0, and
    the others have the level max(k, l).
    """
    loadings = model.loadings[:, :rank]
    first, second = np.tril_indices(loadings.shape[1])
    parts, noise_scores = [], []
    overlap, noise_information = np.zeros(len(first)), 0.0
    for _, run in model.residuals():
        own, expected = run.score @ loadings, loadings.T @ run.information @ loadings
        parts.append(own[:, first] * own[:, second] - expected[:, first, second])
        square, freedom = run.noise_terms(model.covariance)
        noise_scores.append(square / model.noise - freedom)
        # σ²·φₖᵀV⁻²φₗ and σ⁴·tr V⁻², from σ²V⁻¹ = I − BGBᵀV⁻¹.
        twice = loadings.T @ (run.information @ run.weight.swapaxes(1, 2)).sum(axis=0) @ loadings
        overlap += model.noise * twice[first, second]
        hat = run.information @ model.covariance
        noise_information += (2 * freedom - run.data.counts).sum() + np.einsum("nab,nba", hat, hat)
    # Without this projection, noise that depends on the covariate would pass for covariance.
    leak = np.outer(np.concatenate(noise_scores), overlap / max(noise_information, 1e-6))
    moments = np.concatenate(parts) - leak
    size = moments[:, first == second].sum(axis=1)
    return np.column_stack([size, moments]), np.append(0, first + 1)
