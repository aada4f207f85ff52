"""What ten times the subjects or the visits cost, and what importing costs."""

import subprocess
import sys
import tracemalloc
from functools import partial

import pandas as pd

from benchmarks.common import FORMULA
from benchmarks.timing.cases import dense
from benchmarks.timing.tools import OURS
from benchmarks.timing.worker import median_seconds
from fpcovariate import cafpca


def _cost(call):
    seconds, result = median_seconds(call)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return pd.Series({"time": seconds, "memory": peak}), result


def _costs(tool, n_subjects, visits):
    (engine, method), data = tool.split(), dense(n_subjects, visits, regular=False).data
    fitting, fit = _cost(partial(cafpca, FORMULA, data, method, engine=engine))
    return pd.concat({"fit": fitting, "predict": _cost(partial(fit.predict, data))[0]})


def growth():
    """Ratios to the cost of 5,000 subjects with 6 visits, at times that never repeat."""
    ratios = {}
    for tool in (*OURS, "kernel eFPCA", "likelihood rFPCA", "likelihood gFPCA"):
        base = _costs(tool, 5_000, 6)
        ratios["subjects × 10", tool] = _costs(tool, 50_000, 6) / base
        ratios["visits × 10", tool] = _costs(tool, 5_000, 60) / base
    return pd.DataFrame(ratios).T.sort_index()


def import_seconds(modules):
    """The least of seven imports, each in a new process."""
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7))
