"""The model as a point on a Stiefel manifold, and the likelihood's derivatives there.

With Γ = U diag(λ) Uᵀ in an orthonormal basis, the coordinates are zero at the current point:

- the entries below the diagonal, in the first K columns, of a skew matrix X that rotates [U, U⊥].
  They span the tangent space of the manifold UᵀU = I;
- then the changes in θ, in log λ and in log σ².

Derivatives are those of the loss, the negative log-likelihood. They use Aᵢ = BᵢᵀΣᵢ⁻¹Bᵢ,
aᵢ = BᵢᵀΣᵢ⁻¹rᵢ, and the conditional mean wᵢ and covariance Cᵢ of (ξᵢ, 1).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy.linalg import expm

from fpcovariate.arrays import Array, flip
from fpcovariate.engines.comparators.model import Likelihood, Model
from fpcovariate.engines.comparators.projections import Projection
from fpcovariate.model.spectrum import LEAST_EIGENVALUE
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.solver.low_rank import Woodbury
from fpcovariate.splines.basis import SplineBasis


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
    def of(cls, model: Model, rank: int | None = None) -> Point:
        """With the leading `rank` eigen-pairs of `model`, or with all."""
        root = np.linalg.cholesky(model.basis.mass).T
        left, singular, _ = np.linalg.svd(root @ model.loadings)
        variances = np.append(np.maximum(singular[:rank] ** 2, LEAST_EIGENVALUE), model.noise)
        return cls(model.basis, np.linalg.solve(root, left), np.log(variances), model.mean)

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

    def moved(self, shift: Array) -> Point:
        """The point at coordinates `shift`."""
        row, column, _ = _planes(self.basis.size, self.rank)
        turn, mean, logs = np.split(shift, [len(row), -1 - self.rank])
        skew = np.zeros_like(self.frame)
        skew[row, column] = turn
        # This is the geodesic of the canonical metric.
        frame = self.frame @ expm(skew - skew.T)
        logs = np.maximum(self.log_variances + logs, self.floors)
        return Point(self.basis, frame, logs, self.mean + mean)


@cache
def _planes(size: int, rank: int) -> tuple[Array, Array, Array]:
    """The row and column of X that each of its coordinates fills, and X where that alone is one."""
    row, column = np.tril_indices(size, -1, rank)
    generators = np.zeros((len(row), size, size))
    generators[np.arange(len(row)), row, column] = 1.0
    return row, column, generators - flip(generators)


def _in_coefficients(model: Model, run: Projection, given: Woodbury) -> tuple[Array, Array, Array]:
    """For W = [L, θ], flattened: the loss's gradient and Hessian; the gradient of ½ Σ rᵢᵀΣᵢ⁻¹rᵢ."""
    gram, count, (size, width) = run.gram(), len(run.counts), model.coefficients.shape
    products = (gram.reshape(-1, size) @ model.coefficients).reshape(count, size, width)
    first, second = np.ones((count, width)), np.zeros((count, width, width))
    first[:, :-1], second[:, :-1, :-1] = given.scores, given.covariance
    solved = (run.cross - np.einsum("nak,nk->na", products, first)) / model.noise
    outer = solved[:, :, None] * first[:, None]
    # AᵢL = BᵢᵀBᵢL var(ξᵢ | yᵢ) / σ² avoids the cancellation in Aᵢ when σ² is small.
    gradients = (products @ second / model.noise - outer).reshape(count, -1)
    # Aᵢ − aᵢaᵢᵀ, which meets Cᵢ + wᵢwᵢᵀ.
    products[..., :-1], products[..., -1] = (
        products[..., :-1] @ given.root,
        solved * np.sqrt(model.noise),
    )
    gram -= products @ flip(products).copy()
    second += first[:, :, None] * first[:, None]
    outer = outer.reshape(count, -1)
    hessian = gram.reshape(count, -1).T @ second.reshape(count, -1) / model.noise
    hessian = hessian.reshape(size, size, width, width).swapaxes(1, 2)
    hessian -= (gradients.T @ gradients).reshape(size, width, size, width).swapaxes(1, 3)
    hessian = hessian.reshape(size * width, -1) + 2 * (outer.T @ outer)
    return gradients.sum(axis=0), hessian, -outer.sum(axis=0)


def differentiate(point: Point, at: Likelihood) -> tuple[Array, Array]:
    """The loss's gradient and Hessian, from the likelihood `at` the point. Both are Riemannian."""
    model, size, rank = point.model, point.basis.size, point.rank
    parts = [_in_coefficients(model, *own) for own in zip(at.sample, at.given, strict=True)]
    slope, bend, distance_slope = (reduce(np.add, part) for part in zip(*parts, strict=True))
    row, column, generators = _planes(size, rank)
    count, distance = len(row), at.distance / 2
    # How W moves with each coordinate but log σ².
    velocity = np.zeros((count + size + rank, size, rank + 1))
    velocity[:count, :, :-1] = point.frame @ generators[..., :rank] * point.roots
    velocity[count:-rank, :, -1] = np.eye(size)
    velocity[-rank:, :, :-1] = np.eye(rank)[:, None] * model.loadings / 2
    flat, slope = velocity.reshape(len(velocity), -1), slope.reshape(size, -1)
    by_column, hessian = (velocity * slope).sum(axis=1), flat @ bend @ flat.T

    # W also accelerates, which meets the gradient. exp(X) does so by X², and a column of L
    # moves in proportion to its √λ.
    turn = np.zeros((size, size))
    turn[:, :rank] = point.frame.T @ slope[:, :-1] * point.roots
    bent = generators @ turn
    curved = bent[:, column, row] - bent[:, row, column]
    hessian[:count, :count] += (curved + curved.T) / 2
    hessian[:, -rank:] += by_column[:, :-1] / 2
    hessian[-rank:, :count] = hessian[:count, -rank:].T

    # Scaling all variances at once merely scales Σᵢ. That gives the sum over the variances of the
    # gradient and of each row of the Hessian, and the entries for log σ² are what is left.
    gradient = by_column.sum(axis=1)
    gradient = np.append(gradient, at.rows / 2 - distance - gradient[-rank:].sum())
    scaled = -flat @ distance_slope
    mixed = scaled - hessian[:, -rank:].sum(axis=1)
    noise = distance - scaled[-rank:].sum() - mixed[-rank:].sum()
    return gradient, np.block([[hessian, mixed[:, None]], [mixed, noise]])
