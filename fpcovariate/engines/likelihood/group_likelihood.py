"""The likelihood of curves in groups, with the formulas of `derivatives.py`.

A curve's own terms need only its diagonal block of V⁻¹, which is its own inverse less a matrix of
low rank. So their derivatives are those of independent subjects, with more columns in `left` and
`right`. A group's terms have ∂V = B ∂Σ Bᵀ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array, by_row, flip, over_rows
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.group_terms import (
    FreeGroupFactors,
    FreeGroupRemainder,
    root_of,
)
from fpcovariate.engines.likelihood.likelihood import Likelihood, Solved
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.visits import Visits
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import batches
from fpcovariate.solver.groups import GroupSolver
from fpcovariate.splines.expansion import Expansion

_CHUNK_ROWS = 8_192


class GroupLikelihood(Likelihood):
    """For a model with a group's terms. Its parts are runs of whole groups."""

    def __init__(self, records: SubjectRecords) -> None:
        self.records, self.is_small = records, records.n_rows <= control.KEPT_ROWS
        self._runs = list(map(_Run, records.chunks(_CHUNK_ROWS))) if self.is_small else None

    def solved(self, model: Model, working: SubjectRecords) -> Iterator[_Solved]:
        terms, first = _Terms(model), 0
        runs = self._runs or map(_Run, self.records.chunks(_CHUNK_ROWS))
        for run, own in zip(runs, working.chunks(_CHUNK_ROWS), strict=True):
            yield _Solved(run, terms, own, slice(first, first := first + own.n_rows))


class _Run:
    """Some groups, with the basis functions that have been evaluated on them."""

    def __init__(self, records: SubjectRecords) -> None:
        self.records, self.visits = records, [Visits(b, records) for b in batches(records.offsets)]
        self._known: dict[object, Array] = {}

    def design(self, expansion: Expansion) -> Array:
        if expansion not in self._known:
            time, covariates, subject = self.records.places
            features = expansion.features(covariates)[subject]
            self._known[expansion] = expansion.combine(expansion.time(time), features)
        return self._known[expansion]

    def modes(self, factors: FreeGroupFactors) -> Array:
        if (time := factors.expansion.time) not in self._known:
            self._known[time] = time(self.records.time)
        return self._known[time]


class _Terms:
    """A model, split by level. `order` has the positions in its vector of each level's in turn."""

    def __init__(self, model: Model) -> None:
        self.within = replace(model, terms=tuple(term for term in model.terms if not term.shared))
        factors, remainder = model.term(FreeGroupFactors), model.term(FreeGroupRemainder)
        assert factors is not None
        shared = [term for term in (factors, remainder) if term is not None]
        covariances, slopes = zip(*(term.covariance() for term in shared), strict=True)
        self.factors, self.root = factors, root_of(np.sum(covariances, axis=0))
        self.slopes, self.mean = np.concatenate(slopes), model.expansion.kronecker
        self.order = np.r_[tuple(model.places[t.name] for t in (*self.within.terms, *shared))]


class _Solved:
    """A run as a `Part`, which owns these `rows` of the whole records.

    With the curves' own covariance C, V⁻¹ = C⁻¹ − gain·(C⁻¹B)ᵀ. So the mean's design X enters
    beyond the curves' own sums only through each group's `cross` products BᵀC⁻¹X.
    """

    def __init__(self, run: _Run, terms: _Terms, working: SubjectRecords, rows: slice) -> None:
        model, self._terms, self._rows = terms.within, terms, rows
        self._curves = [Solved(visits, model, working, terms.mean) for visits in run.visits]
        self._design, self._modes = run.design(model.expansion), run.modes(terms.factors)
        solvers = [(own.visits.batch, own.solver) for own in self._curves]
        self._solver = solver = GroupSolver(run.records, solvers, self._modes @ terms.root)
        self._weighted, self._gain = solver.within(self._modes), solver.gain @ terms.root.T
        self._cross = solver.products(self._weighted, self._design)
        self._response = working.response - (0.0 if working.shift is None else working.shift)

    def _residuals(self, model: Model) -> tuple[Array, Array]:
        """r and V⁻¹r, as columns."""
        residuals = self._response[:, None] - self._design @ model.mean.values.T
        return residuals, self._solver.solve(residuals)

    def sums(self) -> tuple[float, Array, Array]:
        (residuals, alpha), root = self._residuals(self._terms.within), self._terms.root
        shared = over_rows(self._cross, root @ self._solver.unknown @ root.T @ self._cross)
        gram = sum(own.sums()[1] for own in self._curves) - shared
        return (
            self._solver.log_det.sum() + np.vdot(residuals, alpha),
            gram,
            alpha[:, 0] @ self._design,
        )

    def centre(self, model: Model) -> _Solved:
        solver, gain, self._alpha = self._solver, self._gain, self._residuals(model)[1]
        left, right, errors = gain, self._weighted, model.covariance
        # The groups may be few, so their terms always allow for the error of the mean.
        scaled = 0 * self._cross if errors is None else by_row(self._cross, errors)
        self._absorbed = scaled @ flip(self._cross)
        if not model.mean_is_precise:
            # V⁻¹X = C⁻¹X − gain·cross, so V⁻¹XΩXᵀV⁻¹ is a curve's own part and three more.
            mixed = solver.within(solver.spread(self._design, flip(scaled)))
            left = np.hstack([gain, -mixed])
            right = np.hstack([right + solver.spread(gain, self._absorbed) - mixed, gain])
        for own in self._curves:
            at, gather = own.centre(model).residuals, own.visits.batch.gather
            alpha, more = gather(self._alpha), (gather(left), gather(right))
            own.residuals = replace(
                at,
                alpha=alpha,
                left=np.dstack([alpha, at.left[..., 1:], more[0]]),
                right=np.dstack([alpha, at.right[..., 1:], more[1]]),
                diagonal=at.diagonal - np.einsum("svr,svr->sv", *more),
            )
        return self

    def scatter(self, into: Array) -> None:
        for own in self._curves:
            own.scatter(into[:, self._rows])

    def slopes(self, model: Model, curved: bool) -> tuple[Array | float, ...]:
        (own, own_moves, own_moments), size = self._of_curves(curved), len(self._terms.order)
        (shared, shared_moves, shared_moments), order = self._of_groups(), self._terms.order
        gradient, information = np.empty(size), np.zeros((size, size))
        gradient[order] = np.append(own, shared)
        if curved:
            moves = np.hstack([own_moves, shared_moves])
            information[np.ix_(order, order)] = moves.T @ self._solver.solve(moves)
        return gradient, information, own_moments, shared_moments

    def _of_curves(self, curved: bool) -> tuple[Array, Array, Array]:
        """tr(W ∂V), the (rows, parameters) ∂V α if `curved`, and the moments."""
        model = self._terms.within
        (features, layout), size = model.layout, model.expansion.time.size
        gradient, moments = np.zeros(len(model.vector)), np.zeros((2, size, size))
        moves = np.empty((len(self._alpha), len(gradient)))
        for own in self._curves:
            at, batch, pairs = own.residuals, own.visits.batch, own.visits.pairs(*features)
            traces, columns = zip(*(d.products(at, curved) for d in own.derivatives), strict=True)
            gradient += layout.sums(pairs, np.hstack(traces))
            if curved:
                batch.scatter(layout.lift(pairs, np.dstack(columns)), moves)
            modes = own.visits.modes(model.expansion.time)
            scores = flip(at.alpha) @ modes
            shared = (flip(batch.gather(side)) @ modes for side in (self._gain, self._weighted))
            expected = over_rows(modes, own.solver.solve(modes)) - over_rows(*shared)
            moments += [over_rows(scores, scores), expected]
        return gradient, moves, moments

    def _of_groups(self) -> tuple[Array, Array, Array]:
        """The same for the groups' terms. With few groups the mean takes much of their variance,
        so their moments allow for it.
        """
        solver, modes, slopes = self._solver, self._modes, self._terms.slopes
        scores, size = solver.products(self._alpha, modes), modes.shape[1]
        # BᵀV⁻¹ is `left` times BᵀC⁻¹.
        left = np.eye(size) - solver.products(modes, self._gain)
        expected = left @ (solver.products(modes, self._weighted) - self._absorbed @ flip(left))
        moments = np.array([over_rows(scores, scores), expected.sum(axis=0)])
        pulls = by_row(scores, slopes.transpose(1, 2, 0).reshape(size, -1))
        moves = solver.spread(modes, pulls.reshape(len(scores), size, -1))
        return np.tensordot(slopes, moments[1] - moments[0], 2), moves, moments
