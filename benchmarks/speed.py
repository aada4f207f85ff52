"""Time, peak memory and error of this package and its peers, on the same data in one run.

python -m benchmarks.speed [--peer-python PATH] [--most SUBJECTS] [--no-growth]

Our time is the whole `cafpca` call at its defaults, from the DataFrame. A peer's is its fitting
call alone. `--peer-python` names an interpreter that has fdars and pflm, and R's fdapace and
face are found through `Rscript`. A peer that is not installed is reported as skipped.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.timing import cases, growth, tools
from fpcovariate import FPCAWarning

SIZES = (100, 1_000, 10_000, 100_000, 1_000_000)
# Past these numbers of pairs of visits a peer needs many minutes, or tens of gigabytes.
MOST_PAIRS = {"fdars": 1e6, "pflm": 1e5, "fdapace": 1e6, "fdapace, CV": 1e5, "face": 1e5}
# Each is a ratio of two times, and its bound.
TARGETS = [
    ((1_000, "fdapace, CV"), (1_000, "kernel mFPCA"), "at least", 150),
    ((1_000, "fdars"), (1_000, "kernel mFPCA"), "at least", 4),
    ((10_000, "fdapace"), (10_000, "kernel mFPCA"), "at least", 15),
    ((10_000, "fdars"), (10_000, "kernel mFPCA"), "at least", 50),
    *(((n, "kernel fFPCA"), (n, "kernel mFPCA"), "at most", 8) for n in (1_000, 10_000)),
    *(((n, "likelihood mFPCA"), (n, "kernel mFPCA"), "at most", 3) for n in (1_000, 10_000)),
    ((1_000_000, "kernel mFPCA"), (10_000, "fdars"), "at most", 1),
]


def run_case(name, case, installed, options):
    """A row for each tool."""
    pairs, rows = (case.data.groupby("id").size() ** 2).sum(), {}
    for tool, present in installed.items():
        # On a regular grid fdapace takes sample covariances, and forms no pairs.
        pair_free = tool in tools.OURS or (name, tool) == ("dense", "fdapace")
        if not present:
            rows[tool] = {"note": "skipped: not installed"}
        elif not pair_free and pairs > MOST_PAIRS[tool]:
            rows[tool] = {"note": "skipped: too many pairs of visits"}
        else:
            rows[tool] = tools.measure(tool, case, options.peer_python, options.limit)
    table = pd.DataFrame(list(rows.values()), list(rows), ["seconds", "peak MB", "error", "note"])
    table.insert(1, "ratio", table["seconds"] / table.at["kernel mFPCA", "seconds"])
    return table


def print_targets(seconds):
    print("\nTargets")
    for top, bottom, sense, bound in TARGETS:
        ratio = seconds.get(top, np.nan) / seconds.get(bottom, np.nan)
        met = ratio >= bound if sense == "at least" else ratio <= bound
        verdict = "skipped" if np.isnan(ratio) else f"{ratio:.3g}, {'met' if met else 'MISSED'}"
        print(f"{top[1]} at {top[0]:,} / {bottom[1]} at {bottom[0]:,}, {sense} {bound}: {verdict}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--most", type=int, default=SIZES[-1], help="the most subjects to simulate")
    parser.add_argument("--limit", type=int, default=300, help="seconds allowed for one tool")
    parser.add_argument("--no-growth", action="store_true", help="leave out the growth table")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FPCAWarning)
    everyone = (*tools.OURS, *tools.PYTHON_PEERS, *tools.R_PEERS)
    installed = {tool: tools.is_installed(tool, options.peer_python) for tool in everyone}
    plan = [
        (n, f"{n:,} simulated subjects", partial(cases.sparse, n))
        for n in SIZES
        if n <= options.most
    ]
    plan.append(
        ("dense", "1,000 simulated curves of 1,000 points", partial(cases.dense, 1000, 1000))
    )
    plan.append(("medfly", "The medfly split", cases.medfly))

    seconds = {}
    for name, title, build in plan:
        if (case := build()) is None:
            print(f"\n{title}: skipped, the data are not present")
            continue
        table = run_case(name, case, installed, options)
        print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}", flush=True)
        seconds.update({(name, tool): value for tool, value in table["seconds"].items()})
    print_targets(seconds)
    ours, base = map(growth.import_seconds, ("fpcovariate", "pandas, scipy.linalg, formulaic"))
    print(
        f"import: {ours:.2f} s, {ours / base:.2f} times that of pandas, scipy.linalg and formulaic"
    )
    if not options.no_growth:
        print(f"\nGrowth\n{growth.growth().to_string(float_format='{:.1f}'.format)}")


if __name__ == "__main__":
    main()
