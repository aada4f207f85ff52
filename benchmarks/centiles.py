"""The share of held-out subjects' observations that lie below each centile, on real studies.

    python -m benchmarks.centiles [--seed N]

Subjects are cut into five folds, and each fold is judged against the centiles of a fit to the
others. The aim is to be within 3 points overall, and within 6 in each half of the time range.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.common import markdown_table
from benchmarks.real.catalogue import STUDIES, Unavailable
from benchmarks.real.splits import Split
from fpcovariate import FPCAWarning, cafpca

CENTILES, FOLDS = np.array([10, 50, 90]), 5
# Each case's study, and its response in terms of the study's own, which for pbc is a logarithm.
CASES = {
    "infant length (smocc)": ("smocc", "y"),
    "child length (content)": ("content", "y"),
    "chick weight": ("chicks", "y"),
    "pig weight": ("pigs", "y"),
    "raw bilirubin (pbc)": ("pbc", "exp(y)"),
}


def shares_below(data, seed=0):
    """In per cent, by stretch of time and centile. `data` has the columns id, t, z and y."""
    formula = Split(data.assign(part="train"), "gaussian").formula
    fold = np.random.default_rng(seed).permutation(data["id"].nunique())[data["id"]] % FOLDS
    parts = [cafpca(formula, data[fold != k]).zscores(data[fold == k]) for k in range(FOLDS)]
    below = pd.concat(parts).loc[data.index].to_numpy()[:, None] < ndtri(CENTILES / 100)
    late = data["t"] > (data["t"].min() + data["t"].max()) / 2
    stretches = {"all times": below, "first half": below[~late], "second half": below[late]}
    return pd.DataFrame({k: 100 * rows.mean(axis=0) for k, rows in stretches.items()}, CENTILES).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="decides the folds")
    seed, rows = parser.parse_args().seed, []
    warnings.simplefilter("ignore", FPCAWarning)
    for case, (study, response) in CASES.items():
        try:
            data = STUDIES[study].load().eval(f"y = {response}")
        except Unavailable as reason:
            print(f"Skipped {case}: {reason}.")
            continue
        shares = shares_below(data, seed).map("{:.1f}".format).agg(", ".join, axis=1)
        rows.append({"response": case, "subjects": data["id"].nunique(), **shares})
    print("Per cent below the 10th, 50th and 90th centiles\n")
    print(markdown_table(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
