"""Standard errors of the fitted mean and covariance, on every engine."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.engines.registry import refit
from fpcovariate.errors import one_of
from fpcovariate.fitted.functions import resolve_at, resolve_times
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import Query
from fpcovariate.inference.reference import reference
from fpcovariate.inference.regression.estimate import regression
from fpcovariate.inference.resampling.surface_errors import smoother_errors
from fpcovariate.model.process import Process
from fpcovariate.parallel import run_tasks, single_threaded_blas
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver.conditional import residuals_of, solve, working

_KINDS = ["sandwich", "plugin"]
# The jackknife's groups, which give a standard error to 13%, and the most subjects in them all.
_GROUPS, _SUBJECTS = 30, 5_000
_MOST_COMPONENTS = 10


def mean_se(model: FittedModel, t: Any, at: Any, kind: Any) -> pd.Series:
    """See `FPCAResults.mean_se`."""
    kind, covariates = one_of("kind", kind, _KINDS), resolve_at(model, at)
    (times, labels), own = resolve_times(model, t), model.process.mean
    if model.settings.engine == "kernel":
        records = model.require_data("`mean_se`").sample.records
        errors = smoother_errors(model, "mean", own, records, times, covariates, kind)
    else:
        rows = on_grid(covariates, times)
        if kind == "sandwich":
            mean, variance = regression(model).at(rows)
        else:
            found = Query.of(rows, rows).without_history().forecast(reference(model))
            mean, variance = found.mean, found.estimation
        errors = np.sqrt(variance + (own.curves(times, covariates)[0, :, 0] - mean) ** 2)
    return pd.Series(errors * model.design.response_scale, labels, name="mean_se")


def covariance_se(model: FittedModel, t: Any, at: Any, kind: Any) -> pd.DataFrame:
    """See `FPCAResults.covariance_se`."""
    kind, covariates = one_of("kind", kind, _KINDS), resolve_at(model, at)
    (times, labels), process = resolve_times(model, t), model.process
    records = model.require_data("`covariance_se`").sample.records
    if process.smoothed is not None:
        residuals = residuals_of(process.mean, records)
        errors = smoother_errors(model, "cov", process.smoothed, residuals, times, covariates, kind)
    else:
        some = records.sample(_SUBJECTS, model.settings.seed)
        with single_threaded_blas():
            variance = _jackknife if kind == "sandwich" else _normal_theory
            errors = np.sqrt(variance(model, some, times, covariates))
        errors *= np.sqrt(some.n_subjects / records.n_subjects)
    return pd.DataFrame(errors * model.variance_scale, labels, labels)


def _jackknife(model: FittedModel, records: SubjectRecords, times: Array, at: Array) -> Array:
    settings, folds = model.settings, records.folds(_GROUPS, model.settings.seed)

    def refits() -> list[Process]:
        return run_tasks(
            partial(refit, settings=settings, like=model.process),
            [records.take(np.flatnonzero(folds != fold)) for fold in range(folds.max() + 1)],
            n_jobs=settings.n_jobs,
            progress=settings.progress,
            label="Jackknife",
        )

    values = [fit.covariance(times, at) for fit in model.remember("jackknife", refits)]
    return (len(values) - 1) * np.var(values, axis=0)


def _normal_theory(model: FittedModel, records: SubjectRecords, times: Array, at: Array) -> Array:
    """From Fisher's information ½ Σᵢ Mᵢ⊗Mᵢ for the scores' covariance, where Mᵢ = LᵢᵀVᵢ⁻¹Lᵢ."""
    process, records = working(model.process, records)
    components = process.components.leading(_MOST_COMPONENTS)
    loadings, size = (
        components.loadings(records.time, records.covariates, records.subject),
        components.rank,
    )
    each = records.sum_by_subject(row_kronecker(loadings, solve(process, records, loadings)))
    information = (each.T @ each).reshape(size, size, size, size).swapaxes(1, 2) / 2
    covariance = np.linalg.pinv(information.reshape(size**2, size**2), hermitian=True)
    values = components.loadings(times, at, np.zeros(len(times), dtype=np.intp))
    products = np.einsum("ta,sb->tsab", values, values)
    gradient = (products + products.swapaxes(2, 3)).reshape(len(times), len(times), -1) / 2
    return np.maximum((gradient @ covariance * gradient).sum(axis=2), 0)
