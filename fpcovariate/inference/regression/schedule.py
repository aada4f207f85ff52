"""Whether a study's visits follow a schedule, and the basis that has a free value at each."""

from __future__ import annotations

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import TANGENT_REACH
from fpcovariate.splines.modes import TimeModes

# So small a share of the subjects, or of the rows, may be off schedule.
_FEW = 0.05
# A schedule has up to the first number of visits, or the second if a third of them are attended.
_SHORT, _LONG = 12, 30


def schedule(model: FittedModel) -> Array:
    """The visits of a `visit()` fit, or else `find_schedule` of the model's data."""
    if model.settings.scheduled:
        return model.process.mean.time_basis.centres[:, None] * np.ones(3)
    return model.remember(
        "schedule", lambda: find_schedule(model.require_data("This answer").sample.records)
    )


def find_schedule(records: SubjectRecords) -> Array:
    """(visits, 3): each scheduled visit's median, first and last time. Empty if there are none.

    The times are cut at their wide gaps, into as few windows as will pass for visits.
    """
    order = np.argsort(records.time, kind="stable")
    time, gaps = records.time[order], np.diff(records.time[order])
    # Times that differ by no more than rounding are always one.
    widths = np.append(np.geomspace(0.5, 1e-3, 28), 1e-9)
    counts = [np.count_nonzero(gaps > width) for width in widths]
    for width in widths[np.diff(counts, prepend=0) > 0]:
        starts = np.append(0, np.flatnonzero(gaps > width) + 1)
        sizes = np.diff(starts, append=len(time))
        popular = sizes >= max(3, _FEW * records.n_subjects)
        starts, sizes = starts[popular], sizes[popular]
        most = _LONG if sizes.sum() >= records.n_subjects * len(sizes) / 3 else _SHORT
        if 2 <= len(sizes) <= most and sizes.sum() >= (1 - _FEW) * len(time):
            windows = [order[start:][:size] for start, size in zip(starts, sizes, strict=True)]
            if _are_visits(records, windows):
                return time[starts[:, None] + (sizes[:, None] - 1) * np.array([1, 0, 2]) // 2]
    return np.empty((0, 3))


def _are_visits(records: SubjectRecords, windows: list[Array]) -> bool:
    """Whether these sets of rows take up little time, and few subjects come twice within one."""
    again = np.append(False, (np.diff(records.subject) == 0) & (np.diff(records.time) > 1e-9))
    spread = sum(np.ptp(np.quantile(records.time[rows], [_FEW, 1 - _FEW])) for rows in windows)
    twice = [np.isin(rows[again[rows]] - 1, rows).sum() / len(rows) for rows in windows]
    return bool(spread <= np.ptp(records.time) / 3 and max(twice) <= _FEW)


def visit_modes(visits: Array, records: SubjectRecords) -> TimeModes:
    """Lines between the `visits`, and out to any rows well beyond them."""
    ends = records.distinct_times[[0, -1]]
    beyond = (ends - visits[[0, -1]]) * [-1, 1] > TANGENT_REACH * np.ptp(visits)
    return TimeModes.free(np.union1d(visits, ends[beyond]))
