"""rFPCA and gFPCA on the paper's simulation, and against R's fpca on the reference sample.

Run `python -m benchmarks.comparators [--runs N]`. The exit status is 1 if any fit fails or
the optimiser lowers its likelihood.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from fpcovariate import FPCAWarning, cafpca, datasets
from fpcovariate.engines.comparators import stiefel
from fpcovariate.engines.comparators.geometry import Point
from fpcovariate.engines.comparators.model import Model
from fpcovariate.engines.comparators.projections import project
from fpcovariate.engines.comparators.selection import choose
from fpcovariate.inputs.prepare import prepare
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.settings import Settings

FORMULA = "y ~ s(t) | id"
METHODS = ("rFPCA", "gFPCA")
REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "input.csv"
# R's fpca 0.2-1, as recorded in tests/reference/README.md.
R_FPCA = {"PC1": 0.0629, "PC2": 0.0384, "PC3": 0.0007, "noise": 0.00239}
# At the maximum, rounding alone moves a log-likelihood by up to about this much.
ROUNDING = 1e-8


def fit_once(method: str, seed: int) -> dict[str, object]:
    """One run of the simulation through the public interface."""
    sample = datasets.simulate(seed=seed)
    try:
        fit = cafpca(FORMULA, sample.data, method)
        errors = fit.report(truth=sample.truth)
    except (ValueError, ArithmeticError) as error:
        print(f"{method} failed on seed {seed}: {error!r}", file=sys.stderr)
        return {"method": method, "failed": True, "unconverged": False}
    return {
        "method": method,
        "failed": not np.isfinite(errors.to_numpy(float)).all(),
        "unconverged": not fit.converged,
        "K": fit.n_components,
        "sigma2": fit.sigma2,
        "MISE": errors.loc["BIC", "MISE"],
        "MISE FVE": errors.loc["FVE 80%", "MISE"],
    }


def accuracy(runs: int) -> pd.DataFrame:
    """Failures and errors of each method over the runs."""
    fits = pd.DataFrame([fit_once(method, seed) for method in METHODS for seed in range(runs)])
    columns = {
        "failed": ("failed", "sum"),
        "not converged": ("unconverged", "sum"),
        "median K": ("K", "median"),
        "mean noise": ("sigma2", "mean"),
        "MISE (FVE 80%)": ("MISE FVE", "mean"),
        "MISE (BIC)": ("MISE", "mean"),
        "worst MISE (BIC)": ("MISE", "max"),
    }
    return fits.groupby("method", sort=False).agg(**columns)


def least_gains(seed: int) -> dict[str, float]:
    """The smallest change in log-likelihood from one iteration to the next, by start."""
    data = datasets.simulate(seed=seed).data
    records = prepare(FORMULA, data, missing="drop", domain=None)[1].records
    chosen = choose(records, Settings("rFPCA", "likelihood")).point
    sample = project(records, chosen.basis)
    # Starting far from the maximum gives a long climb on which to stumble.
    coefficients = np.random.default_rng(seed).standard_normal(chosen.model.coefficients.shape)
    starts = {"near start": chosen, "far start": Point.of(Model(chosen.basis, coefficients, 1.0))}
    histories = {name: stiefel.maximise(sample, point).history for name, point in starts.items()}
    return {name: float(np.diff(own).min(initial=np.inf)) for name, own in histories.items()}


def against_r() -> pd.DataFrame:
    """Eigenvalues and noise variance on the reference sample."""
    rows, data = {"R fpca": R_FPCA}, pd.read_csv(REFERENCE)
    for method in METHODS:
        fit = cafpca(FORMULA, data, method)
        rows[method] = {**fit.eigenvalues().to_dict(), "noise": fit.sigma2}
    return pd.DataFrame(rows).T


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="samples of 100 subjects")
    runs = parser.parse_args().runs
    if runs < 1:
        parser.error("--runs must be at least 1")
    # Non-convergence is counted in the table instead.
    warnings.simplefilter("ignore", FPCAWarning)
    table = accuracy(runs)
    with single_threaded_blas():
        gains = pd.DataFrame([least_gains(seed) for seed in range(runs)])
    falls = pd.DataFrame({"runs with a fall": (gains < -ROUNDING).sum(), "least gain": gains.min()})
    sections = {
        f"The paper's simulation, {runs} runs": table,
        f"Log-likelihood between iterations (a fall is below {-ROUNDING:g})": falls,
        "The reference sample": against_r(),
    }
    for title, frame in sections.items():
        print(title, frame.to_string(float_format="{:.3g}".format), sep="\n", end="\n\n")
    return int(table["failed"].any() or falls["runs with a fall"].any())


if __name__ == "__main__":
    sys.exit(main())
