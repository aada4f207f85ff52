"""The Gaussian likelihood of working records: its value, gradient and average information.

With α = V⁻¹r and W = V⁻¹ − ααᵀ − V⁻¹XΩXᵀV⁻¹, where Ω is the covariance of the mean's
coefficients, the deviance has the gradient tr(W ∂V). Its curvature is about (∂V α)ᵀV⁻¹(∂V α).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.design import BatchDesign, by_row, over_rows
from fpcovariate.engines.likelihood.model import Bases, Model
from fpcovariate.model.structure import Structure
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import batches
from fpcovariate.solver.sites import Cavities
from fpcovariate.solver.solver import Solver


class _Solved:
    """One batch at one model. `centre` then moves its residuals to another mean."""

    def __init__(self, design: BatchDesign, model: Model, working: SubjectRecords) -> None:
        self.design, self.model, batch = design, model, design.batch
        self.loadings = design.loadings(model.bases.factors.table(model.factors))
        self.varying = np.zeros(design.time.shape)
        self.level = np.ones(design.time.shape)
        if "noise" in model.parts:
            self.varying = np.exp(by_row(design.noise, model.noise_logs)) * batch.seen
            self.level = self.varying + model.noise_floor[0]
        scale = 1.0 if working.weights is None else 1 / working.weights[batch.rows]
        self.noise, self._scale = batch.padded(self.level * scale, 1.0), scale * batch.seen
        rows = Structure.of(design.time, self.loadings, noise=self.noise)
        if model.remainder is not None:
            logs = by_row(design.shapes, np.append(0.0, model.parts["amplitude"].values))
            rows += model.remainder.scaled(design.time, np.exp(logs) * batch.seen)
        self.solver = Solver(batch.blocks, rows)
        response = batch.gather(working.response)[:, :, None]
        if working.shift is not None:
            response -= batch.gather(working.shift)[:, :, None]
        self._columns = np.concatenate([design.modes, design.changing, response], axis=2)
        self._columns[:, :, -1:] = self._columns @ design.mean_columns(model.mean.values[0])
        self._solved = self.solver.solve(self._columns)
        self.residual, self.alpha = self._columns[:, :, -1:], self._solved[:, :, -1:]

    @property
    def deviance(self) -> float:
        return float(self.solver.log_det.sum() + (self.residual * self.alpha).sum())

    def mean_products(self) -> Array:
        self._products = self.design.mean_products(self._solved)
        return self._products

    def centre(self, shift: Array, covariance: Array | None) -> None:
        """Move the mean by `shift`, and write W as V⁻¹ − left·rightᵀ, with `plain` = V·right."""
        move, size = self.design.mean_columns(shift), self.design.modes.shape[2]
        self.residual, self.alpha = self._columns @ move, self._solved @ move
        self.left, self.right, self.plain = self.alpha, self.alpha, self.residual
        self.diagonal = self.solver.diagonal
        if covariance is not None:
            solved = self._solved[:, :, :size]
            scaled = solved @ self.design.mode_covariances(covariance)
            self.diagonal = self.diagonal - np.einsum("svp,svp->sv", scaled, solved)
            self.left = np.concatenate([self.alpha, scaled], axis=2)
            self.right = np.concatenate([self.alpha, solved], axis=2)
            self.plain = np.concatenate([self.residual, self.design.modes], axis=2)

    def gradient(self) -> Array:
        design, model, loadings = self.design, self.model, self.loadings
        self.solved_loadings = self.solver.solve(loadings)
        self._scores = flip(self.alpha) @ loadings
        self._by_mode = flip(self.alpha) @ design.modes
        on_rows = self.diagonal - self.alpha[:, :, 0] ** 2
        on_loadings = self.solved_loadings - self.left @ (flip(self.right) @ loadings)
        by_mode, depths = flip(design.modes) @ on_loadings, model.bases.factors.depths
        parts = [2 * design.spread(by_mode, design.factor_features, depths).T.ravel()]
        if "noise" in model.parts:
            self._noise_slopes = design.noise * self.varying[:, :, None] + model.noise_floor[1]
            parts.append(over_rows(on_rows * self._scale, self._noise_slopes)[0])
            self._on_noise = np.einsum("sv,sv->s", on_rows, self.noise * design.batch.seen) / 2
        if model.remainder is not None:
            on_weights, on_ranges = self.solver.serial_gradients(self.left, self.right)
            parts.append(over_rows(on_weights.sum(axis=0), design.shapes)[0, 1:])
            parts.append(
                np.append(on_weights.sum(axis=(1, 2)) / 2, on_ranges) * model.serial_slopes
            )
        return np.concatenate(parts)

    def information(self) -> Array:
        design, model, alpha = self.design, self.model, self.alpha
        size = model.bases.factors.depths[0]
        start = model.rank * size
        moves = np.empty((*design.time.shape, start + len(model.vector) - model.factors.size))
        modes, scores, by_mode = design.modes[:, :, :size], self._scores, self._by_mode[:, :, :size]
        for k in range(model.rank):
            own = moves[:, :, k * size : (k + 1) * size]
            np.multiply(modes, scores[:, :, k : k + 1], out=own)
            own += self.loadings[:, :, k : k + 1] * by_mode
        if "noise" in model.parts:
            own = moves[:, :, start : (start := start + design.noise.shape[2])]
            np.multiply(self._noise_slopes, alpha * self._scale[:, :, None], out=own)
        if model.remainder is not None:
            products = self.solver.serial_products(design.shapes * alpha)
            both = products[0] + products[1]
            moves[:, :, start:-4] = (both + design.shapes * both[:, :, :1])[:, :, 1:]
            slopes = np.concatenate([products[..., :1], self.solver.range_products(alpha)])
            moves[:, :, -4:] = slopes[..., 0].transpose(1, 2, 0) * model.serial_slopes
        return design.factor_products(moves, self.solver.solve(moves), model.rank)

    def losses(self) -> Array:
        """The rise in deviance if each factor alone were dropped."""
        unknown = 1 - np.einsum("svk,svk->sk", self.loadings, self.solved_loadings)
        unknown, scores = np.maximum(unknown, 1e-12), self._scores[:, 0]
        return (np.log(unknown) + scores**2 / unknown).sum(axis=0)

    def scatter(self) -> float:
        """Σ of each subject's squared score for its own log σ²."""
        return float(self._on_noise @ self._on_noise) if "noise" in self.model.parts else 0.0

    def excess(self) -> Array:
        """Σ ggᵀ for g = Bᵀα, and its expectation Σ BᵀV⁻¹B."""
        by_mode, size = self._by_mode[:, 0], self._by_mode.shape[2]
        return np.array([by_mode.T @ by_mode, self._products[:size, :size]])


@dataclass
class Slopes:
    """Sums over subjects: half the deviance's gradient and curvature, and `_Solved`'s others."""

    gradient: Array
    information: Array | None
    losses: Array
    excess: Array
    scatter: float


class Likelihood:
    """The design of some records on some bases. Small data keep what large data compute again."""

    def __init__(self, records: SubjectRecords, bases: Bases) -> None:
        self.records, self.bases = records, bases
        self.batches = list(batches(records.offsets))
        self.is_small = records.n_rows <= control.KEPT_ROWS
        self._designs = list(self._build()) if self.is_small else None

    def _build(self) -> Iterator[BatchDesign]:
        return (BatchDesign(batch, self.records, self.bases) for batch in self.batches)

    def solved(self, model: Model, working: SubjectRecords) -> Iterator[_Solved]:
        return (_Solved(design, model, working) for design in self._designs or self._build())


class Evaluation:
    """The deviance at a model, and what it takes to minimise it over the mean.

    On small data `centre` moves to the best mean, and slopes are taken there. On large data all
    is done in one pass at the model's own mean, which by then is close to the best.

    Attributes
    ----------
    gram, score
        XᵀV⁻¹X and XᵀV⁻¹r.
    """

    def __init__(
        self, likelihood: Likelihood, model: Model, working: SubjectRecords, curved: bool
    ) -> None:
        self._working, size = working, model.bases.mean.size
        self.deviance, self._products = 0.0, np.zeros((size, size + 1))
        self._rows = np.empty((3, working.n_rows * (model.family.name != "gaussian")))
        solved = self._summed(likelihood.solved(model, working))
        self._kept = list(solved) if likelihood.is_small else None
        if self._kept is None:
            self._slopes = self._sum_slopes(self._centred(solved, np.zeros(size), None), curved)
        upper, self.score = np.triu(self._products[:, :-1]), self._products[:, -1]
        self.gram = upper + np.triu(upper, 1).T

    def _summed(self, parts: Iterable[_Solved]) -> Iterator[_Solved]:
        for part in parts:
            self.deviance += part.deviance
            self._products += part.mean_products()
            yield part

    def _centred(
        self, parts: Iterable[_Solved], shift: Array, covariance: Array | None
    ) -> Iterator[_Solved]:
        for part in parts:
            part.centre(shift, covariance)
            if self._rows.size:
                found = part.alpha[:, :, 0], part.diagonal, part.level
                for values, into in zip(found, self._rows, strict=True):
                    part.design.batch.scatter(values, into)
            yield part

    @staticmethod
    def _sum_slopes(parts: Iterable[_Solved], curved: bool) -> Slopes:
        each = [
            (p.gradient(), p.information() if curved else 0, p.losses(), p.excess(), p.scatter())
            for p in parts
        ]
        gradient, information, *others = (np.sum(kind, axis=0) for kind in zip(*each, strict=True))
        return Slopes(gradient / 2, (information + information.T) / 4 if curved else None, *others)

    def centre(self, shift: Array, covariance: Array | None) -> None:
        if self._kept is not None:
            list(self._centred(self._kept, shift, covariance))

    def cavities(self) -> Cavities:
        return Cavities.of(self._working, *self._rows)

    def slopes(self, curved: bool) -> Slopes:
        return self._slopes if self._kept is None else self._sum_slopes(self._kept, curved)
