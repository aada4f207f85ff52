"""Curves inside groups: errors on real studies, then tests, intervals and cost on simulated ones.

python -m benchmarks.levels [PART ...] [--runs N]

The part "studies" scores stored splits against the R pipelines in the results.csv beside them.
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import REAL_DATA, markdown_table, repeat
from fpcovariate import cafpca

STUDIES = REAL_DATA.parent / "studies" / "wider"
FORMULA, IGNORING = "y ~ s(t) + arm | g/id", "y ~ s(t) + arm | g:id"


def simulated(seed, groups=20, curves=8, visits=5, sizes=(1, 1), within=False, scheduled=False):
    """Two components a level, scaled by `sizes`, and an arm that has no effect.

    The arm is the group's unless `within`. `curves` may hold a number for each group.
    """
    rng = np.random.default_rng([seed, groups, visits])
    owner = np.repeat(np.arange(groups), curves)
    curve = np.repeat(np.arange(len(owner)), visits)
    t = np.resize(np.linspace(0, 1, visits), len(curve)) if scheduled else rng.random(len(curve))
    u = sizes[0] * rng.normal(0, [0.8, 0.7], (groups, 2))[owner[curve]].T
    v = sizes[1] * rng.normal(0, [0.8, 0.7], (len(owner), 2))[curve].T
    shared = np.sin(3 * t) + u[0] + u[1] * np.sin(2 * np.pi * t)
    whole = shared + v[0] * (0.5 + t) + v[1] * np.cos(2 * np.pi * t)
    arm = np.where((curve if within else owner[curve]) % 2, "b", "a")
    columns = {"g": owner[curve], "id": curve, "t": t, "arm": arm, "shared": shared, "whole": whole}
    return pd.DataFrame(columns).assign(y=whole + rng.normal(0, 0.5, len(t)))


def studies(runs):
    """Each fit's mean squared error over the best R pipeline's."""
    if not STUDIES.exists():
        return pd.DataFrame({"skipped": [f"{STUDIES} is absent"]})
    results, lines = pd.read_csv(STUDIES / "results.csv"), {}
    for case, best in results[results["peer"]].groupby("case")["error"].min().items():
        if "g" not in (data := pd.read_csv(STUDIES / f"{case}.csv.gz")):
            continue
        train, test = (data[data["part"] == part] for part in ("train", "test"))
        values = data["z"].nunique()
        terms = "y ~ s(t)" + (" + C(z)" if values < 5 else " + s(z)") * (values > 1)
        lines[case] = {
            key: np.mean((cafpca(f"{terms} | {key}", train).predict(test) - test["y"]) ** 2) / best
            for key in ("g:id", "g/id")
        }
    table = pd.DataFrame(lines).T
    table.loc["geometric mean"] = stats.gmean(table)
    return table.round(3).reset_index(names="case")


def _by_design(designs, measure, runs):
    def run(seed):
        return [{"design": name, **measure(seed, **own)} for name, own in designs.items()]

    return repeat(run, runs).groupby("design", sort=False).mean().round(3).reset_index()


def rejection(runs):
    """The share of p-values below 5%, in trials randomised by site."""

    def measure(seed, **design):
        fit = cafpca(FORMULA, simulated(seed, **design))
        gap = fit.contrasts("arm")
        tests = {
            "average": gap.average()["pvalue"].iloc[0],
            "last time": gap.table()["pvalue"].iloc[-1],
            "anova": fit.anova().iloc[0]["pvalue"],
            "test_mean": fit.test_mean(n_resamples=199).pvalue,
            "test_covariance": fit.test_covariance(n_resamples=199).pvalue,
        }
        return {name: pvalue <= 0.05 for name, pvalue in tests.items()}

    designs = {
        "20 sites of 8, scheduled": {"scheduled": True, "sizes": (0.5, 1)},
        "20 sites of 8, irregular": {},
        "10 sites of 2 to 29": {"groups": 10, "curves": np.arange(2, 30, 3), "scheduled": True},
    }
    return _by_design(designs, measure, runs)


def crossover(runs):
    """The average effect's standard error over the paired test's, with 24 subjects."""

    def run(seed):
        data = simulated(seed, 24, 2, 6, (3, 0.5), within=True, scheduled=True)
        weights = np.where(data["t"].isin([0, 1]), 0.1, 0.2)
        areas = (data["y"] * weights).groupby([data["g"], data["arm"]]).sum().unstack()
        paired = stats.sem(areas["b"] - areas["a"])
        fits = {"levels": cafpca(FORMULA, data), "ignoring": cafpca(IGNORING, data)}
        return [{k: v.contrasts("arm").average()["se"].iloc[0] / paired for k, v in fits.items()}]

    return repeat(run, max(runs // 10, 2)).agg(["min", "median", "max"]).round(3).reset_index()


def coverage(runs):
    """Of 95% intervals for curves and for observations, at held-out rows."""

    def measure(seed, groups, curves):
        data = simulated(seed, groups + 20, curves + 1, 6)
        known, last = data["g"] < groups, data["id"] % (curves + 1) == curves
        held = data.index % 6 == 0
        fit, found = cafpca(FORMULA, data[known & ~last & ~held]), {}
        for name, rows, level, truth in (
            ("known curve", data[known & ~last & held], "id", "whole"),
            ("new curve", data[known & last], "id", "whole"),
            ("new group", data[~known & held], "id", "whole"),
            ("group's curve", data[known & last], "g", "shared"),
        ):
            bands = fit.get_prediction(rows, level=level)
            found[name] = rows[truth].between(*bands.conf_int().T).mean()
            if level == "id":
                found[f"{name}, observed"] = rows["y"].between(*bands.conf_int(obs=True).T).mean()
        return found

    shapes = (10, 6), (30, 6), (60, 2)
    designs = {f"{g} groups of {c}": {"groups": g, "curves": c} for g, c in shapes}
    return _by_design(designs, measure, max(runs // 4, 2))


def absent(runs):
    """How often each level comes out as none."""

    def measure(seed, **design):
        levels = cafpca(FORMULA, simulated(seed, **design)).levels
        return {name: not level.n_components for name, level in levels.items()}

    designs = {
        f"{groups} groups of {curves}, {name}": {"groups": groups, "curves": curves, "sizes": sizes}
        for groups, curves in ((20, 8), (60, 2))
        for name, sizes in (("groups alike", (0, 1)), ("curves alike", (1, 0)))
    }
    return _by_design(designs, measure, max(runs // 5, 2))


def cost(runs):
    """The fit's processor time, beside the fit that ignores groups, and its peak memory."""

    def seconds(formula, data):
        start = time.process_time()
        cafpca(formula, data)
        return time.process_time() - start

    lines = []
    for groups, curves in (20, 10), (20, 100), (20, 1_000), (200, 10), (100, 2), (2_000, 2):
        data = simulated(0, groups, curves).assign(z=lambda own: np.sin(own["id"]))
        both = [formula.replace("arm", "s(z)") for formula in (FORMULA, IGNORING)]
        own, plain = (min(seconds(formula, data) for _ in range(2)) for formula in both)
        tracemalloc.start()
        cafpca(both[0], data)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        figures = {"seconds": own, "over ignoring": own / plain, "MB": peak}
        lines.append({"design": f"{groups} groups of {curves}", **figures})
    return pd.DataFrame(lines).round(2)


def main():
    parts = {own.__name__: own for own in (studies, rejection, crossover, coverage, absent, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--runs", type=int, default=200, help="of the tests; the others take fewer")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    for name in options.parts or parts:
        print(f"{parts[name].__doc__}\n\n{markdown_table(parts[name](options.runs))}\n", flush=True)


if __name__ == "__main__":
    main()
