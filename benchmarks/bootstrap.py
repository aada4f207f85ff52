"""How often the 95% intervals of `bootstrap` hold the true first eigenvalue, in simulated data.

python -m benchmarks.bootstrap [--runs 100] [--jobs 1]
"""

import numpy as np

from benchmarks.common import (
    FORMULA,
    arguments,
    markdown_table,
    repeat,
    simulate_effect,
    true_covariance,
)
from fpcovariate import cafpca, datasets

# The second furthest of so many replicates from the estimate marks a 95% interval.
REPLICATES = 39
GRID = (np.arange(200) + 0.5) / 200


def three_components():
    shapes = np.sin(2 * np.pi * GRID), 0.6 * np.cos(np.pi * GRID), 0.3 * np.sin(3 * np.pi * GRID)
    return 2 * sum(np.outer(shape, shape) for shape in shapes)


DESIGNS = {
    "paper": (lambda seed: datasets.simulate(100, seed).data, true_covariance(GRID)),
    "three components": (lambda seed: simulate_effect("mean", 100, seed).data, three_components()),
}


def rows(seed):
    found = []
    for name, (draw, covariance) in DESIGNS.items():
        truth = np.linalg.eigvalsh(covariance)[-1] / len(GRID)
        fit = cafpca(FORMULA, draw(seed), domain=(0, 1))
        first = fit.bootstrap(REPLICATES, seed=seed).eigenvalues().iloc[0] / truth
        covered = first["ci_lower"] <= 1 <= first["ci_upper"]
        found.append({"design": name, "coverage": covered, **first})
    return found


def main():
    options = arguments(__doc__.splitlines()[0], runs=100)
    found = repeat(rows, options.runs, options.jobs).groupby("design", sort=False)
    table = found.mean().assign(sd=found["estimate"].std())
    print(f"{options.runs} runs. All but the coverage are multiples of the true eigenvalue.\n")
    print(markdown_table(table.round(3).reset_index()))


if __name__ == "__main__":
    main()
