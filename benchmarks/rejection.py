"""How often `test_mean`, `test_covariance` and `outliers` reject at the 5% level.

A true null should be rejected in 2% to 8% of runs, and the paper's simulation with 300 subjects
in at least 90%. The two tests give every method and engine the same answer, so the default stands
for all. `outliers` is slower and gets half the runs. All the data are simulated.

    python -m benchmarks.rejection [--runs 200] [--jobs 1]
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.common import FORMULA, arguments, repeat, true_mean
from fpcovariate import cafpca, datasets

LEVEL = 0.05
RESAMPLES = 499
RICH = "y ~ s(t) + s(z) + s(x) + C(arm) | id"


@dataclass(frozen=True)
class Scenario:
    """Three components, and 2 to 10 visits or a `dense` grid. `effects` says what z changes."""

    effects: tuple[str, ...] = ()
    n_subjects: int = 100
    skewed: bool = False
    term: str | None = None
    noise: float = 0.3
    dense: bool = False

    def draw(self, seed):
        rng, has, count = np.random.default_rng(seed), self.effects.__contains__, self.n_subjects

        def errors(*shape):
            return rng.exponential(size=shape) - 1 if self.skewed else rng.normal(size=shape)

        subject = np.repeat(np.arange(count), 25 if self.dense else rng.integers(2, 11, count))
        z, arm = rng.uniform(size=count)[subject], rng.integers(0, 3, count)[subject]
        x = (z + rng.uniform(size=count)[subject]) / 2
        # With drop-out, subjects with a low z are followed for only half the time.
        t = np.tile(np.linspace(0, 1, 25), count) if self.dense else rng.uniform(size=len(subject))
        t *= (1 + z) / 2 if has("drop-out") else 1
        mean = np.sin(2 * np.pi * t) + t
        mean += has("mean") * 2 * np.sin(2 * z) * np.cos(2 * t)
        mean += has("wiggly mean") * 0.5 * np.sin(4 * np.pi * z) * np.cos(np.pi * t)
        turn = np.pi * z * has("eigenfunctions")
        shapes = [
            np.sin(2 * np.pi * t + turn),
            0.6 * np.cos(np.pi * t - turn),
            0.3 * np.sin(3 * np.pi * t + turn),
        ]
        size = 0.3 + 1.4 * z if has("eigenvalues") else 1.0
        own = np.sqrt(2) * size * (errors(3, count)[:, subject] * shapes).sum(axis=0)
        noise = (0.1 + 0.5 * z if has("noise") else self.noise) * errors(len(t))
        columns = {"id": subject, "t": t, "z": z, "x": x, "arm": arm, "y": mean + own + noise}
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class Paper:
    """The paper's simulation, or the same with z's effect on the `removed` part taken away."""

    n_subjects: int
    removed: str = ""
    term = None

    def draw(self, seed):
        data = datasets.simulate(self.n_subjects, seed).data
        departure = data["y"] - true_mean(data["t"], data["z"])
        if self.removed == "mean":
            return data.assign(y=true_mean(data["t"], 0.5) + departure)
        if self.removed == "covariance":
            z = np.random.default_rng([seed, 1]).uniform(size=self.n_subjects)
            z = z[pd.factorize(data["id"])[0]]
            return data.assign(z=z, y=true_mean(data["t"], z) + departure)
        return data


EVERYTHING = ("mean", "eigenvalues", "eigenfunctions")
# The scenario, and whether the null is true for the mean and for the covariance.
SCENARIOS = {
    "no effect": (Scenario(), True, True),
    "no effect, 30 subjects": (Scenario((), 30), True, True),
    "no effect, skewed": (Scenario(skewed=True), True, True),
    "no effect, skewed, 300 subjects": (Scenario((), 300, True), True, True),
    "no effect, skewed, loud noise": (Scenario(skewed=True, noise=1.5), True, True),
    "no effect, dense grid": (Scenario(dense=True), True, True),
    "drop-out by z": (Scenario(("drop-out",), 200), True, True),
    "noise by z": (Scenario(("noise",), 200), True, True),
    "paper, no effect on the mean": (Paper(100, "mean"), True, False),
    "paper, no effect on the covariance": (Paper(100, "covariance"), False, True),
    "x given z": (Scenario(EVERYTHING, 200, term="x"), True, True),
    "a factor given z, skewed": (Scenario(EVERYTHING, 200, True, "arm"), True, True),
    "mean by z, skewed": (Scenario(("mean",), skewed=True), False, True),
    "wiggly mean by z": (Scenario(("wiggly mean",), 300), False, True),
    "eigenvalues by z": (Scenario(("eigenvalues",)), True, False),
    "eigenvalues and noise by z, skewed": (
        Scenario(("eigenvalues", "noise"), skewed=True),
        True,
        False,
    ),
    "eigenfunctions by z": (Scenario(("eigenfunctions",)), True, False),
    "paper, 100 subjects": (Paper(100), False, False),
    "paper, 300 subjects": (Paper(300), False, False),
}


def covariate_rows(seed):
    rows = []
    for name, (scenario, *nulls) in SCENARIOS.items():
        formula = FORMULA if scenario.term is None else RICH
        fit = cafpca(formula, scenario.draw(seed))
        for test, null in zip((fit.test_mean, fit.test_covariance), nulls, strict=True):
            pvalue = test(scenario.term, n_resamples=RESAMPLES, seed=seed).pvalue
            rows.append({"scenario": name, "test": test.__name__, "null": null, "pvalue": pvalue})
    return rows


def outlier_rows(seed):
    """The least adjusted p-value in clean data, and that of one subject who is moved up by 1."""
    paper = Paper(100).draw(seed)
    moved = paper["id"].iloc[0]
    samples = {
        "paper, 100 subjects": paper,
        "no effect, skewed": Scenario(skewed=True).draw(seed),
        "paper, one subject moved": paper.assign(y=paper["y"] + (paper["id"] == moved)),
    }
    rows = []
    for name, data in samples.items():
        adjusted, null = cafpca(FORMULA, data).outliers()["pvalue_adjusted"], "moved" not in name
        pvalue = adjusted.min() if null else adjusted[moved]
        rows.append({"scenario": name, "test": "outliers", "null": null, "pvalue": pvalue})
    return rows


def show(function, runs, jobs):
    found = repeat(function, runs, jobs)
    found["rate"] = found["pvalue"] <= LEVEL
    for null, title in ((True, "True nulls"), (False, "False nulls")):
        rates = (
            found[found["null"] == null].groupby(["scenario", "test"], sort=False)["rate"].mean()
        )
        errors = np.sqrt(rates * (1 - rates) / runs)
        cells = rates.map("{:.1%}".format) + errors.map(" ± {:.1%}".format)
        table = cells.unstack(fill_value="").reindex(rates.index.unique("scenario"))
        print(f"{title}: rejections in {runs} runs, ± one Monte Carlo error")
        print(table.to_string(), end="\n\n", flush=True)


def main():
    options = arguments(__doc__.splitlines()[0], runs=200)
    show(covariate_rows, options.runs, options.jobs)
    show(outlier_rows, (options.runs + 1) // 2, options.jobs)


if __name__ == "__main__":
    main()
