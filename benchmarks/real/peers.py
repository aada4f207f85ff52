"""Running the R pipelines of `peers.R`, and release 0.1.0, each fit once."""

import hashlib
import json
import os
import pickle
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.real import scores

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fpcovariate" / "peers"
# Of processor time, so that a busy machine does not take a peer out of the comparison.
SECONDS_ALLOWED = 40
# Each pipeline, and the R packages that it needs.
GAUSSIAN = {
    "lme4": ("lme4",),
    "nlme CAR1": ("nlme",),
    "fdapace": ("fdapace",),
    "gam+fdapace": ("mgcv", "fdapace"),
    "gam+face": ("mgcv", "face"),
}
DISCRETE = {"glmer level": ("lme4",), "glmer slope": ("lme4",), "mgcv": ("mgcv",)}
PACKAGES = GAUSSIAN | DISCRETE
_SCRIPT = Path(__file__).with_suffix(".R")
# The package comes from the working directory, and the scoring from this checkout.
_FORMER = f"""
import json, pickle, sys, fpcovariate
if fpcovariate.__version__ != "0.1.0":
    sys.exit(f"The baseline is release {{fpcovariate.__version__}}. Name a checkout of 0.1.0.")
sys.path.insert(0, {str(_SCRIPT.resolve().parents[2])!r})
from benchmarks.real.scores import our_scores
print(json.dumps(our_scores(pickle.load(sys.stdin.buffer))))
"""


def suited_to(split):
    return list(GAUSSIAN if split.family == "gaussian" else DISCRETE)


@cache
def has_package(name):
    command = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def is_installed(peer):
    return all(map(has_package, PACKAGES[peer]))


def _text(split):
    """Ten digits, so that a logarithm's last bit does not change the cache's key."""
    return split.rows.to_csv(index=False, float_format="%.10g", lineterminator="\n")


def run(peer, split, limit=SECONDS_ALLOWED):
    """The error and seconds of one fit, in a process of its own; or a note on why it has none."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "split.csv").write_text(_text(split))
        command = ["Rscript", _SCRIPT, peer, split.family, folder, *PACKAGES[peer]]
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (limit, limit + 5)),
        )
        if done.returncode == -signal.SIGXCPU:
            return {"note": f"stopped after {limit} s", "limit": limit}
        if done.returncode < 0:
            return {"note": "killed", "limit": 0}
        if done.returncode:
            return {"note": "failed: " + " ".join(done.stderr.split())[:200]}
        seconds, *predicted = np.genfromtxt(folder / "predicted.csv")
    error = scores.error(split, predicted)
    if not np.isfinite(error):
        return {"note": "failed: its error is not finite"}
    return {"error": error, "seconds": float(seconds)}


def _entry(folder, *content):
    digest = hashlib.sha256("\n".join(content).encode()).hexdigest()
    return folder / f"{digest[:24]}.json"


def _read(path):
    return json.loads(path.read_text()) if path.exists() else None


def _keep(path, result):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(result))
    return result


def cached(peer, split, limit=SECONDS_ALLOWED, folder=CACHE):
    """As `run`, remembered by the split's content and the R script's. None if not installed."""
    path = _entry(folder, peer, split.family, _text(split), _SCRIPT.read_text())
    known = _read(path)
    # A fit that was stopped is tried again only with more time.
    if (known and known.get("limit", limit) >= limit) or not is_installed(peer):
        return known
    return _keep(path, run(peer, split, limit))


def former_scores(split, checkout, folder=CACHE):
    """`our_scores` by release 0.1.0 in `checkout`. With no checkout, what an earlier run kept."""
    path = _entry(folder, "0.1.0", _text(split))
    if path.exists() or checkout is None:
        return _read(path) or {}
    command = [sys.executable, "-W", "ignore", "-c", _FORMER]
    answer = subprocess.check_output(command, input=pickle.dumps(split), cwd=checkout)
    return _keep(path, json.loads(answer))
