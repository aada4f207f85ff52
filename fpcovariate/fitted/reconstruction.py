"""From scores back to curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted import functions
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.ranges import check_covariates
from fpcovariate.records import on_grid
from fpcovariate.solver import forecast


def inverse_transform(model: FittedModel, scores: Any, t: Any, at: Any) -> pd.DataFrame:
    """See `FPCAResults.inverse_transform`."""
    table, (times, labels) = _read_scores(model, scores), functions.resolve_times(model, t)
    covariates = _covariates(model, at, table.index)
    components, weights = (
        model.process.components,
        np.zeros((len(table), model.process.n_components)),
    )
    weights[:, : table.shape[1]] = table.to_numpy()
    weights /= np.sqrt(
        np.maximum(components.eigenvalues(covariates) * model.eigenvalue_scale, 1e-300)
    )
    curves = forecast.from_weights(model.process, weights, on_grid(covariates, times))
    return pd.DataFrame(model.to_response(curves).reshape(-1, len(times)), table.index, labels)


def _read_scores(model: FittedModel, scores: Any) -> pd.DataFrame:
    names = functions.component_names(model.process.n_components)
    try:
        table = scores.to_frame().T if isinstance(scores, pd.Series) else scores
        if not isinstance(table, pd.DataFrame):
            table = pd.DataFrame(np.atleast_2d(table))
        table = table.astype(float)
    except (TypeError, ValueError):
        raise FPCAError("`scores` must be a table of numbers, with a row a subject.") from None
    if not 1 <= table.shape[1] <= len(names):
        raise FPCAError(
            f"`scores` has {table.shape[1]} columns, but the fit has {len(names)} components. "
            "Give a column for each, or for the first few."
        )
    if not np.isfinite(table.to_numpy()).all():
        raise FPCAError("`scores` has missing or infinite values. Use 0 for an average score.")
    return (
        table.reindex(columns=names, fill_value=0.0) if table.columns.isin(names).all() else table
    )


def _covariates(model: FittedModel, at: Any, subjects: pd.Index) -> Array:
    """A row for each subject, from one value of `at` or from one a subject."""
    if isinstance(at, pd.DataFrame):
        if at.index.is_unique and subjects.isin(at.index).all():
            at = at.loc[subjects]
        names = [variable.name for variable in model.design.variables]
        at = {name: at[name].to_numpy() for name in names if name in at} or dict(at.items())
    covariates = model.design.at_many(at) if isinstance(at, Mapping) else model.design.at(at)
    if len(covariates) not in (1, len(subjects)):
        raise FPCAError(
            f"`at` has {len(covariates)} values for {len(subjects)} rows of `scores`. Give one "
            "value, or one for each row."
        )
    check_covariates(model, covariates)
    return np.broadcast_to(covariates, (len(subjects), covariates.shape[1]))
