"""Coefficients with Gaussian priors, whose weights follow the evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.splines.expansion import Expansion

_WEIGHT_RANGE = (1e-10, 1e14)


@dataclass(frozen=True, eq=False)
class Penalised:
    """(K, M) `values`, with the diagonal prior precision `base` + `weights`·`patterns`.

    `patterns` is (J, M) and `weights` (K, J). `first` holds the weights of a new function.
    With a `caution` above one the weights come out larger than the evidence alone would have them.
    """

    values: Array
    base: Array
    patterns: Array
    weights: Array
    first: Array
    caution: Array | float = 1.0

    @classmethod
    def fixed(cls, values: Array, precision: Array) -> Penalised:
        size = values.shape[1]
        return cls(values, precision, np.zeros((0, size)), np.zeros((len(values), 0)), np.zeros(0))

    @classmethod
    def smooth(
        cls, expansion: Expansion, count: int, base: float, unit: float, ridge: bool
    ) -> Penalised:
        """`count` functions at zero, each term of each with its own weights.

        Roughness in time also enters squared, like a fourth derivative, so that the evidence
        can choose how fast the coefficients decay as well as how soon. With `ridge` a whole
        term shrinks to zero. Without, an effect shrinks to a constant, which is never shrunk.
        """
        in_time, owner = expansion.time.roughness[expansion.mode], expansion.owner
        across = np.append(0.0, expansion.features.roughness)[expansion.feature]
        level = (owner >= 0) * ((expansion.mode > 0) | ridge)
        # Each kind of penalty, its first weight, and the caution that a mean takes with it.
        kinds = [(in_time, 0.1, 1.0), (in_time**2, 0.1, 1.0)]
        kinds += [(across, 1.0, control.COVARIATE_CAUTION)]
        kinds += [(across * in_time, 0.1, control.COVARIATE_CAUTION), (level, 1.0, 1.0)]
        depth = max(expansion.depths[0] / control.FACTOR_DEPTH, 1)
        of_factors = 1 + (control.FACTOR_CAUTION - 1) / depth
        patterns, first, cautions = [], [], []
        for term in dict.fromkeys(owner):
            for kind, weight, caution in kinds:
                if (pattern := (owner == term) * kind).any():
                    patterns.append(pattern)
                    first.append(weight * (1.0 if term < 0 else 10.0) / unit**2)
                    cautions.append(of_factors if ridge else caution)
        shape = len(patterns), expansion.size
        return cls(
            np.zeros((count, expansion.size)),
            np.full(expansion.size, base),
            np.reshape(patterns, shape),
            np.tile(first, (count, 1)),
            np.array(first),
            np.array(cautions),
        )

    @cached_property
    def precision(self) -> Array:
        """(K, M)."""
        return self.weights @ self.patterns + self.base

    @property
    def cost(self) -> float:
        """What the prior adds to the deviance."""
        return float((self.precision * self.values**2).sum())

    def at(self, values: Array) -> Penalised:
        return replace(self, values=values.reshape(self.values.shape))

    def reweighted(self, means: Array, variances: Array, pace: float, rounds: int = 4) -> Penalised:
        """Fellner–Schall steps, given the coefficients' posterior means and variances.

        Each coefficient is treated as one noisy reading of itself, which lets several steps
        share one matrix inverse. The fixed point is that of the exact update.
        """
        if not self.weights.size:
            return self
        patterns, weights = self.patterns, self.weights
        variances = variances.reshape(self.values.shape)
        score = means.reshape(self.values.shape) / variances
        information = np.maximum(1 / variances - self.precision, 0)
        for _ in range(rounds):
            prior = weights @ patterns + self.base
            freedom = (information / (prior * (prior + information))) @ patterns.T
            energy = (score / (prior + information)) ** 2 @ patterns.T
            ratio = self.caution * (freedom + 1e-30) / (energy + 1e-30)
            weights = weights * np.minimum(np.maximum(ratio, 0.2), 3.0)
        weights = np.clip(weights, *_WEIGHT_RANGE)
        return replace(self, weights=self.weights * (weights / self.weights) ** pace)

    def resized(self, values: Array) -> Penalised:
        """With more or fewer functions, new ones starting afresh."""
        fresh = np.tile(self.first, (max(0, len(values) - len(self.weights)), 1))
        return replace(self, values=values, weights=np.vstack([self.weights[: len(values)], fresh]))

    def without(self, row: int) -> Penalised:
        values, weights = (np.delete(part, row, axis=0) for part in (self.values, self.weights))
        return replace(self, values=values, weights=weights)

    def continuing(self, old: Array, values: Array) -> Penalised:
        """With the `old` weights, whose patterns correspond to the first of these."""
        new = self.resized(values)
        weights, shared = new.weights.copy(), min(len(self.first), old.shape[1])
        weights[:, :shared] = old[: len(values), :shared]
        return replace(new, weights=weights)
