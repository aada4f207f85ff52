"""The law of a new observation about its prediction, learned from held-out visits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from fpcovariate.arrays import Array

_LEVELS = 81
# A quantile with fewer errors beyond it is too noisy to keep, and would be one person's datum.
_LEAST_BEYOND = 2.5


@dataclass(frozen=True, eq=False)
class ErrorQuantiles:
    """Quantiles of standardised errors, at the probabilities of some normal `scores`."""

    scores: Array
    quantiles: Array

    @classmethod
    def of(cls, errors: Array) -> ErrorQuantiles:
        reach = -ndtri(min(_LEAST_BEYOND / (len(errors) + 1), 0.25))
        scores = np.linspace(-reach, reach, _LEVELS)
        # With these plotting positions a further error falls below the p-quantile with chance p.
        return cls(scores, np.quantile(errors, ndtr(scores), method="weibull"))

    def limits(self, alpha: float) -> tuple[float, float]:
        """The equal-tailed 1 − `alpha` interval. Beyond the table it grows like a normal one."""
        scores = ndtri(alpha / 2) * np.array([1.0, -1.0])
        stretch, centre = max(scores[1] / self.scores[-1], 1.0), self.quantiles[_LEVELS // 2]
        lower, upper = centre + stretch * (np.interp(scores, self.scores, self.quantiles) - centre)
        return float(lower), float(upper)
