"""`Structure`: a covariance among rows, in the forms that the solver can invert."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array, flip
from fpcovariate.model.markov import Markov


@dataclass(frozen=True, eq=False)
class Serial:
    """A Markov process as some rows see it: (..., m) `weights` on its first m states."""

    process: Markov
    weights: Array

    def between(self, other: Serial, lags: Array) -> Array:
        """The covariance of these n rows with `other`'s m, which are (..., n, m) `lags` earlier."""
        left, right = self.weights, other.weights
        if left.shape[-1] == right.shape[-1] == 1:
            return self.process.correlation(np.abs(lags)) * left * flip(right)
        steps = self.process.transition(np.abs(lags))
        steps = np.where(lags[..., None, None] < 0, flip(steps), steps)
        steps = steps[..., : left.shape[-1], : right.shape[-1]]
        return np.einsum("...na,...nmab,...mb->...nm", left, steps, right)


@dataclass(frozen=True, eq=False)
class Structure:
    """Within a subject, V = loadings·loadingsᵀ + Σ serial + diag(noise).

    The first two make up the curve. The rows may have any shape, and `loadings` has one more axis.
    """

    time: Array
    loadings: Array
    serial: tuple[Serial, ...]
    noise: Array

    @classmethod
    def of(
        cls,
        time: Array,
        loadings: Array | None = None,
        serial: Sequence[Serial] = (),
        noise: Array | None = None,
    ) -> Structure:
        """With nothing for the parts that are not given."""
        loadings = np.empty((*time.shape, 0)) if loadings is None else loadings
        return cls(time, loadings, tuple(serial), np.zeros(time.shape) if noise is None else noise)

    def __add__(self, other: Structure) -> Structure:
        """That of the sum of two independent sources of variation at the same rows."""
        loadings = self.loadings
        if other.loadings.shape[-1]:
            loadings = np.concatenate([loadings, other.loadings], axis=-1)
        return Structure(self.time, loadings, self.serial + other.serial, self.noise + other.noise)

    def map(self, change: Callable[[Array], Array]) -> Structure:
        """With the rows of every array chosen or arranged by `change`."""
        serial = tuple(Serial(part.process, change(part.weights)) for part in self.serial)
        return Structure(change(self.time), change(self.loadings), serial, change(self.noise))

    @property
    def variance(self) -> Array:
        """That of the curve at each row."""
        return (self.loadings**2).sum(axis=-1) + (self.state_weights**2).sum(axis=-1)

    def covariance(self, other: Structure) -> Array:
        """That of the curve between these (..., n) rows and (..., m) others: (..., n, m)."""
        total = self.loadings @ flip(other.loadings)
        for own, theirs in zip(self.serial, other.serial, strict=True):
            total += own.between(theirs, self.time[..., :, None] - other.time[..., None, :])
        return total

    @property
    def owners(self) -> Array:
        """For each state of the serial parts, side by side, the position of its part."""
        return np.repeat(np.arange(len(self.serial)), [part.process.size for part in self.serial])

    @property
    def state_weights(self) -> Array:
        """(..., states)."""
        weights, start = np.zeros((*self.time.shape, len(self.owners))), 0
        for part in self.serial:
            weights[..., start : start + part.weights.shape[-1]] = part.weights
            start += part.process.size
        return weights

    def transition(self, lags: Array, derivative: bool = False) -> Array:
        """(..., states, states): `Markov.transition` of each serial part, along the diagonal."""
        out, start = np.zeros((*lags.shape, len(self.owners), len(self.owners))), 0
        for part in self.serial:
            own = slice(start, start := start + part.process.size)
            out[..., own, own] = part.process.transition(lags, derivative)
        return out

    def draw(self, offsets: Array, rng: np.random.Generator) -> Array:
        """A curve for each subject, who owns rows `offsets[i]:offsets[i + 1]` in order of time."""
        counts, size = np.diff(offsets), len(self.owners)
        scores = rng.standard_normal((len(counts), self.loadings.shape[1])).repeat(counts, axis=0)
        states = rng.standard_normal((len(self.time), size))
        for visit in range(1, int(counts.max(initial=0)) if size else 0):
            rows = offsets[:-1][counts > visit] + visit
            step = self.transition(self.time[rows] - self.time[rows - 1])
            values, vectors = np.linalg.eigh(np.eye(size) - step @ flip(step))
            fresh = vectors @ (np.sqrt(np.maximum(values, 0)) * states[rows])[..., None]
            states[rows] = (step @ states[rows - 1, :, None] + fresh)[..., 0]
        return (self.loadings * scores).sum(axis=1) + (self.state_weights * states).sum(axis=1)
