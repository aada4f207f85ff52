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
from fpcovariate.engines.likelihood.likelihood import Covariance, Likelihood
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
        self.slopes = np.concatenate(slopes)
        self.order = np.r_[tuple(model.places[t.name] for t in (*self.within.terms, *shared))]


class _Solved:
    """A run as a `Part`. It owns these `rows` of the whole records."""

    def __init__(self, run: _Run, terms: _Terms, working: SubjectRecords, rows: slice) -> None:
        model, self._terms, self._rows = terms.within, terms, rows
        self._curves = [Covariance(visits, model, working) for visits in run.visits]
        self._design, self._modes = run.design(model.expansion), run.modes(terms.factors)
        solvers = [(own.visits.batch, own.solver) for own in self._curves]
        self._solver = GroupSolver(run.records, solvers, self._modes @ terms.root)
        self._start = model.mean.values[0]
        response = working.response if working.shift is None else working.response - working.shift
        self._residual = response - self._design @ self._start
        self._solved = self._solver.solve(self._design)
        self._first_alpha = self._solver.solve(self._residual[:, None])

    def sums(self) -> tuple[float, Array, Array]:
        alpha = self._first_alpha[:, 0]
        deviance = self._solver.log_det.sum() + self._residual @ alpha
        return deviance, self._design.T @ self._solved, alpha @ self._design

    def centre(self, model: Model) -> _Solved:
        shift = model.mean.values[0] - self._start
        self._alpha = self._first_alpha - self._solved @ shift[:, None]
        known = model.covariance is not None
        self._scaled = self._solved @ model.covariance if known else 0 * self._solved
        self._diagonal = self._solver.diagonal - np.einsum("np,np->n", self._scaled, self._solved)
        return self

    def scatter(self, into: Array) -> None:
        into[:2, self._rows] = self._alpha[:, 0], self._diagonal
        for own in self._curves:
            own.visits.batch.scatter(own.noise, into[2, self._rows])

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
        solver, model = self._solver, self._terms.within
        (features, layout), size = model.layout, model.expansion.time.size
        left = np.hstack([self._alpha, solver.gain, self._scaled])
        right = np.hstack([self._alpha, solver.weighted, self._solved])
        gradient, moments = np.zeros(len(model.vector)), np.zeros((2, size, size))
        moves = np.empty((len(left), len(gradient)))
        for own in self._curves:
            gather, pairs = own.visits.batch.gather, own.visits.pairs(*features)
            at = own.at(*map(gather, (self._alpha, left, right, self._diagonal)))
            traces, columns = zip(*(d.products(at, curved) for d in own.derivatives), strict=True)
            gradient += layout.sums(pairs, np.hstack(traces))
            if curved:
                scales = np.insert(pairs.features, 0, 1.0, axis=1)[:, None, layout.feature]
                own.visits.batch.scatter(np.dstack(columns)[..., layout.column] * scales, moves)
            modes, rank = own.visits.modes(model.expansion.time), 1 + solver.gain.shape[1]
            near, far = (flip(side[..., :rank]) @ modes for side in (at.left, at.right))
            expected = over_rows(modes, own.solver.solve(modes)) - over_rows(
                near[:, 1:], far[:, 1:]
            )
            moments += [near[:, 0].T @ near[:, 0], expected]
        return gradient, moves, moments

    def _of_groups(self) -> tuple[Array, Array, Array]:
        solver, modes, slopes = self._solver, self._modes, self._terms.slopes
        scores = solver.products(self._alpha, modes)
        observed, expected = over_rows(scores, scores), modes.T @ solver.solve(modes)
        # With few groups the mean takes much of their variance, so the moments allow for it.
        expected -= over_rows(
            *(solver.products(side, modes) for side in (self._scaled, self._solved))
        )
        pulls = by_row(scores, slopes.transpose(1, 2, 0).reshape(len(observed), -1))
        moves = solver.spread(modes, pulls.reshape(len(scores), len(observed), -1))
        return np.tensordot(slopes, expected - observed, 2), moves, np.array([observed, expected])
