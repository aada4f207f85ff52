"""Running the R pipelines of `peers.R`, each fit once."""

import hashlib
import json
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.real import scores

CACHE = Path(__file__).resolve().parents[2] / "build" / "peers"
SECONDS_ALLOWED = 120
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
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return {"note": f"stopped after {limit} s", "limit": limit}
        if done.returncode:
            return {"note": "failed: " + (" ".join(done.stderr.split())[:200] or "killed")}
        seconds, *predicted = np.genfromtxt(folder / "predicted.csv")
    error = scores.error(split, predicted)
    if not np.isfinite(error):
        return {"note": "failed: its error is not finite"}
    return {"error": error, "seconds": float(seconds)}


def cached(peer, split, limit=SECONDS_ALLOWED, folder=CACHE):
    """As `run`, remembered by the split's content and the R script's. None if not installed."""
    content = "\n".join([peer, split.family, _text(split), _SCRIPT.read_text()])
    path = folder / f"{hashlib.sha256(content.encode()).hexdigest()[:24]}.json"
    known = json.loads(path.read_text()) if path.exists() else None
    # A fit that was stopped is tried again only with more time.
    if (known and known.get("limit", limit) >= limit) or not is_installed(peer):
        return known
    result = run(peer, split, limit)
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(result))
    return result
