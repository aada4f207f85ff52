"""B-spline bases in one variable."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fpcovariate.arrays import Array, locate
from fpcovariate.quadrature import uniform_rule

# How far past its ends, as a share of the domain, a function of time keeps its slope.
TANGENT_REACH = 0.05


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """B-splines on a clamped knot vector. Beyond its ends each function keeps its end value."""

    knots: Array
    degree: int

    @classmethod
    def on(cls, breaks: Array, degree: int = 3) -> SplineBasis:
        """The basis whose pieces meet at `breaks`; degree 1 interpolates linearly between them."""
        ends = np.ones(degree)
        return cls(np.concatenate([breaks[0] * ends, breaks, breaks[-1] * ends]), degree)

    @classmethod
    def through(cls, grid: Array) -> SplineBasis:
        """The not-a-knot cubic basis, with one function for each of four or more grid points."""
        return cls.on(np.delete(grid, [1, len(grid) - 2]))

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        """The breaks, and the polynomials between them, by the Cox–de Boor recursion.

        Entry [p, a, cell] is the coefficient of (x − breaks[cell])ᵖ in function cell + a.
        scipy.interpolate has these too, but takes longer to import than most fits take.
        """
        breaks = self.knots[self.degree : self.size + 1]
        span = self.degree + np.arange(len(breaks) - 1)
        table = np.zeros((self.degree + 1, 1, len(span)))
        table[0] = 1.0
        for order in range(1, self.degree + 1):
            first = span + np.arange(1 - order, 1)[:, None]
            low, high = self.knots[first], self.knots[first + order]
            rising = ((breaks[:-1] - low) * table + np.roll(table, 1, axis=0)) / (high - low)
            table = np.concatenate([table - rising, np.zeros_like(table[:, :1])], axis=1)
            table[:, 1:] += rising
        return breaks, table

    def local(self, points: Array, continued: bool = False) -> tuple[Array, Array]:
        """Each point's first non-zero function, and the (degree + 1, points) values from it on.

        If `continued`, functions follow their tangents for `TANGENT_REACH` past each end.
        """
        breaks, table = self._pieces
        cell, low, high = locate(breaks[1:-1], points), breaks[0], breaks[-1]
        offset = np.minimum(np.maximum(points, low), high) - breaks.take(cell)
        values = table[-1].take(cell, axis=1)
        for coefficients in table[-2::-1]:
            values *= offset
            values += coefficients.take(cell, axis=1)
        if continued and len(points) and (points.min() < low or points.max() > high):
            reach = TANGENT_REACH * (high - low)
            below, above = np.clip(low - points, 0, reach), np.clip(points - high, 0, reach)
            # At an end, only the outermost two B-splines have a slope.
            values[:2] += np.outer([1, -1], below * self.degree / (breaks[1] - low))
            values[-2:] += np.outer([-1, 1], above * self.degree / (high - breaks[-2]))
        return cell, values

    def design(self, points: Array, continued: bool = False) -> sparse.csr_array:
        """(points, size) sparse values, with exactly `degree + 1` stored in every row."""
        return banded_rows(*self.local(points, continued), self.size)

    def dense(self, points: Array, continued: bool = False) -> Array:
        """(points, size) values."""
        (cell, values), dense = self.local(points, continued), np.zeros(len(points) * self.size)
        first = cell + np.arange(0, len(dense), self.size)
        for shift, own in enumerate(values):
            dense[shift:][first] = own
        return dense.reshape(len(points), self.size)

    def interpolate(self, points: Array, values: Array) -> Array:
        """Coefficients of the splines through `values`, whose first axis runs over `points`."""
        flat = np.linalg.solve(self.dense(points), values.reshape(len(points), -1))
        return flat.reshape(values.shape)

    @cached_property
    def mass(self) -> Array:
        """(size, size) integrals of products of the basis functions, exact by Gauss's rule."""
        nodes, weights = uniform_rule(self.degree + 1)
        breaks = np.unique(self.knots)
        widths = np.diff(breaks)[:, None]
        values = self.dense((breaks[:-1, None] + widths * nodes).ravel())
        return values.T @ (values * (widths * weights).reshape(-1, 1))

    @property
    def centres(self) -> Array:
        """The Greville points: a spline with these coefficients is the identity."""
        return np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree).mean(axis=1)

    @property
    def bends(self) -> Array:
        """(size − 2, size) second differences, divided so that lines have none."""
        steps = np.diff(self.centres)
        slopes = np.diff(np.eye(self.size), axis=0) / steps[:, None]
        spacing = 2 * steps[1:] * steps[:-1] / (steps[1:] + steps[:-1])
        return np.diff(slopes, axis=0) * spacing[:, None]

    @property
    def roughness(self) -> Array:
        """(size, size) penalty on the `bends`."""
        return self.bends.T @ self.bends


def banded_rows(first: Array, values: Array, size: int) -> sparse.csr_array:
    """(rows, size), where row j holds the (width, rows) `values[:, j]` from column `first[j]`."""
    width, count = values.shape
    entries, columns = np.empty((count, width)), np.empty((count, width), dtype=np.intp)
    for k in range(width):
        entries[:, k] = values[k]
        np.add(first, k, out=columns[:, k])
    starts = np.arange(0, count * width + 1, width)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (count, size))
