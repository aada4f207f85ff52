"""Simulated subjects with a level, an AR(1) remainder and noise, seen every second day."""

import numpy as np
import pandas as pd

VARIANCES, MEMORY = (4.0, 4.0, 1.0), 3.0


def wandering(n_subjects, level=VARIANCES[0]):
    rng, times = np.random.default_rng(0), np.arange(0.0, 40, 2)
    serial = 0.5 ** (np.abs(times[:, None] - times) / MEMORY)
    covariance = level + VARIANCES[1] * serial + VARIANCES[2] * np.eye(len(times))
    values = rng.standard_normal((n_subjects, len(times))) @ np.linalg.cholesky(covariance).T
    subject = np.repeat(np.arange(n_subjects), len(times))
    return pd.DataFrame({"id": subject, "t": np.tile(times, n_subjects), "y": values.ravel()})
