"""The data behind mean curves, on the curves' scale."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.inference.groups.attendance import codes, row_codes
from fpcovariate.inference.groups.curves import Question
from fpcovariate.inference.groups.population import Group

_STRETCHES = 12


def observed(question: Question) -> tuple[Array, Array, Array, str] | None:
    """Each point's group (−1 for none), internal time and value, and a remark on what they are.

    None if the data are gone, or have no place on the link scale.
    """
    model, scale, known = question.scale.model, question.scale, question.membership
    if model.training is None or (model.process.family.discrete and not scale.curved):
        return None
    records = model.training.sample.records
    group = _membership(question.groups, question.by) if known is None else known[records.subject]
    values, family = records.response, model.process.family
    if not family.discrete:
        values = values if records.shift is None else values - records.shift
        values = scale.link.mean(values) if scale.curved else model.to_response(values)
        return group, records.time, values, ""
    if not family.bounded:
        exposure = 1.0 if records.shift is None else np.exp(records.shift)
        return group, records.time, values / exposure, ""
    if records.trials is not None:
        return group, records.time, values / records.trials, ""
    # Zeros and ones show nothing, so they are averaged over stretches of time.
    stretch = records.time
    if len(records.distinct_times) > 2 * _STRETCHES:
        stretch = np.minimum(records.time * _STRETCHES // 1, _STRETCHES - 1)
    points = pd.DataFrame({"time": records.time, "value": values}).groupby([group, stretch]).mean()
    times, shares = points.to_numpy().T
    return points.index.get_level_values(0).to_numpy(), times, shares, "observed proportions"


def _membership(groups: list[Group], by: tuple[str, ...]) -> Array:
    """Each row's group: the one with its levels, and of those the nearest in any number."""
    model = groups[0].model
    sample = model.require_data("Drawing the data").sample
    rows, keys = np.zeros(sample.records.n_rows, dtype=np.intp), np.zeros(len(groups), np.intp)
    for variable in (item for item in model.design.variables if item.name in by):
        asked = codes(model.design, variable.name, [group.fixed[variable.name] for group in groups])
        distinct = np.unique(asked) if variable.levels is None else np.arange(len(variable.levels))
        middles = distinct[1:] / 2 + distinct[:-1] / 2
        rows = rows * len(distinct) + np.searchsorted(middles, row_codes(model, variable))
        keys = keys * len(distinct) + np.searchsorted(middles, asked)
    table = pd.Series(np.arange(len(groups)), keys)
    return table[~table.index.duplicated()].reindex(rows, fill_value=-1).to_numpy()
