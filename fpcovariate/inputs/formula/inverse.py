"""Solving an expression of one column for that column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.inputs.formula.expressions import Expression, Moments

_MAX_HALVINGS = 200
_POWERS = {"sqrt": 0.5, "square": 2.0, "reciprocal": -1.0}
# Each function's inverse, and the ends of the function's range.
_INVERSES: dict[str, tuple[Callable[[Array], Array], float, float]] = {
    "log": (np.exp, -np.inf, np.inf),
    "log2": (np.exp2, -np.inf, np.inf),
    "log10": (lambda values: 10.0**values, -np.inf, np.inf),
    "log1p": (np.expm1, -np.inf, np.inf),
    "exp": (np.log, 0.0, np.inf),
    "expm1": (np.log1p, -1.0, np.inf),
    "cbrt": (lambda values: values**3, -np.inf, np.inf),
    "negative": (np.negative, -np.inf, np.inf),
    "arcsinh": (np.sinh, -np.inf, np.inf),
    "arctanh": (np.tanh, -np.inf, np.inf),
    "arcsin": (np.sin, -np.pi / 2, np.pi / 2),
}


@dataclass(frozen=True)
class Transform:
    """An expression that reads one column, as a function of that column."""

    expression: Expression
    moments: Moments

    def __call__(self, points: Array) -> Array:
        values = self.expression.evaluate({self.expression.columns[0]: points}, self.moments)
        return values.astype(float, copy=False)

    def direction(self, low: float, high: float) -> int:
        """1 if it rises all the way from `low` to `high`, -1 if it falls, else 0."""
        values = self(np.linspace(low, high, 257))
        if not np.isfinite(values).all():
            return 0
        steps = np.diff(values)
        return int((steps > 0).all()) - int((steps < 0).all())

    def invert(self, values: Array, first: float, last: float) -> Array:
        """The column's values on the branch that rises from `first` to `last`.

        A value beyond the branch's range gives the end of the branch.
        """
        with np.errstate(all="ignore"):
            exact = self._unwind(self.expression, values, np.array(first / 2 + last / 2))
            return self._bisect(values, first, last) if exact is None else exact

    def _unwind(self, node: Expression, values: Array, inside: Array) -> Array | None:
        """Undo one operation after another; None if the column occurs twice or no rule applies."""
        if node.column is not None:
            return values
        unknown = [argument for argument in node.arguments if argument.columns]
        if len(unknown) != 1:
            return None
        known = [float(a.evaluate({}, self.moments)) for a in node.arguments if not a.columns]
        sign = float(np.sign(Transform(unknown[0], self.moments)(inside)))
        match node.operation, unknown[0] is node.arguments[0]:
            case "center" | "scale", _:
                mean, spread = self.moments[node.label]
                values = values * spread + mean
            case "add", _:
                values = values - known[0]
            case "subtract", on_left:
                values = values + known[0] if on_left else known[0] - values
            case "multiply", _:
                values = values / known[0]
            case "divide", True:
                values = values * known[0]
            case "divide", False:
                values = _root(values / known[0], -1.0, sign)
            case "power", True:
                values = _root(values, known[0], sign)
            case name, _ if name in _POWERS:
                values = _root(values, _POWERS[name], sign)
            case name, _ if name in _INVERSES:
                inverse, low, high = _INVERSES[name]
                values = inverse(np.clip(values, low, high))
            case _:
                return None
        return self._unwind(unknown[0], values, inside)

    def _walk(self, start: float, step: float, target: float, outwards: int) -> float:
        """Leave an end of the known stretch until the function passes `target` or stops."""
        reached = self(np.array(start))
        for _ in range(_MAX_HALVINGS):
            if outwards * (reached - target) >= 0:
                break
            value = self(np.array(start + step))
            if np.isfinite(value) and outwards * (value - reached) > 0:
                start, step, reached = start + step, 2 * step, value
            else:
                step /= 2
        return start

    def _bisect(self, values: Array, first: float, last: float) -> Array:
        """Bisection on all values at once, down to adjacent doubles."""
        least = np.fmin.reduce(values, axis=None, initial=np.inf)
        most = np.fmax.reduce(values, axis=None, initial=-np.inf)
        below = np.full(values.shape, self._walk(first, first - last, least, -1))
        above = np.full(values.shape, self._walk(last, last - first, most, 1))
        for _ in range(_MAX_HALVINGS):
            middle = below + (above - below) / 2
            if ((middle == below) | (middle == above)).all():
                break
            short = self(middle) < values
            below, above = np.where(short, middle, below), np.where(short, above, middle)
        return np.where(np.isnan(values), np.nan, above)


def _root(values: Array, power: float, sign: float) -> Array:
    """The x of this sign with x**power = values. An odd positive power has one branch only."""
    if power > 0 and power % 2 == 1:
        return np.sign(values) * np.abs(values) ** (1 / power)
    if sign < 0 and power % 2 == 1:
        values = -values
    return sign * np.abs(np.maximum(values, 0.0)) ** (1 / power)
