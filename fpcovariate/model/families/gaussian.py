"""The Gaussian family, which is also the interface of all the others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from fpcovariate.arrays import Array
from fpcovariate.model.families.links import Identity, Link
from fpcovariate.records import SubjectRecords


@dataclass(frozen=True)
class Family:
    """The distribution of an observation, given the linear predictor η.

    In every method, `size` is what else a row's distribution needs: its noise variance if the
    family is continuous, its trials if it is bounded, and otherwise one. Arguments broadcast.

    Attributes
    ----------
    links
        By name, the usual one first.
    shapes
        If the family has a `shape` to estimate: the first guess, the least and the greatest.
    exact
        Whether the Gaussian solution is exact, so that there are no sites to match.
    discrete
        Whether responses are whole numbers from 0 up. They are then not centred or scaled, and
        the model has no noise term.
    bounded
        Whether a response is a number of events among its row's trials.
    robust
        Whether gross values are expected. The response is then scaled by its median deviation.
    heavier_tailed
        The family to suggest when there are gross values.
    measure
        The name of `loss` in the table of errors. None adds no column.
    title, mean_heading, all_zero, weight_meaning
        The words for the family, a group's raw mean, responses of zero, and what a weight is.
    """

    link: str = "identity"
    shape: float | None = None

    name: ClassVar[str] = "gaussian"
    links: ClassVar[Mapping[str, Link]] = {"identity": Identity()}
    shapes: ClassVar[tuple[float, float, float] | None] = None
    exact: ClassVar[bool] = True
    discrete: ClassVar[bool] = False
    bounded: ClassVar[bool] = False
    robust: ClassVar[bool] = False
    heavier_tailed: ClassVar[str | None] = "t"
    measure: ClassVar[str | None] = None
    title: ClassVar[str] = "Gaussian"
    mean_heading: ClassVar[str] = "Mean"
    all_zero: ClassVar[str] = "Every value is zero"
    weight_meaning: ClassVar[str] = "precision"

    # The link.

    def mean(self, eta: Array) -> Array:
        """The inverse link. In a bounded family it is the chance in one trial."""
        return self.links[self.link].mean(eta)

    def slope(self, eta: Array) -> Array:
        """The derivative of `mean`."""
        return self.links[self.link].slope(eta)

    def predictor(self, mean: Array) -> Array:
        """The link itself: the η that has this `mean`."""
        return self.links[self.link].predictor(mean)

    def candidate_links(self, offset: bool) -> tuple[str, ...]:
        """The links that a fit chooses among when none is asked for, the usual one first."""
        return tuple(self.links)[:1]

    # Given η.

    def variance(self, eta: Array, size: Array) -> Array:
        return size + 0 * eta

    def cdf(self, y: Array, eta: Array, size: Array) -> Array:
        return ndtr((y - eta) / np.sqrt(size))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.sqrt(size))

    # Where η is normal, with this `mean` and `variance`.

    def marginal_mean(self, mean: Array, variance: Array | float) -> Array:
        """The average of the inverse link."""
        return self.links[self.link].average(mean, variance)

    def marginal_cdf(self, y: Array, mean: Array, variance: Array, size: Array) -> Array:
        return ndtr((y - mean) / np.sqrt(variance + size))

    def marginal_quantile(self, chance: float, mean: Array, variance: Array, size: Array) -> Array:
        """The least response whose `marginal_cdf` is at least `chance`."""
        return mean + ndtri(chance) * np.sqrt(variance + size)

    def normal_scores(
        self, y: Array, mean: Array, variance: Array, size: Array, share: Array | float = 0.5
    ) -> Array:
        """Φ⁻¹ of `marginal_cdf`. A count's own chance is included up to this `share`."""
        if self.exact:
            return (y - mean) / np.sqrt(variance + size)
        chances = self.marginal_cdf(y, mean, variance, size)
        if self.discrete:
            chances = share * chances + (1 - share) * self.marginal_cdf(y - 1, mean, variance, size)
        return ndtri(np.clip(chances, 1e-15, 1 - 1e-15))

    # Sites: the Gaussian pseudo-observations of `solver/sites.py`.

    def parts(self, records: SubjectRecords) -> Iterator[tuple[Family, Array]]:
        """Each family that some of these rows follow, with their positions."""
        yield self, np.arange(records.n_rows)

    def first_sites(self, records: SubjectRecords) -> SubjectRecords:
        """The working records from which the iteration starts: Gaussian ones, with weights."""
        return records

    def match(
        self, y: Array, size: Array, weights: Array, mean: Array, variance: Array, start: Array
    ) -> tuple[Array, Array, Array]:
        """Each row's pseudo-response, its weight, and the log-probability of `y` in its cavity.

        The cavity has this `mean` and `variance`, `size` is taken before the row's weight, and
        `start` is near the mode of cavity × likelihood.
        """
        total = variance + size / weights
        return y, weights, -(np.log(2 * np.pi * total) + (y - mean) ** 2 / total) / 2

    @property
    def information(self) -> float:
        """In a continuous family, Fisher's information about η in a row of size one."""
        return 1.0

    # Checks and words.

    def refusals(
        self, y: Array, trials: Array | None, trials_name: str | None = None
    ) -> Iterator[tuple[Array, str, str]]:
        """For each way to be impossible: which responses are, an adjective, and the remedy."""
        yield from ()

    def weight_scale(self, weights: Array) -> float:
        """What the weights are divided by, so that only their ratios matter."""
        return float(np.exp(np.log(weights).mean()))

    def loss(self, y: Array, expected: Array, size: Array) -> Array:
        """Each row's error of prediction."""
        return (y - expected) ** 2

    def describe(self) -> str:
        """The family with its estimated shape, for the summary."""
        return self.title
