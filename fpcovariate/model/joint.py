"""`Joint`: several responses that load on the same factors and the same Markov processes.

It is a linear model of coregionalisation, built on the responses' separate fits. For each response,

    η(t) = mean(t, x) + Σₖ ξₖ·loadingsₖᵀ shapes(t) + Σⱼ mixingⱼ·size(t)·Uⱼ(t)

The scores ξ and the processes U belong to the subject, and are independent with variance one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from fpcovariate.arrays import Array
from fpcovariate.model.families.mixed import Mixed
from fpcovariate.model.markov import Markov, White
from fpcovariate.model.process import Process
from fpcovariate.model.structure import Serial, Structure
from fpcovariate.model.terms import Factors, RandomTerm, Remainder
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import TANGENT_REACH
from fpcovariate.splines.expansion import Posterior
from fpcovariate.splines.surfaces import Surface

# A response's shapes are its factors, and its size times these multiples of the first Legendre
# polynomials. Through those, what seemed a remainder may prove to follow another's factors.
_POLYNOMIALS = np.array([0.7, 0.9, 0.7])
# A mean's coefficient that has fewer degrees of freedom keeps the value of the separate fit.
_LEAST_FREEDOM = 0.02


@dataclass(frozen=True, eq=False)
class Basis:
    """What the separate fits give at rows of any shape.

    `own` (..., responses) is one for the row's response, and the others' `shapes` (..., S) are
    zero. `size` is the remainder's standard deviation, or without one the noise's. `visit` is that
    of this row's noise, or zero unless that is Gaussian. `noise` is σ² before any weight.
    """

    own: Array
    shapes: Array
    size: Array
    visit: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Joint:
    """The joint model, on each response's internal scale.

    Attributes
    ----------
    fits
        Each response's separate fit.
    loadings : (factors, S) array
    mixing : (processes, responses) array
        First come the processes of the fits' remainders. Then each Gaussian response brings a
        white one, which is noise that the rows of one visit share.
    noise : (responses,) array
        The noise of a row alone, as a multiple of the separate fit's.
    coefficients, covariance
        Those of the means that are `free`, end to end.
    freedom : (responses,) array
        The effective degrees of freedom that each response spends on following the others.
    """

    fits: tuple[Process, ...]
    loadings: Array
    mixing: Array
    noise: Array
    coefficients: Array
    covariance: Array
    freedom: Array
    converged: bool = True

    @classmethod
    def independent(cls, fits: tuple[Process, ...]) -> Joint:
        """The separate fits side by side, with half of any Gaussian noise as the visit's."""
        own, shared = np.eye(len(fits)), np.array([0.5 * fit.family.exact for fit in fits])
        ranks = [_factors(fit).loadings.width for fit in fits]
        serial = [
            np.outer(term.deviations / np.hypot(*term.deviations), row)
            for row, fit in zip(own, fits, strict=True)
            if (term := fit.term(Remainder))
        ]
        means = list(map(free, fits))
        return cls(
            fits,
            block_diag(*(np.eye(rank, rank + len(_POLYNOMIALS)) for rank in ranks)),
            np.vstack([*serial, (own * np.sqrt(shared))[shared > 0]]),
            1 - shared,
            np.concatenate([mean.coefficients[kept] for mean, kept in means]),
            block_diag(*(mean.covariance[np.ix_(kept, kept)] for mean, kept in means)),
            np.zeros(len(fits)),
        )

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """The response that each factor came from, and that each shape belongs to."""
        ranks = np.array([_factors(fit).loadings.width for fit in self.fits])
        codes = np.arange(len(ranks))
        return codes.repeat(ranks), codes.repeat(ranks + len(_POLYNOMIALS))

    @cached_property
    def _lasting(self) -> list[Markov]:
        terms = filter(None, (fit.term(Remainder) for fit in self.fits))
        return [part.process for term in terms for part in term.scaled(*np.ones((2, 1))).serial]

    @property
    def total_noise(self) -> Array:
        """`noise`, with what a row shares with its visit."""
        shared = (self.mixing[len(self._lasting) :] ** 2).sum(axis=0)
        return self.noise + shared * [fit.family.exact for fit in self.fits]

    @cached_property
    def means(self) -> list[Surface]:
        surfaces, start = [], 0
        for mean, kept in map(free, self.fits):
            values = mean.coefficients.copy()
            values[kept] = self.coefficients[start : (start := start + len(kept))]
            surfaces.append(mean.expansion.surface(values[None]))
        return surfaces

    def each(self, rows: SubjectRecords) -> Iterator[tuple[Process, Array, SubjectRecords]]:
        """For each response: its fit, which rows are its own, and those rows."""
        for code, fit in enumerate(self.fits):
            yield fit, (own := rows.measures(code)), rows.keep_rows(own)

    def basis(self, rows: SubjectRecords) -> Basis:
        size, visit, noise = np.zeros((3, rows.n_rows))
        shapes = np.zeros((rows.n_rows, self.loadings.shape[1]))
        for code, (fit, own, part) in enumerate(self.each(rows)):
            if not part.n_rows:
                continue
            noise[own], remainder = fit.noise_at(part), fit.term(Remainder)
            size[own] = np.sqrt(remainder.at(part).variance if remainder else noise[own])
            visit[own] = np.sqrt(noise[own]) * fit.family.exact
            # Past the ends of the domain the polynomials go level, as the splines do.
            time = 2 * np.clip(part.time, -TANGENT_REACH, 1 + TANGENT_REACH) - 1
            powers = np.polynomial.legendre.legvander(time, len(_POLYNOMIALS) - 1) * _POLYNOMIALS
            found = np.hstack([_factors(fit).at(part).loadings, size[own, None] * powers])
            shapes[np.ix_(own, self.owners[1] == code)] = found
        visit /= 1.0 if rows.weights is None else np.sqrt(rows.weights)
        return Basis(np.eye(len(self.fits))[rows.response_code], shapes, size, visit, noise)

    def structure(self, time: Array, basis: Basis) -> Structure:
        """With the visits' noise as serial parts, and that of a row alone before any weight."""
        weights, count = np.moveaxis(basis.own @ self.mixing.T, -1, 0), len(self._lasting)
        weights[:count] *= basis.size
        weights[count:] *= basis.visit
        processes = [*self._lasting, *(White(1.0) for _ in weights[count:])]
        serial = list(map(Serial, processes, weights[..., None]))
        noise = basis.noise * (basis.own @ self.noise)
        return Structure.of(time, basis.shapes @ self.loadings.T, serial, noise)

    def design(self, rows: SubjectRecords) -> Array:
        """The columns that `coefficients` multiply."""
        design, start = np.zeros((rows.n_rows, len(self.coefficients))), 0
        for fit, own, part in self.each(rows):
            (mean, kept), (time, covariates, subject) = free(fit), part.places
            columns = slice(start, start := start + len(kept))
            if part.n_rows:
                design[own, columns] = mean.expansion.design(time, covariates[subject])[:, kept]
        return design

    def shifted(self, rows: SubjectRecords, code: int | None = None) -> SubjectRecords:
        """With each row's mean in its `shift`, less the mean that `process(code)` will add."""
        parts = []
        for chunk in rows.chunks():
            values = np.zeros(chunk.n_rows)
            for mean, (_, own, part) in zip(self.means, self.each(chunk), strict=True):
                values[own] = mean.at_rows(*part.places)[:, 0]
            less = 0.0 if code is None else self.means[code].at_rows(*chunk.places)[:, 0]
            parts.append(values - less)
        offset = 0.0 if rows.shift is None else rows.shift
        return replace(rows, shift=np.concatenate(parts) + offset)

    def process(self, code: int) -> Process:
        """The model of `shifted` rows, where a row without a code is on this response's curve."""
        return replace(
            self.fits[code],
            mean=self.means[code],
            terms=(_Shared(self, code), _RowNoise(self)),
            family=Mixed.of([fit.family for fit in self.fits]),
            posterior=None,
        )


def free(fit: Process) -> tuple[Posterior, Array]:
    """A separate fit's mean, and those of its coefficients that are estimated again."""
    assert fit.posterior is not None
    return fit.posterior, np.flatnonzero(fit.posterior.freedom > _LEAST_FREEDOM)


def coded(rows: SubjectRecords, code: int) -> SubjectRecords:
    """As points on one response's curve. Their weight is infinite, as they have no noise."""
    codes, weights = np.full(rows.n_rows, code), np.full(rows.n_rows, np.inf)
    return replace(rows, response_code=codes, weights=weights)


def _factors(fit: Process) -> Factors:
    factors = fit.term(Factors)
    assert factors is not None
    return factors


@dataclass(frozen=True, eq=False)
class _Shared(RandomTerm):
    """All that two rows have in common."""

    joint: Joint
    code: int

    def at(self, rows: SubjectRecords) -> Structure:
        rows = coded(rows, self.code) if rows.response_code is None else rows
        whole = self.joint.structure(rows.time, self.joint.basis(rows))
        return replace(whole, noise=np.zeros(rows.n_rows))


@dataclass(frozen=True, eq=False)
class _RowNoise(RandomTerm):
    joint: Joint

    is_noise = True

    def at(self, rows: SubjectRecords) -> Structure:
        noise = self.joint.noise[rows.response_code]
        for fit, own, part in self.joint.each(rows):
            noise[own] *= fit.noise_at(part)
        return Structure.of(rows.time, noise=noise)
