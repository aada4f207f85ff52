"""From the responses' separate fits to their `Joint` model, by the engine's own Newton steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fpcovariate.arrays import Array, flip, over_rows
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.derivatives import OfLoadings, OfNoise, Residuals
from fpcovariate.engines.likelihood.estimator import stages
from fpcovariate.engines.likelihood.likelihood import Likelihood, Solved
from fpcovariate.engines.likelihood.model import FreeTerm, Model
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.priors import Penalised
from fpcovariate.engines.likelihood.search import optimise
from fpcovariate.engines.likelihood.visits import Visits
from fpcovariate.model.joint import Basis, Joint, free
from fpcovariate.model.process import Process
from fpcovariate.model.structure import Structure
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.batches import Batch
from fpcovariate.solver.conditional import sites_of
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.kronecker import Kronecker
from fpcovariate.splines.modes import NO_FEATURES


def fit_joint(fits: tuple[Process, ...], records: SubjectRecords, seed: int) -> Joint:
    """`records` hold the rows of all the responses, with their codes."""
    joint, state = Joint.independent(fits), None
    model = first_model(joint)
    for stage in stages(records, control.JOINT_PILOT_ROWS, seed):
        likelihood, information = JointLikelihood(stage, joint), None
        if state is not None:
            ratio = stage.n_subjects / state.working.n_subjects
            model = replace(state.model, covariance=joint.covariance / ratio)
            information = state.information * ratio
        sites = replace(sites_of(joint, stage), shift=likelihood.records.shift)
        state = optimise(Newton(likelihood, model, sites, information))
        joint = _outcome(state)
    return joint


def first_model(joint: Joint) -> Model:
    """Each mean keeps the prior of its separate fit."""
    means = list(map(free, joint.fits))
    precision = np.concatenate([mean.precision[kept] for mean, kept in means])
    mean = Penalised.fixed(joint.coefficients, 0 * precision, precision)
    # The batches have their own columns for the mean, so this expansion only fills a place.
    expansion = Expansion(means[0][0].expansion.time, NO_FEATURES, (1, 0, 0))
    return Model(joint.process(0).family, expansion, mean, (FreeJoint(_prior(joint), joint),))


def _sides(start: Joint) -> tuple[Array, Array]:
    """For each parameter, whose source of variation it weighs, and which response it moves."""
    codes, (factors, shapes) = np.arange(len(start.fits)), start.owners
    grids = [
        np.broadcast_arrays(factors[:, None], shapes),
        np.broadcast_arrays(start.mixing.argmax(axis=1)[:, None], codes),
        (codes, codes),
    ]
    source, target = (np.concatenate(side, axis=None) for side in zip(*grids, strict=True))
    return source, target


def _prior(start: Joint) -> Penalised:
    """About the separate fits. What joins two responses is shrunk by a λ of that pair's own."""
    (source, target), count = _sides(start), len(start.fits)
    centre = np.concatenate([start.loadings, start.mixing, np.log(start.noise)], axis=None)
    ridge = np.full(len(centre), control.JOINT_PRECISION)
    ridge[-count:] = control.VARIANCE_PRECISION
    pair = np.minimum(source, target) * count + np.maximum(source, target)
    penalties = 1.0 * (pair == np.unique(pair[source != target])[:, None])
    smoothing = np.full((1, len(penalties)), control.JOINT_PRECISION)
    groups = np.arange(len(centre))
    return Penalised(centre[None], centre, ridge, penalties, smoothing, groups, control.JOINT_GAMMA)


def _outcome(state: Newton) -> Joint:
    term, mean = state.model.term(FreeJoint), state.posterior
    assert term is not None
    source, target = _sides(term.start)
    return replace(
        term.joint,
        coefficients=mean.coefficients,
        covariance=mean.covariance,
        freedom=np.bincount(target, state.freedom * (source != target)),
        converged=state.remaining < state.tolerance,
    )


class _Visits(Visits):
    """A batch of the rows of all the responses."""

    def __init__(self, batch: Batch, records: SubjectRecords, joint: Joint) -> None:
        super().__init__(batch, records)
        rows = records.take(batch.subjects)
        self.basis = Basis(*map(self._padded, vars(joint.basis(rows)).values()))
        self._design = self._padded(joint.design(rows))

    def _padded(self, values: Array) -> Array:
        out = np.zeros((*self.time.shape, *values.shape[1:]))
        out[self.batch.seen] = values
        return out

    def columns(self, expansion: Expansion) -> Array:
        return self._design


class _Solved(Solved):
    visits: _Visits

    def moments(self, model: Any) -> Array:
        """tr(W ∂²V) / 2: among one factor's loadings, and then among each process's mixing."""
        basis, alpha, mixing = self.visits.basis, self.residuals.alpha, model.terms[0].joint.mixing
        pulls = self.solver.solve(basis.shapes) - alpha @ (flip(alpha) @ basis.shapes)
        forms: Any = self.solver.serial.forms(alpha, basis.own) if len(mixing) else []
        blocks = (form / np.outer(own, own) for form, own in zip(forms, mixing, strict=True))
        return block_diag(over_rows(basis.shapes, pulls), *blocks)


class JointLikelihood(Likelihood):
    """Its records have in their `shift` the part of each mean that is not free."""

    def __init__(self, records: SubjectRecords, joint: Joint) -> None:
        self._joint = replace(joint, coefficients=0 * joint.coefficients)
        super().__init__(self._joint.shifted(records), len(joint.mixing))

    def _visits(self) -> Iterator[Visits]:
        return (_Visits(batch, self.records, self._joint) for batch in self._batches)

    def solved(self, model: Model, working: SubjectRecords) -> Iterator[Solved]:
        mean = Kronecker.plain(model.mean.values.size)
        return (_Solved(visits, model, working, mean) for visits in self._kept or self._visits())


@dataclass(frozen=True, eq=False)
class FreeJoint(FreeTerm):
    """The parameters are a `Joint`'s loadings, its mixing, and the log of its noise."""

    start: Joint

    name = "responses"

    @cached_property
    def joint(self) -> Joint:
        start = self.start
        ends = np.cumsum([start.loadings.size, start.mixing.size])
        loadings, mixing, noise = np.split(self.parameters.values[0], ends)
        discrete = [fit.family.discrete for fit in start.fits]
        # The derivatives divide by the mixing.
        mixing = np.where(np.abs(mixing) < 1e-12, 1e-12, mixing)
        return replace(
            start,
            loadings=loadings.reshape(start.loadings.shape),
            mixing=mixing.reshape(start.mixing.shape),
            noise=np.where(discrete, 1.0, np.exp(noise) + control.LEAST_OWN_NOISE),
        )

    def at(self, visits: Any) -> tuple[Structure, _OfJoint]:
        rows = self.joint.structure(visits.time, visits.basis)
        return rows, _OfJoint(rows, visits.basis, self.joint)

    def second_order(self, moments: Array, subjects: int) -> Array:
        """Their positive part. Without it, steps overshoot where two responses hardly differ."""
        values, vectors = np.linalg.eigh(moments)
        positive, (count, size) = (
            (vectors * np.maximum(values, 0)) @ vectors.T,
            self.start.loadings.shape,
        )
        noise = np.zeros((len(self.start.fits),) * 2)
        return block_diag(*[positive[:size, :size]] * count, positive[size:, size:], noise)

    def fitted(self, records: SubjectRecords) -> Any:
        return self.joint


@dataclass(frozen=True, eq=False)
class _OfJoint:
    rows: Structure
    basis: Basis
    joint: Joint

    def products(self, at: Residuals, curved: bool) -> tuple[Array, Array | None]:
        # A discrete row's noise is one by definition, so it has no slope.
        continuous = [not fit.family.discrete for fit in self.joint.fits]
        slopes = (self.joint.noise - control.LEAST_OWN_NOISE) * continuous
        noise = self.basis.own * self.basis.noise[:, :, None] * slopes
        parts = [
            OfLoadings(self.rows.loadings, self.basis.shapes).products(at, curved),
            *([self._of_mixing(at, curved)] if len(self.joint.mixing) else []),
            OfNoise(noise).products(at, curved),
        ]
        traces, moves = zip(*parts, strict=True)
        return np.hstack(traces), np.concatenate(moves, axis=2) if curved else None

    def _of_mixing(self, at: Residuals, curved: bool) -> tuple[Array, Array | None]:
        """The log of an entry shifts the log of one process's weight on one response's rows."""
        own, mixing = self.basis.own, self.joint.mixing
        on_rows = at.solver.serial_gradients(at.left, at.right)[0]
        traces = (on_rows.swapaxes(0, 1) @ own / mixing).reshape(len(own), -1)
        if not curved:
            return traces, None
        products = at.solver.serial.products(own * at.alpha)
        products += own * products.sum(axis=3, keepdims=True)
        return traces, (products.transpose(1, 2, 0, 3) / mixing).reshape(*own.shape[:2], -1)
