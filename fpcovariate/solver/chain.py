"""Blocks of visits linked by a Markov state: a Kalman filter and smoother, a block at a step.

The covariance between blocks j > l is Hⱼ Tⱼ₋₁ … Tₗ₊₁ Gₗᵀ, and within block j it is Aⱼ. For any
columns u, the *sums* fⱼ₊₁ = Tⱼfⱼ + Gⱼᵀuⱼ and gⱼ₋₁ = Tⱼᵀgⱼ + Hⱼᵀuⱼ carry all that the earlier and
the later blocks contribute: (Vu)ⱼ = Aⱼuⱼ + Hⱼfⱼ + Gⱼgⱼ. No step divides by a gap between times,
so tied visits are exact. Arrays are (subjects, blocks, rows, columns).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array, flip


class _Recurrence:
    """x with x₀ = 0 and xⱼ₊₁ = transitionsⱼ·xⱼ + inputsⱼ, for any inputs.

    With more blocks than subjects a loop would be slow. Pairs of steps are then one step of a
    recurrence that is half as long.
    """

    def __init__(self, transitions: Array) -> None:
        self._steps, self._pairs = transitions, None
        if (blocks := transitions.shape[1]) > max(len(transitions), 4):
            first, second = transitions[:, : blocks - 1 : 2], transitions[:, 1::2]
            # After an odd number of blocks the last transition is never taken.
            unused = transitions[:, blocks - blocks % 2 :]
            self._pairs = _Recurrence(np.concatenate([second @ first, unused], axis=1))

    def __call__(self, inputs: Array) -> Array:
        steps, out = self._steps, np.zeros(inputs.shape)
        if self._pairs is None:
            for block in range(inputs.shape[1] - 1):
                np.add(steps[:, block] @ out[:, block], inputs[:, block], out=out[:, block + 1])
            return out
        first, second = slice(0, inputs.shape[1] - 1, 2), slice(1, None, 2)
        paired = np.zeros(out[:, ::2].shape)
        paired[:, : inputs.shape[1] // 2] = steps[:, second] @ inputs[:, first] + inputs[:, second]
        out[:, ::2] = self._pairs(paired)
        out[:, second] = steps[:, first] @ out[:, first] + inputs[:, first]
        return out


class _Sweeps:
    """The recurrence from the first block, and with transposed transitions from the last."""

    def __init__(self, transitions: Array) -> None:
        self.forward = _Recurrence(transitions)
        self._backward = _Recurrence(flip(transitions)[:, ::-1].copy())

    def backward(self, inputs: Array) -> Array:
        return self._backward(inputs[:, ::-1])[:, ::-1]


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
        self._step = self._through @ self._kept
        self._filter = _Sweeps(self._step)

    @property
    def log_det(self) -> Array:
        """What the links add to each subject's Σ log|Aⱼ|."""
        return -np.linalg.slogdet(self._kept)[1].sum(axis=1)

    @cached_property
    def _sweeps(self) -> _Sweeps:
        return _Sweeps(self.transitions)

    def sums(self, columns: Array) -> Array:
        """[fⱼ; gⱼ]."""
        return self.carry(flip(self.links) @ columns)

    def carry(self, inputs: Array) -> Array:
        """`sums`, with `inputs` in the place of [Hⱼ Gⱼ]ᵀuⱼ."""
        earlier = self._sweeps.forward(inputs[:, :, self._size :])
        return np.concatenate([earlier, self._sweeps.backward(inputs[:, :, : self._size])], axis=2)

    def solve(self, columns: Array) -> Array:
        """V⁻¹·columns."""
        size, inputs = self._size, flip(self._solved) @ columns
        known = self._past @ inputs[:, :, :size]
        filtered = self._filter.forward(inputs[:, :, size:] - self._step @ known)
        earlier = self._kept @ (filtered - known)
        later = self._filter.backward(inputs[:, :, :size] - self._to_past @ earlier)
        earlier -= self._past @ (flip(self._step) @ later)
        solved = self._inverses @ columns
        solved -= self._solved @ np.concatenate([earlier, later], axis=2)
        return solved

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
