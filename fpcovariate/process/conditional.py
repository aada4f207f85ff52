"""Conditional scores and the marginal Gaussian likelihood, through K×K systems.

With loadings Lᵢ = (√λₖ φₖ(Tᵢⱼ)), a subject's covariance is Lᵢ Lᵢᵀ + σ²I. By Woodbury's identity
everything follows from LᵢᵀLᵢ, Lᵢᵀrᵢ and rᵢᵀrᵢ, whatever the number of visits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.process.process import Process
from fpcovariate.process.spectrum import Components
from fpcovariate.process.triangular import cholesky, invert_lower
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.surfaces import Surface


def mean_at(mean: Surface, records: SubjectRecords) -> Array:
    """The mean at every row."""
    parts = [mean.at_rows(c.time, c.covariates, c.subject)[:, 0] for c in records.chunks()]
    return np.concatenate(parts)


def residuals_of(mean: Surface, records: SubjectRecords) -> SubjectRecords:
    return records.with_response(records.response - mean_at(mean, records))


@dataclass(frozen=True, eq=False)
class Products:
    """The subjects' cross-products, with rows weighted where the noise varies.

    `gram` is (K + 1, K + 1, subjects): the lower triangle of [L r]ᵀ[L r]. `log_weight` is each
    subject's Σⱼ log(σ²ᵢⱼ / σ²).
    """

    gram: Array
    counts: Array
    log_weight: Array

    @classmethod
    def of(cls, model: Process, components: Components, records: SubjectRecords) -> Products:
        parts = [_evaluate(model, components, chunk)[0] for chunk in records.chunks()]
        return cls(
            np.concatenate([part.gram for part in parts], axis=2),
            records.counts,
            np.concatenate([part.log_weight for part in parts]),
        )

    @property
    def rank(self) -> int:
        return len(self.gram) - 1

    def first(self, count: int) -> Products:
        kept = np.append(np.arange(count), self.rank)
        return Products(self.gram[np.ix_(kept, kept)], self.counts, self.log_weight)

    def _factor(self, noise: float) -> Array:
        return cholesky(self.gram[:, :-1], noise)

    def nested(self, noise: float) -> tuple[Array, Array]:
        """Σ log|Σᵢ| and Σ rᵢᵀΣᵢ⁻¹rᵢ with the first 1, 2, … K components, from one factorisation."""
        factor, step = self._factor(noise), np.arange(self.rank)
        growth = 2 * np.log(factor[step, step] / np.sqrt(noise)).sum(axis=1)
        base = self.counts.sum() * np.log(noise) + self.log_weight.sum()
        left = self.gram[-1, -1].sum() - np.cumsum(np.einsum("kn,kn->k", factor[-1], factor[-1]))
        return base + np.cumsum(growth), np.maximum(left / noise, 1e-12)

    def solve(self, noise: float, spread: bool = False) -> Conditioned:
        """Everything but the fitted values."""
        factor, step = self._factor(noise), np.arange(self.rank)
        inverse = invert_lower(factor[:-1])
        distance = np.maximum(self.gram[-1, -1] - (factor[-1] ** 2).sum(axis=0), 0) / noise
        log_det = 2 * np.log(factor[step, step] / np.sqrt(noise)).sum(axis=0) + self.log_weight
        return Conditioned(
            np.einsum("kjn,kn->nj", inverse, factor[-1]),
            np.sqrt(noise) * inverse.transpose(2, 1, 0) if spread else np.empty((0, 0, 0)),
            distance,
            -(self.counts * np.log(2 * np.pi * noise) + log_det + distance) / 2,
            np.empty(0),
        )

    def residual_square(self, weights: Array) -> float:
        """Σ‖rᵢ − Lᵢwᵢ‖² for (subjects, K) `weights` on the first K components."""
        mix = np.vstack([-weights.T, np.ones(len(weights))])
        lower = self.first(weights.shape[1]).gram
        both = 2 * np.einsum("an,abn,bn->", mix, lower, mix)
        return float(both - np.einsum("an,aan,an->", mix, lower, mix))


@dataclass(frozen=True, eq=False)
class Conditioned:
    """What the subjects' own rows say about them.

    Attributes
    ----------
    weights : (subjects, K) array
        Conditional scores over √λₖ, for every component in `Process.conditioning`.
    spread : (subjects, K, K) array
        R such that R Rᵀ is the weights' conditional covariance; empty unless asked for.
    distance, log_likelihood : (subjects,) arrays
        rᵢᵀΣᵢ⁻¹rᵢ, and the marginal log-likelihood.
    fitted : (rows,) array
    """

    weights: Array
    spread: Array
    distance: Array
    log_likelihood: Array
    fitted: Array


def condition(model: Process, records: SubjectRecords, spread: bool = False) -> Conditioned:
    """Condition each subject on its rows. Cost: O(rows·K² + subjects·K³)."""
    parts, used = [], model.n_components
    for chunk in records.chunks():
        products, mean, loadings = _evaluate(model, model.conditioning, chunk)
        part = products.solve(model.noise, spread)
        likelihood = part.log_likelihood
        if used < products.rank:
            likelihood = products.first(used).solve(model.noise).log_likelihood
        own = np.einsum("nk,nk->n", loadings[:, :used], part.weights[chunk.subject, :used])
        parts.append((part.weights, part.spread, part.distance, likelihood, mean + own))
    return Conditioned(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def _by_row(model: Process, chunk: SubjectRecords) -> tuple[Array, ...]:
    """At each row: the residual, σ², the loadings l, the weights, and their covariance times l."""
    products, mean, loadings = _evaluate(model, model.conditioning, chunk)
    given = products.solve(model.noise, spread=True)
    spread, weights = given.spread[chunk.subject], given.weights[chunk.subject]
    gain = np.einsum("nab,nb->na", spread, np.einsum("nab,na->nb", spread, loadings))
    noise = model.noise_at(chunk.time, chunk.covariates, chunk.subject)
    return chunk.response - mean, noise, loadings, weights, gain


def left_out_errors(model: Process, records: SubjectRecords) -> Array:
    """Each row's response less its prediction from the subject's other rows."""
    parts, used = [], model.n_components
    for chunk in records.chunks():
        residual, noise, loadings, weights, gain = _by_row(model, chunk)
        # Removing one row is a rank-one downdate of the conditional law.
        room = np.maximum(noise - (gain * loadings).sum(axis=1), 1e-12 * noise)
        weights -= gain * ((residual - (weights * loadings).sum(axis=1)) / room)[:, None]
        parts.append(residual - (weights * loadings)[:, :used].sum(axis=1))
    return np.concatenate(parts)


def noise_readings(model: Process, records: SubjectRecords) -> tuple[Array, Array]:
    """Each row's squared error of fit, and the share of its σ² that this has as its mean."""
    squares, shares = [], []
    for chunk in records.chunks():
        residual, noise, loadings, weights, gain = _by_row(model, chunk)
        squares.append((residual - np.einsum("nk,nk->n", weights, loadings)) ** 2)
        shares.append(np.maximum(1 - np.einsum("nk,nk->n", gain, loadings) / noise, 1e-12))
    return np.concatenate(squares), np.concatenate(shares)


def curves_at(model: Process, weights: Array, targets: SubjectRecords) -> Array:
    """The predicted curves at the rows of `targets`, given a row of `weights` a subject."""
    parts, first = [], 0
    for chunk in targets.chunks():
        where = chunk.time, chunk.covariates, chunk.subject
        own = weights[first + chunk.subject, : model.n_components]
        parts.append(
            model.mean.at_rows(*where)[:, 0]
            + np.einsum("nk,nk->n", model.components.loadings(*where), own)
        )
        first += chunk.n_subjects
    return np.concatenate(parts)


def _evaluate(
    model: Process, components: Components, chunk: SubjectRecords
) -> tuple[Products, Array, Array]:
    """One chunk's products, with the mean and the loadings at its rows."""
    where = chunk.time, chunk.covariates, chunk.subject
    mean, loadings = model.mean.at_rows(*where)[:, 0], components.loadings(*where)
    columns = np.column_stack([loadings, chunk.response - mean])
    log_weight = np.zeros(chunk.n_subjects)
    if model.noise_surface is not None:
        relative = model.noise_at(*where) / model.noise
        columns /= np.sqrt(relative)[:, None]
        log_weight = chunk.sum_by_subject(np.log(relative))
    return Products(lower_gram(columns, chunk), chunk.counts, log_weight), mean, loadings


def lower_gram(columns: Array, records: SubjectRecords) -> Array:
    """Each subject's XᵢᵀXᵢ for (rows, m) `columns`: lower triangles, (m, m, subjects)."""
    size = columns.shape[1]
    gram = np.zeros((size, size, records.n_subjects))
    for k in range(size):
        gram[k:, k] = records.sum_by_subject(columns, columns[:, k].copy()).T[k:]
    return gram
