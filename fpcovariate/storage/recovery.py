"""The subjects' covariates in the data's units, which files of version 1 hold only as coded."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.design import Design, Variable

# Squared distances between coded rows, whose entries are of order one.
_SAME, _EXACT = 1e-14, 1e-26
_MOST_STEPS = 60

Gaps = Callable[[Array], Array]


def recover_variables(design: Design, coded: Array) -> dict[str, Array]:
    """`Sample.variables`, found one data column after another by inverting the coding.

    A column is left out if the coded ones do not determine it, as when it enters only through
    `I(weight / height**2)`. A number that enters only as `I(z > 0.5)` gets a value on its side.
    """
    found: dict[str, Array] = {}
    for _ in design.variables:
        before = len(found)
        for variable in (item for item in design.variables if item.name not in found):
            # A formula need not be defined at every value that is tried.
            with suppress(FPCAError):
                if gaps := _gaps(design, coded, found, variable.name):
                    found |= _invert(variable, gaps, len(coded), variable.name in design.clocks)
        if len(found) == before:
            break
    return {item.name: found[item.name] for item in design.variables if item.name in found}


def _gaps(design: Design, coded: Array, found: dict[str, Array], name: str) -> Gaps | None:
    """How far values of `name` miss the coded columns that they complete, if there are any."""
    count = len(coded)
    typical = {
        item.name: np.full(count, item.typical, float if item.name in design.clocks else object)
        for item in design.variables
    }

    def encode(given: dict[str, Array]) -> Array:
        known = {key: np.full(count, key in given) for key in typical}
        return design.coding.encode(typical | given, known, count, str)

    own = np.isnan(encode(found)[0]) & ~np.isnan(encode(found | {name: typical[name]})[0])
    return (lambda values: (encode(found | {name: values}) - coded)[:, own]) if own.any() else None


def _invert(variable: Variable, gaps: Gaps, count: int, numeric: bool) -> dict[str, Array]:
    tried = np.array(
        variable.levels or np.unique(variable.quantiles or ()), float if numeric else object
    )
    distances = np.array([(gaps(np.full(count, x, tried.dtype)) ** 2).sum(axis=1) for x in tried])
    values = tried[distances.argmin(axis=0)]
    if variable.levels:
        sure = (distances < _SAME).sum(axis=0) == 1
    else:
        values = _refined(values, gaps, tried)
        sure = (gaps(values) ** 2).sum(axis=1) < _SAME
    return {variable.name: values} if sure.all() else {}


def _refined(values: Array, gaps: Gaps, quantiles: Array) -> Array:
    """The secant method, from the nearest quantiles and within the range of all."""
    place = np.searchsorted(quantiles, values)
    last = quantiles[np.where(place > 0, place - 1, min(1, len(quantiles) - 1))]
    old, new = gaps(last), gaps(values)
    for _ in range(_MOST_STEPS):
        change = ((new - old) ** 2).sum(axis=1)
        moving = ((new**2).sum(axis=1) > _EXACT) & (change > 0)
        if not moving.any():
            break
        share = moving * (new * (new - old)).sum(axis=1) / np.where(moving, change, 1)
        last, values = values, np.clip(values - share * (values - last), *quantiles[[0, -1]])
        old, new = new, gaps(values)
    return values
