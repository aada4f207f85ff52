"""The speed aims. Each function takes a `Bench`, measures one row and yields its `Aim`s."""

import statistics
import time
from functools import partial

import pandas as pd

from benchmarks.real import peers, scores, splits
from benchmarks.real.catalogue import CORE, Unavailable
from benchmarks.timing import cases, growth
from benchmarks.timing.bench import Aim, peak_memory, time_ratio
from benchmarks.timing.worker import median_seconds
from fpcovariate import cafpca
from fpcovariate.solver.conditional import condition

MILLION = 1_000_000
# The calls, other than the default, whose growth is measured.
OTHER_ESTIMATORS = {
    "fFPCA": {"method": "fFPCA"},
    **{
        f"kernel {name}": {"method": name, "engine": "kernel"}
        for name in ("mFPCA", "fFPCA", "eFPCA")
    },
    **{name: {"method": name} for name in ("rFPCA", "gFPCA")},
}


def _on_simulations(bench, top, bottom, sense, bounds):
    """`top` and `bottom` are a tool and its subjects. `bounds` has a bound for each simulation."""
    sides = [(tool, bench.subjects(n)) for tool, n in (top, bottom)]
    what = " / ".join(f"{tool} at {n:,}" for tool, n in sides)
    for simulation in bench.simulations:
        results = [bench.simulated(tool, n, simulation) for tool, n in sides]
        bound = bounds[cases.SIMULATIONS.index(simulation)]
        yield time_ratio(f"{what}, {simulation}", sense, bound, *results)


def thousand(bench):
    """fdars's time over the default call's, at 1,000 subjects."""
    return _on_simulations(bench, ("fdars", 1_000), ("default", 1_000), "at least", (4, 3))


def ten_thousand(bench):
    """The same at 10,000 subjects."""
    return _on_simulations(bench, ("fdars", 10_000), ("default", 10_000), "at least", (50, 35))


def million(bench):
    """Our time for a million subjects over fdars's for 10,000."""
    return _on_simulations(bench, ("default", MILLION), ("fdars", 10_000), "at most", (1, 1.5))


def memory(bench):
    """Our peak memory for a million subjects."""
    n = bench.subjects(MILLION)
    for simulation in bench.simulations:
        result = bench.simulated("default", n, simulation)
        yield peak_memory(f"default at {n:,}, {simulation}", 1.5, result)


def ffpca(bench):
    """fFPCA's time over mFPCA's, at 10,000 subjects."""
    return _on_simulations(bench, ("fFPCA", 10_000), ("default", 10_000), "at most", (8, 8))


def _gaussian_splits(bench):
    """The stored splits; or where they are absent fresh ones, of the studies that can be had."""
    names = [name for name, study in CORE.items() if study.family == "gaussian"]
    load = splits.fixed if splits.FIXED_SPLITS.is_dir() else splits.fresh
    for name in names[:: bench.shrink]:
        try:
            yield from (load(name, task) for task in splits.TASKS)
        except Unavailable:
            continue


def studies(bench):
    """Our median time on the Gaussian real studies, over lme4's and nlme's."""
    bounds = {"lme4": 0.5, "nlme CAR1": 0.5}
    installed = list(filter(peers.is_installed, bounds))
    scores.warm_up()
    rows = [
        {"ours": scores.timed_fit(split)[-1]}
        | {peer: peers.run(peer, split, bench.limit).get("seconds") for peer in installed}
        for split in _gaussian_splits(bench)
    ]
    for peer, bound in bounds.items():
        both = pd.DataFrame(rows, columns=["ours", peer]).dropna()
        results = [{"seconds": median} for median in both.median()]
        if both.empty:
            results[1] = {"note": f"skipped: no study was fitted by {peer}"}
        what = f"default / {peer}, medians of {len(both)} real cases"
        yield time_ratio(what, "at most", bound, *results)


def _fit_and_bands(case):
    start = time.perf_counter()
    fit = cafpca(case.formula, case.data)
    fitted = time.perf_counter()
    fit.get_prediction().summary_frame()
    return time.perf_counter() - fitted, fitted - start


def prediction(bench):
    """The first get_prediction, of all the training rows, over the fit."""
    for n in sorted({bench.subjects(n) for n in (1_000, 10_000)}):
        for simulation in bench.simulations:
            case = cases.sparse(n, simulation)
            _, *runs = (_fit_and_bands(case) for _ in range(4))
            results = [{"seconds": statistics.median(each)} for each in zip(*runs, strict=True)]
            what = f"first get_prediction / fit at {n:,}, {simulation}"
            yield time_ratio(what, "at most", 2, *results)


def passes(bench):
    """The fit's time over that of one pass of the solver on the same rows."""
    for n in sorted({bench.subjects(n) for n in (1_000, 10_000, MILLION)}):
        for simulation in bench.simulations:
            case = cases.sparse(n, simulation)
            fitting, fit = median_seconds(partial(cafpca, case.formula, case.data))
            records = fit._model.require_data("a pass").sample.records
            solving, _ = median_seconds(partial(condition, fit._model.process, records))
            what = f"fit / one pass of the solver at {n:,}, {simulation}"
            yield time_ratio(what, "", "", {"seconds": fitting}, {"seconds": solving})


def _growth(bench, name, simulation, options):
    n = bench.subjects(5_000)
    for grown, ratios in growth.growth(n, simulation, **options).iterrows():
        detail = ", ".join(f"{call} {cost} {ratio:.1f}" for (call, cost), ratio in ratios.items())
        what = f"cost of ten times the {grown} from {n:,} × 6, {name}, {simulation}"
        yield Aim(what, "at most", 12, ratios.max(), detail)


def _fit_and_predict(n_subjects, visits, simulation):
    case = cases.dense(n_subjects, visits, regular=False, simulation=simulation)
    seconds, _ = median_seconds(lambda: cafpca(case.formula, case.data).predict(case.data))
    return {"seconds": seconds}


def visits(bench):
    """The time to fit and predict 60 visits a subject over that for 6, with a remainder."""
    n = bench.subjects(3_000)
    results = [_fit_and_predict(n, count, "remainder") for count in (60, 6)]
    yield time_ratio(f"60 visits / 6, {n:,} subjects, remainder", "at most", 12, *results)


def long_curves(bench):
    """The same for 8 curves of 3,000 points, over as many rows in curves of 6."""
    points = 3_000 // bench.shrink
    for simulation in bench.simulations:
        results = [
            _fit_and_predict(*size, simulation) for size in ((8, points), (8 * points // 6, 6))
        ]
        what = f"8 curves of {points:,} / curves of 6, {simulation}"
        yield time_ratio(what, "at most", 3, *results)


def family_growth(bench):
    """Time and memory for ten times the subjects or the visits, in every family."""
    for family in bench.families:
        options = {} if family == "gaussian" else {"family": family}
        for simulation in bench.simulations:
            yield from _growth(bench, family, simulation, options)


def estimator_growth(bench):
    """The same for the other estimators, on the paper's simulation."""
    for name, options in OTHER_ESTIMATORS.items():
        yield from _growth(bench, name, "paper", options)


def _speedup(bench, what, bound, tool, case):
    results = bench.measure_baseline(tool, case), bench.measure(tool, case)
    return _over_baseline(what, bound, *results)


def _over_baseline(what, bound, baseline, ours):
    """Without a baseline there is no ratio, but our own time is still worth showing."""
    what = f"baseline / ours, {what}"
    if "note" in baseline and "seconds" in ours:
        return Aim(
            what, "at least", bound, detail=f"{baseline['note']}; ours {ours['seconds']:.3g} s"
        )
    return time_ratio(what, "at least", bound, baseline, ours)


def terms(bench):
    """The baseline's time over ours, with 30 smooth covariates."""
    n = bench.subjects(1_000)
    yield _speedup(bench, f"30 s() terms at {n:,}", 5, "default", cases.many_terms(n))


def levels(bench):
    """The baseline's time over ours, for fFPCA with a factor of 50 levels."""
    n = bench.subjects(1_000)
    yield _speedup(bench, f"fFPCA with 50 levels at {n:,}", 5, "fFPCA", cases.many_levels(n))


def fine_grid(bench):
    """The baseline's time over ours, and our memory, for kernel fFPCA at grid=501."""
    n = bench.subjects(1_000)
    designs = {"shared": cases.sparse(n), "distinct": cases.dense(n, 6, regular=False)}
    for times, case in designs.items():
        what = f"kernel fFPCA with grid=501 at {n:,}, {times} times"
        ours = bench.measure("kernel fFPCA", case, grid=501)
        yield _over_baseline(what, 5, bench.measure_baseline("kernel fFPCA", case, grid=501), ours)
        yield peak_memory(what, 0.5, ours)


def kernel(bench):
    """Our time over the baseline's, on the kernel engine at 100,000 subjects."""
    case = cases.sparse(n := bench.subjects(100_000))
    for tool in ("kernel mFPCA", "kernel fFPCA"):
        results = bench.measure(tool, case), bench.measure_baseline(tool, case)
        yield time_ratio(f"ours / baseline, {tool} at {n:,}", "at most", 1.1, *results)


def importing(bench):
    """The time to import the package, over that for its heaviest dependencies."""
    modules = "fpcovariate", "pandas, scipy.linalg, formulaic"
    results = [{"seconds": growth.import_seconds(each)} for each in modules]
    yield time_ratio(" / ".join(f"import {each}" for each in modules), "at most", 1.3, *results)


ROWS = {
    row.__name__.replace("_", "-"): row
    for row in (
        thousand,
        ten_thousand,
        million,
        memory,
        ffpca,
        studies,
        prediction,
        passes,
        visits,
        long_curves,
        family_growth,
        estimator_growth,
        terms,
        levels,
        fine_grid,
        kernel,
        importing,
    )
}
