"""Slow, literal forms of the paper's equations, and small data to try them on."""

from itertools import permutations

import numpy as np

from fpcovariate.records import SubjectRecords, Term

KERNELS = {
    "epanechnikov": lambda u: 0.75 * (1 - u**2) * (np.abs(u) <= 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
    "quartic": lambda u: 15 / 16 * (1 - u**2) ** 2 * (np.abs(u) <= 1),
    "uniform": lambda u: 0.5 * (np.abs(u) <= 1),
}


def local_fit(points, values, target, bandwidth, kernel="epanechnikov", degree=1):
    """The intercept of a kernel-weighted least squares fit; `points` is (n, directions)."""
    offsets = points - np.asarray(target)
    roots = np.sqrt(KERNELS[kernel](offsets / np.asarray(bandwidth)).prod(axis=1))
    design = np.column_stack([np.ones(len(points)), *(offsets.T if degree else [])])
    return np.linalg.lstsq(design * roots[:, None], values * roots, rcond=None)[0][0]


def raw_covariances(subject, t, z, residuals):
    """Every pair j ≠ k of a subject's visits: its (t, s, z), its product, and its subject."""
    pairs = [p for i in np.unique(subject) for p in permutations(np.flatnonzero(subject == i), 2)]
    j, k = np.array(pairs).T
    return np.column_stack([t[j], t[k], z[j]]), residuals[j] * residuals[k], subject[j]


def gaussian_deviance(residuals, covariance):
    """−2 log N(residuals; 0, covariance)."""
    log_det = np.linalg.slogdet(2 * np.pi * covariance)[1]
    return log_det + residuals @ np.linalg.solve(covariance, residuals)


def random_records(n_subjects, seed=0, times=None, nodes=None, visits=(1, 9)):
    """Simulated records, on a lattice if one is given; a lattice brings replicates."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(*visits, n_subjects)
    subject = np.repeat(np.arange(n_subjects), counts)
    t = rng.uniform(size=len(subject)) if times is None else rng.choice(times, len(subject))
    t = t[np.lexsort((t, subject))]
    z = rng.uniform(size=n_subjects) if nodes is None else rng.choice(nodes, n_subjects)
    first, second = rng.normal(size=(2, n_subjects))[:, subject]
    y = np.sin(3 * t + z[subject]) + first * (0.5 + z[subject]) + second * np.cos(3 * t) / 2
    y += 0.3 * rng.normal(size=len(t))
    offsets = np.append(0, np.cumsum(counts))
    return SubjectRecords(t, y, offsets, z[:, None], (Term("s(z)", smooth=(0,)),))


def remainder_covariance(remainder, s, t):
    """a(s)·a(t) times a Matérn-3/2 plus an exponential covariance."""
    lag, (smooth, rough) = np.abs(s[:, None] - t), remainder.deviations**2
    u = np.sqrt(3) * lag / remainder.ranges[0]
    stationary = smooth * (1 + u) * np.exp(-u) + rough * np.exp(-lag / remainder.ranges[1])
    logs = [remainder.log_amplitude.curves(times, np.zeros((1, 0)))[0, :, 0] for times in (s, t)]
    return stationary * np.exp(np.add.outer(*logs))
