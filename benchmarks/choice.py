"""`method="auto"` against every fixed choice, on simulations where z affects different things.

python -m benchmarks.choice [--runs 30] [--jobs 1]
"""

from benchmarks.accuracy import ESTIMATORS
from benchmarks.common import EFFECTS, FORMULA, arguments, mise, repeat, simulate_effect
from fpcovariate import cafpca


def one_run(seed):
    rows = []
    for effect in EFFECTS:
        simulated = simulate_effect(effect, seed=seed)
        for method, engine in [*ESTIMATORS, ("auto", None)]:
            fit = cafpca(FORMULA, simulated.data, method, engine=engine)
            error = mise(fit.predict(simulated.truth), simulated.truth)
            label = f"{method} ({engine})" if engine else method
            rows.append({"effect": effect, "fit": label, "chosen": fit.method, "MISE": error})
    return rows


def main():
    options = arguments(__doc__, runs=30)
    runs = repeat(one_run, options.runs, options.jobs)
    table = runs.pivot_table("MISE", "fit", "effect", sort=False)
    table.loc["auto over best"] = table.loc["auto"] / table.drop("auto").min()
    print(f"Simulated, {options.runs} runs of 200 subjects. MISE, by what z affects:")
    print(table.to_string(float_format="{:.4f}".format))
    chosen = runs[runs["fit"] == "auto"].groupby(["chosen", "effect"]).size()
    print(f"\nWhat auto chose:\n{chosen.unstack(fill_value=0)[list(EFFECTS)]}")


if __name__ == "__main__":
    main()
