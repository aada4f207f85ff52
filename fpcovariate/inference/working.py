"""The working model behind the covariate tests: yᵢ = Bᵢ(Θcᵢ + uᵢ) + εᵢ on a small spline basis B.

The mean is unpenalised, so that smoothing bias cannot pass for an effect. Vᵢ = BᵢGBᵢᵀ + σ²I is
pooled over subjects. It weights the rows, and the tests do not assume that it is right.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.engines.comparators.projections import Projection, project
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.knots import spread_nodes

_STEPS = 10
_COVARIANCE_SUBJECTS = 1_000
_LEAST_NOISE = 1e-5
# It settles only those coefficients of the mean that no row informs.
_RIDGE = 1e-3
_LEVERAGE_TERMS = 8


def apply(matrices: Array, vectors: Array) -> Array:
    """Each subject's matrix times its vector: (n, a, b) and (n, b) give (n, a)."""
    return np.einsum("nab,nb->na", matrices, vectors)


def time_basis(records: SubjectRecords) -> SplineBasis:
    """Cubic splines that grow with the data; with few distinct times, a function for each."""
    size = int(np.clip(2.5 * records.n_rows**0.2, 5, 14))
    if len(records.distinct_times) <= size:
        return SplineBasis.on(records.distinct_times, 1)
    return SplineBasis.on(spread_nodes(records.time, size - 2))


@dataclass(frozen=True, eq=False)
class Weighted:
    """A run of subjects under Vᵢ, with residuals rᵢ; p is the size of the basis.

    Attributes
    ----------
    data
        The projection of the response.
    gram, weight, information : (n, p, p) arrays
        BᵀB; T such that BᵀV⁻¹ = TBᵀ; and BᵀV⁻¹B.
    mean : (n, p) array
        The coefficients that are subtracted from the response to give rᵢ.
    """

    data: Projection
    gram: Array
    weight: Array
    information: Array
    mean: Array

    @cached_property
    def score(self) -> Array:
        """BᵀV⁻¹r: (n, p)."""
        return apply(self.weight, self.data.cross - apply(self.gram, self.mean))

    def noise_terms(self, covariance: Array) -> tuple[Array, Array]:
        """σ⁴·rᵀV⁻²r and σ²·tr V⁻¹: the squared error about the fitted curve, and its freedom."""
        curve = self.mean + self.score @ covariance
        square = self.data.square + (curve * (apply(self.gram, curve) - 2 * self.data.cross)).sum(1)
        return square, self.data.counts - np.einsum("nab,ab->n", self.information, covariance)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """`runs` hold the subjects, with cᵢ as their covariates; G is `loadings`·`loadings`ᵀ."""

    basis: SplineBasis
    runs: list[Projection]
    loadings: Array
    noise: float

    @classmethod
    def fit(cls, records: SubjectRecords, features: Array, seed: int) -> WorkingModel:
        """Estimate G and σ² about a mean with (subjects, c) `features`. Cost: O(rows + n·c²p²)."""
        basis, everyone = time_basis(records), replace(records, covariates=features)
        runs, sample = project(everyone, basis), records.shuffled(seed)[:_COVARIANCE_SUBJECTS]
        some = runs if len(sample) == len(features) else project(everyone.take(sample), basis)
        position = np.linspace(0, 1, basis.size)
        start = np.linalg.cholesky(0.5 * np.exp(-2 * np.abs(position - position[:, None])))
        model = cls(basis, some, start, 0.1)
        for _ in range(_STEPS):
            model = model._improved()
        # Components are ranked by their variance at the times that were observed.
        gram = sum(run.gram().sum(axis=0) for run in some)
        rotation = np.linalg.eigh(model.loadings.T @ gram @ model.loadings)[1][:, ::-1]
        return cls(basis, runs, model.loadings @ rotation, model.noise)

    @cached_property
    def covariance(self) -> Array:
        """G."""
        return self.loadings @ self.loadings.T

    def leading(self, most: int) -> Array:
        """Those of the first `most` loadings that stand out from the noise, and at least one.

        Chance alone gives φᵀV⁻¹φ up to the Marchenko–Pastur edge. Such a component follows the
        noisiest subjects, so it would seem to depend on whatever the noise depends on.
        """
        count, loadings = sum(len(run.counts) for run in self.runs), self.loadings[:, :most]
        information = sum(run.information.sum(axis=0) for run in self.weighted()) / count
        edge = (1 + np.sqrt(self.basis.size / min(count, _COVARIANCE_SUBJECTS))) ** 2
        real = np.diag(loadings.T @ information @ loadings) > 1 - 1 / edge
        real[0] = True
        return loadings[:, real]

    def _weigh(self, run: Projection) -> Weighted:
        gram = run.gram()
        weight = np.linalg.inv(gram @ self.covariance + self.noise * np.eye(self.basis.size))
        return Weighted(run, gram, weight, weight @ gram, np.zeros_like(run.cross))

    def weighted(self) -> Iterator[Weighted]:
        """The runs with no mean subtracted. A single run is weighed only once."""
        return iter(self._only) if len(self.runs) == 1 else map(self._weigh, self.runs)

    @cached_property
    def _only(self) -> list[Weighted]:
        return [self._weigh(self.runs[0])]

    @cached_property
    def _least_squares(self) -> tuple[Array, Array]:
        count, size = self.runs[0].covariates.shape[1], self.basis.size
        information, pull = _RIDGE * np.eye(count * size), np.zeros((count, size))
        for run in self.weighted():
            features = run.data.covariates
            information += kronecker_sum(features, features, run.information)
            pull += features.T @ run.score
        spread = np.linalg.inv(information)
        return spread, (spread @ pull.ravel()).reshape(count, size)

    @property
    def spread(self) -> Array:
        """The (c·p, c·p) covariance of Θ's generalised least squares estimate, if Vᵢ is right."""
        return self._least_squares[0]

    def residuals(self) -> Iterator[tuple[Weighted, Weighted]]:
        """Each run about the fitted mean, and again with its residuals' variance restored.

        Fitting the mean shrinks rᵢ by I − Hᵢ, where Hᵢ is the subject's block of the hat matrix.
        The second form is (I − Hᵢ)^(−1/2) rᵢ by its binomial series, which stays finite for a
        subject who alone determines part of the mean.
        """
        spread, coefficients = self._least_squares
        count, size = coefficients.shape
        for run in self.weighted():
            features = run.data.covariates
            fitted = replace(run, mean=features @ coefficients)
            half = (features @ spread.reshape(count, -1)).reshape(-1, size, count, size)
            own = np.einsum("nacb,nc->nab", half, features)
            term, mean = fitted.score, fitted.mean.copy()
            for power in range(1, _LEVERAGE_TERMS + 1):
                step = apply(own, term) * (1 - 0.5 / power)
                mean -= step
                term = apply(run.information, step)
            yield fitted, replace(run, mean=mean)

    def _improved(self) -> WorkingModel:
        """One fixed-point step towards Σ ssᵀ = Σ BᵀV⁻¹B, the likelihood equation for G."""
        seen, expected = np.eye(self.basis.size), np.eye(self.basis.size)
        totals = np.zeros(2)
        for _, run in self.residuals():
            scores = run.score @ self.loadings
            seen += scores.T @ scores
            expected += self.loadings.T @ run.information.sum(axis=0) @ self.loadings
            totals += np.sum(run.noise_terms(self.covariance), axis=1)
        values, vectors = np.linalg.eigh(expected)
        step = (vectors / np.sqrt(values)) @ vectors.T @ np.linalg.cholesky(seen)
        noise = float(np.clip(totals[0] / max(totals[1], 1e-6), _LEAST_NOISE, 1.0))
        return WorkingModel(self.basis, self.runs, self.loadings @ step, noise)


def kronecker_sum(left: Array, right: Array, matrices: Array) -> Array:
    """Σᵢ leftᵢ rightᵢᵀ ⊗ matrixᵢ: (n, a), (n, b) and (n, p, q) give (a·p, b·q)."""
    count, rows, columns = matrices.shape
    total = left.T @ row_kronecker(right, matrices.reshape(count, -1))
    total = total.reshape(left.shape[1], right.shape[1], rows, columns).transpose(0, 2, 1, 3)
    return total.reshape(left.shape[1] * rows, -1)
