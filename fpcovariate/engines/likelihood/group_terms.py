"""A group's factors and remainder while they are estimated.

Both live on the group's own time modes B. Each gives the covariance Σ of their coefficients, so
that it adds BΣBᵀ to the covariance of a group's rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.engines.likelihood.terms import FreeFactors, FreeRemainder
from fpcovariate.model.terms import GroupFactors, GroupRemainder
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.modes import TimeModes
from fpcovariate.splines.surfaces import Surface


def root_of(covariance: Array) -> Array:
    """L with LLᵀ = `covariance`, and no more columns than that needs."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values >= 1e-12 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


@dataclass(frozen=True, eq=False)
class FreeGroupFactors(FreeFactors):
    name, shared = GroupFactors.name, True

    def covariance(self) -> tuple[Array, Array]:
        """Σ, and its (parameters, modes, modes) slopes."""
        factors = self.expansion.table(self.parameters.values)[:, 0]
        modes = np.eye(self.expansion.size, factors.shape[1])
        half = np.einsum("ia,kb->kiab", modes, factors).reshape(-1, *[factors.shape[1]] * 2)
        return factors.T @ factors, half + flip(half)

    def fitted(self, records: SubjectRecords) -> GroupFactors:
        return GroupFactors(self.expansion.surface(self.parameters.values))


@dataclass(frozen=True, eq=False)
class FreeGroupRemainder(FreeRemainder):
    """The least-squares spline through a remainder's path."""

    time: TimeModes

    name, shared = GroupRemainder.name, True

    @cached_property
    def _points(self) -> Array:
        """Three in each stretch between knots."""
        breaks = np.unique(self.time.basis.knots)
        steps = np.linspace(0, len(breaks) - 1, max(3 * len(breaks) - 2, 2 * self.time.size))
        return np.interp(steps, np.arange(len(breaks)), breaks)

    def covariance(self) -> tuple[Array, Array]:
        """Σ, and its (parameters, modes, modes) slopes."""
        points, shapes = self._points, self.shapes(self._points)[:, 1:]
        lags, amplitude = points[:, None] - points, np.exp(shapes @ self.parameters.values[0, 4:])
        serial = self.process.scaled(points, amplitude).serial
        parts = [part.between(part, lags) for part in serial]
        ranges = [
            k * s.process.elasticity(np.abs(lags)) for k, s in zip(parts, serial, strict=True)
        ]
        total, nearest = np.sum(parts, axis=0), np.linalg.pinv(self.time(points))
        stretched = [total * np.add.outer(shape, shape) for shape in shapes.T]
        found = nearest @ np.array([total, *parts, *ranges, *stretched]) @ nearest.T
        return found[0], found[1:]

    def fitted(self, records: SubjectRecords) -> GroupRemainder:
        splines = self.time.to_spline @ root_of(self.covariance()[0])
        return GroupRemainder(Surface(self.time.basis, splines[:, None]))
