"""The model as a point on a Stiefel manifold, and the likelihood's derivatives there.

With Γ = U diag(λ) Uᵀ in an orthonormal basis, the parameters fall into three blocks, each
with coordinates that are zero at the current point:

- "mean": the change in θ;
- "frame": the entries below the diagonal, in the first K columns, of a skew matrix X that
  rotates [U, U⊥]. They span the tangent space of the manifold UᵀU = I;
- "variances": the changes in log λ and log σ².

Derivatives are those of the loss, the negative log-likelihood. They use Aᵢ = BᵢᵀΣᵢ⁻¹Bᵢ,
aᵢ = BᵢᵀΣᵢ⁻¹rᵢ, and the scores' conditional mean mᵢ = Lᵀaᵢ and covariance I − Qᵢ, Qᵢ = LᵀAᵢL.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from fpcovariate.arrays import Array
from fpcovariate.engines.comparators.likelihood import Model, Sample
from fpcovariate.engines.comparators.projections import Projection
from fpcovariate.model.spectrum import LEAST_EIGENVALUE
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.splines.basis import SplineBasis

BLOCKS = ("frame", "variances", "mean")


@dataclass(frozen=True, eq=False)
class Point:
    """The model in Peng and Paul's parameters.

    Attributes
    ----------
    frame : (M, M) array
        B-spline coefficients of orthonormal functions; the first K are the eigenfunctions.
    log_variances : (K + 1,) array
        log λ, then log σ².
    mean : (M,) array
    """

    basis: SplineBasis
    frame: Array
    log_variances: Array
    mean: Array

    @classmethod
    def of(cls, model: Model) -> Point:
        frame, values = model.principal_axes()
        variances = np.append(np.maximum(values, LEAST_EIGENVALUE), model.noise)
        return cls(model.basis, frame, np.log(variances), model.mean)

    @property
    def rank(self) -> int:
        return len(self.log_variances) - 1

    @property
    def floors(self) -> Array:
        """The least `log_variances` allowed."""
        return np.log(np.append(np.full(self.rank, LEAST_EIGENVALUE), LEAST_NOISE))

    @property
    def roots(self) -> Array:
        """√λ."""
        return np.exp(self.log_variances[:-1] / 2)

    @cached_property
    def model(self) -> Model:
        coefficients = np.column_stack([self.frame[:, : self.rank] * self.roots, self.mean])
        noise = max(float(np.exp(self.log_variances[-1])), LEAST_NOISE)
        return Model(self.basis, coefficients, noise)

    @cached_property
    def planes(self) -> tuple[Array, Array]:
        """The row and column of X that each "frame" coordinate fills."""
        return np.tril_indices(self.basis.size, -1, self.rank)

    def moved(self, block: str, shift: Array) -> Point:
        """The point at coordinates `shift` of one block."""
        if block == "mean":
            return replace(self, mean=self.mean + shift)
        if block == "variances":
            return replace(self, log_variances=np.maximum(self.log_variances + shift, self.floors))
        skew = np.zeros_like(self.frame)
        skew[self.planes] = shift
        # This is the geodesic of the canonical metric.
        return replace(self, frame=self.frame @ expm(skew - skew.T))


class _Derivatives:
    """The derivatives of the loss of one run of n subjects, at one point."""

    def __init__(self, run: Projection, point: Point) -> None:
        self._run, self._point, self._model = run, point, point.model
        self._given = self._model.condition(run)
        self._scores = self._given.scores.T
        self._explained = np.eye(point.rank) - self._given.covariance.transpose(2, 0, 1)

    def of(self, block: str) -> tuple[Array, Array]:
        """The gradient and Hessian in one block, summed over the subjects."""
        if block == "mean":
            return -self._solved.sum(axis=0), self._precision.sum(axis=0)
        return self._variances() if block == "variances" else self._frame()

    @cached_property
    def _gram(self) -> Array:
        return self._run.gram()

    @cached_property
    def _gram_coefficients(self) -> Array:
        """BᵢᵀBᵢ[L, θ]: (n, M, K + 1)."""
        return np.tensordot(self._gram, self._model.coefficients, 1)

    @cached_property
    def _precision(self) -> Array:
        """Aᵢ: (n, M, M)."""
        inverse = np.ascontiguousarray(self._given.inverse_factor.T)
        half = self._gram_coefficients[..., :-1] @ inverse
        return (self._gram - half @ np.ascontiguousarray(half.swapaxes(1, 2))) / self._model.noise

    @cached_property
    def _solved(self) -> Array:
        """aᵢ: (n, M)."""
        products = self._gram_coefficients
        fitted = products[..., -1] + np.einsum("nak,nk->na", products[..., :-1], self._scores)
        return (self._run.cross - fitted) / self._model.noise

    @cached_property
    def _loading_gradients(self) -> Array:
        """Jᵢ = AᵢL − aᵢmᵢᵀ: (n, M, K)."""
        # AᵢL = BᵢᵀBᵢL var(ξᵢ | yᵢ) / σ² avoids the cancellation in Aᵢ when σ² is small.
        covariance = np.ascontiguousarray(self._given.covariance.T) / self._model.noise
        product = self._gram_coefficients[..., :-1] @ covariance
        return product - self._solved[:, :, None] * self._scores[:, None]

    def _loading_hessian(self) -> Array:
        """The Hessian in the entries of L: (M, K, M, K)."""
        gradients, solved, scores = self._loading_gradients, self._solved, self._scores
        excess = self._precision - solved[:, :, None] * solved[:, None]
        spread = scores[:, :, None] * scores[:, None] - self._explained + np.eye(self._point.rank)
        outer = solved[:, :, None] * scores[:, None]
        return (
            np.tensordot(excess, spread, (0, 0)).transpose(0, 2, 1, 3)
            + 2 * np.tensordot(outer, outer, (0, 0))
            - np.tensordot(gradients, gradients, (0, 0)).transpose(0, 3, 2, 1)
        )

    def _frame(self) -> tuple[Array, Array]:
        """Derivatives along geodesics, which are the Riemannian ones."""
        point, (row, column) = self._point, self._point.planes
        count, size, rank = len(row), point.basis.size, point.rank
        generators = np.zeros((count, size, size))
        generators[np.arange(count), row, column] = 1.0
        generators[np.arange(count), column, row] = -1.0
        # The gradient in an unconstrained matrix that multiplies the frame.
        turn = np.zeros((size, size))
        turn[:, :rank] = point.frame.T @ self._loading_gradients.sum(axis=0) * point.roots
        velocity = (point.frame @ generators[..., :rank] * point.roots).reshape(count, -1)
        flat = velocity @ self._loading_hessian().reshape(size * rank, -1) @ velocity.T
        # exp(X) accelerates by X², which meets the gradient: tr(turnᵀ Xₚ X_q).
        bent = generators @ turn
        curved = bent[:, column, row] - bent[:, row, column]
        return (turn - turn.T)[row, column], flat + (curved + curved.T) / 2

    def _variances(self) -> tuple[Array, Array]:
        scores, explained = self._scores, self._explained
        squares, distance = (scores**2).sum(axis=0) / 2, self._given.distance / 2
        slope = explained.sum(axis=0).diagonal() / 2 - squares
        bend = (explained * (scores[:, :, None] * scores[:, None] - explained / 2)).sum(axis=0)
        bend += np.diag(slope)
        # Scaling all variances at once merely scales Σᵢ. That gives the sum of the gradient and
        # of each row of the Hessian, and the entries for log σ² are what is left.
        gradient = np.append(slope, self._run.counts.sum() / 2 - distance - slope.sum())
        mixed = squares - bend.sum(axis=1)
        noise = distance - squares.sum() - mixed.sum()
        return gradient, np.block([[bend, mixed[:, None]], [mixed, noise]])


def differentiate(sample: Sample, point: Point, block: str) -> tuple[Array, Array]:
    """The gradient and Hessian of the whole sample's loss in one block."""
    gradient, hessian = _Derivatives(sample[0], point).of(block)
    for run in sample[1:]:
        slope, bend = _Derivatives(run, point).of(block)
        gradient, hessian = gradient + slope, hessian + bend
    return gradient, hessian
