"""Stationary Markov processes. Their states have unit variance, and the first is the value."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fpcovariate.arrays import Array


@dataclass(frozen=True)
class Markov(ABC):
    """A process with `size` states, whose correlation depends on the lag over its `range`."""

    range: float
    size: ClassVar[int]

    @abstractmethod
    def correlation(self, lags: Array) -> Array:
        """That of the value, at lags that are not negative."""

    @abstractmethod
    def elasticity(self, lags: Array) -> Array:
        """The slope of the log of `correlation` in the log of the range."""

    @abstractmethod
    def transition(self, lags: Array, derivative: bool = False) -> Array:
        """(..., size, size): the states' regression on those `lags` earlier, or its slope."""

    def slope(self, scale: Array, change: Array) -> Array:
        """Weights on the states that give the slope of `scale` times the value.

        `change` is the slope of `scale`. A process that has no slope contributes nothing.
        """
        return np.zeros_like(scale)


class Exponential(Markov):
    """The Ornstein–Uhlenbeck process."""

    size = 1

    def correlation(self, lags: Array) -> Array:
        return np.exp(lags * (-1 / self.range))

    def elasticity(self, lags: Array) -> Array:
        return lags / self.range

    def transition(self, lags: Array, derivative: bool = False) -> Array:
        values = self.correlation(lags) * (self.elasticity(lags) if derivative else 1.0)
        return values[..., None, None]


class Matern(Markov):
    """The Matérn-3/2 process. Its second state is its slope."""

    size = 2

    @property
    def _rate(self) -> float:
        return 3**0.5 / self.range

    def correlation(self, lags: Array) -> Array:
        exponent = lags * -self._rate
        return np.exp(exponent) * (1 - exponent)

    def elasticity(self, lags: Array) -> Array:
        u = lags * self._rate
        return u * u / (1 + u)

    def transition(self, lags: Array, derivative: bool = False) -> Array:
        u = lags * self._rate
        entries = np.array(
            [[u, u - 1], [1 - u, 2 - u]] if derivative else [[1 + u, u], [-u, 1 - u]]
        )
        entries *= np.exp(-u) * (u if derivative else 1.0)
        return np.moveaxis(entries, (0, 1), (-2, -1))

    def slope(self, scale: Array, change: Array) -> Array:
        return np.concatenate([change, self._rate * scale], axis=-1)


class White(Markov):
    """A process that has a new value at every time, whatever its range."""

    size = 1

    def correlation(self, lags: Array) -> Array:
        return 1.0 * (lags == 0)

    def elasticity(self, lags: Array) -> Array:
        return np.zeros(lags.shape)

    def transition(self, lags: Array, derivative: bool = False) -> Array:
        return (self.correlation(lags) * (not derivative))[..., None, None]
