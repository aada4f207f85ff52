"""Every estimator, as `cafpca` options."""

import numpy as np
from scipy import special

from fpcovariate import datasets

ESTIMATORS = [
    *((method, "kernel") for method in ("uFPCA", "mFPCA", "fFPCA", "eFPCA")),
    *((method, "likelihood") for method in ("uFPCA", "mFPCA", "fFPCA", "rFPCA", "gFPCA")),
]


def simulated_visits(n_subjects, seed):
    """The paper's simulation, with a column for each family and each kind of term."""
    data = datasets.simulate(n_subjects, seed=seed).data
    rng, rows, signal = np.random.default_rng(seed), len(data), 2 * (data["y"] - data["y"].mean())
    days, trials = rng.uniform(1, 3, rows), rng.integers(2, 9, rows)
    return data.assign(
        arm=np.where(data["id"] % 2, "a", "b"),
        dose=rng.normal(size=rows),
        place=rng.choice(["home", "ward"], rows),
        days=days,
        n=trials,
        count=rng.poisson(days * np.exp(1 + signal / 2)),
        successes=rng.binomial(trials, special.expit(signal)),
        answer=np.where(rng.random(rows) < special.expit(signal), "yes", "no"),
    )
