"""Time, peak memory and error of every tool, size by size."""

from functools import partial

import pandas as pd

from benchmarks.timing import cases, tools

SIZES = (100, 1_000, 10_000, 100_000, 1_000_000)
# Past these numbers of pairs of visits a peer needs many minutes, or tens of gigabytes.
MOST_PAIRS = {"fdars": 1e6, "pflm": 1e5, "fdapace": 1e6, "fdapace, CV": 1e5, "face": 1e5}


def _table(bench, case, regular):
    pairs, rows = (case.data.groupby("id").size() ** 2).sum(), {}
    for tool in (*tools.OURS, *tools.PYTHON_PEERS, *tools.R_PEERS):
        # On a regular grid fdapace takes sample covariances, and forms no pairs.
        pair_free = tool in tools.OURS or (regular and tool == "fdapace")
        if pair_free or pairs <= MOST_PAIRS[tool]:
            rows[tool] = bench.measure(tool, case)
        else:
            rows[tool] = {"note": "skipped: too many pairs of visits"}
    table = pd.DataFrame(list(rows.values()), list(rows), ["seconds", "peak MB", "error", "note"])
    table.insert(1, "ratio", table["seconds"] / table.at["default", "seconds"])
    return table


def tables(bench):
    """Yields a title and its table, which is None where the data are absent."""
    plan = [
        (f"{n:,} simulated subjects, {simulation}", partial(cases.sparse, n, simulation), False)
        for simulation in bench.simulations
        for n in sorted(set(map(bench.subjects, SIZES)))
    ]
    n = bench.subjects(1_000)
    plan.append((f"{n:,} simulated curves of {n:,} points", partial(cases.dense, n, n), True))
    plan.append(("The medfly split", cases.medfly, False))
    for title, build, regular in plan:
        case = build()
        yield title, case and _table(bench, case, regular)
