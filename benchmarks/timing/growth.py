"""What ten times the subjects or the visits cost, and what importing costs."""

import subprocess
import sys
import tracemalloc
from functools import partial

import pandas as pd

from benchmarks.timing.cases import dense, of_family
from benchmarks.timing.worker import median_seconds
from fpcovariate import cafpca


def _cost(call):
    seconds, result = median_seconds(call)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return pd.Series({"time": seconds, "memory": peak}), result


def _costs(n_subjects, visits, simulation, options):
    case = dense(n_subjects, visits, regular=False, simulation=simulation)
    case = of_family(case, options.get("family", "gaussian"))
    fitting, fit = _cost(partial(cafpca, case.formula, case.data, **options))
    return pd.concat({"fit": fitting, "predict": _cost(partial(fit.predict, case.data))[0]})


def growth(n_subjects, simulation, **options):
    """Ratios to the cost of `n_subjects` with 6 visits, at times that never repeat.

    The rows are what grows tenfold. The columns are the call, then time or memory.
    """
    base = _costs(n_subjects, 6, simulation, options)
    ratios = {
        "subjects": _costs(10 * n_subjects, 6, simulation, options) / base,
        "visits": _costs(n_subjects, 60, simulation, options) / base,
    }
    return pd.DataFrame(ratios).T


def import_seconds(modules):
    """The least of seven imports, each in a new process."""
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7))
