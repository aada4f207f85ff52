"""Coefficients with Gaussian priors, whose smoothing parameters are estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood.control import GAMMA
from fpcovariate.splines.expansion import Expansion


@dataclass(frozen=True, eq=False)
class Penalised:
    """(K, M) `values` with a normal prior about `centre`, of precision `ridge` + λ·`penalties`.

    Attributes
    ----------
    penalties, smoothing : (J, M) and (K, J) arrays
        The diagonal of each penalty, and each row's smoothing parameters λ.
    groups : (M,) integer array
        Coefficients of one group have the same prior, as the contrasts of a factor do.
    gamma : float or (J,) array
        How many times a degree of freedom counts when each λ is estimated.
    """

    values: Array
    centre: Array | float
    ridge: Array | float
    penalties: Array
    smoothing: Array
    groups: Array
    gamma: Array | float = 1.0

    @classmethod
    def fixed(cls, values: Array, centre: Array, precision: Array) -> Penalised:
        """One row of `values`, with nothing to estimate in its prior."""
        none, groups = np.zeros((0, len(values))), np.arange(len(values))
        return cls(values[None], centre, precision, none, np.zeros((1, 0)), groups)

    @classmethod
    def smooth(
        cls, expansion: Expansion, values: Array, ridge: float, unit: float, to_zero: bool
    ) -> Penalised:
        """Functions on `expansion`, each covariate term of each with its own penalties.

        Roughness in time also enters squared, like a fourth derivative, so that the data can choose
        how fast the coefficients decay as well as how soon. A covariate's effect shrinks
        `to_zero`, or else to a constant, which is never shrunk.
        """
        in_time, owner = expansion.time.roughness[expansion.mode], expansion.owner
        across = np.append(0.0, expansion.features.roughness)[expansion.feature]
        size = (owner >= 0) * ((expansion.mode > 0) | to_zero)
        # Each kind of penalty, the λ that it starts from, and its γ.
        kinds = [(in_time, 0.1, 1.0), (in_time**2, 0.1, 1.0)]
        kinds += [(across, 1.0, GAMMA), (across * in_time, 0.1, GAMMA), (size, 1.0, 1.0)]
        penalties, first, gammas = [], [], []
        for term in dict.fromkeys(owner):
            for kind, start, gamma in kinds:
                if (penalty := (owner == term) * kind).any():
                    penalties.append(penalty)
                    first.append(start * (1.0 if term < 0 else 10.0) / unit**2)
                    gammas.append(gamma)
        keys = owner * expansion.time.size + expansion.mode + 1j * across
        smoothing, groups = np.tile(first, (len(values), 1)), np.unique(keys, return_inverse=True)
        table = np.reshape(penalties, (-1, len(keys)))
        return cls(values, 0.0, ridge, table, smoothing, groups[1], np.array(gammas))

    @cached_property
    def precision(self) -> Array:
        """(K, M)."""
        return self.smoothing @ self.penalties + self.ridge

    @property
    def cost(self) -> float:
        """What the prior adds to the deviance."""
        return float((self.precision * (self.values - self.centre) ** 2).sum())

    def at(self, values: Array) -> Penalised:
        return replace(self, values=values.reshape(self.values.shape))

    def rows(self, kept: Array) -> Penalised:
        return replace(self, values=self.values[kept], smoothing=self.smoothing[kept])

    def continuing(self, known: Array) -> Penalised:
        """With the `known` smoothing parameters, for the first rows and the first penalties."""
        smoothing, shared = self.smoothing.copy(), min(len(self.penalties), known.shape[1])
        smoothing[: len(known), :shared] = known[:, :shared]
        return replace(self, smoothing=smoothing)

    def pooled(self, values: Array) -> Array:
        """Each group's average, which does not depend on which level of a factor is baseline."""
        groups, values = self.groups, values.reshape(self.values.shape)
        if groups.max() + 1 == len(groups):
            return values
        sums = np.array([np.bincount(groups, row) for row in values]).reshape(-1, groups.max() + 1)
        return (sums / np.bincount(groups))[:, groups]

    def resmoothed(self, means: Array, variances: Array, pace: float) -> Penalised:
        """Fellner–Schall steps in λ, given the coefficients' posterior means and variances.

        Each coefficient is treated as one noisy measurement of itself, which lets several steps
        share one matrix inverse. The fixed point is that of the exact update.
        """
        if not self.smoothing.size:
            return self
        penalties, smoothing = self.penalties, self.smoothing
        variances = self.pooled(variances)
        scores = self.pooled((means.reshape(self.values.shape) - self.centre) ** 2) / variances**2
        information = np.maximum(1 / variances - self.precision, 0)
        for _ in range(4):
            prior = smoothing @ penalties + self.ridge
            freedom = (information / (prior * (prior + information))) @ penalties.T
            roughness = (scores / (prior + information) ** 2) @ penalties.T
            ratio = self.gamma * (freedom + 1e-30) / (roughness + 1e-30)
            smoothing = smoothing * np.minimum(np.maximum(ratio, 0.2), 3.0)
        change = np.clip(smoothing, 1e-10, 1e14) / self.smoothing
        return replace(self, smoothing=self.smoothing * change**pace)
