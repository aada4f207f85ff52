"""Simulated checks of the other families: the size of binary components, and gross values.

python -m benchmarks.families [--runs 20] [--jobs 1]

Binary: 500 subjects answer yes or no five times. Methods built on a Laplace step shrink the
variance between subjects on such data, so the table gives the bias of the first eigenvalue.

Gross values: 2% of the rows are replaced. The table gives the root mean squared error against
the true curves, over that of a Gaussian fit to the same sample before it was spoilt.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import FORMULA, arguments, mise, repeat, simulate_effect, with_remainder
from fpcovariate import cafpca, datasets

# The eigenvalues on the logit scale, of a level and of a contrast between early and late.
SPECTRA = {"level": (2.0, 0.0), "two components": (2.0, 0.7), "strong level": (6.0, 0.0)}
GROSS_SHARE = 0.02
# What a gross value becomes, given the true values and the response's standard deviation.
GROSS = {
    "5 to 10 s.d. off": lambda y, sd, rng: (
        y + sd * rng.uniform(5, 10, len(y)) * rng.choice([-1, 1], len(y))
    ),
    "times ten": lambda y, sd, rng: 10 * y,
    "-999": lambda y, sd, rng: np.full(len(y), -999.0),
}


def simulate_binary(eigenvalues, n_subjects=500, visits=5, waves=False, seed=0):
    """Visits at random times in [0, 1], or with `waves` at the same times for everyone."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), visits)
    t = np.tile(np.linspace(0, 1, visits), n_subjects) if waves else rng.uniform(size=len(subject))
    z = rng.uniform(size=n_subjects)[subject]
    level, contrast = (rng.normal(size=(n_subjects, 2)) * np.sqrt(eigenvalues))[subject].T
    eta = np.sin(np.pi * t) + z - 1.3 + level + contrast * np.sqrt(2) * np.cos(np.pi * t)
    return pd.DataFrame({"id": subject, "t": t, "z": z, "y": rng.binomial(1, expit(eta))})


def with_gross_values(data, kind, seed=0):
    rng, y = np.random.default_rng([seed, 2]), data["y"].to_numpy(copy=True)
    rows = rng.choice(len(y), round(GROSS_SHARE * len(y)), replace=False)
    y[rows] = GROSS[kind](y[rows], y.std(), rng)
    return data.assign(y=y)


def curve_error(data, truth, family):
    return np.sqrt(mise(cafpca(FORMULA, data, family=family).predict(truth), truth))


def binary_run(seed):
    rows = []
    for name, eigenvalues in SPECTRA.items():
        for visits in ("random", "waves"):
            data = simulate_binary(eigenvalues, waves=visits == "waves", seed=seed)
            first = cafpca(FORMULA, data, family="binomial").eigenvalues().iloc[0]
            rows.append({"curves": name, "visits": visits, "bias": first / eigenvalues[0] - 1})
    return rows


def gross_run(seed):
    smooth, rows = simulate_effect("mean", seed=seed), []
    paper = datasets.simulate(200, seed=seed)
    samples = {
        "three components": smooth,
        "the paper's": paper,
        "with a remainder": with_remainder(paper.data, paper.truth, seed),
    }
    for name, sample in samples.items():
        clean = curve_error(sample.data, sample.truth, "gaussian")
        spoilt = {kind: with_gross_values(sample.data, kind, seed) for kind in GROSS}
        fits = [("none", sample.data, "t"), *((kind, data, "t") for kind, data in spoilt.items())]
        fits.append(("times ten", spoilt["times ten"], "gaussian"))
        for kind, data, family in fits:
            ratio = curve_error(data, sample.truth, family) / clean
            rows.append({"curves": name, "family": family, "gross": kind, "ratio": ratio})
    return rows


def main():
    options = arguments(__doc__, runs=20)
    runs = repeat(binary_run, options.runs, options.jobs)
    table = runs.groupby(["curves", "visits"], sort=False)["bias"].agg(bias="mean", se="sem")
    print(f"Simulated, {options.runs} runs. The first eigenvalue of binary data:")
    print(table.to_string(float_format="{:.1%}".format), flush=True)
    runs = repeat(gross_run, options.runs, options.jobs)
    table = runs.pivot_table("ratio", ["family", "gross"], "curves", sort=False)
    print("\nThe curves' error, over that of a Gaussian fit to the clean sample:")
    print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
