"""Hidden classes on simulated studies: who is misplaced, what BIC finds, coverage, and time.

python -m benchmarks.classes [--runs 10] [--scaling] [STUDY ...]
"""

import argparse
import time
import tracemalloc
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from benchmarks.common import markdown_table
from fpcovariate import cafpca

FORMULA, TIMES = "y ~ s(t) + z | id", np.linspace(0.1, 0.9, 9)


@dataclass(frozen=True)
class Study:
    """Within a class a subject has its own level and slope, a remainder, and noise."""

    curves: tuple
    shares: tuple
    subjects: int = 300
    visits: tuple = (3, 8)
    level: float = 0.6
    remainder: float = 0.3
    skewed: bool = False

    def draw(self, seed):
        """The visits. `truth` is a subject's class, and `best` the true model's likeliest.

        `curve` is the subject's own without the noise. Its first visit is `held` out.
        """
        rng, rows = np.random.default_rng([seed, self.subjects, 23]), []
        for subject, own in enumerate(rng.choice(len(self.shares), self.subjects, p=self.shares)):
            t, z = rng.random(1 + rng.integers(*self.visits, endpoint=True)), rng.normal()
            means = np.array([curve(t) + 0.8 * z * t for curve in self.curves])
            shape = 0.16 * np.outer(t, t) + self.remainder**2 * np.exp(-5 * abs(t - t[:, None]))
            level = self.level * (rng.exponential() - 1 if self.skewed else rng.normal())
            curve = means[own] + level + np.linalg.cholesky(shape) @ rng.normal(size=len(t))
            y = curve + 0.3 * rng.normal(size=len(t))
            gaps, whole = (y - means)[:, 1:], shape + self.level**2 + 0.09 * np.eye(len(t))
            distances = (gaps * np.linalg.solve(whole[1:, 1:], gaps.T).T).sum(axis=1)
            best = np.argmax(np.log(self.shares) - distances / 2)
            columns = subject, t, z, y, curve, own, best, np.arange(len(t)) == 0
            rows.append(np.column_stack(np.broadcast_arrays(*columns)))
        names = ["id", "t", "z", "y", "curve", "truth", "best", "held"]
        kinds = {"id": int, "truth": int, "best": int, "held": bool}
        return pd.DataFrame(np.vstack(rows), columns=names).astype(kinds)


def peak(centre, height, width):
    return lambda t: height * np.exp(-((t - centre) ** 2) / width)


def wave(phase):
    return lambda t: np.sin(2 * np.pi * (t + phase))


FLAT = np.zeros_like
COURSES = FLAT, lambda t: 2.5 * np.exp(-4 * t), lambda t: 2 * np.sin(np.pi * t) ** 2
# Low or high at the start, and low or high at the end.
CORNERS = FLAT, lambda t: 3 * t, lambda t: 3 - 3 * t, lambda t: 3 + 0 * t
STUDIES = {
    "one class": Study((wave(0),), (1,), remainder=0.6),
    "one class, skewed": Study((wave(0),), (1,), level=1.0, skewed=True),
    "late decline": Study((FLAT, lambda t: -12 * np.maximum(t - 0.5, 0) ** 2), (0.75, 0.25)),
    "three courses": Study(COURSES, (0.5, 0.3, 0.2), 400),
    "rare flare": Study((FLAT, peak(0.4, 3, 0.03)), (0.93, 0.07), 500, level=1.5),
    "two phases": Study((wave(0), wave(0.25)), (0.5, 0.5)),
    "three phases": Study((wave(0), wave(1 / 3), wave(2 / 3)), (0.4, 0.3, 0.3), level=1.2),
    "three peaks": Study(tuple(peak(c, 2, 0.02) for c in (0.3, 0.5, 0.7)), (1 / 3,) * 3, level=1),
    "four corners": Study(CORNERS, (0.4, 0.25, 0.2, 0.15), 400),
    "three courses, 1 to 4 visits": Study(COURSES, (0.5, 0.3, 0.2), 600, (1, 4)),
}


def matched(found, truth):
    """For each true class the found one, numbered from 1, under which most subjects agree."""
    size = max(found.max(), truth.max() + 1)
    table = np.zeros((size, size))
    np.add.at(table, (truth, found - 1), 1)
    return 1 + linear_sum_assignment(-table)[1]


def timed(data, **options):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cafpca(FORMULA, data, domain=(0, 1), **options)
    return fit, time.process_time() - start, bool(caught)


def run(study, seed):
    everything, count = study.draw(seed), len(study.shares)
    data, held = everything[~everything["held"]], everything[everything["held"]]
    chosen, _, warned = timed(data, n_classes="bic")
    found = {"BIC right": chosen.n_classes == count, "warned": warned}
    if count == 1:
        return found
    (fit, seconds, _), truth = timed(data, n_classes=count), held["truth"].to_numpy()
    labels = matched(fit.classes.to_numpy(), truth)
    right, chance = fit.classes == labels[truth], fit.class_probabilities.max(axis=1)
    bands = fit.class_means(TIMES, at=0).summary_frame().loc[list(map(str, labels))]
    curves = np.concatenate([curve(TIMES) for curve in study.curves])
    limits = fit.get_prediction(held).summary_frame()
    return found | {
        "misplaced": 1 - right.mean(),
        "least": np.mean(held["best"] != truth),
        "given": chance.between(0.8, 0.9).sum(),
        "right at 80-90%": right[chance.between(0.8, 0.9)].sum(),
        "class bands": np.mean((bands["ci_lower"] < curves) & (curves < bands["ci_upper"])),
        "curves": held["curve"].between(limits["mean_ci_lower"], limits["mean_ci_upper"]).mean(),
        "visits": held["y"].between(limits["obs_ci_lower"], limits["obs_ci_upper"]).mean(),
        "seconds": seconds,
        "ordinary fits": timed(data)[1],
    }


def accuracy(names, runs):
    timed(STUDIES["two phases"].draw(0), n_classes=2)  # The first fit pays for imports.
    rows = [{"study": own} | run(STUDIES[own], seed) for own in names for seed in range(runs)]
    table = pd.DataFrame(rows).groupby("study", sort=False).mean()
    if "given" in table:
        table["right at 80-90%"] /= table.pop("given")
        table["ordinary fits"] = table["seconds"] / table["ordinary fits"]
    return table.round(3).reset_index()


def scaling():
    rows = []
    for subjects in (400, 400, 4_000, 40_000):
        data = replace(STUDIES["three courses"], subjects=subjects).draw(0).query("not held")
        seconds = timed(data, n_classes=3)[1]
        tracemalloc.start()
        timed(data, n_classes=3)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append({"subjects": subjects, "seconds": seconds, "MB": megabytes})
    return pd.DataFrame(rows[1:]).round(2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="STUDY", default=list(STUDIES))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--scaling", action="store_true", help="time and memory by subjects")
    asked = parser.parse_args()
    table = scaling() if asked.scaling else accuracy(asked.names, asked.runs)
    print(markdown_table(table.astype(str).replace("nan", "")))


if __name__ == "__main__":
    main()
