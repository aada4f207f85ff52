"""Blocks of visits linked by a Markov state: a Kalman filter and smoother, a block at a step.

The covariance between blocks j > l is Hⱼ Tⱼ₋₁ … Tₗ₊₁ Gₗᵀ, and within block j it is Aⱼ. For any
columns u, the *sums* fⱼ₊₁ = Tⱼfⱼ + Gⱼᵀuⱼ and gⱼ₋₁ = Tⱼᵀgⱼ + Hⱼᵀuⱼ carry all that the earlier and
the later blocks contribute: (Vu)ⱼ = Aⱼuⱼ + Hⱼfⱼ + Gⱼgⱼ. No step divides by a gap between times,
so tied visits are exact. Arrays are (subjects, blocks, rows, columns).
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from fpcovariate.arrays import Array, flip


def accumulate(transitions: Array, inputs: Array, backward: bool = False) -> Array:
    """x with x₀ = 0 and xⱼ₊₁ = transitionsⱼ·xⱼ + inputsⱼ, or the same from the last block."""
    out = np.zeros(inputs.shape)
    order = range(inputs.shape[1])[:: -1 if backward else 1]
    for here, there in pairwise(order):
        np.add(transitions[:, here] @ out[:, here], inputs[:, here], out=out[:, there])
    return out


def _riccati(transitions: Array, gains: Array, losses: Array) -> tuple[Array, Array]:
    """E with E₀ = 0 and Eⱼ₊₁ = gainsⱼ + Φⱼ(I − Eⱼ·lossesⱼ)⁻¹EⱼΦⱼᵀ, and those inverses."""
    explained, inverses = np.zeros(gains.shape), np.zeros(gains.shape)
    identity, current = np.eye(gains.shape[-1]), explained[:, 0]
    for block in range(gains.shape[1]):
        explained[:, block], step = current, transitions[:, block]
        inverses[:, block] = inverse = np.linalg.inv(identity - current @ losses[:, block])
        current = gains[:, block] + step @ inverse @ current @ flip(step)
    return explained, inverses


class Chain:
    """From the `blocks` Aⱼ, their `inverses`, their `links` [Hⱼ Gⱼ] and the `transitions` Tⱼ."""

    def __init__(self, blocks: Array, inverses: Array, links: Array, transitions: Array) -> None:
        self.links, self.transitions, self._inverses = links, transitions, inverses
        self._size = size = transitions.shape[-1]
        self._solved = inverses @ links
        # With little noise a block all but fixes the state, and what is left needs every digit.
        self._solved += inverses @ (links - blocks @ self._solved)
        self._gram = gram = flip(links) @ self._solved
        self._to_past, self._to_future = gram[..., :size, :size], gram[..., size:, size:]
        self._through = transitions - gram[..., size:, :size]
        self._past, self._kept = _riccati(self._through, self._to_future, self._to_past)

    @property
    def log_det(self) -> Array:
        """What the links add to each subject's Σ log|Aⱼ|."""
        return -np.linalg.slogdet(self._kept)[1].sum(axis=1)

    def sums(self, columns: Array, extra: Array | float = 0.0) -> Array:
        """[fⱼ; gⱼ]. `extra` is added to [Hⱼ Gⱼ]ᵀuⱼ."""
        size, inputs = self._size, flip(self.links) @ columns + extra
        earlier = accumulate(self.transitions, inputs[:, :, size:])
        later = accumulate(flip(self.transitions), inputs[:, :, :size], backward=True)
        return np.concatenate([earlier, later], axis=2)

    def solve(self, columns: Array) -> Array:
        """V⁻¹·columns."""
        size, inputs = self._size, flip(self._solved) @ columns
        step, known = self._through @ self._kept, self._past @ inputs[:, :, :size]
        filtered = accumulate(step, inputs[:, :, size:] - step @ known)
        earlier = self._kept @ (filtered - known)
        later = accumulate(flip(step), inputs[:, :, :size] - self._to_past @ earlier, backward=True)
        earlier -= self._past @ (flip(step) @ later)
        return self._inverses @ columns - self._solved @ np.concatenate([earlier, later], axis=2)

    @cached_property
    def outside(self) -> Array:
        """M, such that the other blocks explain [Hⱼ Gⱼ] M [Hⱼ Gⱼ]ᵀ of Aⱼ."""
        size, backward = self._size, (flip(self._through), self._to_past, self._to_future)
        future = _riccati(*(part[:, ::-1] for part in backward))[0][:, ::-1]
        coupling, sides = np.zeros((2, *self._gram.shape))
        sides[..., :size, :size], sides[..., size:, size:] = self._past, future
        coupling[..., :size, size:] = self._past @ flip(self.transitions)
        coupling[..., size:, :size] = future @ self.transitions
        return np.linalg.solve(coupling + np.eye(2 * size), sides)

    def diagonal_blocks(self) -> Array:
        """Those of V⁻¹, by Woodbury's identity."""
        middle = np.linalg.solve(np.eye(2 * self._size) - self.outside @ self._gram, self.outside)
        return self._inverses + self._solved @ middle @ flip(self._solved)
