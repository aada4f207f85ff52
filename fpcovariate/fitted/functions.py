"""The fitted functions in the user's units, labelled by time and component."""

from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.ranges import check_covariates, check_times
from fpcovariate.options import bandwidth_scales, suits_kernel
from fpcovariate.records import on_grid
from fpcovariate.solver.forecast import mean_curve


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


def check_deriv(deriv: Any) -> int:
    if isinstance(deriv, bool) or not np.isscalar(deriv) or deriv not in (0, 1):
        raise FPCAError(f"deriv={deriv!r} is not allowed. Use 0 for the curve or 1 for its slope.")
    return int(deriv == 1)


def per_unit_time(model: FittedModel, time: Array) -> Array:
    """Internal time per unit of the user's; NaN, with a warning, where that is infinite."""
    return model.design.time.slope(np.clip(time, 0, 1))


def mean(model: FittedModel, t: Any = None, at: Any = None, deriv: Any = 0) -> pd.Series:
    deriv, (times, labels) = check_deriv(deriv), resolve_times(model, t)
    values = mean_curve(model.process, on_grid(resolve_at(model, at), times), deriv)
    if deriv:
        slopes = values * per_unit_time(model, times) * model.design.response_scale
        return pd.Series(slopes, labels, name="slope")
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
    values = model.process.components.eigenvalues(resolve_at(model, at))[0] * model.eigenvalue_scale
    return pd.Series(values, component_names(len(values)), name="eigenvalue")


def fve(model: FittedModel, at: Any = None) -> pd.Series:
    values = model.process.explained(resolve_at(model, at))[0]
    return pd.Series(values, component_names(len(values)), name="FVE")


def noise_variance(model: FittedModel, t: Any = None, at: Any = None) -> pd.Series:
    times, labels = resolve_times(model, t)
    values = model.process.noise_at(on_grid(resolve_at(model, at), times))
    return pd.Series(values * _noise_scale(model), labels, name="noise variance")


def sigma2(model: FittedModel) -> float:
    """`noise_variance`, averaged over the training rows."""
    return float(model.process.noise * _noise_scale(model))


def _noise_scale(model: FittedModel) -> float:
    """Turns the internal σ² into the variance of a row whose weight is one."""
    family = model.process.family
    if family.discrete:
        return 1.0
    excess = float(family.variance(np.zeros(()), np.ones(())))
    return excess * model.variance_scale * model.design.weight_scale


def freedom(model: FittedModel) -> float:
    """What AIC and BIC count. A model saved by release 0.1.0 counts its components."""
    counted = (model.mixture or model.process).freedom
    return float(model.process.n_components if counted is None else counted)


def bandwidths(model: FittedModel) -> dict[str, float | tuple[float, ...]]:
    """In the form that `cafpca` takes."""
    own = {name: part.bandwidth for name, part in model.process.diagnostics.smoothers.items()}
    scales, found = bandwidth_scales(model.design), dict[str, float | tuple[float, ...]]()
    for name, widths in (own or _equivalent_bandwidths(model)).items():
        parts = tuple(h * scale for h, scale in zip(widths, scales, strict=False))
        found[name] = parts if len(parts) > 1 else parts[0]
    return found


def _equivalent_bandwidths(model: FittedModel) -> dict[str, tuple[float, ...]]:
    """Those at which the kernel engine, if it takes the formula, would smooth as much."""
    posterior, method = model.process.posterior, model.settings.method
    if posterior is None or not suits_kernel(method, model.design):
        return {}

    def widths(*freedoms: float) -> tuple[float, ...]:
        # A local linear smoother with Epanechnikov's kernel and a bandwidth of h times the range
        # has about 1.3 + 0.75 / h degrees of freedom.
        return tuple(float(0.75 / max(f - 1.3, 0.75)) for f in freedoms)

    expansion, each = posterior.expansion, model.process.diagnostics.freedom["component"]
    mean = [posterior.freedom[along == 0].sum() for along in (expansion.feature, expansion.mode)]
    # A component of fFPCA spends its freedom on time, for each of about two functions of z.
    covariance = widths(each / 2, 2.0) if method == "fFPCA" else widths(each)
    return {"mean": widths(*mean[: 1 + model.adjusted]), "cov": covariance, "var": covariance}


def scores(model: FittedModel, standard: Array, covariates: Array, ids: pd.Index) -> pd.DataFrame:
    """Conditional scores in the user's units, from those whose components have variance one."""
    components = model.process.components
    runs = np.array_split(covariates, 1 + len(covariates) // 20_000)
    values = np.concatenate([components.eigenvalues(run) for run in runs])
    scaled = standard[:, : components.rank] * np.sqrt(values * model.eigenvalue_scale)
    return pd.DataFrame(scaled, ids, component_names(components.rank))


def by_row(model: FittedModel, values: Array, name: str) -> pd.Series:
    """Values for the rows of the training records, on the caller's index and in its order."""
    sample = model.require_data(f"`{name}`").sample
    aligned = np.empty(len(values))
    aligned[sample.order] = values
    return pd.Series(aligned, sample.index, name=name)
