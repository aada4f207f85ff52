"""The data sets of the speed benchmark."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import (
    FORMULA,
    NOISE_VARIANCE,
    added_noise_sd,
    real_split,
    true_loadings,
    true_mean,
    with_remainder,
)
from fpcovariate import datasets

SCORED_SUBJECTS = 1_000
# The paper's simulation, and the same with a serial remainder and uneven noise.
SIMULATIONS = ("paper", "remainder")
FAMILIES = ("gaussian", "t", "poisson", "negativebinomial", "binomial")


@dataclass(frozen=True)
class Case:
    """`targets` has the true curves, or held-out visits, of the first subjects, if it is scored."""

    data: pd.DataFrame
    targets: pd.DataFrame | None = None
    noise: float = NOISE_VARIANCE
    formula: str = FORMULA


def _under(simulation, case):
    if simulation == "paper":
        return case
    added = with_remainder(case.data, case.targets)
    return Case(added.data, added.truth, case.noise + np.mean(added_noise_sd(case.data["t"]) ** 2))


def sparse(n_subjects, simulation="paper"):
    """One of `SIMULATIONS`, with 2 to 10 visits a subject."""
    simulated = datasets.simulate(n_subjects)
    return _under(
        simulation, Case(simulated.data, simulated.truth.head(51 * SCORED_SUBJECTS).copy())
    )


def dense(n_subjects, visits, regular=True, simulation="paper"):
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
    return _under(simulation, Case(frame(times, NOISE_VARIANCE), truth))


def of_family(case, family):
    """The case with a response of one of `FAMILIES`, simulated around its Gaussian one."""
    if family == "gaussian":
        return case
    rng, y = np.random.default_rng(0), case.data["y"].to_numpy()
    draw = {
        "t": lambda: y + 0.05 * rng.standard_t(3, len(y)),
        "poisson": lambda: rng.poisson(np.exp(y)),
        "negativebinomial": lambda: rng.negative_binomial(5, 5 / (5 + np.exp(y))),
        "binomial": lambda: rng.binomial(1, expit(3 * (y - y.mean()))),
    }[family]
    return replace(case, data=case.data.assign(y=draw()), targets=None)


def many_terms(n_subjects, n_terms=30):
    """The paper's simulation with `n_terms` smooth covariates. Every third moves the mean."""
    rng, data = np.random.default_rng(1), datasets.simulate(n_subjects).data
    names = [f"x{number}" for number in range(1, n_terms)]
    data[names] = rng.uniform(size=(n_subjects, len(names)))[pd.factorize(data["id"])[0]]
    data["y"] += 0.2 * np.sin(np.pi * data[names[2::3]]).sum(axis=1) * data["t"]
    terms = " + ".join(f"s({name})" for name in ["t", "z", *names])
    return Case(data, formula=f"y ~ {terms} | id")


def many_levels(n_subjects, n_levels=50):
    """The paper's simulation, with its covariate cut into a factor of equally large groups."""
    data = datasets.simulate(n_subjects).data
    rank = data["z"].rank(method="dense").astype(int) - 1
    return Case(data.assign(z=rank * n_levels // n_subjects), formula="y ~ s(t) + C(z) | id")


def medfly():
    """None where the data are absent. The noise variance is near what the tools estimate."""
    split = real_split("medfly")
    return split and Case(split[0].sort_values(["id", "t"]), split[1], 150.0)
