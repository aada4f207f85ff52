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

from fpcovariate.arrays import Array
from fpcovariate.eigen.components import LEAST_EIGENVALUE
from fpcovariate.engines.reduced_rank.likelihood import NOISE_FLOOR, Model, Sample
from fpcovariate.smoothing.projections import Projection
from fpcovariate.smoothing.splines import SplineBasis

BLOCKS = ("frame", "variances", "mean")


@dataclass(frozen=True, eq=False)
class Point:
    """The model in Peng and Paul's parameters. A leading axis on the arrays makes it many.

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
        return int(self.log_variances.shape[-1]) - 1

    @property
    def floors(self) -> Array:
        """The least `log_variances` allowed."""
        return np.log(np.append(np.full(self.rank, LEAST_EIGENVALUE), NOISE_FLOOR))

    @property
    def coefficients(self) -> Array:
        """[L, θ]: (M, K + 1)."""
        loadings = self.frame[..., : self.rank] * np.exp(self.log_variances[..., None, :-1] / 2)
        return np.concatenate([loadings, self.mean[..., None]], axis=-1)

    @cached_property
    def model(self) -> Model:
        noise = max(float(np.exp(self.log_variances[-1])), NOISE_FLOOR)
        return Model(self.basis, self.coefficients, noise)

    @cached_property
    def planes(self) -> tuple[Array, Array]:
        """The row and column of X that each "frame" coordinate fills."""
        return np.tril_indices(self.basis.size, -1, self.rank)

    def moved(self, block: str, shift: Array) -> Point:
        """The point at coordinates `shift` of one block; (n, coordinates) gives n points."""
        if block == "mean":
            return replace(self, mean=self.mean + shift)
        if block == "variances":
            moved = np.clip(self.log_variances + shift, self.floors, -np.log(LEAST_EIGENVALUE))
            return replace(self, log_variances=moved)
        # Cayley's rotation agrees with the geodesic exp(X) to second order, so it has the
        # same Hessian, and many can be computed at once.
        identity, (row, column) = np.eye(self.basis.size), self.planes
        half = np.zeros(shift.shape[:-1] + identity.shape)
        half[..., row, column], half[..., column, row] = shift / 2, -shift / 2
        return replace(self, frame=self.frame @ np.linalg.solve(identity - half, identity + half))


class Derivatives:
    """The derivatives of the loss of one run of n subjects, at one point."""

    def __init__(self, run: Projection, point: Point) -> None:
        self._run, self._point, self._model = run, point, point.model
        self._posterior = self._model.condition(run)
        self._scores = self._posterior.scores.T
        self._explained = np.eye(point.rank) - self._posterior.covariance.transpose(2, 0, 1)

    def gradients(self, block: str) -> Array:
        """Each subject's gradient: (n, coordinates)."""
        if block == "mean":
            return -self._pull
        if block == "variances":
            return self._variance_gradients
        row, column = self._point.planes
        return self._turn[:, row, column] - self._turn[:, column, row]

    def hessian(self, block: str) -> Array:
        """The Hessian, summed over the subjects: (coordinates, coordinates)."""
        if block == "mean":
            return self._precision.sum(axis=0)
        return self._variance_hessian() if block == "variances" else self._frame_hessian()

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
        inverse = np.ascontiguousarray(self._posterior.inverse_factor.T)
        half = self._gram_coefficients[..., :-1] @ inverse
        return (self._gram - half @ np.ascontiguousarray(half.swapaxes(1, 2))) / self._model.noise

    @cached_property
    def _pull(self) -> Array:
        """aᵢ: (n, M)."""
        products = self._gram_coefficients
        fitted = products[..., -1] + np.einsum("nak,nk->na", products[..., :-1], self._scores)
        return (self._run.cross - fitted) / self._model.noise

    @cached_property
    def _loading_gradients(self) -> Array:
        """Jᵢ = AᵢL − aᵢmᵢᵀ: (n, M, K)."""
        # AᵢL = BᵢᵀBᵢL var(ξᵢ | yᵢ) / σ² avoids the cancellation in Aᵢ when σ² is small.
        covariance = np.ascontiguousarray(self._posterior.covariance.T) / self._model.noise
        product = self._gram_coefficients[..., :-1] @ covariance
        return product - self._pull[:, :, None] * self._scores[:, None]

    @cached_property
    def _turn(self) -> Array:
        """The gradient in an unconstrained (M, M) matrix that multiplies the frame: (n, M, M)."""
        point, turn = self._point, np.zeros_like(self._gram)
        roots = np.exp(point.log_variances[:-1] / 2)
        turn[..., : point.rank] = point.frame.T @ (self._loading_gradients * roots)
        return turn

    def _loading_hessian(self) -> Array:
        """The Hessian in the entries of L: (M, K, M, K)."""
        gradients, pull, scores = self._loading_gradients, self._pull, self._scores
        excess = self._precision - pull[:, :, None] * pull[:, None]
        spread = scores[:, :, None] * scores[:, None] - self._explained + np.eye(self._point.rank)
        outer = pull[:, :, None] * scores[:, None]
        return (
            np.tensordot(excess, spread, (0, 0)).transpose(0, 2, 1, 3)
            + 2 * np.tensordot(outer, outer, (0, 0))
            - np.tensordot(gradients, gradients, (0, 0)).transpose(0, 3, 2, 1)
        )

    def _frame_hessian(self) -> Array:
        """The Riemannian Hessian in the canonical metric (Edelman, Arias and Smith 1998)."""
        point, (row, column) = self._point, self._point.planes
        count, size, rank = len(row), point.basis.size, point.rank
        generators = np.zeros((count, size, size))
        generators[np.arange(count), row, column] = 1.0
        generators[np.arange(count), column, row] = -1.0
        roots = np.exp(point.log_variances[:-1] / 2)
        velocity = (point.frame @ generators[..., :rank] * roots).reshape(count, -1)
        flat = velocity @ self._loading_hessian().reshape(size * rank, -1) @ velocity.T
        # A geodesic accelerates by X², which meets the gradient: tr(turnᵀ Xₚ X_q).
        bent = generators @ self._turn.sum(axis=0)
        curved = -bent[:, row, column] + bent[:, column, row]
        return flat + (curved + curved.T) / 2

    @cached_property
    def _variance_gradients(self) -> Array:
        values = (self._explained.diagonal(axis1=1, axis2=2) - self._scores**2) / 2
        # Scaling every variance at once scales Σᵢ, which gives the derivatives in log σ².
        total = (self._run.counts - self._posterior.distance) / 2
        return np.column_stack([values, total - values.sum(axis=1)])

    def _variance_hessian(self) -> Array:
        scores, explained = self._scores, self._explained
        values = (explained * (scores[:, :, None] * scores[:, None] - explained / 2)).sum(axis=0)
        values += np.diag(self._variance_gradients[:, :-1].sum(axis=0))
        row_sums = (scores**2).sum(axis=0) / 2
        mixed = row_sums - values.sum(axis=1)
        noise = self._posterior.distance.sum() / 2 - row_sums.sum() - mixed.sum()
        return np.block([[values, mixed[:, None]], [mixed, noise]])


def differentiate(sample: Sample, point: Point, block: str) -> tuple[Array, Array]:
    """The gradient and Hessian of the whole sample's loss in one block."""
    parts = (Derivatives(run, point) for run in sample)
    first = next(parts)
    gradient, hessian = first.gradients(block).sum(axis=0), first.hessian(block)
    for part in parts:
        gradient += part.gradients(block).sum(axis=0)
        hessian += part.hessian(block)
    return gradient, hessian
