"""Curves and scores of subjects, given their rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from fpcovariate.arrays import Array, flip, ranges
from fpcovariate.model.process import STEP, Process
from fpcovariate.quadrature import trapezoid_weights
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver.conditional import (
    CHUNK_ROWS,
    condition,
    group_solver,
    mean_at,
    solve,
    solvers,
    working,
)

# Points that are solved at once, and the entries of their subjects' solved columns.
_PIECE, _PIECE_ENTRIES = 8_192, 2**22


@dataclass(frozen=True, eq=False)
class Forecast:
    """The linear predictor, or its slope in internal time, at each target row.

    Attributes
    ----------
    mean
        Under the whole model.
    variance
        What the subject's rows leave unknown, the model being taken as known.
    estimation
        What the error of the mean's coefficients adds; zero without a `Process.posterior`.
    """

    mean: Array
    variance: Array
    estimation: Array


def _value(function: Callable[..., Array], time: Array, *rest: Array, deriv: int) -> Array:
    if not deriv:
        return function(time, *rest)
    return (function(time + STEP, *rest) - function(time - STEP, *rest)) / (2 * STEP)


def mean_curve(model: Process, targets: SubjectRecords, deriv: int = 0) -> Array:
    """The mean, or its slope with the offset and every covariate held still."""
    if not deriv:
        return mean_at(model.mean, targets)
    parts = [_value(model.mean.at_rows, *chunk.places, deriv=1) for chunk in targets.chunks()]
    return np.concatenate(parts)[:, 0]


def runs(
    history: SubjectRecords, targets: SubjectRecords, source: Array, size: int = CHUNK_ROWS
) -> Iterator[tuple[SubjectRecords, SubjectRecords]]:
    """Runs of whole curves, each curve beside its own copy of its history."""
    load = np.cumsum(history.counts[source] + targets.counts + 1)
    for curves in np.split(np.arange(len(source)), np.flatnonzero(np.diff(load // size)) + 1):
        yield history.take(source[curves]), targets.take(curves)


def forecast(
    model: Process,
    history: SubjectRecords,
    targets: SubjectRecords,
    source: Array,
    deriv: int = 0,
    errors: bool = False,
) -> Forecast:
    """Curve i of `targets` given subject `source[i]` of `history`, under the whole model.

    The variances are zero unless `errors` is true. The cost is linear in both kinds of row.
    """
    if model.links(history):
        return _in_groups(model, *history.with_siblings(source), targets, deriv, errors)
    model, history = working(model, history)
    parts = [_forecast(model, *run, deriv, errors) for run in runs(history, targets, source)]
    return Forecast(*np.hstack(parts))


def _forecast(
    model: Process, history: SubjectRecords, targets: SubjectRecords, deriv: int, errors: bool
) -> Array:
    posterior = model.posterior if errors else None
    columns = (history.response - mean_at(model.mean, history))[:, None]
    if posterior is not None:
        columns = np.hstack([columns, _mean_columns(model, history, 0)])
    out = np.zeros((3, targets.n_rows))
    found, out[1] = regressed(model, history, targets, columns, deriv, errors)
    out[0] = mean_curve(model, targets, deriv) + found[:, 0]
    if posterior is not None:
        out[2] = _estimation(model, history, targets, deriv, found[:, 1:])
    return out


def regressed(
    model: Process,
    history: SubjectRecords,
    targets: SubjectRecords,
    columns: Array,
    deriv: int,
    errors: bool,
) -> tuple[Array, Array]:
    """kᵀV⁻¹·columns at each target row, and if `errors` the variance that is left there."""
    points = model.curve_at(targets, deriv)
    found, known = np.zeros((targets.n_rows, columns.shape[1])), np.zeros(targets.n_rows)
    for batch, solver in solvers(model, history):
        solved, counts = solver.solve(batch.gather(columns)), targets.counts[batch.subjects]
        rows = ranges(targets.offsets[batch.subjects], counts)
        subject = np.repeat(np.arange(len(counts)), counts)
        piece = min(_PIECE, 1 + _PIECE_ENTRIES * batch.blocks // solved[0].size)
        for start in range(0, len(rows), piece):
            own, who = rows[start : start + piece], subject[start : start + piece]
            found[own], known[own] = solver.regress(
                who, points.map(itemgetter(own)), solved, errors
            )
    return found, np.maximum(points.variance - known, 0) if errors else known


def _in_groups(
    model: Process,
    history: SubjectRecords,
    source: Array,
    targets: SubjectRecords,
    deriv: int,
    errors: bool,
) -> Forecast:
    """Given its group's coefficients u, a curve is forecast on its own, and moves with u by dᵀu.

    Here d = z − ZᵀW⁻¹k. So the conditional mean of u adds dᵀû, and its covariance dᵀΩd.
    """
    model, history = working(model, history)
    within, shared = model.level(shared=False), model.level(shared=True)
    posterior = model.posterior if errors else None

    def design(records: SubjectRecords, deriv: int) -> Array:
        if posterior is None:
            return np.empty((records.n_rows, 0))
        time, covariates, subject = records.places
        return _value(posterior.expansion.design, time, covariates[subject], deriv=deriv)

    out, first = np.zeros((3, targets.n_rows)), 0
    for chunk in history.chunks(_PIECE):
        whole = group_solver(model, chunk)
        columns = np.column_stack([chunk.response - mean_at(model.mean, chunk), design(chunk, 0)])
        effects, width = whole.effects(columns), columns.shape[1]
        columns = np.hstack([columns, whole.loadings])
        inside = np.flatnonzero((source >= first) & (source < first + chunk.n_subjects))
        load = np.cumsum(chunk.counts[source[inside] - first] + targets.counts[inside])
        for curves in np.split(inside, np.flatnonzero(np.diff(load // (_PIECE // 8))) + 1):
            own, asked, rows = source[curves] - first, targets.take(curves), targets.rows_of(curves)
            seen, group = columns[chunk.rows_of(own)], chunk.unit[own][asked.subject]
            found, out[1, rows] = regressed(within, chunk.take(own), asked, seen, deriv, errors)
            moves = (shared.curve_at(asked, deriv).loadings - found[:, width:])[:, None]
            found = found[:, :width] + (moves @ effects[group])[:, 0]
            out[0, rows] = found[:, 0]
            if errors:
                out[1, rows] += (moves @ whole.unknown[group] * moves).sum(axis=(1, 2))
            if posterior is not None:
                left = design(asked, deriv) - found[:, 1:]
                out[2, rows] = np.einsum("nm,nm->n", left @ posterior.covariance, left)
        first += chunk.n_subjects
    out[0] += mean_curve(model, targets, deriv)
    return Forecast(*out)


def _mean_columns(model: Process, records: SubjectRecords, deriv: int) -> Array:
    """The time modes, then the design's columns for changing terms."""
    assert model.posterior is not None
    expansion = model.posterior.expansion
    modes = _value(expansion.time, records.time, deriv=deriv)
    return expansion.columns(modes, records, slice(None))


def _estimation(
    model: Process, history: SubjectRecords, targets: SubjectRecords, deriv: int, solved: Array
) -> Array:
    """dᵀ·covariance·d, where d = x − XᵀV⁻¹k is how a prediction moves with the coefficients."""
    assert model.posterior is not None
    expansion, own = model.posterior.expansion, _mean_columns(model, targets, deriv)
    size, steady = expansion.time.size, expansion.steady_size
    asked, seen = (expansion.features(part.covariates) for part in (targets, history))
    out = np.empty(targets.n_rows)
    for start in range(0, targets.n_rows, _PIECE // 4):
        rows = slice(start, start + _PIECE // 4)
        curve = targets.subject[rows]
        moves = expansion.combine(own[rows, :size], asked[curve])
        moves -= expansion.combine(solved[rows, :size], seen[curve])
        moves[:, steady:] = own[rows, size:] - solved[rows, size:]
        out[rows] = np.einsum("nm,nm->n", moves @ model.posterior.covariance, moves)
    return out


def weights(model: Process, records: SubjectRecords) -> Array:
    """(subjects, K) conditional scores over √λₖ, for the components in use."""
    model, records = working(model, records)
    if model.links(records) or model.curve_at(on_grid(records.covariates[:1], np.zeros(1))).serial:
        return integrated(model, records)
    return np.concatenate([_in_closed_form(model, chunk) for chunk in records.chunks(CHUNK_ROWS)])


def _in_closed_form(model: Process, records: SubjectRecords) -> Array:
    loadings = model.components.loadings(records.time, records.covariates, records.subject)
    residuals = records.response - mean_at(model.mean, records)
    return records.sum_by_subject(loadings, solve(model, records, residuals[:, None])[:, 0])


def departures(model: Process, records: SubjectRecords, times: Array) -> Array:
    """(subjects, times): the predicted curves, less their means."""
    grid, everyone = on_grid(records.covariates, times), np.arange(records.n_subjects)
    curves = forecast(model, records, grid, everyone).mean - mean_at(model.mean, grid)
    return curves.reshape(-1, len(times))


def integrated(model: Process, records: SubjectRecords) -> Array:
    """`weights`, in a way that suits any model."""
    return np.concatenate([_integrated(model, chunk) for chunk in records.chunks(_PIECE)])


def _integrated(model: Process, records: SubjectRecords) -> Array:
    components = model.components
    # The eigenfunctions are known on their grid alone, so the predicted curve is integrated there.
    times = np.linspace(0, 1, components.time_size)
    curves = departures(model, records, times)[:, None] * trapezoid_weights(times)
    covariates = records.covariates[: None if components.varies else 1]
    scores = (curves @ components.eigenfunctions(times, covariates))[:, 0]
    return scores / np.sqrt(components.eigenvalues(covariates))


def from_weights(model: Process, found: Array, targets: SubjectRecords, deriv: int = 0) -> Array:
    """The mean plus the components at the rows of `targets`, given a row of weights a curve."""
    parts, first = [], 0
    for chunk in targets.chunks():
        where = chunk.time, chunk.covariates, chunk.subject
        loadings = _value(model.components.loadings, *where, deriv=deriv)
        parts.append(np.einsum("nk,nk->n", loadings, found[first + chunk.subject]))
        first += chunk.n_subjects
    return mean_curve(model, targets, deriv) + np.concatenate(parts)


def predict(
    model: Process, history: SubjectRecords, targets: SubjectRecords, source: Array, deriv: int = 0
) -> Array:
    """The linear predictor as the model reports it: `forecast`, or truncated to K components."""
    if model.projection is None:
        return forecast(model, history, targets, source, deriv).mean
    return from_weights(model, weights(model, history)[source], targets, deriv)


def fitted(model: Process, records: SubjectRecords) -> Array:
    """`predict` at the records' own rows."""
    if model.projection is None:
        return condition(model, records).fitted
    return from_weights(model, weights(model, records), records)


def covariance_given(
    model: Process, history: SubjectRecords, source: Array, times: Array, deriv: int = 0
) -> Array:
    """The conditional covariance at `times` of a few subjects: (source, times, times)."""
    history, source = history.with_siblings(source)
    model, history = working(model, history)
    moves = np.zeros((len(source), len(times), 0))
    loadings, unknown = np.zeros((history.n_rows, 0)), np.zeros((0, 0))
    if model.links(history):
        whole, grid = group_solver(model, history), on_grid(history.covariates[:1], times)
        loadings, unknown = whole.loadings, whole.unknown[history.unit[source]]
        moves = np.tile(model.level(True).curve_at(grid, deriv).loadings, (len(source), 1, 1))
        model = model.level(shared=False)
    history, loadings = history.take(source), loadings[history.rows_of(source)]
    subjects = np.arange(history.n_subjects * len(times)).reshape(-1, len(times))
    points = model.curve_at(on_grid(history.covariates, times), deriv).map(itemgetter(subjects))
    out, curve = points.covariance(points), model.curve_at(history)
    for batch, solver in solvers(model, history):
        own = batch.structure(curve, curve.noise)
        cross = own.covariance(points.map(itemgetter(batch.subjects)))
        solved = solver.solve(cross)
        out[batch.subjects] -= flip(cross) @ solved
        moves[batch.subjects] -= flip(solved) @ batch.gather(loadings)
    return out + moves @ unknown @ flip(moves)


def draw(model: Process, records: SubjectRecords, rng: np.random.Generator) -> Array:
    """The linear predictor of new subjects with this design, whose times ascend."""
    if model.links(records):
        starts = records.offsets[records.unit_offsets]
        shared = model.level(shared=True).curve_at(records).draw(starts, rng)
        return shared + draw(model.level(shared=False), replace(records, groups=None), rng)
    parts = [model.curve_at(chunk).draw(chunk.offsets, rng) for chunk in records.chunks()]
    return mean_at(model.mean, records) + np.concatenate(parts)
