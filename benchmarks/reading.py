"""The time to read a million clean simulated rows, beside `pandas.read_csv`, and the answers.

python -m benchmarks.reading [--rows ROWS]

Each time is the least CPU time of five reads. pandas is called at its defaults, so it leaves
dates as text where `read_table` parses them.
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fpcovariate import datasets, read_table

FORMULA = "y ~ s(t) + z | id"
MOST_RATIO = 3


def tables(n_rows):
    """Each table, with the options that write it and that pandas needs to read it."""
    data = datasets.simulate(n_rows // 5).data[:n_rows]
    short = data.round({"t": 3, "z": 2, "y": 2})
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((1000 * data.t).round(), unit="D")
    labelled = short.assign(id="S" + data.id.astype(str), z=np.where(data.z < 0.5, "a", "b"))
    return {
        "all digits": (data, {}),
        "few digits": (short, {}),
        "a tenth missing": (short.assign(y=short.y.mask(short.index % 10 == 0)), {}),
        "decimal commas": (short, {"sep": ";", "decimal": ","}),
        "text ids and a factor": (labelled, {}),
        "dates": (short.assign(t=days), {}),
    }


def seconds(read):
    times = []
    for _ in range(5):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "simulated.csv"
        for name, (data, options) in tables(parser.parse_args().rows).items():
            data.to_csv(path, index=False, **options)
            table = read_table(path, FORMULA).reset_index(drop=True)
            same = all(
                ((table[c] == data[c]) | table[c].isna() & data[c].isna()).all() for c in data
            )
            ours = seconds(partial(read_table, path, FORMULA))
            theirs = seconds(partial(pd.read_csv, path, **options))
            rows[name] = {
                "read_table": ours,
                "read_csv": theirs,
                "ratio": ours / theirs,
                "same": same,
            }
    results = pd.DataFrame.from_dict(rows, orient="index")
    print(results.round(2))
    met = results["same"].all() and (results["ratio"] <= MOST_RATIO).all()
    print(f"The values written, within {MOST_RATIO} times pandas: {'met' if met else 'MISSED'}")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
