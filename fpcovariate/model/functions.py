"""The fitted functions in the user's units, labelled by time and component."""

from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.ranges import check_covariates, check_times
from fpcovariate.options import bandwidth_scales


def component_names(count: int) -> pd.Index:
    return pd.Index([f"PC{k + 1}" for k in range(count)])


def resolve_times(model: FittedModel, t: Any) -> tuple[Array, pd.Index]:
    """The user's `t`, or the grid, as internal times and as labels."""
    axis = model.design.time
    if t is None:
        return model.settings.times, axis.from_unit(model.settings.times)
    times = axis.to_unit(t)
    check_times(model, times)
    labels = pd.Index(t if pd.api.types.is_list_like(t) else [t], name=axis.name)
    return times, labels if labels.dtype.kind in "iufMm" else axis.from_unit(times)


def resolve_at(model: FittedModel, at: Any) -> Array:
    """The user's `at` as a (1, columns) row of internal covariates."""
    covariates = model.design.at(at)
    if at is not None:
        check_covariates(model, covariates)
    return covariates


def mean(model: FittedModel, t: Any = None, at: Any = None) -> pd.Series:
    times, labels = resolve_times(model, t)
    values = model.process.mean.curves(times, resolve_at(model, at))[0, :, 0]
    return pd.Series(model.to_response(values), labels, name="mean")


def covariance(model: FittedModel, t: Any = None, at: Any = None) -> pd.DataFrame:
    times, labels = resolve_times(model, t)
    values = model.process.covariance(times, resolve_at(model, at))
    return pd.DataFrame(values * model.variance_scale, labels, labels)


def eigenfunctions(model: FittedModel, t: Any = None, at: Any = None) -> pd.DataFrame:
    times, labels = resolve_times(model, t)
    values = model.process.components.eigenfunctions(times, resolve_at(model, at))[0]
    names = component_names(values.shape[1])
    return pd.DataFrame(values / np.sqrt(model.design.time.span), labels, names)


def eigenvalues(model: FittedModel, at: Any = None) -> pd.Series:
    values = model.process.components.eigenvalues(resolve_at(model, at))[0]
    return pd.Series(
        values * model.eigenvalue_scale, component_names(len(values)), name="eigenvalue"
    )


def fve(model: FittedModel, at: Any = None) -> pd.Series:
    values = model.process.explained(resolve_at(model, at))[0]
    return pd.Series(values, component_names(len(values)), name="FVE")


def noise_variance(model: FittedModel, t: Any = None, at: Any = None) -> pd.Series:
    times, labels = resolve_times(model, t)
    subject = np.zeros(len(times), dtype=np.intp)
    values = model.process.noise_at(times, resolve_at(model, at), subject)
    return pd.Series(values * model.variance_scale, labels, name="noise variance")


def bandwidths(model: FittedModel) -> dict[str, float | tuple[float, ...]]:
    """In the form that `cafpca` takes."""
    scales, found = bandwidth_scales(model.design), dict[str, float | tuple[float, ...]]()
    for name, smoother in model.process.diagnostics.smoothers.items():
        parts = tuple(h * scale for h, scale in zip(smoother.bandwidth, scales, strict=False))
        found[name] = parts if len(parts) > 1 else parts[0]
    return found


def scores(model: FittedModel, weights: Array, covariates: Array, ids: pd.Index) -> pd.DataFrame:
    """Conditional scores from `Conditioned.weights`."""
    components = model.process.components
    runs = np.array_split(covariates, 1 + len(covariates) // 20_000)
    values = np.concatenate([components.eigenvalues(run) for run in runs])
    scaled = weights[:, : components.rank] * np.sqrt(values * model.eigenvalue_scale)
    return pd.DataFrame(scaled, ids, component_names(components.rank))


def by_row(model: FittedModel, values: Array, name: str) -> pd.Series:
    """Values for the rows of the training records, on the caller's index and in its order."""
    sample = model.require_data(f"`{name}`").sample
    aligned = np.empty(len(values))
    aligned[sample.order] = values
    return pd.Series(aligned, sample.index, name=name)
