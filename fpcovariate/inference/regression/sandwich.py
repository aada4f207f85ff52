"""Each subject's score and information for the mean's coefficients, and their sums.

A subject's design is Xᵢ = BᵢZᵢ. Bᵢ holds the time modes and the columns of `tv()` terms, and Zᵢ
multiplies the leading modes by the subject's features. So the solver sees Bᵢ alone.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.families import Family
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import CHUNK_ROWS, condition, solve, solvers
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.kronecker import FeaturePairs, Kronecker

# Of the series for the small-sample form.
_TERMS = 32
# About how many numbers an array holds for a run of groups.
_RUN_SIZE = 1_000_000


@dataclass(frozen=True, eq=False)
class Subjects:
    """A run of n subjects, with m columns in Bᵢ and p coefficients.

    Attributes
    ----------
    positions : (n,) integer array
    design, pairs
        Zᵢ, and the subjects' features in it.
    score, information : (n, m) and (n, m, m) arrays
        BᵢᵀVᵢ⁻¹rᵢ and BᵢᵀVᵢ⁻¹Bᵢ.
    """

    positions: Array
    design: Kronecker
    pairs: FeaturePairs
    score: Array
    information: Array

    def lift(self, vectors: Array) -> Array:
        """Zᵢᵀ times each subject's vector: (n, m) gives (n, p)."""
        return self.design.lift(self.pairs, vectors)

    def total(self, matrices: Array) -> Array:
        """Σᵢ Zᵢᵀ·matrixᵢ·Zᵢ for symmetric (n, m, m) matrices: (p, p)."""
        return self.design.total(self.pairs, matrices)

    def shifts(self, covariance: Array) -> tuple[Array, Array]:
        """The (n, m) δ for which r + Bδ has the variance back that fitting the mean took from r.

        This is Bell and McCaffrey's (I − H)^(−1/2) r, where H is the subject's block of the hat
        matrix, by the binomial series. A subject who alone determines an effect has no residual
        to restore. So the second result, (n, m, m), is the part of the score's variance that the
        series leaves out, about Hᵏ after k terms, as the working covariance has it.
        """
        own, term = self.design.covariances(self.pairs, covariance), self.score[:, :, None]
        leverage = self.information @ own
        total, weight = term.copy() / 2, 0.5
        for power in range(2, _TERMS + 1):
            term, weight = leverage @ term, weight * (1 - 0.5 / power)
            total += weight * term
            if np.abs(term).max() <= 1e-9 * np.abs(total).max():
                break
        lacking, lone = np.zeros_like(leverage), np.einsum("nmm->n", leverage) > 0.5
        lacking[lone] = np.linalg.matrix_power(leverage[lone], _TERMS) @ self.information[lone]
        return (own @ total)[:, :, 0], lacking


def gaussian_form(process: Process, records: SubjectRecords) -> tuple[Process, SubjectRecords]:
    """A Gaussian model and records with the scores and the information of the given ones."""
    if process.family.exact:
        return process, records
    given, gaussian = condition(process, records), replace(process, family=Family())
    if process.family.discrete:
        return gaussian, given.records
    # A robust family's working weights give its score but overstate its curvature. Fisher's do not.
    weights = np.ones(records.n_rows) if records.weights is None else records.weights
    weights = weights * process.family.information
    response = given.fitted + given.solved * given.noise / weights
    return gaussian, records.with_response(response, weights=weights)


def solver_columns(expansion: Expansion, records: SubjectRecords) -> Array:
    """B at every row: (rows, m)."""
    return expansion.columns(expansion.time(records.time), records, slice(None))


def subjects_of(
    process: Process, residuals: SubjectRecords, expansion: Expansion, scale: Array | None = None
) -> Iterator[Subjects]:
    """Every unit of Gaussian `residuals`. Each row of B is multiplied by its `scale`."""
    if residuals.groups is not None:
        yield from _groups_of(process, residuals, expansion, scale)
        return
    first, row, steady = 0, 0, expansion.features.steady
    for chunk in residuals.chunks(CHUNK_ROWS):
        table = np.column_stack([solver_columns(expansion, chunk), chunk.response])
        if scale is not None:
            table[:, :-1] *= scale[row : (row := row + chunk.n_rows), None]
        features = expansion.features(chunk.covariates)[:, :steady]
        for batch, solver in solvers(process, chunk):
            own, who = batch.gather(table), batch.subjects
            products = flip(own[:, :, :-1]) @ solver.solve(own)
            parts = FeaturePairs(features[who]), products[:, :, -1], products[:, :, :-1].copy()
            yield Subjects(first + who, expansion.kronecker, *parts)
        first += chunk.n_subjects


def _groups_of(
    process: Process, residuals: SubjectRecords, expansion: Expansion, scale: Array | None
) -> Iterator[Subjects]:
    """The features of a group's curves differ, so here Bᵢ is the whole design."""
    whole = Kronecker.plain(expansion.size)
    first, row, most = 0, 0, 1 + _RUN_SIZE // expansion.size**2
    for chunk in residuals.chunks(_RUN_SIZE // expansion.size):
        time, covariates, subject = chunk.places
        table = np.column_stack([expansion.design(time, covariates[subject]), chunk.response])
        if scale is not None:
            table[:, :-1] *= scale[row : (row := row + chunk.n_rows), None]
        solved, edges = solve(process, chunk, table), chunk.offsets[chunk.unit_offsets]
        for who in np.split(np.arange(chunk.n_units), range(most, chunk.n_units, most)):
            spans = map(slice, edges[who], edges[who + 1])
            products = np.array([table[rows, :-1].T @ solved[rows] for rows in spans])
            parts = products[:, :, -1], products[:, :, :-1].copy()
            yield Subjects(first + who, whole, FeaturePairs(np.empty((len(who), 0))), *parts)
        first += chunk.n_units


def normal_equations(runs: Iterable[Subjects]) -> tuple[Array, Array]:
    """XᵀV⁻¹X and XᵀV⁻¹r."""
    information, score = np.zeros((2, 1))
    for run in runs:
        information = information + run.total(run.information)
        score = score + run.lift(run.score).sum(axis=0)
    return information, score


def score_variance(runs: Iterable[Subjects], bread: Array) -> Array:
    """The variance of XᵀV⁻¹r as the subjects show it, in the small-sample form CR2."""
    variance = np.zeros_like(bread)
    for run in runs:
        shifts, lacking = run.shifts(bread)
        scores = run.lift(run.score + np.einsum("nab,nb->na", run.information, shifts))
        variance += scores.T @ scores
        if lacking.any():
            variance += run.total(lacking)
    return variance


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix whose diagonal may span many orders of magnitude."""
    scale = np.diag(matrix) ** -0.5
    scale = np.outer(scale, scale)
    return np.linalg.inv(matrix * scale) * scale
