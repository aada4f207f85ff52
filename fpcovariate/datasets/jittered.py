"""The simulation design of Jiang and Wang (2010), section 4."""

from functools import partial

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.datasets.dataset import Dataset, grid_frame, long_frame
from fpcovariate.datasets.sampling import draw_visits
from fpcovariate.errors import whole_number

_GRID = np.linspace(0.0, 1.0, 51)
_JITTER_SD = 0.01
_NOISE_SD = 0.05


def simulate(n_subjects: int = 100, seed: int = 0) -> Dataset:
    """Draw one sample from the simulation design of Jiang and Wang (2010), section 4.

    A subject with covariate z ~ U(0, 1) has the curve

        t + z sin(t) + (1 − z) cos(t) − A₁ √2 cos(π(t + z/2)) + A₂ √2 sin(π(t + z/2)),

    where A₁ ~ N(0, z/9) and A₂ ~ N(0, z/36). It is seen with noise of s.d. 0.05 at 2 to 10
    of the 49 inner points of a regular grid on [0, 1]. The grid is jittered once for the
    whole sample, with s.d. 0.01, and clipped to [0, 1].

    Parameters
    ----------
    n_subjects : int
        Time and memory are linear in it.
    seed : int
        The same seed gives the same sample.

    Returns
    -------
    Dataset
        `truth` has every curve at 51 equally spaced times on [0, 1].

    Examples
    --------
    >>> sample = simulate(n_subjects=20)
    >>> list(sample.data.columns), sample.truth.shape
    (['id', 't', 'z', 'y'], (1020, 4))
    """
    n_subjects = whole_number("n_subjects", n_subjects, 1)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    slots = np.sort(np.clip(rng.normal(_GRID[1:-1], _JITTER_SD), 0.0, 1.0))
    covariate = rng.random(n_subjects)
    scores = rng.standard_normal((2, n_subjects)) * np.sqrt([covariate / 9, covariate / 36])
    weights = _weights(covariate, scores)
    subject, slot = draw_visits(rng, n_subjects, len(slots))
    response = rng.normal(0.0, _NOISE_SD, len(subject))
    for weight, shape in zip(weights, _shapes(slots), strict=True):
        response += weight[subject] * shape[slot]
    data = long_frame(subject, slots[slot], covariate, response)
    return Dataset(data, partial(_truth, covariate, scores))


def _shapes(times: Array) -> Array:
    """The (4, times) functions that every curve is a combination of."""
    angle = np.pi * times
    mean = [times + np.cos(times), np.sin(times) - np.cos(times)]
    return np.array([*mean, np.cos(angle), np.sin(angle)])


def _weights(covariate: Array, scores: Array) -> Array:
    """Each subject's (4, subjects) multiples of `_shapes`, by the angle-sum formulas."""
    cos, sin = np.cos(np.pi * covariate / 2), np.sin(np.pi * covariate / 2)
    first, second = np.sqrt(2) * scores
    waves = [second * sin - first * cos, first * sin + second * cos]
    return np.array([np.ones_like(covariate), covariate, *waves])


def _truth(covariate: Array, scores: Array) -> pd.DataFrame:
    return grid_frame(_GRID, covariate, _weights(covariate, scores).T @ _shapes(_GRID))
