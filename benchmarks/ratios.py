"""Coverage of the intervals for a population's risk ratio, odds ratio and rate ratio.

Each simulated trial has two arms and five visits. Subjects differ widely, so a subject's own odds
ratio is well above the population's. The table is for the ratio at the last time.

    python -m benchmarks.ratios [--runs 300] [--jobs 1]
"""

import argparse
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import markdown_table, repeat
from fpcovariate import cafpca

TIMES = np.linspace(0, 1, 5)


@dataclass(frozen=True)
class Design:
    """With `drop_out`, a subject is likelier to leave after an event or a high count."""

    subjects: int
    family: str
    irregular: bool = False
    drop_out: bool = False

    def expected(self, t, treated, base, own):
        eta = -0.8 + 0.4 * t + 0.8 * treated * t + 0.5 * base + (1.2 + 0.4 * treated) * own
        return expit(eta) if self.family == "binomial" else np.exp(1 + eta / 2)

    def truth(self, measure):
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        weights = weights / weights.sum()
        a, b = (weights @ self.expected(1, arm, nodes[:, None], nodes) @ weights for arm in (0, 1))
        return b / a * ((1 - a) / (1 - b) if measure == "odds_ratio" else 1)

    def draw(self, seed):
        rng, shape = np.random.default_rng([seed, self.subjects]), (self.subjects, len(TIMES))
        t = np.sort(rng.uniform(size=shape)) if self.irregular else np.tile(TIMES, (shape[0], 1))
        treated, (base, own) = np.arange(shape[0])[:, None] % 2, rng.normal(size=(2, shape[0], 1))
        mean = self.expected(t, treated, base, own)
        y = rng.binomial(1, mean) if self.family == "binomial" else rng.poisson(mean)
        leaves = self.drop_out * (rng.uniform(size=shape) < np.where(y > y.mean(), 0.2, 0.04))
        subject, visit = np.nonzero(np.cumsum(leaves, axis=1) == leaves)
        columns = {"t": t[subject, visit], "y": y[subject, visit], "base": base[subject, 0]}
        return pd.DataFrame({"id": subject, "arm": np.where(subject % 2, "b", "a"), **columns})


DESIGNS = {
    "binary, 80 subjects": Design(80, "binomial"),
    "binary, 300, drop-out": Design(300, "binomial", drop_out=True),
    "binary, 200, irregular times": Design(200, "binomial", irregular=True),
    "counts, 200, drop-out": Design(200, "poisson", drop_out=True),
}


def rows(name, seed):
    design, found = DESIGNS[name], []
    fit = cafpca("y ~ s(t) + base + arm | id", design.draw(seed), family=design.family)
    for measure in ["ratio", "odds_ratio"][: 1 + (design.family == "binomial")]:
        own, truth = fit.contrasts("arm", [1], measure=measure).table(), design.truth(measure)
        covers = own["ci_lower"].item() < truth < own["ci_upper"].item()
        miss = np.log(own["estimate"].item() / truth)
        found.append({"measure": measure, "covers": covers, "miss": miss})
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    options, lines = parser.parse_args(), []
    for name in DESIGNS:
        found = repeat(partial(rows, name), options.runs, options.jobs)
        for measure, own in found.groupby("measure", sort=False):
            bias = f"{own['miss'].mean() / own['miss'].std():.2f}"
            figures = {"coverage": f"{100 * own['covers'].mean():.1f}", "bias / SD": bias}
            lines.append({"design": name, "measure": measure, **figures})
    print(markdown_table(pd.DataFrame(lines)))


if __name__ == "__main__":
    main()
