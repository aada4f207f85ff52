"""`method="auto"` against each method it compares, on simulations where z affects different things.

python -m benchmarks.choice [--runs 30] [--jobs 1]
"""

import time

from benchmarks.common import EFFECTS, FORMULA, arguments, mise, repeat, simulate_effect
from fpcovariate import cafpca, datasets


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


def main():
    options = arguments(__doc__, runs=30)
    runs = repeat(one_run, options.runs, options.jobs)
    table = runs.pivot_table("MISE", "fit", "effect", sort=False)
    table.loc["auto over best"] = table.loc["auto"] / table.drop("auto").min()
    seconds = runs.pivot_table("seconds", "fit", "effect", "median")
    table.loc["its CPU time over mFPCA's"] = seconds.loc["auto"] / seconds.loc["mFPCA"]
    print(f"Simulated, {options.runs} runs of 200 subjects. MISE, by what z affects:")
    print(table.to_string(float_format="{:.3g}".format))
    chosen = runs[runs["fit"] == "auto"].groupby(["chosen", "effect"]).size()
    print(f"\nWhat auto chose:\n{chosen.unstack(fill_value=0)[table.columns]}")


if __name__ == "__main__":
    main()
