"""One run's measurements, and the aims that they are held to."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.timing import cases, tools

FEWEST_SUBJECTS = 100


@dataclass(frozen=True)
class Aim:
    """A measured `value` and its bound. `sense` is "at least" or "at most", or "" for no bound."""

    what: str
    sense: str
    bound: float | str
    value: float = math.nan
    detail: str = ""

    @property
    def verdict(self):
        if math.isnan(self.value):
            return "not measured"
        if not self.sense:
            return ""
        met = self.value >= self.bound if self.sense == "at least" else self.value <= self.bound
        return "met" if met else "MISSED"


def time_ratio(what, sense, bound, top, bottom):
    """The aim for the ratio of two results of `tools.measure`."""
    if notes := [result["note"] for result in (top, bottom) if "note" in result]:
        return Aim(what, sense, bound, detail="; ".join(notes))
    above, below = top["seconds"], bottom["seconds"]
    return Aim(what, sense, bound, above / below, f"{above:.3g} s / {below:.3g} s")


def peak_memory(what, bound, result):
    gigabytes = result.get("peak MB", math.nan) / 1000
    return Aim(f"peak GB of {what}", "at most", bound, gigabytes, result.get("note", ""))


@dataclass
class Bench:
    """The settings of a run. `shrink` divides every number of subjects, for a quick check."""

    peer_python: str
    baseline: Path | None
    limit: int
    shrink: int
    simulations: tuple[str, ...]
    families: tuple[str, ...]
    _found: dict = field(default_factory=dict)

    def subjects(self, n):
        return max(n // self.shrink, FEWEST_SUBJECTS)

    def measure(self, tool, case, **extra):
        if not tools.is_installed(tool, self.peer_python):
            return {"note": f"skipped: {tool} is not installed"}
        return tools.measure(tool, case, self.peer_python, self.limit, **extra)

    def measure_baseline(self, tool, case, **extra):
        if self.baseline is None:
            return {"note": "skipped: no --baseline"}
        return self.measure(tool, case, checkout=self.baseline, **extra)

    def simulated(self, tool, n_subjects, simulation):
        """`measure` on a sparse simulation, once however many aims ask for it."""
        key = tool, n_subjects, simulation
        if key not in self._found:
            self._found[key] = self.measure(tool, cases.sparse(n_subjects, simulation))
        return self._found[key]
