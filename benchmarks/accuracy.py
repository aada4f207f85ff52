"""Accuracy on the paper's simulation, and on the real splits where they are present.

python -m benchmarks.accuracy [--runs 100] [--jobs 1]
"""

import warnings

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid

from benchmarks.common import (
    FORMULA,
    all_knowing,
    arguments,
    mise,
    real_split,
    repeat,
    true_covariance,
)
from fpcovariate import FPCAWarning, cafpca, datasets

ESTIMATORS = [
    *((method, "kernel") for method in ("uFPCA", "mFPCA", "eFPCA", "fFPCA")),
    *((method, "likelihood") for method in ("uFPCA", "mFPCA", "fFPCA")),
]


def one_run(seed, estimators=ESTIMATORS):
    """A row for each estimator at its defaults."""
    simulated, times = datasets.simulate(seed=seed), np.linspace(0, 1, 51)
    floor, rows = mise(all_knowing(simulated)[0], simulated.truth), []
    for method, engine in estimators:
        fit = cafpca(FORMULA, simulated.data, method, engine=engine)
        row = {"method": method, "engine": engine, "floor": floor, "converged": fit.converged}
        row["MISE"] = mise(fit.predict(simulated.truth), simulated.truth)
        if method == "mFPCA":
            squares = (fit.covariance(times).to_numpy() - true_covariance(times)) ** 2
            row["covariance ISE"] = trapezoid(trapezoid(squares, times), times)
        rows.append({**row, "K": fit.n_components, "sigma2": fit.sigma2})
    return rows


def summarise(runs):
    return pd.Series(
        {
            "MISE": runs["MISE"].mean(),
            "s.e.": runs["MISE"].sem(),
            "worst": runs["MISE"].max(),
            "over floor": runs["MISE"].mean() / runs["floor"].mean(),
            "covariance ISE": runs["covariance ISE"].mean(),
            "sigma2": runs["sigma2"].mean(),
            "K = 2": (runs["K"] == 2).sum(),
            "converged": runs["converged"].sum(),
        }
    )


def real_errors(train, test):
    """Mean squared error over all test rows."""
    errors = {}
    for method, engine in [*ESTIMATORS, ("auto", None)]:
        fit = cafpca(FORMULA, train, method, engine=engine)
        label = f"{method} ({engine})" if engine else f"auto: {fit.method} ({fit.engine})"
        errors[label] = np.mean((fit.predict(test) - test["y"]) ** 2)
    return pd.Series(errors)


def main():
    options = arguments(__doc__, runs=100)
    runs = repeat(one_run, options.runs, options.jobs)
    print(f"Simulated, {options.runs} runs. All-knowing MISE: {runs['floor'].mean():.5f}")
    groups = runs.groupby(["engine", "method"], sort=False)
    table = pd.DataFrame({key: summarise(own) for key, own in groups}).T
    print(table.to_string(float_format="{:.3g}".format, na_rep=""))
    warnings.simplefilter("ignore", FPCAWarning)
    for name in ("medfly", "pbc"):
        split = real_split(name)
        errors = real_errors(*split).to_string(float_format="{:.4g}".format) if split else "skipped"
        print(f"\n{name}, test error:\n{errors}")


if __name__ == "__main__":
    main()
