"""What ten times the subjects or the visits cost, and what importing costs."""

import subprocess
import sys
import tracemalloc
from functools import partial

import pandas as pd

from benchmarks.timing.cases import dense, of_family
from benchmarks.timing.worker import median_seconds
from fpcovariate import cafpca


def _traced(call):
    """The peak of the memory that `call` allocates, and its result."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def _calls(n_subjects, visits, simulation, options):
    """The calls that fit and that predict, each with its peak memory."""
    case = dense(n_subjects, visits, regular=False, simulation=simulation)
    case = of_family(case, options.get("family", "gaussian"))
    fitting = partial(cafpca, case.formula, case.data, **options)
    peak, fit = _traced(fitting)
    predicting = partial(fit.predict, case.data)
    return {"fit": (fitting, peak), "predict": (predicting, _traced(predicting)[0])}


def _ratios(small, large):
    """The small call is timed before and after the large one, as a machine's speed drifts."""
    ratios = {}
    for name, (call, peak) in small.items():
        grown, grown_peak = large[name]
        before, seconds, after = (median_seconds(each)[0] for each in (call, grown, call))
        ratios[name, "time"] = 2 * seconds / (before + after)
        ratios[name, "memory"] = grown_peak / peak
    return pd.Series(ratios)


def growth(n_subjects, simulation, **options):
    """Ratios to the cost of `n_subjects` with 6 visits, at times that never repeat.

    The rows are what grows tenfold. The columns are the call, then time or memory.
    """
    # A first fit also imports its engine, which must not count towards the base's memory.
    _calls(200, 6, simulation, options)
    base = _calls(n_subjects, 6, simulation, options)
    sizes = {"subjects": (10 * n_subjects, 6), "visits": (n_subjects, 60)}
    ratios = {
        name: _ratios(base, _calls(*size, simulation, options)) for name, size in sizes.items()
    }
    return pd.DataFrame(ratios).T


def import_seconds(modules):
    """The least of seven imports, each in a new process."""
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7))
