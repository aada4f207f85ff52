"""`method="auto"` against each method it compares, on simulations where z affects different things.

python -m benchmarks.choice [--runs 10] [--jobs 1]

Then against the default, on a fresh split of each real Gaussian study that is at hand.
"""

import time
from contextlib import suppress

import numpy as np

from benchmarks.common import EFFECTS, FORMULA, arguments, mise, repeat, simulate_effect
from benchmarks.real import splits
from benchmarks.real.catalogue import CORE, FURTHER, Unavailable
from fpcovariate import cafpca, datasets

# The rule's constants were set on the splits of seeds 0 to 3.
SPLIT_SEED = 5


def one_run(seed):
    samples = {effect: simulate_effect(effect, seed=seed) for effect in EFFECTS}
    samples["the paper's"] = datasets.simulate(200, seed=seed)
    rows = []
    for effect, simulated in samples.items():
        for method in ("uFPCA", "mFPCA", "fFPCA", "auto"):
            start = time.process_time()
            fit = cafpca(FORMULA, simulated.data, method)
            row = {"effect": effect, "fit": method, "seconds": time.process_time() - start}
            error = mise(fit.predict(simulated.truth), simulated.truth)
            rows.append(row | {"chosen": fit.method, "MISE": error})
    return rows


def error_and_seconds(split, method):
    start = time.process_time()
    fit = cafpca(split.formula, split.train, method)
    seconds = time.process_time() - start
    return np.array([np.mean((fit.predict(split.test) - split.test["y"]) ** 2), seconds])


def real_run(seed):
    rows = []
    for name, study in (CORE | FURTHER).items():
        for task in study.tasks * (study.family == "gaussian"):
            with suppress(Unavailable):
                split = splits.fresh(name, task, SPLIT_SEED + seed)
                error, seconds = error_and_seconds(split, "auto") / error_and_seconds(split, None)
                rows.append({"case": f"{name}-{task}", "error": error, "CPU time": seconds})
    return rows


def print_real():
    ratios = repeat(real_run, 1).set_index("case")
    print(f"\nAuto over the default, on {len(ratios)} real cases:")
    for name, own in ratios.items():
        typical = np.exp(np.log(own).mean())
        print(f"{name}: {typical:.3f} in the geometric mean, {own.max():.3f} on {own.idxmax()}")


def main():
    options = arguments(__doc__, runs=10)
    runs = repeat(one_run, options.runs, options.jobs)
    table = runs.pivot_table("MISE", "fit", "effect", sort=False)
    table.loc["auto over best"] = table.loc["auto"] / table.drop("auto").min()
    seconds = runs.pivot_table("seconds", "fit", "effect", "median")
    table.loc["its CPU time over mFPCA's"] = seconds.loc["auto"] / seconds.loc["mFPCA"]
    print(f"Simulated, {options.runs} runs of 200 subjects. MISE, by what z affects:")
    print(table.to_string(float_format="{:.3g}".format))
    chosen = runs[runs["fit"] == "auto"].groupby(["chosen", "effect"]).size()
    print(f"\nWhat auto chose:\n{chosen.unstack(fill_value=0)[table.columns]}", flush=True)
    print_real()


if __name__ == "__main__":
    main()
