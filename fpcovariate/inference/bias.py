"""The smoothing bias of the mean, estimated from what is left in the residuals."""

from dataclasses import replace
from functools import reduce

import numpy as np

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.engines.registry import UNADJUSTED, refit
from fpcovariate.process.conditional import condition, residuals_of
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.knots import bulk
from fpcovariate.splines.surfaces import Block, Margin, Surface

_TREND_DEGREE = 2
# The trend's coefficients have the response's own spread as their prior.
_RIDGE = 1.0


def estimate_bias(records: SubjectRecords, settings: Settings, full: Process) -> Surface:
    """What would have to be added to the mean to undo its smoothing."""
    residuals = residuals_of(full.mean, records)
    like = replace(full, mean=replace(full.mean, coefficients=0 * full.mean.coefficients))
    # One smooth of the residuals is itself too smooth, and finds only part of the bias.
    first = refit(residuals, settings, like).mean
    second = refit(residuals_of(first, residuals), settings, like).mean
    bias = replace(first, coefficients=first.coefficients + second.coefficients)
    if settings.engine == "kernel":
        return bias
    # A penalty can flatten a weak curvature altogether, and then smooths the residuals flat too.
    blocks = (Block(),) if settings.method in UNADJUSTED else _trend_blocks(records)
    trend = fit_trend(residuals_of(bias, residuals), full, blocks)
    coefficients = np.concatenate([bias.coefficients, trend.coefficients], axis=1)
    return Surface(bias.time_basis, coefficients, bias.blocks + blocks)


def _trend_blocks(records: SubjectRecords) -> tuple[Block, ...]:
    """The formula's terms, with a low-order polynomial for each smooth covariate."""

    def margin(column: int) -> Margin:
        tame = bulk(records.covariates[:, column])
        basis = SplineBasis.on(np.array(tame), _TREND_DEGREE)
        return Margin(column, basis, tame, np.eye(basis.size)[:, 1:])

    terms = (Block(tuple(map(margin, term.smooth)), term.linear) for term in records.terms)
    return (Block(), *terms)


def fit_trend(residuals: SubjectRecords, full: Process, blocks: tuple[Block, ...]) -> Surface:
    """Generalised least squares, under the fit's covariance, on polynomials in time by `blocks`."""
    basis, points = full.mean.time_basis, np.linspace(0, 1, 4 * full.mean.time_basis.size)
    powers = np.polynomial.legendre.legvander(2 * points - 1, _TREND_DEGREE)
    shapes = np.linalg.lstsq(basis.dense(points), powers, rcond=None)[0]
    gram = reduce(np.add, (_whitened_gram(c, full, shapes, blocks) for c in residuals.chunks()))
    found = np.linalg.solve(gram[:-1, :-1] + _RIDGE * np.eye(len(gram) - 1), gram[:-1, -1])
    return Surface(basis, (shapes @ found.reshape(shapes.shape[1], -1))[:, :, None], blocks)


def _whitened_gram(
    chunk: SubjectRecords, full: Process, shapes: Array, blocks: tuple[Block, ...]
) -> Array:
    """Σᵢ [Xᵢ rᵢ]ᵀ Σᵢ⁻¹ [Xᵢ rᵢ], by Woodbury's identity."""
    where = chunk.time, chunk.covariates, chunk.subject
    features = np.hstack([block(chunk.covariates) for block in blocks])[chunk.subject]
    design = row_kronecker(full.mean.time_basis.design(chunk.time) @ shapes, features)
    columns, noise = np.column_stack([design, chunk.response]), full.noise_at(*where)[:, None]
    spread = condition(full, chunk, spread=True).spread[chunk.subject]
    gains = np.einsum("na,nak->kn", full.conditioning.loadings(*where) / noise, spread, order="C")
    explained = np.vstack([chunk.sum_by_subject(columns, gain) for gain in gains])
    return columns.T @ (columns / noise) - explained.T @ explained
