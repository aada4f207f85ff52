"""Each subject's covariance as a full matrix, without the solver."""

import numpy as np


def subject_covariances(process, records):
    noise = process.noise_at(records)
    for i in range(records.n_subjects):
        rows = records.subject == i
        yield process.covariance(records.time[rows], records.covariates[[i]]) + np.diag(noise[rows])
