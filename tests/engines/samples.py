"""Small simulated studies for the tests of the likelihood engine."""

import numpy as np
import pandas as pd

PLAIN = "y ~ s(t) | id"


class Study:
    """Subjects' visits, and seeded draws with a value for each row.

    `times` is a number of uniform visits in [0, 1], the times of everyone, or a (subjects, visits)
    array. `z` is a covariate spread evenly over [0, 1].
    """

    def __init__(self, n_subjects, times=6, seed=0):
        self.rng, self.n_subjects = np.random.default_rng(seed), n_subjects
        if np.ndim(times) == 0:
            times = np.sort(self.rng.uniform(size=(n_subjects, times)))
        times = np.broadcast_to(times, (n_subjects, np.shape(times)[-1]))
        self.id, self.t = np.arange(n_subjects).repeat(times.shape[1]), times.ravel().astype(float)
        self.z = self.id / (n_subjects - 1)

    def score(self):
        """Standard normal, and constant within a subject."""
        return self.rng.normal(size=self.n_subjects)[self.id]

    def noise(self):
        return self.rng.normal(size=len(self.t))

    def wander(self, memory):
        """An Ornstein–Uhlenbeck path of variance 1, whose correlation is exp(−lag / memory)."""
        path = self.noise().reshape(self.n_subjects, -1)
        kept = np.exp(-np.diff(self.t.reshape(path.shape)) / memory)
        for visit, share in enumerate(kept.T, start=1):
            path[:, visit] = share * path[:, visit - 1] + np.sqrt(1 - share**2) * path[:, visit]
        return path.ravel()

    def frame(self, y, **columns):
        return pd.DataFrame({"id": self.id, "t": self.t, "z": self.z, "y": y} | columns)


def rmse(found, expected):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(expected)) ** 2))
