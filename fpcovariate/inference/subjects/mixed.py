"""`Mixed`: the law of an observation of a subject whose class is uncertain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from fpcovariate.arrays import Array
from fpcovariate.fitted.classes import within
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import by_class
from fpcovariate.fitted.query import Query
from fpcovariate.inference.subjects.predictive import Predictive

# A quantile is found to a millionth of the distance between those of the classes.
_HALVINGS = 20


def observation_law(model: FittedModel, query: Query) -> Predictive | Mixed:
    if model.mixture is None:
        return Predictive(model, query)
    chances, queries = by_class(model, query)
    return Mixed(chances, [Predictive(within(model), own) for own in queries])


@dataclass(frozen=True, eq=False)
class Mixed:
    """One of the `laws`, with (classes, rows) `chances`. The methods are those of `Predictive`."""

    chances: Array
    laws: list[Predictive]

    def quantiles(self, scores: Array) -> Array:
        def cdfs(y: Array) -> Array:
            return np.array([law.cdf(y) for law in self.laws])

        own = np.array([law.quantiles(scores) for law in self.laws])
        whole = self.laws[0].process.family.discrete
        found = [self.quantile(ndtr(z), own[..., k], cdfs, whole) for k, z in enumerate(scores)]
        return np.column_stack(found)

    def normal_scores(self) -> Array:
        own = np.array([law.normal_scores() for law in self.laws])
        below, above = (logsumexp(log_ndtr(side * own), 0, self.chances) for side in (1, -1))
        return np.sign(above - below) * ndtri_exp(np.minimum(below, above))

    def quantile(
        self, chance: float, own: Array, cdfs: Callable[[Array], Array], whole: bool = False
    ) -> Array:
        """By bisection between the classes' `own`, given their `cdfs`. Counts are `whole`."""
        low, high = own.min(axis=0) - whole, own.max(axis=0)
        for _ in range(int(np.max(high - low, initial=0)).bit_length() if whole else _HALVINGS):
            middle = np.ceil((low + high) / 2) if whole else (low + high) / 2
            enough = (self.chances * cdfs(middle)).sum(axis=0) >= chance
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high

    def normal_limits(self, alpha: float, means: Array, deviations: Array) -> Array:
        """The (2, rows) limits of a value that is normal in each class."""

        def cdfs(value: Array) -> Array:
            return ndtr((value - means) / np.maximum(deviations, 1e-100))

        tails = alpha / 2, 1 - alpha / 2
        return np.array([self.quantile(p, means + ndtri(p) * deviations, cdfs) for p in tails])
