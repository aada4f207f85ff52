"""The spline bases of the factor model, rotated so that every penalty is diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, null_space

from fpcovariate.arrays import Array
from fpcovariate.records import SubjectRecords, Term
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.knots import bulk, spread_nodes, squeeze
from fpcovariate.splines.surfaces import Block, Margin, Surface

_TENSOR_SIZE = 5


def _diagonalise(roughness: Array, mass: Array, flat: int) -> tuple[Array, Array]:
    """Orthonormal directions and their roughness: `flat` zeros, then from 1 upwards."""
    values, vectors = eigh(roughness, mass)
    values[:flat] = 0.0
    return (
        values / max(values[flat], 1e-12 * values[-1]) if len(values) > flat else values
    ), vectors


@dataclass(frozen=True, eq=False)
class TimeModes:
    """Orthonormal functions of time, from the smoothest to the roughest."""

    basis: SplineBasis

    @classmethod
    def of(cls, records: SubjectRecords, size: int, least: int = 0) -> TimeModes:
        """About `size` functions with knots where the visits are, and no fewer than `least`."""
        breaks = spread_nodes(records.time[:: 1 + records.n_rows // 200_000], size - 2)
        # Knots that nearly coincide would make the basis ill-conditioned.
        breaks = np.unique(np.concatenate([[0.0], np.round(breaks[1:-1] + 3e-8, 4), [1.0]]))
        if len(breaks) + 2 < least:
            breaks = np.linspace(0, 1, least - 2)
        return cls(SplineBasis.on(breaks))

    @property
    def size(self) -> int:
        return self.basis.size

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        return _diagonalise(self.basis.roughness, self.basis.mass, 2)

    @property
    def roughness(self) -> Array:
        return self._modes[0]

    @property
    def to_spline(self) -> Array:
        """(size, size): each column holds one mode's B-spline coefficients."""
        return self._modes[1]

    def from_spline(self, coefficients: Array) -> Array:
        """B-spline coefficients, on the last axis, as coefficients of the modes."""
        return coefficients @ self.basis.mass @ self.to_spline

    def carry(self, coefficients: Array, old: TimeModes) -> Array:
        """The projection of functions given in `old` modes, on the last axis."""
        points = np.interp(
            np.linspace(0, 1, 4 * self.size),
            np.linspace(0, 1, self.size - 2),
            np.unique(self.basis.knots),
        )
        new, previous = (modes.basis.dense(points) @ modes.to_spline for modes in (self, old))
        return coefficients @ np.linalg.lstsq(new, previous, rcond=None)[0].T

    def surface(self, coefficients: Array, blocks: tuple[Block, ...]) -> Surface:
        """From (K, D, size) coefficients of the modes."""
        return Surface(self.basis, (coefficients @ self.to_spline.T).transpose(2, 1, 0), blocks)


@dataclass(frozen=True, eq=False)
class Features:
    """Functions of the covariates: the constant, then a block for each term.

    `owner` is each function's block, and `roughness` its penalty along the covariates.
    """

    blocks: tuple[Block, ...]
    owner: Array
    roughness: Array

    @classmethod
    def of(cls, records: SubjectRecords, terms: tuple[Term, ...], size: int) -> Features:
        """With `size` B-splines for a smooth covariate."""
        blocks, roughness = [Block()], [np.zeros(1)]
        for term in terms:
            own = size if len(term.smooth) == 1 else min(size, _TENSOR_SIZE)
            margins = [_margin(records.covariates, column, own) for column in term.smooth]
            penalty = np.zeros(max(1, len(term.linear)))
            for _, values in margins:
                penalty = np.add.outer(penalty, values).ravel()
            blocks.append(Block(tuple(margin for margin, _ in margins), term.linear))
            roughness.append(penalty)
        owner = np.repeat(np.arange(len(blocks)), [len(values) for values in roughness])
        return cls(tuple(blocks), owner, np.concatenate(roughness))

    @property
    def size(self) -> int:
        return len(self.owner)


def _margin(covariates: Array, column: int, size: int) -> tuple[Margin, Array]:
    """Splines of one covariate, orthogonal to the constant, and their roughness."""
    tame = bulk(covariates[:, column])
    values = squeeze(covariates[:, column], *tame)
    if len(np.unique(values)) <= min(size, 5):
        basis = SplineBasis.on(spread_nodes(values, 5), 1)
    else:
        basis = SplineBasis.on(spread_nodes(values, size - 2))
    design = basis.design(values)
    # Mostly the subjects' own law; the uniform part keeps empty stretches well defined.
    mass = 0.95 * (design.T @ design).toarray() / len(values) + 0.05 * basis.mass / basis.mass.sum()
    centred = null_space(mass.sum(axis=0, keepdims=True))
    roughness, vectors = _diagonalise(
        centred.T @ basis.roughness @ centred, centred.T @ mass @ centred, 1
    )
    return Margin(column, basis, tame, centred @ vectors), roughness
