"""eFPCA (Jiang, Lila, Aston and Wang 2022): shared eigenfunctions, eigenvalues λₖ(z) ≥ 0.

At each node of the covariate, the raw covariances are regressed on φₖ(Tᵢⱼ)φₖ(Tᵢₗ) with kernel
weights. A subject enters through its normal equations, which again need no pairs.
"""

from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array, row_kronecker, snap
from fpcovariate.engines.kernel.smoothing.local import Bandwidth, Smoothing
from fpcovariate.engines.kernel.smoothing.search import minimise
from fpcovariate.engines.kernel.steps import COVARIANCE_NODES, FOLDS, Steps
from fpcovariate.model.spectrum import SharedComponents
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.knots import spread_nodes

# A window with fewer subjects than this is topped up with the pooled equations.
_LEAST_SUBJECTS = 5.0


def with_varying_eigenvalues(
    steps: Steps, residuals: SubjectRecords, pooled: SharedComponents
) -> tuple[SharedComponents, float]:
    """`pooled` with its leading eigenvalues as functions of z, and the trace of their smoother."""
    explained = np.cumsum(pooled.values[0]) / pooled.values.sum()
    # Those that explain 99% of the variance vary, up to eight of them.
    count = min(int(np.searchsorted(explained, 0.99)) + 1, 8)
    leading = pooled.first(max(count, steps.settings.fixed_rank or 0))
    equations = np.concatenate([normal_equations(leading, c) for c in residuals.chunks()])
    covariate, kernel = residuals.covariates[:, 0], steps.polynomial.kernel
    # A zero would forbid the subjects there any use of a component, on very noisy evidence.
    nodes, least = spread_nodes(covariate, COVARIANCE_NODES), 0.01 * leading.values[0]

    smoother = steps.smoothers["cov"]
    bandwidth, chosen_by = steps.given("cov"), smoother.chosen_by
    if len(bandwidth) < 2:
        folds = residuals.folds(FOLDS, steps.settings.seed)
        held = np.zeros((folds.max() + 1, len(nodes), equations.shape[1]))
        np.add.at(held, (folds, snap(covariate, nodes)), equations)

        def score(candidate: Bandwidth) -> float:
            weights = kernel.powers(nodes, nodes, candidate[1], 1)[0]
            rest = held.sum(axis=0) - held
            values = _solve(weights.T @ rest, rest.sum(axis=1, keepdims=True), least)
            _, matrix, vector = _unpack(held, len(least))
            loss = np.einsum("fzk,fzkl,fzl->", values, matrix, values) - 2 * (values * vector).sum()
            return float(loss / residuals.n_rows)

        smoothing = Smoothing(steps.polynomial, residuals, steps.settings.times, nodes)
        axes, start = steps.axes(smoothing, 1.0, smoother.bandwidth, 0.25)
        bandwidth = minimise(score, axes, start)[0]
        steps.note_edges("eigenvalues", bandwidth, axes)
        chosen_by = "time given, covariate CV" if chosen_by == "given" else chosen_by
    steps.smoothers["cov"] = replace(smoother, bandwidth=bandwidth, chosen_by=chosen_by)

    weights = kernel.powers(covariate, nodes, bandwidth[1], 1)[0]
    values = np.tile(pooled.values, (len(nodes), 1))
    values[:, : leading.rank] = _solve(weights.T @ equations, equations.sum(axis=0), least)
    in_window = np.maximum(weights.sum(axis=0), _LEAST_SUBJECTS)[snap(covariate, nodes)]
    return replace(pooled, values=values, nodes=nodes), float((1 / in_window).sum())


def normal_equations(components: SharedComponents, residuals: SubjectRecords) -> Array:
    """A row a subject: whether it has a pair, its K×K matrix, and its right-hand side."""
    functions = components.functions.at_rows(
        residuals.time, residuals.covariates, residuals.subject
    )
    terms = np.hstack(
        [row_kronecker(functions, functions), functions * residuals.response[:, None]]
    )
    off_diagonal = residuals.sum_by_subject(terms) ** 2 - residuals.sum_by_subject(terms**2)
    return np.column_stack([residuals.counts > 1, off_diagonal])


def _unpack(equations: Array, rank: int) -> tuple[Array, Array, Array]:
    matrix = equations[..., 1:-rank].reshape(*equations.shape[:-1], rank, rank)
    return equations[..., :1], matrix, equations[..., -rank:]


def _solve(local: Array, pooled: Array, least: Array) -> Array:
    """Least squares subject to λ ≥ `least`, for each set of `local` equations."""
    from scipy.optimize import nnls  # Importing it takes longer than most fits.

    missing = np.maximum(_LEAST_SUBJECTS - local[..., :1], 0)
    _, matrix, vector = _unpack(
        local + missing * pooled / np.maximum(pooled[..., :1], 1), len(least)
    )
    # With few distinct times the matrix may be singular or, by rounding, indefinite.
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, 1e-8 * values[..., -1:] + 1e-12))
    factors = (vectors * roots[..., None, :]).swapaxes(-1, -2).reshape(-1, len(least), len(least))
    targets = np.einsum("...kl,...k->...l", vectors, vector - matrix @ least) / roots
    pairs = zip(factors, targets.reshape(-1, len(least)), strict=True)
    return least + np.reshape([nnls(a, b, maxiter=1000)[0] for a, b in pairs], vector.shape)
