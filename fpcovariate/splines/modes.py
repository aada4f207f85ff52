"""Bases in time and in the covariates, rotated so that every penalty is diagonal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, null_space

from fpcovariate.arrays import Array
from fpcovariate.limits import check_coefficients
from fpcovariate.records import SubjectRecords, Term
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.knots import bulk, spread_nodes, squeeze
from fpcovariate.splines.surfaces import Block, Margin

_TENSOR_SIZE = 5
_RANK_NODES = 11
# Knots are placed from about this many values.
_PLACING = 50_000


def _diagonalise(roughness: Array, mass: Array, flat: int) -> tuple[Array, Array]:
    """Orthonormal directions and their roughness: `flat` zeros, then from 1 upwards."""
    values, vectors = eigh(roughness, mass)
    values[:flat] = 0.0
    if len(values) > flat:
        values /= max(values[flat], 1e-12 * values[-1])
    return values, vectors


@dataclass(frozen=True, eq=False)
class TimeModes:
    """Orthonormal functions of time, from the constant 1 to the roughest.

    Each column of `to_spline` holds one mode's B-spline coefficients.
    """

    basis: SplineBasis
    to_spline: Array
    roughness: Array

    @classmethod
    def of(
        cls,
        records: SubjectRecords,
        size: int,
        least: int = 0,
        order: int = 2,
        variance: Callable[[Array], Array] = np.ones_like,
    ) -> TimeModes:
        """About `size` functions with knots where the visits are, and no fewer than `least`.

        Roughness is in differences of this `order`: with 2, the second mode is a line. Size and
        roughness count for less at times when the response has a large relative `variance`.
        """
        breaks = spread_nodes(records.time[:: 1 + records.n_rows // _PLACING], max(size - 2, 2))
        # Knots that nearly coincide would make the basis ill-conditioned.
        breaks = np.unique(np.concatenate([[0.0], np.round(breaks[1:-1] + 3e-8, 4), [1.0]]))
        if len(breaks) + 2 < least:
            breaks = np.linspace(0, 1, least - 2)
        basis = SplineBasis.on(breaks, min(3, size - 1))
        steps = np.diff(np.eye(basis.size), axis=0)
        scale = variance(basis.centres) ** -0.5
        if order == 2:
            steps = basis.bends * scale[1:-1, None]
        mass, penalty = basis.mass * scale * scale[:, None], steps.T @ steps
        centred = null_space(mass.sum(axis=0, keepdims=True))
        roughness, vectors = _diagonalise(
            centred.T @ penalty @ centred, centred.T @ mass @ centred, order - 1
        )
        modes = np.column_stack([np.ones(basis.size), centred @ vectors])
        return cls(basis, modes, np.append(0.0, roughness))

    @classmethod
    def free(cls, visits: Array) -> TimeModes:
        """Lines between any values at the ascending `visits`. Over those, the modes are cosines."""
        order = np.arange(len(visits))
        cosines = np.cos(np.pi * np.outer(order + 0.5, order) / len(visits))
        return cls(SplineBasis.on(visits, 1), cosines * np.sqrt(1 + (order > 0)), order**2.0)

    @property
    def size(self) -> int:
        return self.basis.size

    def __call__(self, time: Array) -> Array:
        """(..., size) values at times of any shape."""
        values = self.basis.dense(time.ravel(), continued=True) @ self.to_spline
        return values.reshape(*time.shape, self.size)

    def nearest(self, basis: SplineBasis) -> Array:
        """(size, basis size): the least-squares coefficients of each function of `basis`."""
        breaks = np.unique(self.basis.knots)
        steps = np.linspace(0, len(breaks) - 1, 4 * self.size)
        points = np.interp(steps, np.arange(len(breaks)), breaks)
        return np.linalg.lstsq(self(points), basis.dense(points), None)[0]


@dataclass(frozen=True, eq=False)
class Features:
    """Functions of the covariates for some terms: the `blocks` side by side, times `mixing`.

    The mixing centres each term and treats a factor's levels alike, whichever is the baseline.
    The first block is the constant, which is not itself a feature.

    Attributes
    ----------
    owner, roughness : (features,) arrays
        Each one's term, as a position in the records' terms; and its penalty along covariates.
    steady
        How many come first, being those of `Term.steady` terms. Those with a `tv()` follow.
    constant
        How many come last, being those of `const()` terms.
    """

    blocks: tuple[Block, ...]
    mixing: Array
    owner: Array
    roughness: Array
    steady: int
    constant: int = 0

    @classmethod
    def of(cls, records: SubjectRecords, terms: Sequence[Term], size: int | None) -> Features:
        """With `size` B-splines for a smooth covariate, or if None one line in a number's rank."""
        terms = sorted(terms, key=lambda term: (term.constant, term.changes))
        asked = {c: k for term in terms for c, k in zip(term.smooth, term.sizes, strict=False) if k}
        blocks, penalties, known = [Block()], [], {}
        for term in terms:
            values = _values(records, term.changes)
            if size is None and (ranked := _ranked(values, term)) is not None:
                blocks.append(Block((ranked,)))
                penalties.append(np.zeros(1))
                continue
            penalty, margins = np.zeros(1), []
            for column in term.smooth:
                own = min(size or 0, _TENSOR_SIZE) if len(term.smooth) > 1 else size or 0
                key = column, asked.get(column, own)
                if key not in known:
                    known[key] = _margin(values, *key)
                margins.append(known[key][0])
                penalty = np.add.outer(penalty, known[key][1]).ravel()
            blocks.append(Block(tuple(margins), term.linear))
            penalties.append(penalty)
        parts = _mixings(records, terms, blocks, [len(penalty) for penalty in penalties])
        counts = [part.shape[1] for part in parts]
        return cls(
            tuple(blocks),
            np.hstack(parts) if parts else np.zeros((1, 0)),
            np.repeat([records.terms.index(term) for term in terms], counts).astype(np.intp),
            np.concatenate([[], *map(np.resize, penalties, counts)]),
            sum(count for count, term in zip(counts, terms, strict=True) if term.steady),
            sum(count for count, term in zip(counts, terms, strict=True) if term.constant),
        )

    @property
    def size(self) -> int:
        return len(self.owner)

    @property
    def full_mixing(self) -> Array:
        """`mixing`, after a column that gives the constant."""
        return np.column_stack([np.eye(len(self.mixing), 1), self.mixing])

    def __call__(self, covariates: Array) -> Array:
        """(rows, features)."""
        return np.hstack([block(covariates) for block in self.blocks]) @ self.mixing


NO_FEATURES = Features((Block(),), np.zeros((1, 0)), np.zeros(0, dtype=np.intp), np.zeros(0), 0)


def _values(records: SubjectRecords, changes: bool) -> Array:
    by_visit = records.visit_covariates
    return by_visit if changes and by_visit is not None else records.covariates


def _mixings(
    records: SubjectRecords, terms: Sequence[Term], blocks: list[Block], repeats: list[int]
) -> list[Array]:
    """For each term, the combinations of all blocks' columns that are its features.

    Its plain columns are made orthonormal, and orthogonal to those of the terms marginal to it,
    over their distinct rows. So a level counts once however common it is, and the features
    are the same up to a rotation under any coding of a factor.
    """
    repeats = [1, *repeats]
    widths = [max(len(block.linear), 1) * n for block, n in zip(blocks, repeats, strict=True)]
    check_coefficients(sum(widths[1:]))
    starts, parts = np.append(0, np.cumsum(widths)), []
    factors = [set(), *(set(term.factors) for term in terms)]
    for k, (term, block) in enumerate(zip(terms, blocks[1:], strict=True), start=1):
        inner = [
            j
            for j, other in enumerate(blocks)
            if factors[j] < factors[k] and other.margins == block.margins and block.linear
        ]
        mix = np.ones((1, 1))
        if block.linear:
            values = _values(records, term.changes)
            plain = np.hstack([Block(linear=blocks[j].linear)(values) for j in (*inner, k)])
            mix = _orthonormal(plain, len(block.linear))
        rows = np.concatenate([np.arange(starts[j], starts[j + 1]) for j in (*inner, k)])
        parts.append(np.zeros((starts[-1], mix.shape[1] * repeats[k])))
        parts[-1][rows] = np.kron(mix, np.eye(repeats[k]))
    return parts


def _orthonormal(plain: Array, own: int) -> Array:
    """The mixing that makes the last `own` columns orthonormal to the others and each other."""
    keys = (plain * np.sqrt(np.arange(2, plain.shape[1] + 2) + np.pi)).sum(axis=1)
    plain = plain[np.unique(keys, return_index=True)[1]]
    mix = np.vstack([-np.linalg.lstsq(plain[:, :-own], plain[:, -own:], None)[0], np.eye(own)])
    left = plain @ mix
    values, vectors = np.linalg.eigh(left.T @ left / len(left))
    kept = values > 1e-12
    return mix @ vectors[:, kept] / np.sqrt(values[kept])


def _ranked(covariates: Array, term: Term) -> Margin | None:
    """The standardised rank of the term's one column, unless that is a factor's."""
    column, *others = term.smooth + term.linear
    values = np.sort(covariates[:: 1 + len(covariates) // _PLACING, column])
    if others or (not term.smooth and np.count_nonzero(np.diff(values)) < 2):
        return None
    nodes = np.unique(values[np.linspace(0, len(values) - 1, _RANK_NODES).astype(np.intp)])
    nodes = nodes if len(nodes) > 1 else np.array(bulk(values))
    ranks = (values.searchsorted(nodes) + values.searchsorted(nodes, "right")) / len(values) - 1
    ends = float(nodes[0]), float(nodes[-1])
    return Margin(column, SplineBasis.on(nodes, 1), ends, np.sqrt(3) * ranks[:, None])


def _margin(covariates: Array, column: int, size: int) -> tuple[Margin, Array]:
    """Splines of one covariate, orthogonal to the constant, and their roughness."""
    tame = bulk(covariates[:, column])
    values = np.sort(squeeze(covariates[:, column], *tame))
    values = np.append(
        values[:: 1 + len(values) // _PLACING], values[-1:][: len(values) // _PLACING]
    )
    if np.count_nonzero(np.diff(values)) < min(size, 5):
        basis = SplineBasis.on(spread_nodes(values, 5), 1)
    else:
        basis = SplineBasis.on(spread_nodes(values, max(size - 2, 2)), min(3, size - 1))
    design = basis.dense(values)
    # Mostly the subjects' own law; the uniform part keeps empty stretches well defined.
    mass = 0.95 * design.T @ design / len(values) + 0.05 * basis.mass / basis.mass.sum()
    centred = null_space(mass.sum(axis=0, keepdims=True))
    roughness, vectors = _diagonalise(
        centred.T @ basis.roughness @ centred, centred.T @ mass @ centred, 1
    )
    return Margin(column, basis, tame, centred @ vectors), roughness
