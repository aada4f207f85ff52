"""Events among a known number of trials, which is one for a yes/no response."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
from scipy.special import betainc, betaln

from fpcovariate.arrays import Array
from fpcovariate.model.families.discrete import Discrete
from fpcovariate.model.families.links import Link, Logit, Probit


class Binomial(Discrete):
    name, title, bounded, measure = "binomial", "binomial", True, "Brier"
    links: ClassVar[Mapping[str, Link]] = {"logit": Logit(), "probit": Probit()}
    mean_heading, all_zero = "Events", "There are no events"
    if_fractional = (
        "For proportions, give the successes as the response and name the `trials` column."
    )

    def _failure(self, eta: Array) -> Array:
        """1 − μ, without its rounding."""
        return np.exp(self.links[self.link].log_complement(eta))

    def kernel(self, y: Array, eta: Array, size: Array) -> Array:
        link = self.links[self.link]
        failure = link.log_complement(eta)
        log_odds = eta if self.link == "logit" else link.log_mean(eta) - failure
        return y * log_odds + size * failure

    def constant(self, y: Array, size: Array) -> Array:
        return -betaln(y + 1, size - y + 1) - np.log(size + 1)

    def variance(self, eta: Array, size: Array) -> Array:
        return size * self.mean(eta) * self._failure(eta)

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        whole = np.clip(y // 1, 0, np.maximum(size - 1, 0))
        inside = betainc(np.maximum(size - whole, 1), whole + 1, self._failure(eta))
        return np.where(y < 0, 0.0, np.where(y >= size, 1.0, inside))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(size).astype(np.int64), self.mean(eta))

    def guess(self, y: Array, size: Array) -> tuple[Array, Array]:
        chance = (y + 0.25) / (size + 0.5)
        eta = self.predictor(chance)
        return eta, (size + 1) * self.slope(eta) ** 2 / (chance * (1 - chance))

    def refusals(
        self, y: Array, trials: Array | None, trials_name: str | None = None
    ) -> Iterator[tuple[Array, str, str]]:
        yield from super().refusals(y, trials)
        if trials is None:
            remedy = (
                "Without `trials`, a binomial response is 0 or 1, Boolean, or two labels. Recode "
                "it, or name the column of trials."
            )
        else:
            remedy = f"Successes cannot be above the trials in `{trials_name}`. Correct either."
        yield np.round(y) > (1 if trials is None else trials), "impossible", remedy

    def loss(self, y: Array, expected: Array, size: Array) -> Array:
        """The Brier score, averaged over the row's trials."""
        share = y / size
        return (share - expected / size) ** 2 + share * (1 - share)
