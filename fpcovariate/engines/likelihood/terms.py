"""The factors, the noise and the remainder while they are estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fpcovariate.arrays import Array, by_row
from fpcovariate.engines.likelihood.derivatives import OfLoadings, OfNoise, OfSerial
from fpcovariate.engines.likelihood.model import FreeTerm
from fpcovariate.engines.likelihood.visits import Visits
from fpcovariate.model.structure import Structure
from fpcovariate.model.terms import Factors, Noise, RandomTerm, Remainder, VaryingNoise
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.modes import Features, TimeModes
from fpcovariate.splines.surfaces import Surface


@dataclass(frozen=True, eq=False)
class FreeFactors(FreeTerm):
    """The parameters have a row for each factor: its coefficients in `expansion`."""

    expansion: Expansion

    name = Factors.name

    @property
    def rank(self) -> int:
        return len(self.parameters.values)

    def without(self, factor: int) -> FreeFactors:
        return replace(self, parameters=self.parameters.rows(np.arange(self.rank) != factor))

    def at(self, visits: Visits) -> tuple[Structure, OfLoadings]:
        modes = visits.columns(self.expansion)
        table = self.expansion.table(self.parameters.values)[:, :, : modes.shape[2]]
        if table.shape[1] == 1:
            loadings = by_row(modes, table[:, 0].T)
        else:
            features = visits.pairs(self.expansion.features).features
            loadings = modes @ np.tensordot(features, table.transpose(1, 2, 0), 1)
        return Structure.of(visits.time, loadings), OfLoadings(loadings, modes)

    def fitted(self, records: SubjectRecords) -> RandomTerm:
        return Factors(self.expansion.surface(self.parameters.values))

    @property
    def layout(self) -> tuple[Features, Array, Array]:
        own = self.expansion
        column = np.arange(self.rank)[:, None] * own.mode_counts[0] + own.mode
        return own.features, column.ravel(), np.tile(own.feature, self.rank)

    @property
    def metric(self) -> Array:
        sizes = (self.parameters.values**2).sum(axis=1) + 1e-12 / self.parameters.ridge
        return np.repeat(1 / sizes, self.expansion.size)

    @property
    def symmetries(self) -> Array:
        """The rotations of each pair of factors."""
        factors, pairs = self.parameters.values, list(combinations(range(self.rank), 2))
        turns = np.zeros((len(pairs), *factors.shape))
        for turn, (k, m) in zip(turns, pairs, strict=True):
            turn[k], turn[m] = factors[m], -factors[k]
        turns = turns.reshape(len(pairs), factors.size)
        return turns / (np.linalg.norm(turns, axis=1, keepdims=True) + 1e-30)

    def second_order(self, moments: Array, subjects: int) -> Array:
        """BᵀWB where it is positive, which is where the residuals vary less than the model says."""
        own, modes = self.expansion, self.expansion.mode_counts[0]
        values, vectors = np.linalg.eigh((moments[1] - moments[0])[:modes, :modes])
        block = ((vectors * np.maximum(values, 0)) @ vectors.T)[own.mode][:, own.mode]
        block *= own.feature == own.feature[:, None]
        size = self.parameters.values.size
        whole = (np.eye(self.rank)[:, None, :, None] * block[:, None]).reshape(size, size)
        if own.features.size:
            # Rotations that change with the covariates make a narrow, curved valley.
            whole += np.diag(self.metric * subjects / 200)
        return whole

    def canonical(self) -> FreeFactors:
        """Rotated to be orthogonal on average over subjects, largest first."""
        factors = self.parameters.values
        rotation = np.linalg.eigh(factors @ factors.T)[1][:, ::-1].T
        return self.moved(rotation @ factors)


@dataclass(frozen=True, eq=False)
class FreeNoise(FreeTerm):
    """σ² is `floor` plus the exponential of the function whose coefficients are the parameters."""

    expansion: Expansion
    floor: float

    name = Noise.name

    def at(self, visits: Visits) -> tuple[Structure, OfNoise]:
        design = visits.design(self.expansion)
        varying = np.exp(by_row(design, self.parameters.values[0]))
        slopes = OfNoise(design * varying[:, :, None])
        return Structure.of(visits.time, noise=varying + self.floor), slopes

    def halved(self) -> FreeNoise:
        return self.moved(self.parameters.values - np.log(2) * np.eye(1, self.expansion.size))

    def fitted(self, records: SubjectRecords) -> Noise:
        noise = VaryingNoise(1.0, self.expansion.surface(self.parameters.values), self.floor)
        average = float(sum(noise.at(c).noise.sum() for c in records.chunks()) / records.n_rows)
        return Noise(average) if self.expansion.size == 1 else replace(noise, variance=average)


@dataclass(frozen=True, eq=False)
class FreeRemainder(FreeTerm):
    """The parameters are two log variances, two log ranges, and log a without its constant."""

    shapes: TimeModes

    name = Remainder.name

    def at(self, visits: Visits) -> tuple[Structure, OfSerial]:
        shapes = visits.modes(self.shapes)
        logs = by_row(shapes, np.append(0.0, self.parameters.values[0, 4:]))
        rows = self.process.scaled(visits.time, np.exp(logs) * visits.batch.seen)
        return rows, OfSerial(rows.serial, shapes)

    def fitted(self, records: SubjectRecords) -> RandomTerm:
        return self.process

    @property
    def process(self) -> Remainder:
        variances, ranges, amplitude = np.split(self.parameters.values[0], [2, 4])
        logs = Surface(self.shapes.basis, (self.shapes.to_spline[:, 1:] @ amplitude)[:, None, None])
        return Remainder(np.exp(variances / 2), np.exp(ranges), logs)
