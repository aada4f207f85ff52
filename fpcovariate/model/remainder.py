"""The serial remainder a(t)·R(t): a subject's short-lived departures from its components.

R is a Matérn-3/2 process (smooth) plus an Ornstein–Uhlenbeck process (rough). Together they are
a Markov process with three states of unit variance: the smooth part, its slope and the rough part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.splines.surfaces import Surface

_ROOT_3 = np.sqrt(3.0)
# Which states belong to the smooth part, and which to the rough.
PARTS = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


@dataclass(frozen=True, eq=False)
class Remainder:
    """`deviations` and `ranges` are (smooth, rough) pairs, and `log_amplitude` is log a(t)."""

    deviations: Array
    ranges: Array
    log_amplitude: Surface

    def amplitude(self, time: Array) -> Array:
        """a(t), for times of any shape."""
        surface = self.log_amplitude
        values = surface.time_basis.dense(time.ravel()) @ surface.coefficients[:, 0, 0]
        return np.exp(values).reshape(time.shape)

    def variance(self, time: Array) -> Array:
        return self.amplitude(time) ** 2 * (self.deviations**2).sum()

    def covariance(self, left: Array, right: Array) -> Array:
        """Between (..., n) and (..., m) times: (..., n, m)."""
        smooth, rough = self.parts(np.abs(left[..., :, None] - right[..., None, :]))[:2]
        scale = self.amplitude(left)[..., :, None] * self.amplitude(right)[..., None, :]
        return (smooth + rough) * scale

    def parts(self, lags: Array, scale: Array | float = 1.0) -> Array:
        """`scale` times the two parts' covariances, then their derivatives in log range."""
        out = np.empty((4, *lags.shape))
        u, v = lags * (_ROOT_3 / self.ranges[0]), np.divide(lags, self.ranges[1], out=out[3])
        decay = np.exp(2 * np.log(self.deviations[0]) - u, out=out[0])
        decay *= scale
        np.multiply(u, decay, out=out[2])
        out[0] += out[2]
        out[2] *= u
        np.exp(2 * np.log(self.deviations[1]) - v, out=out[1])
        out[1] *= scale
        out[3] *= out[1]
        return out

    def memory(self) -> float:
        """The lag at which R's correlation has fallen to a half."""
        lags = np.geomspace(self.ranges.min() / 2, 2 * self.ranges.max(), 200)
        correlation = self.parts(lags)[:2].sum(axis=0) / (self.deviations**2).sum()
        return float(np.interp(-0.5, -correlation, lags))

    def reading(self, amplitude: Array) -> Array:
        """(..., 3) weights on the states that give the remainder's value."""
        return amplitude[..., None] * np.array([self.deviations[0], 0.0, self.deviations[1]])

    def slope_reading(self, amplitude: Array, slope: Array) -> Array:
        """Weights that give the slope of the smooth part, where a(t) has this `slope`."""
        rate = _ROOT_3 / self.ranges[0]
        return self.deviations[0] * np.stack([slope, rate * amplitude, 0 * slope], axis=-1)

    def between(self, reading: Array, lags: Array) -> Array:
        """The covariance of (n, 3) readings with R itself, (n, m) signed `lags` earlier."""
        u = lags * (_ROOT_3 / self.ranges[0])
        smooth = (reading[:, :1] * (1 + np.abs(u)) - reading[:, 1:2] * u) * np.exp(-np.abs(u))
        rough = reading[:, 2:] * np.exp(-np.abs(lags) / self.ranges[1])
        return self.deviations[0] * smooth + self.deviations[1] * rough

    def transition(self, lags: Array, derivative: bool = False) -> Array:
        """(..., 3, 3): the states' regression on those `lags` earlier, or its log-range slope."""
        u, v = lags * (_ROOT_3 / self.ranges[0]), lags / self.ranges[1]
        out, decay = np.zeros((*lags.shape, 3, 3)), np.exp(-u)
        if derivative:
            decay, first, cross, second = u * decay, u, u - 1, 2 - u
        else:
            first, cross, second = 1 + u, u, 1 - u
        out[..., 0, 0], out[..., 1, 1] = decay * first, decay * second
        out[..., 0, 1], out[..., 1, 0] = decay * cross, -decay * cross
        out[..., 2, 2] = np.exp(-v) * (v if derivative else 1.0)
        return out

    def draw(self, time: Array, offsets: Array, rng: np.random.Generator) -> Array:
        """One path for each subject, at its ascending times."""
        counts, states = np.diff(offsets), rng.standard_normal((len(time), 3))
        for visit in range(1, int(counts.max(initial=0))):
            rows = offsets[:-1][counts > visit] + visit
            step = self.transition(time[rows] - time[rows - 1])
            values, vectors = np.linalg.eigh(np.eye(3) - step @ step.swapaxes(1, 2))
            fresh = vectors @ (np.sqrt(np.maximum(values, 0)) * states[rows])[..., None]
            states[rows] = (step @ states[rows - 1, :, None] + fresh)[..., 0]
        return (self.reading(self.amplitude(time)) * states).sum(axis=1)
