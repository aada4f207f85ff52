"""The likelihood with the first 1, 2, … K components and white noise, for choosing K.

With loadings Lᵢ = (√λₖ φₖ(Tᵢⱼ)), such a model's covariance is Lᵢ Lᵢᵀ + σ²I. By Woodbury's identity
every K and σ² follow from LᵢᵀLᵢ, Lᵢᵀrᵢ and rᵢᵀrᵢ, without another pass over the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.process import Process
from fpcovariate.model.spectrum import Components
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import mean_at, noise_of
from fpcovariate.solver.low_rank import Woodbury
from fpcovariate.splines.basis import SplineBasis


@dataclass(frozen=True, eq=False)
class Products:
    """The subjects' cross-products, with rows weighted where the noise varies.

    `gram` is (K + 1, K + 1, subjects): the lower triangle of [L r]ᵀ[L r]. Likelihoods leave out
    the weights' determinant, which depends on neither K nor σ².
    """

    gram: Array
    n_rows: int

    @classmethod
    def of(cls, model: Process, components: Components, records: SubjectRecords) -> Products:
        grams = []
        for chunk in records.chunks():
            loadings = components.loadings(chunk.time, chunk.covariates, chunk.subject)
            columns = np.column_stack([loadings, chunk.response - mean_at(model.mean, chunk)])
            relative = noise_of(model, chunk) / model.noise
            grams.append(lower_gram(columns / np.sqrt(relative)[:, None], chunk))
        return cls(np.concatenate(grams, axis=2), records.n_rows)

    @property
    def rank(self) -> int:
        return len(self.gram) - 1

    def first(self, count: int) -> Products:
        kept = np.append(np.arange(count), self.rank)
        return Products(self.gram[np.ix_(kept, kept)], self.n_rows)

    def nested(self, noise: float) -> tuple[Array, Array]:
        """Σ log|Σᵢ| and Σ rᵢᵀΣᵢ⁻¹rᵢ with the first 1, 2, … K components, from one factorisation."""
        given = Woodbury(self.gram, noise)
        return self.n_rows * np.log(noise) + np.cumsum(given.growth.sum(axis=1)), given.distances

    def scores(self, noise: float) -> Array:
        """(subjects, K) conditional scores, standardised by √λₖ."""
        return Woodbury(self.gram, noise).scores

    def residual_square(self, scores: Array) -> float:
        """Σ‖rᵢ − Lᵢξᵢ‖² for (subjects, K) standardised `scores` of the first K components."""
        mix = np.vstack([-scores.T, np.ones(len(scores))])
        lower = self.first(scores.shape[1]).gram
        both = 2 * np.einsum("an,abn,bn->", mix, lower, mix)
        return float(both - np.einsum("an,aan,an->", mix, lower, mix))


def lower_gram(columns: Array, records: SubjectRecords) -> Array:
    """Each subject's XᵢᵀXᵢ for (rows, m) `columns`: lower triangles, (m, m, subjects)."""
    size = columns.shape[1]
    gram = np.zeros((size, size, records.n_subjects))
    for k in range(size):
        gram[k:, k] = records.sum_by_subject(columns, columns[:, k].copy()).T[k:]
    return gram


def noise_profile(products: Products) -> tuple[Array, Array]:
    """For K = 1, 2, …: roughly the σ² of greatest likelihood, and −2 log-likelihood there.

    Each σ² tried serves every K at once. The log determinant and the log of the quadratic form
    are nearly linear in log σ², so splines through a coarse ladder find all the minima.
    """
    floor = np.log(LEAST_NOISE)
    mean_square = products.gram[-1, -1].sum() / products.n_rows
    top = max(np.log(max(1.5 * mean_square, LEAST_NOISE)), floor + 3)
    logs: list[float] = []
    parts: list[Array] = []
    previous = np.full(products.rank, np.inf)
    for log_noise in np.arange(top, floor - 0.8, -0.8):
        log_det, quadratic = products.nested(float(np.exp(log_noise)))
        logs.insert(0, float(log_noise))
        parts.insert(0, np.stack([log_det, np.log(quadratic)]))
        if len(logs) > 3 and (log_det + quadratic > previous).all():
            break
        previous = log_det + quadratic
    refine = _refinement(len(logs))
    fine, between = np.linspace(logs[0], top, len(refine)), refine @ np.swapaxes(parts, 0, 1)
    deviances = np.where(fine[:, None] < floor, np.inf, between[0] + np.exp(between[1]))
    return np.exp(fine[deviances.argmin(axis=0)]), deviances.min(axis=0)


@cache
def _refinement(count: int) -> Array:
    """The matrix that interpolates `count` equally spaced values at a hundred times as many."""
    ladder = np.linspace(0, 1, count)
    basis = SplineBasis.through(ladder)
    return basis.dense(np.linspace(0, 1, 100 * count)) @ basis.interpolate(ladder, np.eye(count))


def polish(products: Products, noise: float) -> float:
    """Newton steps in log σ² on the likelihood with all the products' components."""
    delta = 1e-3
    for _ in range(30):
        low, middle, high = (
            np.add(*products.nested(noise * np.exp(shift)))[-1] for shift in (-delta, 0, delta)
        )
        slope, bend = (high - low) / (2 * delta), (high - 2 * middle + low) / delta**2
        step = -slope / max(bend, abs(slope), 1e-9)
        previous, noise = noise, max(noise * float(np.exp(step)), LEAST_NOISE)
        if abs(np.log(noise / previous)) < 1e-3:
            break
    return noise
