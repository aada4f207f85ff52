"""Error, intervals and time of the default call on real studies, beside R's pipelines.

python -m benchmarks.studies [STUDY ...] [--blind] [--seed N] [--baseline CHECKOUT] [--auto]
python -m benchmarks.studies [STUDY ...] --fixed [--folder FOLDER] [--auto] [--retime]

The task "fill" fits 2 to 10 random visits a subject and predicts the others. "forecast" predicts
the last third of the visits of half the subjects. The error is the mean squared error, the mean
Poisson deviance of counts, or the Brier score. A ratio is our error over the best peer's, so
above 1 is a loss. Seconds are those of fitting and predicting, without the intervals.

The peers of benchmarks/real/peers.R run where R and their packages are installed. Their results,
and the baseline's, are kept in ~/.cache/fpcovariate/peers, so a second run refits only ours.
`--fixed` scores stored splits against the results.csv beside them. The study "wages" has
covariates that change over time, and five folds of its own.
"""

import argparse
import sys
import warnings
from pathlib import Path

import pandas as pd

from benchmarks.real import peers, report, splits, wages
from benchmarks.real.catalogue import BLIND, STUDIES, Unavailable
from benchmarks.real.scores import our_scores, warm_up
from fpcovariate import FPCAWarning

RETIMED = ("lme4", "nlme CAR1", *peers.DISCRETE)
FORMER_DEFAULT = "0.1.0 default"
WAGES = "wages"
NAMES = (*STUDIES, WAGES)


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(NAMES)}")
    add("--blind", action="store_true", help="the studies that played no part in the priors")
    add("--seed", type=int, default=0, help="decides the fresh splits")
    add("--fixed", action="store_true", help="score the stored splits, not fresh ones")
    add("--folder", type=Path, help="where they are, if not in ../shared/studies; implies --fixed")
    add("--retime", action="store_true", help=f"time {', '.join(RETIMED)} in this run")
    add("--auto", action="store_true", help='also fit method="auto" to the Gaussian cases')
    add("--baseline", type=Path, metavar="CHECKOUT", help="release 0.1.0, for its interval score")
    add("--only", choices=["gaussian", "discrete"], help="the kind of response; leaves out wages")
    add("--method", help="passed to cafpca")
    add("--engine", help="passed to cafpca")
    add("--limit", type=int, default=peers.SECONDS_ALLOWED, help="CPU seconds for one R fit")
    add("--cache", type=Path, default=peers.CACHE, help="the folder of the peers' results")
    add("--csv", type=Path, help="also write every figure here, each peer's included")
    options = parser.parse_args()
    if unknown := [name for name in options.studies if name not in NAMES]:
        parser.error(f"no study is named {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    if options.fixed and not options.folder:
        options.folder = splits.FIXED_SPLITS
    if options.folder and not (options.folder / "results.csv").exists():
        parser.error(f"there is no results.csv in {options.folder}. Fresh splits need none.")
    if options.baseline and not (options.baseline / "fpcovariate" / "__init__.py").exists():
        parser.error(f"{options.baseline} holds no fpcovariate package. Name a checkout's root.")
    return options


def chosen_cases(options, stored):
    """The study and task of each case. Of stored splits, by default, those with results."""
    usual = [name for name in STUDIES if (name in BLIND) == options.blind]
    for name in filter(STUDIES.get, options.studies or usual):
        kind = "gaussian" if STUDIES[name].family == "gaussian" else "discrete"
        for task in STUDIES[name].tasks:
            listed = stored is None or options.studies or f"{name}-{task}" in stored
            if listed and options.only in (None, kind):
                yield name, task


def stored_figures(results):
    """The peers' errors in one case's rows of results.csv, and the former interval score."""
    figures = {f"error {row.fit}": row.error for row in results[results["peer"]].itertuples()}
    former = results.loc[results["fit"] == FORMER_DEFAULT, "interval_score"]
    return figures | {"former_interval_score": former.max()}


def fresh_figures(split, options):
    """The peers' errors and the former interval score, where they are cached or can be run."""
    figures = {}
    if split.family == "gaussian":
        former = peers.former_scores(split, options.baseline, options.cache)
        figures["former_interval_score"] = former.get("interval_score", float("nan"))
    for peer in peers.suited_to(split):
        if result := peers.cached(peer, split, options.limit, options.cache):
            figures[f"error {peer}"] = result.get("error", float("nan"))
    return figures


def peer_seconds(split, limit):
    timed = [peer for peer in peers.suited_to(split) if peer in RETIMED]
    return {
        f"seconds {peer}": peers.run(peer, split, limit).get("seconds", float("nan"))
        for peer in filter(peers.is_installed, timed)
    }


def passed_on(options):
    return {key: value for key in ("method", "engine") if (value := getattr(options, key))}


def run_case(name, task, options, stored):
    if stored is None:
        split = splits.fresh(name, task, options.seed)
        figures = fresh_figures(split, options)
    else:
        split = splits.fixed(name, task, options.folder)
        figures = stored_figures(stored[case]) if (case := f"{name}-{task}") in stored else {}
    if options.retime:
        figures |= peer_seconds(split, options.limit)
    ours = our_scores(split, options.auto and split.family == "gaussian", **passed_on(options))
    return {"family": split.family, **ours, **figures}


def main():
    options, stored, rows, skipped = arguments(), None, {}, {}
    if options.folder:
        stored = dict(list(pd.read_csv(options.folder / "results.csv").groupby("case")))
    warnings.simplefilter("ignore", FPCAWarning)
    warm_up()
    for name, task in chosen_cases(options, stored):
        print(f"{name}-{task}", file=sys.stderr)
        try:
            rows[f"{name}-{task}"] = run_case(name, task, options, stored)
        except Unavailable as reason:
            skipped[name] = reason
    if rows:
        table = report.tabulate(rows)
        print(report.markdown(table), flush=True)
        if options.csv:
            table.to_csv(options.csv, index_label="case")
    for name, reason in skipped.items():
        print(f"\nSkipped {name}: {reason}.")
    measured = bool(rows)
    if WAGES in options.studies or not (options.studies or options.only or options.blind):
        try:
            print(f"\n### Wages\n\n{wages.five_fold(**passed_on(options))}")
            measured = True
        except Unavailable as reason:
            print(f"\nSkipped {WAGES}: {reason}.")
    return int(not measured or any("failure" in row for row in rows.values()))


if __name__ == "__main__":
    sys.exit(main())
