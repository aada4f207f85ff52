"""Running each tool in a process of its own, and scoring its curves."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

OURS = ("kernel mFPCA", "kernel fFPCA", "likelihood mFPCA", "likelihood fFPCA")
PYTHON_PEERS = ("fdars", "pflm")
R_PEERS = ("fdapace", "fdapace, CV", "face")
_HERE = Path(__file__).parent


def is_installed(tool, peer_python):
    if tool in OURS:
        return True
    if tool in PYTHON_PEERS:
        command = [peer_python, "-c", f"import {tool}"]
    else:
        command = ["Rscript", "-e", f"library({tool.split(',')[0]})"]
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def measure(tool, case, peer_python, limit):
    """Seconds, peak megabytes and mean squared error; or a note on why there are none."""
    scored = np.unique(case.targets["id"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if tool in R_PEERS:
            case.data.to_csv(folder / "data.csv", index=False)
            command = ["Rscript", _HERE / "worker.R", tool, folder, str(len(scored))]
        else:
            columns = {name: case.data[name].to_numpy(float) for name in "tzy"}
            np.savez(
                folder / "data.npz", id=case.data["id"], scored=scored, noise=case.noise, **columns
            )
            python = sys.executable if tool in OURS else peer_python
            command = [python, _HERE / "worker.py", tool, folder]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return {"note": f"stopped after {limit} s"}
        if done.returncode:
            return {"note": "failed: " + (done.stderr.strip() or "killed").splitlines()[-1]}
        grid, *curves = np.loadtxt(folder / "curves.csv", delimiter=",")
    seconds, megabytes = map(float, done.stdout.split()[-2:])
    errors = [
        np.interp(rows["t"], grid, curve) - rows["y"]
        for curve, (_, rows) in zip(curves, case.targets.groupby("id"), strict=True)
    ]
    return {"seconds": seconds, "peak MB": megabytes, "error": np.mean(np.concatenate(errors) ** 2)}
