"""What the benchmarks share: known truths, further simulations, the real splits, a run loop."""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from fpcovariate import FPCAWarning

FORMULA = "y ~ s(t) + s(z) | id"
REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
NOISE_VARIANCE = 0.05**2
EFFECTS = ("nothing", "mean", "eigenvalues", "eigenfunctions")


def arguments(description, runs):
    """The command line of a simulation benchmark."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--jobs", type=int, default=1)
    return parser.parse_args()


def _quietly(function, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FPCAWarning)
        return function(seed)


def repeat(function, runs, jobs=1):
    """A frame of the rows (dicts) that `function(seed)` lists, for seeds 0, 1, 2, ..."""
    found = Parallel(n_jobs=jobs)(delayed(_quietly)(function, seed) for seed in range(runs))
    return pd.DataFrame([row for rows in found for row in rows])


def markdown_table(frame):
    """The frame's columns as Markdown, with a missing value as an empty cell."""
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.astype(object).fillna("").to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def real_split(name):
    """The training and test frames of "medfly" or "pbc", or None where they are absent."""
    paths = [REAL_DATA / f"{name}_{part}.csv" for part in ("train", "test")]
    return [pd.read_csv(path) for path in paths] if all(map(Path.exists, paths)) else None


def true_mean(t, z):
    """The mean of the paper's simulation."""
    return t + z * np.sin(t) + (1 - z) * np.cos(t)


def true_loadings(t, z):
    """Its √λₖ(z)·φₖ(t, z), with k on a new last axis."""
    angle = np.pi * (t + z / 2)
    return np.stack([-np.cos(angle) * np.sqrt(2 * z / 9), np.sin(angle) * np.sqrt(2 * z / 36)], -1)


def true_covariance(t, z=None):
    """Its Γ(t, s, z) on the times `t`; with no z, the average over z that mFPCA estimates."""
    values = (np.arange(500) + 0.5) / 500 if z is None else np.array([z])
    loadings = true_loadings(np.asarray(t)[None, :], values[:, None])
    return np.einsum("ztk,zsk->ts", loadings, loadings) / len(values)


def all_knowing(simulated):
    """The predictor that knows every true parameter: its mean and s.d. at the rows of `truth`."""
    data, truth = simulated.data, simulated.truth
    ids, subject = np.unique(data["id"], return_inverse=True)
    t, z, y = (data[name].to_numpy() for name in "tzy")
    loadings = true_loadings(t, z)
    precision, pull = np.tile(np.eye(2), (len(ids), 1, 1)), np.zeros((len(ids), 2))
    np.add.at(precision, subject, loadings[:, :, None] * loadings[:, None, :] / NOISE_VARIANCE)
    np.add.at(pull, subject, loadings * (y - true_mean(t, z))[:, None] / NOISE_VARIANCE)
    subject = np.searchsorted(ids, truth["id"])
    t, z = truth["t"].to_numpy(), truth["z"].to_numpy()
    loadings, spread = true_loadings(t, z), np.linalg.inv(precision)[subject]
    mean = true_mean(t, z) + np.einsum("nk,nkl,nl->n", loadings, spread, pull[subject])
    return mean, np.sqrt(np.einsum("nk,nkl,nl->n", loadings, spread, loadings))


def mise(predicted, truth):
    """Equation 4.1, for a `truth` that has the same equally spaced times for every subject."""
    squares = (np.asarray(predicted) - truth["y"].to_numpy()) ** 2
    squares = squares.reshape(truth["id"].nunique(), -1)
    return float(np.mean((squares[:, 1:] + squares[:, :-1]) / 2))


@dataclass(frozen=True)
class Simulated:
    data: pd.DataFrame
    truth: pd.DataFrame


def serial_processes(subject, t, rng, smooth_range=0.3, rough_range=0.15):
    """A Matérn-3/2 and an Ornstein–Uhlenbeck process of variance 1, drawn for each subject.

    Both are Markov, so the draw is exact and takes one step a visit, for all subjects at once.
    """
    order = np.lexsort((t, subject))
    subject, t = subject[order], t[order]
    # The smooth process, its slope in units that give it variance 1, and the rough process.
    level, slope, rough = rng.normal(size=(3, len(t)))
    continues = np.append(subject[1:] == subject[:-1], False)
    before = np.flatnonzero(np.append(True, ~continues[:-1]))
    while len(before := before[continues[before]]):
        now = before + 1
        gap = t[now] - t[before]
        memory = np.exp(-gap / rough_range)
        rough[now] = memory * rough[before] + np.sqrt(1 - memory**2) * rough[now]
        step = np.sqrt(3) * gap / smooth_range
        (a, b), (c, d) = np.exp(-step) * np.array([[1 + step, step], [-step, 1 - step]])
        # The innovations have covariance I − AAᵀ. The slope's is the larger, so it is the pivot.
        slope_sd = np.sqrt(np.maximum(1 - c**2 - d**2, 0))
        common = np.divide(-a * c - b * d, slope_sd, out=np.zeros(len(now)), where=slope_sd > 0)
        own = np.sqrt(np.maximum(1 - a**2 - b**2 - common**2, 0))
        level[now] = a * level[before] + b * slope[before] + common * slope[now] + own * level[now]
        slope[now] = c * level[before] + d * slope[before] + slope_sd * slope[now]
        before = now
    drawn = np.empty((2, len(t)))
    drawn[:, order] = level, rough
    return drawn


def added_noise_sd(t):
    """The s.d. of the noise that `with_remainder` adds at times in [0, 1]."""
    return 0.15 * t


def with_remainder(data, truth, seed=0):
    """A sample on [0, 1] and its true curves, with a serial remainder and uneven noise added."""
    rng = np.random.default_rng([seed, 1])
    subject, t = (np.concatenate([data[name], truth[name]]) for name in ("id", "t"))
    smooth, rough = serial_processes(subject, t, rng)
    remainder = (0.7 + 0.6 * t) * (0.12 * smooth + 0.1 * rough)
    noise = rng.normal(0, added_noise_sd(t[: len(data)]))
    return Simulated(
        data.assign(y=data["y"] + remainder[: len(data)] + noise),
        truth.assign(y=truth["y"] + remainder[len(data) :]),
    )


def simulate_effect(effect, n_subjects=200, seed=0, noise=0.3):
    """Three components and 2 to 10 visits at uniform times; z affects one of `EFFECTS`.

    It also moves the mean whenever it affects the covariance.
    """
    rng = np.random.default_rng(seed)
    z, scores = rng.uniform(size=n_subjects), rng.normal(size=(n_subjects, 3))

    def frame(subject, t, noise):
        at = z[subject]
        mean = (
            np.sin(2 * np.pi * t) + t + (effect != "nothing") * 2 * np.sin(2 * at) * np.cos(2 * t)
        )
        turn = np.pi * at * (effect == "eigenfunctions")
        shapes = [
            np.sin(2 * np.pi * t + turn),
            0.6 * np.cos(np.pi * t - turn),
            0.3 * np.sin(3 * np.pi * t + turn),
        ]
        size = 0.15 + 1.7 * at if effect == "eigenvalues" else 1.0
        own = np.sqrt(2) * size * (scores[subject].T * shapes).sum(axis=0)
        y = mean + own + noise * rng.normal(size=len(t))
        return pd.DataFrame({"id": subject, "t": t, "z": at, "y": y})

    subject = np.repeat(np.arange(n_subjects), rng.integers(2, 11, n_subjects))
    t = rng.uniform(size=len(subject))
    grid = np.tile(np.linspace(t.min(), t.max(), 51), n_subjects)
    return Simulated(frame(subject, t, noise), frame(np.repeat(np.arange(n_subjects), 51), grid, 0))


TERMS_FORMULA = "y ~ s(t) + s(z1) + s(z2) + C(arm) | id"
# What each covariate adds to the mean, given time and its value.
TERM_EFFECTS = {
    "z1": lambda t, z: np.sin(np.pi * z) * (1 + t),
    "z2": lambda t, z: np.tanh(z) * np.cos(np.pi * t),
    "arm": lambda t, arm: (arm == "b") * t**2 - (arm == "c") * np.sin(2 * np.pi * t) / 2,
}


def simulate_terms(n_subjects, seed=0):
    """Two correlated smooth covariates and a factor, with `TERM_EFFECTS`."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), rng.integers(2, 11, n_subjects))
    z1, t = rng.uniform(size=n_subjects), rng.uniform(size=len(subject))
    z2, arm = rng.normal(2 * z1 - 1), rng.choice(list("abc"), n_subjects)
    data = pd.DataFrame(
        {"id": subject, "t": t, "z1": z1[subject], "z2": z2[subject], "arm": arm[subject]}
    )
    first, second = rng.normal(size=(2, n_subjects))[:, subject]
    own = 0.6 * first + 0.4 * second * np.cos(np.pi * t) + rng.normal(0, 0.3, len(t))
    return data.assign(
        y=t + own + sum(effect(t, data[name]) for name, effect in TERM_EFFECTS.items())
    )


def term_errors(fit):
    """For a fit to `simulate_terms`: the mean squared error of each term's contrasts."""
    base, errors = {"z1": 0.5, "z2": 0.0, "arm": "a"}, {}
    others = {"z1": [0.1, 0.3, 0.7, 0.9], "z2": [-1.5, -0.7, 0.7, 1.5], "arm": ["b", "c"]}
    t = fit.mean().index.to_numpy()
    for name, effect in TERM_EFFECTS.items():
        misses = [
            fit.mean(t, {**base, name: value})
            - fit.mean(t, base)
            - effect(t, value)
            + effect(t, base[name])
            for value in others[name]
        ]
        errors[name] = float(np.mean(np.square(misses)))
    return errors
