"""Coverage, width, size and power of `contrasts` and `anova` in simulated two-arm trials.

Each run simulates a design twice, with its effect and with none. An effect is scaled to the
trial's size so that power is moderate, which is where smoothing it is hardest. With `--peers`,
mgcv (a factor smooth a subject) and nlme (natural splines, random lines, continuous AR(1)) are
fitted to that many of the same trials, where R is installed. Their results are kept in `--cache`.

    python -m benchmarks.contrasts [--runs 300] [--peers 100] [--cache DIR] [--jobs 1]
"""

import argparse
import hashlib
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import markdown_table, repeat, serial_processes
from fpcovariate import cafpca

LEVEL = 0.05
TIMES = np.linspace(0, 1, 21)
SCRIPT = Path(__file__).with_suffix(".R")
# Larger trials take the peers too long. mgcv's time grows with the cube of the subjects.
MOST_SUBJECTS = {"nlme": 120, "mgcv": 80}
SHAPES = {
    "constant": lambda t: 0.8 + 0 * t,
    "ramp": lambda t: t,
    "plateau": lambda t: 0.9 * (1 - np.exp(-4 * t)),
    "bump": lambda t: 0.8 * np.exp(-(((t - 0.45) / 0.22) ** 2)),
    "large ramp": lambda t: 4 * t**1.5,
}


@dataclass(frozen=True)
class Design:
    """Seven planned visits, jittered and sometimes missed; or 2 to 10 `irregular` ones.

    `spread` multiplies the departures and the noise of arm b. With `drop_out`, a subject is the
    likelier to leave the higher its last value. With `covariate`, age has a smooth effect.
    """

    sizes: tuple[int, int]
    shape: str
    serial: bool = False
    drop_out: bool = False
    skewed: bool = False
    spread: float = 1.0
    irregular: bool = False
    covariate: bool = False

    @property
    def formula(self):
        return f"y ~ s(t) + C(arm){' + s(age)' * self.covariate} | id"

    def effect(self, t):
        return (
            3 * np.sqrt(1 / self.sizes[0] + self.spread**2 / self.sizes[1]) * SHAPES[self.shape](t)
        )

    def draw(self, seed, effect):
        rng, count = np.random.default_rng([seed, effect]), sum(self.sizes)
        subject = np.repeat(np.arange(count), rng.integers(2, 11, count) if self.irregular else 7)
        t = rng.uniform(size=len(subject))
        if not self.irregular:
            t = np.clip(np.tile(np.linspace(0, 1, 7), count) + 0.12 * (t - 0.5), 0, 1)
        t = t[np.lexsort((t, subject))]
        treated, age = subject >= self.sizes[0], rng.uniform(size=count)[subject]
        level, slope = rng.normal(size=(2, count))[:, subject]
        noise = rng.exponential(size=len(t)) - 1 if self.skewed else rng.normal(size=len(t))
        own = 0.6 * level + 0.7 * slope * (t - 0.2) + 0.4 * noise
        if self.serial:
            own += np.array([0.35, 0.3]) @ serial_processes(subject, t, rng)
        mean = 1.5 * t + 0.6 * np.sin(2 * np.pi * t) + self.covariate * np.sin(3 * age) * (1 + t)
        y = mean + effect * treated * self.effect(t) + np.where(treated, self.spread, 1) * own
        data = pd.DataFrame(
            {"id": subject, "t": t, "arm": np.where(treated, "b", "a"), "age": age, "y": y}
        )
        first = np.diff(subject, prepend=-1) > 0
        data = data[first | self.irregular | (rng.uniform(size=len(t)) > 0.1)]
        leaves = self.drop_out & (rng.logistic(size=len(data)) < 1.2 * data["y"] - 3.3)
        return data[leaves.groupby(data["id"]).cumsum() == leaves]


DESIGNS = {
    "15, serial, variances 1:4": Design((15, 15), "plateau", serial=True, spread=2),
    "45 and 15, variances 1:4": Design((45, 15), "bump", spread=2),
    "15, skewed, drop-out": Design((15, 15), "bump", skewed=True, drop_out=True),
    "25, s(age), constant effect": Design((25, 25), "constant", serial=True, covariate=True),
    "60, irregular, skewed": Design((60, 60), "large ramp", skewed=True, irregular=True),
    "200, everything": Design((200, 200), "bump", True, True, True, 1.5),
}


def answers(fit):
    """What a peer also reports: the curve, its bands' half widths, its average and the tests."""
    curves, tests = fit.contrasts("arm", TIMES), fit.anova().loc["C(arm)"]
    table, whole = curves.summary_frame(), curves.summary_frame(simultaneous=True)
    average = curves.average().iloc[0]
    return {
        "estimate": table["estimate"].to_numpy(),
        "pointwise": (table["ci_upper"] - table["estimate"]).to_numpy(),
        "simultaneous": (whole["ci_upper"] - whole["estimate"]).to_numpy(),
        "average": average["estimate"],
        "average_half": average["ci_upper"] - average["estimate"],
        "pvalue": tests["pvalue"],
        "pvalue_time": tests["pvalue_time"],
    }


def scored(design, effect, found):
    miss = np.abs(found["estimate"] - effect * design.effect(TIMES))
    average = effect * design.effect((np.arange(1000) + 0.5) / 1000).mean()
    return {
        "effect": effect,
        "pointwise": np.mean(miss <= found["pointwise"]),
        "width": 2 * np.mean(found["pointwise"]),
        "simultaneous": (miss <= found["simultaneous"]).all(),
        "simultaneous width": 2 * np.mean(found["simultaneous"]),
        "average": abs(found["average"] - average) <= found["average_half"],
        "average width": 2 * found["average_half"],
        "pvalue": found["pvalue"] <= LEVEL,
        "pvalue_time": found["pvalue_time"] <= LEVEL,
    }


def our_rows(name, seed):
    design, rows = DESIGNS[name], []
    for effect in (0, 1):
        fit = cafpca(design.formula, design.draw(seed, effect), domain=(0, 1))
        rows.append({"seed": seed, **scored(design, effect, answers(fit))})
    return rows


def peer_rows(name, peer, runs, cache):
    """The peer's rows for the first `runs` seeds, less the trials that it failed to fit."""
    design, trials = DESIGNS[name], [(seed, effect) for seed in range(runs) for effect in (0, 1)]
    text = pd.concat(design.draw(*own).assign(trial=k) for k, own in enumerate(trials)).to_csv()
    key = hashlib.sha256((text + SCRIPT.read_text()).encode()).hexdigest()[:16]
    if not (kept := cache / f"{peer}-{key}.csv").exists():
        with tempfile.TemporaryDirectory() as folder:
            given, made = Path(folder, "trials.csv"), Path(folder, "answers.csv")
            given.write_text(text)
            options = peer, str(design.covariate), str(len(TIMES))
            subprocess.run(["Rscript", SCRIPT, given, made, *options], check=True)
            shutil.move(made, kept)
    rows = []
    for trial, table in pd.read_csv(kept).groupby("trial"):
        found = {
            **table.iloc[0],
            **{column: table[column].to_numpy() for column in table.columns[:3]},
        }
        rows.append({"seed": trials[trial][0], **scored(design, trials[trial][1], found)})
    return pd.DataFrame(rows)


def summary(design, rows):
    """One line of the table. Under a constant effect, `pvalue_time` tests a true null."""
    null, effect = (rows[rows["effect"] == k].mean() for k in (0, 1))
    constant = design.shape == "constant"
    line = {"trials": rows["seed"].nunique()}
    for band, width in zip(
        ["pointwise", "average", "simultaneous"],
        ["width", "average width", "simultaneous width"],
        strict=True,
    ):
        line[band] = f"{100 * effect[band]:.1f} / {100 * null[band]:.1f} ({effect[width]:.2f})"
    size = (effect if constant else null)["pvalue_time"]
    power = "–" if constant else f"{100 * effect['pvalue_time']:.0f}"
    line["size"] = f"{100 * null['pvalue']:.1f}, {100 * size:.1f}"
    return line | {"power": f"{100 * effect['pvalue']:.0f}, {power}"}


def processor_seconds(formula, runs=5):
    """At 1,000 subjects, the median CPU time of a fit and of its first simultaneous band."""
    design, marks = Design((500, 500), "bump", serial=True, covariate=True), []
    for seed in range(runs):
        data, start = design.draw(seed, 1), time.process_time()
        fit, middle = cafpca(formula, data), time.process_time()
        fit.contrasts("arm").summary_frame(simultaneous=True)
        marks.append([start, middle, time.process_time()])
    return np.median(np.diff(marks), axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--peers", type=int, default=0, help="trials a design for mgcv and nlme")
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "fpca-contrasts"))
    parser.add_argument("--jobs", type=int, default=1)
    options, lines = parser.parse_args(), []
    options.cache.mkdir(parents=True, exist_ok=True)
    for name, design in DESIGNS.items():
        found = {"fpcovariate": repeat(partial(our_rows, name), options.runs, options.jobs)}
        for peer, most in MOST_SUBJECTS.items():
            if options.peers and shutil.which("Rscript") and sum(design.sizes) <= most:
                found[peer] = peer_rows(name, peer, options.peers, options.cache)
        if len(found) > 1 and options.peers < options.runs:
            found["fpcovariate, same trials"] = found["fpcovariate"].query("seed < @options.peers")
        for method, rows in found.items():
            lines.append({"subjects a group": name, "method": method, **summary(design, rows)})
    print("Coverage in percent with the effect / with none (width with the effect).")
    print("Size and power in percent: of pvalue, of pvalue_time.\n")
    print(markdown_table(pd.DataFrame(lines)), end="\n\n")
    for formula in dict.fromkeys(design.formula for design in DESIGNS.values()):
        fit, band = processor_seconds(formula)
        print(f"{formula}, 1,000 subjects: fit {fit:.3f} s, simultaneous band {band:.3f} s")


if __name__ == "__main__":
    main()
