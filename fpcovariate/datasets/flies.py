"""Simulated egg counts in the style of the Mexican fruit fly study."""

from functools import partial

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.datasets.dataset import Dataset, grid_frame, long_frame
from fpcovariate.datasets.sampling import draw_visits
from fpcovariate.errors import FPCAError, whole_number

_FLIES = 567
_DAYS = np.arange(1, 51)
_LAST_EARLY_DAY = 30
# A count's variance over its mean, set so that the noise has s.d. near 25 overall.
_DISPERSION = 21.0


def mexfly(sparse: bool = True, seed: int = 0) -> Dataset:
    """Simulate Mexfly-style data: daily egg counts of 567 flies over 50 days.

    These are not real flies. The simulation imitates the study in section 5 of Jiang and
    Wang (2010) in its size, covariate and noise level. A fly lays nothing until it matures,
    on day 6 or later; its expected count then climbs to a peak and declines. Flies differ in
    their age at maturity, the height and age of the peak, and the speed of the decline.
    Counts are negative binomial, with noise of s.d. near 25 overall.

    Parameters
    ----------
    sparse : bool
        Keep 2 to 10 random days of each fly, out of the complete table of the same seed.
    seed : int
        The same seed gives the same flies.

    Returns
    -------
    Dataset
        `t` is the day, `y` the day's count, and `z` the fly's total by day 30 in the complete
        table. `truth` has the expected count on each of the 50 days.

    Examples
    --------
    >>> mexfly(sparse=False).data.shape
    (28350, 4)
    >>> mexfly().data["id"].nunique()
    567
    """
    if not isinstance(sparse, bool | np.bool_):
        raise FPCAError(
            f"`sparse` is {sparse!r}. Give True for 2 to 10 days a fly, or False for all 50."
        )
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    expected = _expected_counts(rng)
    # A Poisson count with a gamma rate is negative binomial; a shape of zero gives no eggs.
    counts = rng.poisson(rng.gamma(expected / (_DISPERSION - 1), _DISPERSION - 1))
    early_total = counts[:, :_LAST_EARLY_DAY].sum(axis=1)
    if sparse:
        fly, day = draw_visits(rng, _FLIES, len(_DAYS))
        data = long_frame(fly, _DAYS[day], early_total, counts[fly, day])
    else:
        data = grid_frame(_DAYS, early_total, counts)
    return Dataset(data, partial(grid_frame, _DAYS, early_total, expected))


def _expected_counts(rng: np.random.Generator) -> Array:
    """(flies, days) curves h·(u·e¹⁻ᵘ)ᵏ, where u is 0 at maturity and 1 at the peak."""
    each = (_FLIES, 1)
    maturity = 5 + rng.gamma(6.0, 0.5, each)
    days_to_peak = rng.lognormal(np.log(11.0), 0.15, each)
    height = rng.gamma(5.0, 11.0, each)
    sharpness = rng.lognormal(0.0, 0.15, each)
    age = np.maximum(_DAYS - maturity, 0.0) / days_to_peak
    return height * (age * np.exp(1 - age)) ** sharpness
