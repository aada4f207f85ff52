"""The error of a predicted curve, as a sum of independent standard normal sources.

Each source has a column of *factors*: its effect on the error at each row. Sums of squares of
factors are variances and sums of products are covariances, for values and slopes alike.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.inference.misfit import Directions, Misfit
from fpcovariate.model.prediction import Query
from fpcovariate.process.conditional import condition, mean_at
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import TANGENT_REACH
from fpcovariate.splines.surfaces import Surface

PIECE_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class Jackknife:
    """How far the estimates may be from the truth.

    Attributes
    ----------
    refits
        The fit without each group of subjects in turn.
    share
        The fraction of the subjects that the refits were drawn from.
    bias
        An estimate of the mean's smoothing bias, negated.
    """

    refits: tuple[Process, ...]
    share: float
    bias: Surface

    @property
    def freedom(self) -> int:
        """The degrees of freedom of a variance."""
        return len(self.refits) - 1

    def factors(self, values: Array, bias: Array) -> Array:
        """From a quantity's (..., refits) `values` and its (...) `bias`: (..., refits + 1)."""
        scale = np.sqrt(self.share * self.freedom / len(self.refits))
        deviations = scale * (values - values.mean(axis=-1, keepdims=True))
        return np.concatenate([deviations, bias[..., None]], axis=-1)


def pieces(query: Query, size: int = PIECE_ROWS) -> Iterator[Query]:
    """Consecutive runs of at most `size` target rows, each with only the history it needs."""
    targets = query.targets
    for start in range(0, targets.n_rows, size):
        rows = slice(start, start + size)
        curves, counts = np.unique(targets.subject[rows], return_counts=True)
        needed, source = np.unique(query.source[curves], return_inverse=True)
        offsets = np.append(0, np.cumsum(counts))
        own = SubjectRecords(
            targets.time[rows], targets.response[rows], offsets, targets.covariates[curves]
        )
        yield Query(own, query.history.take(needed), source, query.rows[rows], query.index)


def has_history(query: Query) -> Array:
    """Whether each target row's subject has visits to condition on."""
    return query.history.counts[query.source[query.targets.subject]] > 0


def without_history(query: Query) -> Query:
    """The same rows, for subjects of whom only the covariates are known."""
    nothing = np.zeros(query.history.n_rows, dtype=bool)
    return replace(query, history=query.history.keep_rows(nothing))


def refit_predictions(jackknife: Jackknife, piece: Query) -> Array:
    """Each refit's prediction: (rows, refits)."""
    if piece.history.n_rows == 0:
        return np.column_stack([mean_at(refit.mean, piece.targets) for refit in jackknife.refits])
    return np.column_stack([piece.evaluate(refit) for refit in jackknife.refits])


def estimation_factors(
    process: Process, jackknife: Jackknife, piece: Query, values: Array
) -> Array:
    """What estimating the model does, given the `refit_predictions`: (rows, refits + 1)."""
    # The prediction is linear in the mean, and a subject's own visits undo part of its bias.
    silent = piece.history.with_response(np.zeros(piece.history.n_rows))
    bias = replace(piece, history=silent).evaluate(replace(process, mean=jackknife.bias))
    return jackknife.factors(values, bias)


def beyond_reach(piece: Query) -> tuple[Query, Array]:
    """Where predictions are level although curves go on: rows on their tangents, and a ratio r.

    A function f that kept its slope would gain r·(f(piece) − f(these rows)). Elsewhere r is 0.
    """
    time = piece.targets.time
    edge = np.clip(time, -TANGENT_REACH, 1 + TANGENT_REACH)
    inside = replace(piece.targets, time=np.clip(time, 0.0, 1.0))
    return replace(piece, targets=inside), np.abs(time - edge) / TANGENT_REACH


def subject_factors(process: Process, misfit: Misfit, piece: Query) -> Array:
    """What the visits leave unknown about the curve, under the richer model: (rows, sources).

    The curve is c(t)ᵀv, and the predictor l(t)ᵀ(Hv + Ne) for standard normal v and e. Where
    the fitted model is right, the variance is the usual conditional one.
    """
    used = process.n_components
    directions, deviations = Directions(process, used), misfit.deviations(used)
    parts = [_transfer(process, directions, chunk) for chunk in piece.history.chunks()]
    transfer = np.concatenate(parts)
    noise = np.full(used, np.sqrt(misfit.noise / process.noise))
    values, subject = directions(piece.targets), piece.source[piece.targets.subject]
    factors = np.hstack([values, np.zeros((len(values), used))])
    for k in range(used):
        factors -= values[:, k, None] * transfer[subject, k]
    return factors * np.append(deviations, noise)


def _transfer(process: Process, directions: Directions, chunk: SubjectRecords) -> Array:
    """H and N side by side, before they are scaled: (subjects, K, columns + K)."""
    where, used = (chunk.time, chunk.covariates, chunk.subject), process.n_components
    spread = condition(process, chunk, spread=True).spread
    covariance = spread[:, :used] @ spread.transpose(0, 2, 1)
    # Each row's weight in the K predicted scores.
    loadings = process.conditioning.loadings(*where)
    noise = process.noise_at(*where)
    gains = np.einsum("nka,na->nk", covariance[chunk.subject], loadings / noise[:, None])
    columns = np.hstack([directions(chunk), gains * noise[:, None]])
    sums = np.stack([chunk.sum_by_subject(columns, gains[:, k].copy()) for k in range(used)], 1)
    values, vectors = np.linalg.eigh(sums[:, :, -used:])
    sums[:, :, -used:] = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    return sums


def variance(factors: Array) -> Array:
    return np.einsum("...k,...k->...", factors, factors)
