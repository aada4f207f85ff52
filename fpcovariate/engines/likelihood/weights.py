"""Weights for rows whose noise is far from constant.

Under a constant σ², a stretch of noisier visits is best explained by a spurious factor, and the
predicted curves then chase the noise. Weighting the rows prevents that.
"""

from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.process.conditional import mean_at, noise_readings
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.knots import spread_nodes
from fpcovariate.splines.surfaces import Block, Surface

_ROWS_A_NODE, _MOST_NODES = 100, 12
# As a share of the average. Without it, a stretch of exact zeros would rule the fit.
_FLOOR = 0.05
# The least standard deviation of log σ² over the rows, or of a change in it, worth another fit.
_UNEVEN = 0.15


def log_linear(nodes: Array, coefficients: Array) -> Surface:
    """Piecewise linear in time, plus a slope for each covariate column."""
    values, slopes = coefficients[: len(nodes)], coefficients[len(nodes) :]
    table = np.column_stack([values, np.tile(slopes, (len(nodes), 1))])[:, :, None]
    blocks = (Block(), Block(linear=tuple(range(len(slopes)))))
    return Surface(SplineBasis.on(nodes, 1), table, blocks[: 1 + bool(len(slopes))])


def noise_shape(
    model: Process, records: SubjectRecords, previous: Surface | None
) -> Surface | None:
    """log σ²(t, x) about its average, by a gamma regression of the squared residuals.

    `previous` is the shape that `model` was fitted with, None being flat. The answer is None
    unless it differs clearly and materially from that.
    """
    if previous is not None:
        table = previous.coefficients.copy()
        table[:, 0] += np.log(model.noise)
        model = replace(model, noise_surface=replace(previous, coefficients=table))
    squares, shares = noise_readings(model, records)
    average = squares.sum() / shares.sum()
    if average < model.noise / 10:
        return None
    nodes = spread_nodes(records.time, int(np.clip(records.n_rows / _ROWS_A_NODE, 3, _MOST_NODES)))
    centre = records.covariates.mean(axis=0)
    in_time = SplineBasis.on(nodes, 1).dense(records.time)
    design = np.hstack([in_time, (records.covariates - centre)[records.subject]])
    if previous is None and not _is_uneven(design, squares / average - shares):
        return None
    found = _gamma_regression(design, squares, shares)
    if np.std(design @ found - (0.0 if previous is None else mean_at(previous, records))) < _UNEVEN:
        return None
    if previous is None:
        # Spurious factors have taken up much of the unevenness, but cannot hide it from the
        # errors on visits left out in turn, which are these.
        found = _gamma_regression(design, squares / shares**2, np.ones(len(shares)))
    found[: len(nodes)] -= centre @ found[len(nodes) :] + np.log(np.exp(design @ found).mean())
    return log_linear(nodes, found)


def _gamma_regression(design: Array, squares: Array, shares: Array) -> Array:
    """β, with a standard normal prior, for E[squares] ∝ shares·exp(design·β)."""
    squares = squares * (shares.sum() / squares.sum()) + _FLOOR * shares
    inverse = np.linalg.inv(design.T @ (design * shares[:, None]) + np.eye(design.shape[1]))
    found = np.zeros(design.shape[1])
    for _ in range(20):
        step = inverse @ (design.T @ (squares * np.exp(-design @ found) - shares) - found)
        found += step / max(1.0, np.abs(step).max())
    return found


def _is_uneven(design: Array, excess: Array) -> bool:
    """A score test that is robust to heavy tails, well past what chance gives."""
    scores, size = design * excess[:, None], design.shape[1]
    total = scores.sum(axis=0)
    statistic = total @ np.linalg.solve(scores.T @ scores + 1e-6 * np.eye(size), total)
    return bool(statistic > size + 5 * np.sqrt(2 * size))
