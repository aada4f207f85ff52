"""Time and peak memory of this package and its peers, on the same data in one run.

python -m benchmarks.speed [ROW ...] [--peer-python PATH] [--baseline CHECKOUT]

On simulated data our time is the whole `cafpca` call, from the DataFrame, and a peer's is its
fitting call alone. On the real studies both include the predictions. R's packages are found
through `Rscript`. A peer that is not installed is reported as skipped.
"""

import argparse
import math
import sys
import warnings
from pathlib import Path

from benchmarks.timing import aims, cases, field
from benchmarks.timing.bench import Bench
from fpcovariate import FPCAWarning

FIELD = "field"
ROWS = {name: row.__doc__ for name, row in aims.ROWS.items()} | {FIELD: field.__doc__}


def arguments():
    listing = "\n".join(f"  {name:18}{meaning}" for name, meaning in ROWS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"rows:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="what to measure; by default all but field")
    add("--peer-python", default=sys.executable, help="an interpreter that has fdars and pflm")
    add("--baseline", type=Path, metavar="CHECKOUT", help="a checkout of release 0.1.0")
    add("--simulation", action="append", choices=cases.SIMULATIONS, help="by default both")
    add("--family", action="append", choices=cases.FAMILIES, help="for family-growth")
    add("--limit", type=int, default=600, help="seconds allowed for one tool")
    add("--shrink", type=int, default=1, help="divides the numbers of subjects, for a quick check")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"no row is named {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    if options.baseline and not (options.baseline / "fpcovariate" / "__init__.py").exists():
        parser.error(f"{options.baseline} holds no fpcovariate package. Name a checkout's root.")
    if options.shrink < 1:
        parser.error("--shrink must be at least 1.")
    return options


def print_aims(bench, names):
    """A Markdown table, a line at a time, and whether every row ran to its end."""
    print("| What | Aim | Measured | Verdict | Detail |\n| --- | --- | --- | --- | --- |")
    complete = True
    for name in names:
        try:
            for aim in aims.ROWS[name](bench):
                value = "" if math.isnan(aim.value) else f"{aim.value:.3g}"
                verdict = aim.verdict if bench.shrink == 1 else "not judged at this size"
                cells = aim.what, f"{aim.sense} {aim.bound}", value, verdict, aim.detail
                print(f"| {' | '.join(cells)} |", flush=True)
        except Exception as problem:  # One failure must not hide the other rows.
            print(f"| {name} | | | FAILED | {problem!r} |", flush=True)
            complete = False
    return complete


def print_field(bench):
    for title, table in field.tables(bench):
        if table is None:
            print(f"\n{title}: skipped, the data are not present")
        else:
            text = table.to_string(float_format="{:.4g}".format, na_rep="")
            print(f"\n{title}\n{text}", flush=True)


def main():
    options = arguments()
    warnings.simplefilter("ignore", FPCAWarning)
    bench = Bench(
        peer_python=options.peer_python,
        baseline=options.baseline and options.baseline.resolve(),
        limit=options.limit,
        shrink=options.shrink,
        simulations=tuple(options.simulation or cases.SIMULATIONS),
        families=tuple(options.family or cases.FAMILIES),
    )
    judged = [name for name in options.rows or ROWS if name != FIELD]
    complete = not judged or print_aims(bench, judged)
    if FIELD in options.rows:
        print_field(bench)
    return int(not complete)


if __name__ == "__main__":
    sys.exit(main())
