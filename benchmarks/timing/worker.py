"""Time one Python tool on one data set, in a process of its own.

python worker.py TOOL FOLDER

It reads FOLDER/data.npz. It writes FOLDER/curves.csv, a row of times and then the first
subjects' curves, and prints its seconds and peak megabytes. It needs only NumPy and the tool.
"""

import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np

SECONDS = 3.0


def median_seconds(call):
    """The median of the calls that fit in `SECONDS`, less the first, and the last result."""
    times = []
    while sum(times) < SECONDS and len(times) < 40:
        result = None
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times), result


def peak_megabytes():
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def by_subject(data):
    cuts = np.flatnonzero(np.diff(data["id"])) + 1
    return np.split(data["t"], cuts), np.split(data["y"], cuts)


def ours(data, engine, method):
    import pandas as pd

    from fpcovariate import cafpca

    frame = pd.DataFrame({name: data[name] for name in ("id", "t", "z", "y")})
    seconds, fit = median_seconds(
        lambda: cafpca("y ~ s(t) + s(z) | id", frame, method, engine=engine)
    )
    grid, ids = np.linspace(frame["t"].min(), frame["t"].max(), 201), data["scored"]
    rows = pd.DataFrame({"id": ids.repeat(len(grid)), "t": np.tile(grid, len(ids))})
    return seconds, grid, fit.predict(rows).to_numpy().reshape(len(ids), -1)


def fdars(data):
    """It tunes nothing, so it is given a tenth of the range and the noise variance."""
    from fdars import pace_fpca

    visits = pace_fpca.irreg_fdata_from_lists(*by_subject(data))
    grid = np.linspace(data["t"].min(), data["t"].max(), 51)
    options = {"bandwidth": np.ptp(grid) / 10, "sigma2": float(data["noise"]), "work_grid": grid}
    seconds, fit = median_seconds(lambda: pace_fpca.pace_fpca(visits, ncomp=3, **options))
    return seconds, grid, np.asarray(fit["fitted"])


def pflm(data):
    from pflm.fpca import FunctionalPCA

    times, values = by_subject(data)
    seconds, fit = median_seconds(lambda: FunctionalPCA().fit(times, values))
    return seconds, fit.smoothed_model_result_obs_.grid, fit.fitted_y_mat_.T


def main(tool, folder):
    warnings.simplefilter("ignore")
    data, peers = np.load(folder / "data.npz"), {"fdars": fdars, "pflm": pflm}
    seconds, grid, curves = peers[tool](data) if tool in peers else ours(data, *tool.split())
    np.savetxt(
        folder / "curves.csv", np.vstack([grid, curves[: len(data["scored"])]]), delimiter=","
    )
    print(seconds, peak_megabytes())


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
