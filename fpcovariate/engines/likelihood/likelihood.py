"""The Gaussian likelihood of working records: its value, gradient and average information."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.derivatives import Residuals
from fpcovariate.engines.likelihood.model import FreeTerm, Model
from fpcovariate.engines.likelihood.visits import Visits
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import batches
from fpcovariate.solver.sites import Cavities
from fpcovariate.solver.solver import Solver
from fpcovariate.splines.kronecker import Kronecker


class Likelihood:
    """Records in batches. Small data keep the basis functions that large data compute again."""

    def __init__(self, records: SubjectRecords, processes: int = 1) -> None:
        self.records, self.is_small = records, records.n_rows * processes <= control.KEPT_ROWS
        self._batches = list(batches(records.offsets, processes))
        self._kept = list(self._visits()) if self.is_small else None

    def _visits(self) -> Iterator[Visits]:
        return (Visits(batch, self.records) for batch in self._batches)

    def solved(self, model: Model, working: SubjectRecords) -> Iterator[Part]:
        mean = model.expansion.kronecker
        return (Solved(visits, model, working, mean) for visits in self._kept or self._visits())


class Part(Protocol):
    """Some independent units at one covariance."""

    def sums(self) -> tuple[float, Array, Array]:
        """The deviance, XᵀV⁻¹X and XᵀV⁻¹r."""

    def centre(self, model: Model) -> Part:
        """Move to the mean of `model`."""

    def scatter(self, into: Array) -> None:
        """Write V⁻¹r, the diagonal of V⁻¹ and σ² to its own rows of a (3, rows) array."""

    def slopes(self, model: Model, curved: bool) -> tuple[Array | float, ...]:
        """The deviance's gradient, if `curved` its average information, and levels' moments."""


class Solved:
    """One batch at one covariance. `centre` then gives its `residuals` from a mean."""

    def __init__(
        self, visits: Visits, model: Model, working: SubjectRecords, mean: Kronecker
    ) -> None:
        self.visits, self._mean, batch = visits, mean, visits.batch
        parts, self.derivatives = zip(*(term.at(visits) for term in model.terms), strict=True)
        rows = reduce(add, parts)
        self._processes = [id(part.process) for part in rows.serial]
        self.noise = rows.noise + model.family.discrete
        weights = 1.0 if working.weights is None else working.weights[batch.rows]
        self._shares = batch.seen / weights
        rows = replace(rows, noise=batch.padded(self.noise * self._shares, 1.0))
        self.solver = Solver(batch.blocks, rows)
        self._columns = visits.columns(model.expansion)
        self._pairs = visits.pairs(model.expansion.features)
        self._solved = self.solver.solve(self._columns)
        response = batch.gather(working.response)
        if working.shift is not None:
            response -= batch.gather(working.shift)
        self._start = model.mean.values[0]
        self._residual = response[:, :, None] - self._columns @ self._weights(self._start)
        self._alpha = self.solver.solve(self._residual)

    def _weights(self, coefficients: Array) -> Array:
        return self._mean.weights(self._pairs, coefficients)[:, :, None]

    def sums(self) -> tuple[float, Array, Array]:
        weighted, distance = self.visits.weighted, (self._residual * self._alpha).sum(axis=(1, 2))
        score = weighted((flip(self._alpha) @ self._columns)[:, 0])
        self._gram = self._mean.products(self._pairs, self._columns, weighted(self._solved))
        deviance = weighted(self.solver.log_det + distance).sum()
        return deviance, self._gram, self._mean.sums(self._pairs, score)

    def centre(self, model: Model) -> Solved:
        solved, diagonal = self._solved, self.solver.diagonal
        shift = self._weights(model.mean.values[0] - self._start)
        left = right = alpha = self._alpha - solved @ shift
        if model.covariance is not None and not model.mean_is_precise:
            scaled = self._mean.spread(self._pairs, model.covariance, solved)
            diagonal = diagonal - np.einsum("svp,svp->sv", scaled, solved)
            left, right = (np.concatenate([alpha, own], axis=2) for own in (scaled, solved))
        self.residuals = Residuals(
            self.solver, alpha, left, right, diagonal, self._shares, self._processes
        )
        return self

    def scatter(self, into: Array) -> None:
        found = self.residuals.alpha[:, :, 0], self.residuals.diagonal, self.noise
        for values, rows in zip(found, into, strict=True):
            self.visits.batch.scatter(values, rows)

    def slopes(self, model: Model, curved: bool) -> tuple[Array | float, ...]:
        found = [own.products(self.residuals, curved) for own in self.derivatives]
        (traces, moves), (features, layout) = zip(*found, strict=True), model.layout
        pairs, weighted = self.visits.pairs(*features), self.visits.weighted
        information: Array | float = 0.0
        if curved:
            columns = np.concatenate(moves, axis=2)
            information = layout.products(pairs, columns, weighted(self.solver.solve(columns)))
        return (
            layout.sums(pairs, weighted(np.hstack(traces))),
            information,
            self.moments(model),
            0.0,
        )

    def moments(self, model: Model) -> Array:
        """Its share of `Evaluation.moments`."""
        scores = (flip(self.residuals.alpha) @ self.visits.modes(model.expansion.time))[:, 0]
        expected = self._gram[: scores.shape[1], : scores.shape[1]]
        return np.array([self.visits.weighted(scores).T @ scores, expected])


class Evaluation:
    """The deviance at a model, and what it takes to integrate out the mean.

    On small data `centre` moves to the best mean, and slopes are taken there. On large data, or
    without `keep`, all is done in one pass at the model's own mean, which is close to the best.

    Attributes
    ----------
    gram, score
        XᵀV⁻¹X and XᵀV⁻¹r.
    kept
        The solved batches, on small data.
    moments
        For the mean's time modes B, Σ Bᵀα·αᵀB and its expectation Σ BᵀV⁻¹B. `slopes` sets them.
        The sum is over subjects. `moments_of` also has the like over groups.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        model: Model,
        working: SubjectRecords,
        curved: bool,
        keep: bool = True,
    ) -> None:
        self._model, self._working, self._curved = model, working, curved
        self._sums: Any = (np.zeros(()),) * 3
        self._rows = np.empty((3, 0 if model.family.exact else working.n_rows))
        solved = map(self._summed, likelihood.solved(model, working))
        self.kept = list(solved) if keep and likelihood.is_small else []
        if not self.kept:
            self._slopes = self._sum_slopes(self._centred(part, model) for part in solved)
        self.deviance, self.gram, self.score = self._sums

    def _summed(self, part: Part) -> Part:
        self._sums = tuple(map(add, self._sums, part.sums()))
        return part

    def _centred(self, part: Part, model: Model) -> Part:
        part.centre(model)
        if self._rows.size:
            part.scatter(self._rows)
        return part

    def _sum_slopes(self, parts: Iterable[Part]) -> tuple[Array, Array]:
        sums: Any = (np.zeros(()),) * 4
        for part in parts:
            sums = tuple(map(add, sums, part.slopes(self._model, self._curved)))
        gradient, information, self.moments, self._group_moments = sums
        return gradient / 2, (information + information.T) / 4

    def centre(self, model: Model) -> None:
        """Move to the mean of `model`, whose terms are the same."""
        for part in self.kept:
            self._centred(part, model)

    def moments_of(self, term: FreeTerm) -> tuple[Array, int]:
        """Those of the term's level, and how many subjects or groups they sum over."""
        if term.shared:
            return self._group_moments, self._working.n_units
        return self.moments, self._working.n_counted

    def cavities(self) -> Cavities:
        return Cavities.of(self._working, *self._rows)

    def slopes(self) -> tuple[Array, Array]:
        """Half the deviance's gradient, and half its curvature if that was asked for."""
        return self._sum_slopes(self.kept) if self.kept else self._slopes
