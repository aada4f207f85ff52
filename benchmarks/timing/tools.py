"""Running each tool in a process of its own, and scoring its curves."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

# Our calls, and their arguments to `cafpca`.
OURS = {
    "default": {},
    "fFPCA": {"method": "fFPCA"},
    "kernel mFPCA": {"engine": "kernel"},
    "kernel fFPCA": {"method": "fFPCA", "engine": "kernel"},
}
PYTHON_PEERS = ("fdars", "pflm")
R_PEERS = ("fdapace", "fdapace, CV", "face")
_HERE = Path(__file__).resolve().parent
CHECKOUT = _HERE.parents[1]


def is_installed(tool, peer_python):
    if tool in OURS:
        return True
    if tool in PYTHON_PEERS:
        command = [peer_python, "-c", f"import {tool}"]
    else:
        command = ["Rscript", "-e", f"library({tool.split(',')[0]})"]
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def _command(tool, case, scored, folder, peer_python, extra):
    """Writes the worker's input, and gives the command that starts it."""
    if tool in R_PEERS:
        case.data.to_csv(folder / "data.csv", index=False)
        return ["Rscript", _HERE / "worker.R", tool, folder, str(len(scored))]
    columns = {name: column.to_numpy(float) for name, column in case.data.items()}
    np.savez(folder / "data.npz", **columns | {"id": case.data["id"].to_numpy()})
    call = {"formula": case.formula, "noise": case.noise, "scored": scored}
    (folder / "call.json").write_text(json.dumps(call | {"options": OURS.get(tool, {}) | extra}))
    return [sys.executable if tool in OURS else peer_python, _HERE / "worker.py", tool, folder]


def _error(case, path):
    grid, *curves = np.loadtxt(path, delimiter=",")
    errors = [
        np.interp(rows["t"], grid, curve) - rows["y"]
        for curve, (_, rows) in zip(curves, case.targets.groupby("id"), strict=True)
    ]
    return np.mean(np.concatenate(errors) ** 2)


def measure(tool, case, peer_python, limit, checkout=CHECKOUT, **extra):
    """Seconds, peak megabytes and mean squared error; or a note on why there are none.

    Our calls use the package in `checkout`, with any `extra` arguments to `cafpca`.
    """
    scored = [] if case.targets is None else np.unique(case.targets["id"]).tolist()
    environment = os.environ | ({"PYTHONPATH": str(checkout)} if tool in OURS else {})
    with tempfile.TemporaryDirectory() as name:
        command = _command(tool, case, scored, Path(name), peer_python, extra)
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=limit, env=environment
            )
        except subprocess.TimeoutExpired:
            return {"note": f"stopped after {limit} s"}
        if done.returncode:
            return {"note": "failed: " + (done.stderr.strip() or "killed").splitlines()[-1]}
        found = dict(zip(("seconds", "peak MB"), map(float, done.stdout.split()[-2:]), strict=True))
        return found | ({"error": _error(case, Path(name, "curves.csv"))} if scored else {})
