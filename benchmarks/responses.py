"""Several responses at once: errors on real studies; loss, coverage and cost in simulations.

    python -m benchmarks.responses [PART ...] [--runs 30]

"studies" reads stored splits and the errors of R's pipelines from ../shared/studies/wider.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import markdown_table, repeat
from benchmarks.real.splits import FIXED_SPLITS
from fpcovariate import FPCAWarning, cafpca

RIGHT = " ~ s(t) + s(z) + arm | id"


def study(seed=0, subjects=80, visits=6, count=2, related=0.9, kept=0.6):
    """Responses `y1`, … that are each seen at a share of the visits, and their curves `curve1`, ….

    Any two curves have the correlation `related` at every time, with the sign of y2 turned.
    """
    rng = np.random.default_rng(seed)
    t = np.sort(rng.random((subjects, visits)), axis=1)
    z, arm = rng.random((subjects, 1)), np.arange(subjects)[:, None] % 2
    shapes = np.stack([np.ones_like(t), 0.7 * np.cos(np.pi * t), 0.4 * np.sin(2 * np.pi * t)], 2)
    columns = {"id": np.arange(subjects)[:, None], "t": t, "z": z, "arm": np.array(["a", "b"])[arm]}
    common = rng.normal(size=(subjects, 1, 3))
    for k in range(1, count + 1):
        scores = related**0.5 * common + (1 - related) ** 0.5 * rng.normal(size=common.shape)
        curve = (
            np.sin(3 * t + k) + (z + 0.5 * arm) * t + (-1) ** (k == 2) * (shapes * scores).sum(2)
        )
        columns[f"curve{k}"] = curve
        columns[f"again{k}"], seen = curve + 0.4 * rng.normal(size=(2, *t.shape))
        columns[f"y{k}"] = np.where(rng.random(t.shape) < kept, seen, np.nan)
    return pd.DataFrame({name: np.broadcast_to(v, t.shape).ravel() for name, v in columns.items()})


def with_families(data, seed=0):
    """With a binary response `event` on the curve of y2, and a `count` on that of y1."""
    rng = np.random.default_rng(seed)
    event = rng.random(len(data)) < 1 / (1 + np.exp(-data["curve2"]))
    return data.assign(event=1.0 * event, count=rng.poisson(np.exp(0.5 * data["curve1"])))


def _left(count):
    return " + ".join(f"y{k + 1}" for k in range(count))


def _error(fit, rows, name):
    return np.mean((fit.predict(rows) - rows[name]) ** 2)


def _seconds(formula, data):
    start = time.process_time()
    cafpca(formula, data)
    return time.process_time() - start


def _averages(rows, digits):
    """The mean over the runs of each case, with its Monte Carlo standard error."""
    means, errors = (rows.groupby("case").agg(name).round(digits) for name in ("mean", "sem"))
    return means.astype(str) + " ± " + errors.astype(str)


def studies(runs):
    """Held-out error over the best R pipeline's: a geometric mean over the responses tested."""
    if not (folder := FIXED_SPLITS / "wider").exists():
        raise SystemExit(f"The stored splits are not in {folder}. Name the other parts.")
    peers, found = pd.read_csv(folder / "results.csv").query("peer"), {}
    for case, best in peers.groupby("case")["error"].min().filter(regex="apart|costly").items():
        data = pd.read_csv(folder / f"{case}.csv.gz")
        train, test = (data[data["part"] == part] for part in ("train", "test"))
        names, values = list(data.filter(regex="^y")), data["z"].nunique()
        right = f" ~ s(t){'' if values == 1 else ' + C(z)' if values < 5 else ' + s(z)'} | id"
        fit = cafpca(" + ".join(names) + right, train)
        errors = [
            [_error(own, rows, name) for own in (cafpca(name + right, train), fit[name])]
            for name in names
            if len(rows := test.dropna(subset=name))
        ]
        found[case] = np.exp(np.log(errors).mean(axis=0)) / best
    table = pd.DataFrame(found, ["each alone", "together"]).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table.round(3)


def _unrelated_run(seed):
    rows = []
    for subjects in (40, 150):
        data = study(seed, subjects, count=3, related=0.0)
        fit = cafpca(_left(3) + RIGHT, data)
        fits = {k: (fit[f"y{k}"], cafpca(f"y{k}" + RIGHT, data)) for k in (1, 2, 3)}
        rows.append({"case": f"{subjects} subjects"})
        for label, name in (("new observations", "again"), ("true curves", "curve")):
            errors = [[_error(own, data, f"{name}{k}") for own in fits[k]] for k in fits]
            rows[-1][label] = np.divide(*np.sum(errors, axis=0))
    return rows


def unrelated(runs):
    """Squared error over the separate fits', for three responses that have nothing in common."""
    return _averages(repeat(_unrelated_run, runs), 3)


def _correlation_run(seed):
    rows = []
    for subjects in (40, 150):
        found = cafpca(_left(2) + RIGHT, study(seed, subjects, related=0.7)).correlation()
        rows.append({"case": f"{subjects} subjects", "correlation": found.mean(axis=None)})
    return rows


def correlation(runs):
    """The estimate, averaged over time, where the truth is −0.7."""
    return _averages(repeat(_correlation_run, runs), 2)


def _coverage_run(seed):
    data, rows = with_families(study(seed, 100, related=0.8), seed), []
    lacking = data["id"] < 20
    data["y1"] = data["y1"].mask(lacking)
    rare = data.assign(
        y1=data["y1"].where(np.random.default_rng([seed, 1]).random(len(data)) < 0.35)
    )
    for case, seen, other, family in (
        ("Gaussian", data, "y2", "gaussian"),
        ("Gaussian, 1.3 visits of y1", rare, "y2", "gaussian"),
        ("binary", data, "event", "binomial"),
    ):
        fit = cafpca(f"y1 + {other}" + RIGHT, seen, family={other: family})
        own, its = (fit[name].get_prediction(data, scale="link").summary_frame() for name in fit)
        observed = data["again1"].between(own["obs_ci_lower"], own["obs_ci_upper"])
        inside = {
            "new y1": observed,
            "new y1, if lacking": observed[lacking],
            "curve of y1": data["curve1"].between(own["mean_ci_lower"], own["mean_ci_upper"]),
            "other curve": data["curve2"].between(its["mean_ci_lower"], its["mean_ci_upper"]),
        }
        rows.append({"case": case} | {name: 100 * own.mean() for name, own in inside.items()})
    return rows


def coverage(runs):
    """The per cent that 95% intervals cover, by the other response's family. A fifth lack y1."""
    return _averages(repeat(_coverage_run, runs), 1)


def cost(runs):
    """CPU seconds for four responses."""
    found = {}
    for subjects, visits, kept in ((100, 6, 1.0), (300, 8, 0.5), (1000, 6, 1.0), (50, 60, 1.0)):
        data = study(0, subjects, visits, 4, 0.6, kept)
        alone = sum(_seconds(f"y{k + 1}" + RIGHT, data) for k in range(4))
        both = _seconds(_left(4) + RIGHT, data)
        found[f"{subjects} subjects, {visits * kept:g} visits"] = alone, both, both / alone
    return pd.DataFrame(found, ["each alone", "together", "ratio"]).T.round(1)


def growth(runs):
    """CPU seconds and peak megabytes for three responses, each with about four visits."""
    found = {}
    for subjects in (200, 2_000, 20_000):
        data = study(0, subjects, count=3, related=0.6)
        tracemalloc.start()
        cafpca(_left(3) + RIGHT, data)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        found[f"{subjects} subjects"] = _seconds(_left(3) + RIGHT, data), peak
    return pd.DataFrame(found, ["seconds", "megabytes"]).T.round(1)


if __name__ == "__main__":
    parts = {own.__name__: own for own in (studies, unrelated, correlation, coverage, cost, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="PART", help=f"default: {' '.join(parts)}")
    parser.add_argument("--runs", type=int, default=30)
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in parts]:
        parser.error(f"no part is named {unknown[0]}. Choose from {', '.join(parts)}.")
    warnings.simplefilter("ignore", FPCAWarning)
    cafpca(_left(2) + RIGHT, study())
    for name in options.names or parts:
        table = parts[name](options.runs).reset_index(names="case")
        print(f"{parts[name].__doc__}\n\n{markdown_table(table)}\n", flush=True)
