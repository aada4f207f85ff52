"""Gaussian priors on the coefficients, with weights that follow the evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood.bases import Features, TimeModes

# A prior s.d. of ten times the response's: it only settles what the data leave undetermined.
_VAGUE = 1e-2
_WEIGHT_RANGE = (1e-8, 1e10)
_UPDATES = 4


@dataclass(frozen=True, eq=False)
class Penalty:
    """The diagonal prior precision of K functions: Σⱼ weights[k, j]·patterns[j], and a little.

    `patterns` is (J, D, P). `weights` is (K, J), and `first` the weights of a new function.
    """

    patterns: Array
    weights: Array
    first: Array

    @classmethod
    def of(cls, time: TimeModes, features: Features, count: int, ridge: bool) -> Penalty:
        """For each block, roughness in time and in its covariates, and if asked a ridge.

        Roughness in time also enters squared, like a fourth derivative, so that the evidence
        can choose how fast the coefficients decay as well as how soon.
        """
        patterns, first = [], []
        in_time = np.broadcast_to(time.roughness, (features.size, time.size))
        across = np.broadcast_to(features.roughness[:, None], in_time.shape)
        for block in range(len(features.blocks)):
            own = (features.owner == block)[:, None]
            start = 1.0 if block == 0 else 10.0
            kinds = [(in_time, 0.1), (in_time**2, 0.1), (across, 1.0), (across * in_time, 0.1)]
            for kind, weight in [*kinds, *[(np.ones(in_time.shape), 1.0)] * ridge]:
                if (own * kind).any():
                    patterns.append(own * kind)
                    first.append(start * weight)
        return cls(np.array(patterns), np.tile(first, (count, 1)), np.array(first))

    @classmethod
    def fixed(cls, precision: Array) -> Penalty:
        """The penalty with this (K, D, P) precision."""
        return cls(precision - _VAGUE, np.eye(len(precision)), np.zeros(len(precision)))

    @property
    def precision(self) -> Array:
        """(K, D, P)."""
        return np.tensordot(self.weights, self.patterns, 1) + _VAGUE

    def updated(self, coefficients: Array, variances: Array, pace: float = 1.0) -> Penalty:
        """Fellner–Schall steps, given the coefficients' posterior means and variances.

        Each coefficient is treated as one noisy reading of itself, which lets several steps
        share one matrix inverse. The fixed point is that of the exact update.
        """
        patterns = self.patterns.reshape(len(self.patterns), -1)
        variances = variances.reshape(len(self.weights), -1)
        pull = coefficients.reshape(variances.shape) / variances
        weights = self.weights
        information = np.maximum(1 / variances - weights @ patterns - _VAGUE, 0)
        for _ in range(_UPDATES):
            prior = weights @ patterns + _VAGUE
            freedom = (information / (prior * (prior + information))) @ patterns.T
            energy = (pull / (prior + information)) ** 2 @ patterns.T
            ratio = (freedom + 1e-30) / (energy + 1e-30)
            weights = np.clip(weights * np.clip(ratio, 0.2, 3.0), *_WEIGHT_RANGE)
        return replace(self, weights=self.weights * (weights / self.weights) ** pace)

    def resized(self, count: int) -> Penalty:
        """For the first `count` functions, new ones starting afresh."""
        fresh = np.tile(self.first, (max(0, count - len(self.weights)), 1))
        return replace(self, weights=np.vstack([self.weights[:count], fresh]))

    def continuing(self, old: Penalty) -> Penalty:
        """With the weights of `old`, whose patterns correspond to the first of these."""
        weights = self.resized(len(old.weights)).weights.copy()
        shared = min(weights.shape[1], old.weights.shape[1])
        weights[:, :shared] = old.weights[:, :shared]
        return replace(self, weights=weights)
