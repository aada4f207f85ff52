"""Time one Python tool on one data set, in a process of its own.

python worker.py TOOL FOLDER

It reads the columns in FOLDER/data.npz and the settings in FOLDER/call.json. If any subjects are
scored it writes FOLDER/curves.csv, a row of times and then their curves. It prints its seconds
and peak megabytes. It needs only NumPy and the tool.
"""

import json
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


def ours(data, call):
    """Like each tool: its fitting call, and a function from the fit to a grid and curves."""
    import pandas as pd

    from fpcovariate import cafpca

    frame = pd.DataFrame(dict(data))

    def curves(fit):
        grid, ids = np.linspace(frame["t"].min(), frame["t"].max(), 201), np.array(call["scored"])
        rows = pd.DataFrame({"id": ids.repeat(len(grid)), "t": np.tile(grid, len(ids))})
        return grid, fit.predict(rows).to_numpy().reshape(len(ids), -1)

    return lambda: cafpca(call["formula"], frame, **call["options"]), curves


def fdars(data, call):
    """It tunes nothing, so it is given a tenth of the range and the noise variance."""
    from fdars import pace_fpca

    visits = pace_fpca.irreg_fdata_from_lists(*by_subject(data))
    grid = np.linspace(data["t"].min(), data["t"].max(), 51)
    options = {"bandwidth": np.ptp(grid) / 10, "sigma2": call["noise"], "work_grid": grid}
    return (
        lambda: pace_fpca.pace_fpca(visits, ncomp=3, **options),
        lambda fit: (grid, np.asarray(fit["fitted"])),
    )


def pflm(data, call):
    from pflm.fpca import FunctionalPCA

    times, values = by_subject(data)
    return (
        lambda: FunctionalPCA().fit(times, values),
        lambda fit: (fit.smoothed_model_result_obs_.grid, fit.fitted_y_mat_.T),
    )


def main(tool, folder):
    warnings.simplefilter("ignore")
    data, call = np.load(folder / "data.npz"), json.loads((folder / "call.json").read_text())
    fitting, curves_of = {"fdars": fdars, "pflm": pflm}.get(tool, ours)(data, call)
    seconds, fit = median_seconds(fitting)
    megabytes = peak_megabytes()
    if call["scored"]:
        grid, curves = curves_of(fit)
        rows = np.vstack([grid, curves[: len(call["scored"])]])
        np.savetxt(folder / "curves.csv", rows, delimiter=",")
    print(seconds, megabytes)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
