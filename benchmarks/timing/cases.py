"""The data sets of the speed benchmark."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.common import NOISE_VARIANCE, real_split, true_loadings, true_mean
from fpcovariate import datasets

SCORED_SUBJECTS = 1_000


@dataclass(frozen=True)
class Case:
    """`targets` has the true curves, or held-out visits, of the first subjects."""

    data: pd.DataFrame
    targets: pd.DataFrame
    noise: float


def sparse(n_subjects):
    """The paper's simulation."""
    simulated = datasets.simulate(n_subjects)
    return Case(simulated.data, simulated.truth.head(51 * SCORED_SUBJECTS).copy(), NOISE_VARIANCE)


def dense(n_subjects, visits, regular=True):
    """The paper's simulated curves, each seen `visits` times: on a grid, or at random."""
    rng = np.random.default_rng(0)
    z, scores = rng.uniform(size=n_subjects), rng.normal(size=(n_subjects, 2))

    def frame(times, noise):
        subject, t = np.repeat(np.arange(len(times)), times.shape[1]), times.ravel()
        y = true_mean(t, z[subject]) + (true_loadings(t, z[subject]) * scores[subject]).sum(axis=1)
        y += rng.normal(0, np.sqrt(noise), len(y))
        return pd.DataFrame({"id": subject, "t": t, "z": z[subject], "y": y})

    def grid(count, size):
        return np.tile(np.linspace(0, 1, size), (count, 1))

    times = grid(n_subjects, visits) if regular else np.sort(rng.uniform(size=(n_subjects, visits)))
    truth = frame(grid(min(n_subjects, SCORED_SUBJECTS), 51), 0)
    return Case(frame(times, NOISE_VARIANCE), truth, NOISE_VARIANCE)


def medfly():
    """None where the data are absent. The noise variance is near what the tools estimate."""
    split = real_split("medfly")
    return split and Case(split[0].sort_values(["id", "t"]), split[1], 150.0)
