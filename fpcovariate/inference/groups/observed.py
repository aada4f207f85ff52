"""The data behind mean curves, on the curves' scale."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.inference.groups.population import Group, Scale
from fpcovariate.inputs.frames.levels import level_codes
from fpcovariate.inputs.frames.values import as_series, read_quantities

_STRETCHES = 12


def observed(
    groups: list[Group], by: tuple[str, ...], scale: Scale
) -> tuple[Array, Array, Array, str] | None:
    """Each point's group (−1 for none), internal time and value, and a remark on what they are.

    None if the data are gone, or have no place on the link scale.
    """
    model = scale.model
    if model.training is None or (model.process.family.discrete and not scale.curved):
        return None
    records, group = model.training.sample.records, _membership(groups, by)
    values, family = records.response, model.process.family
    if not family.discrete:
        values = values if records.shift is None else values - records.shift
        values = scale.unlink(values) if scale.curved else model.to_response(values)
        return group, records.time, values, ""
    if family.name != "binomial":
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
        name, values = variable.name, sample.variables[variable.name]
        asked = [group.fixed[name] for group in groups]
        if variable.levels is None:
            numbers = read_quantities(as_series(asked, name), name).floats()
            distinct, codes = np.unique(numbers, return_inverse=True)
            own, count = (
                np.searchsorted(distinct[1:] / 2 + distinct[:-1] / 2, values),
                len(distinct),
            )
        else:
            codes = pd.Index(variable.levels).get_indexer(asked)
            own, count = level_codes(values, variable.levels, name), len(variable.levels)
        own = own if variable.changes else own[sample.records.subject]
        rows, keys = rows * count + own.astype(np.intp), keys * count + codes
    table = pd.Series(np.arange(len(groups)), keys)
    return table[~table.index.duplicated()].reindex(rows, fill_value=-1).to_numpy()
