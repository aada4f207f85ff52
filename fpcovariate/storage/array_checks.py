"""Checks of loaded arrays and splines. Each raises a `ValueError` that names the part.

Compiled code in SciPy trusts knots, offsets and positions, so they are checked before any use.
"""

import math
from typing import Any

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.limits import MAX_COEFFICIENTS
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Block, Surface
from fpcovariate.storage.archive import require

# Internal values are of order one. Within this bound their products cannot overflow.
LARGEST = 1e50
_MOST_DEGREE = 5


def check_reals(values: Any, shape: tuple[int | None, ...], part: str) -> None:
    """Finite floats of this shape, None standing for any length but zero."""
    require(isinstance(values, np.ndarray) and values.dtype == np.float64, part)
    require(values.ndim == len(shape), f"shape of {part}")
    fits = [n > 0 if due is None else n == due for n, due in zip(values.shape, shape, strict=True)]
    require(all(fits), f"shape of {part}")
    require((np.abs(values) < LARGEST).all(), part)


def check_ascending(values: Array, least: int, most: int, part: str) -> None:
    check_reals(values, (None,), part)
    require(least <= len(values) <= most and (np.diff(values) > 0).all(), part)


def check_positive(value: float | None, part: str) -> None:
    require(value is None or 1 / LARGEST < value < LARGEST, part)


def check_positions(values: Array, count: int, part: str) -> None:
    require(values.dtype.kind == "i" and values.shape == (count,), part)


def check_basis(basis: SplineBasis) -> None:
    knots, degree = basis.knots, basis.degree
    require(1 <= degree <= _MOST_DEGREE, "degree of a spline")
    check_reals(knots, (None,), "knots")
    breaks = knots[degree:-degree]
    check_ascending(breaks, 2, MAX_COEFFICIENTS, "knots")
    require(np.array_equal(knots, SplineBasis.on(breaks, degree).knots), "knots")


def block_width(block: Block, columns: int) -> int:
    require(all(0 <= column < columns for column in block.linear), "covariate column")
    widths = [len(block.linear) or 1]
    for margin in block.margins:
        check_basis(margin.basis)
        require(0 <= margin.column < columns, "covariate column")
        check_positive(margin.bulk[1] - margin.bulk[0], "range of a covariate")
        if margin.transform is not None:
            check_reals(margin.transform, (margin.basis.size, None), "covariate basis")
        widths.append(margin.basis.size if margin.transform is None else margin.transform.shape[1])
    return math.prod(widths)


def check_surface(surface: Surface, columns: int, width: int | None, part: str) -> None:
    check_basis(surface.time_basis)
    depth = sum(block_width(block, columns) for block in surface.blocks)
    check_reals(surface.coefficients, (surface.time_basis.size, depth or -1, width), part)
    require(max(surface.coefficients.shape) <= MAX_COEFFICIENTS, f"size of {part}")
