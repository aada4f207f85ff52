"""Standard errors of the fitted mean and covariance, on every engine."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import refit
from fpcovariate.errors import FPCAError, one_of
from fpcovariate.fitted.functions import resolve_at, resolve_times
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.query import Query
from fpcovariate.inference.reference import reference
from fpcovariate.inference.regression.estimate import regression
from fpcovariate.inference.resampling.scores import covariance_information
from fpcovariate.inference.resampling.surface_errors import jackknife_variance, smoother_errors
from fpcovariate.model.process import Process
from fpcovariate.parallel import run_tasks, single_threaded_blas
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver.conditional import working

_KINDS = ["sandwich", "plugin"]


def mean_se(model: FittedModel, t: Any, at: Any, kind: Any) -> pd.Series:
    """See `FPCAResults.mean_se`."""
    kind, covariates = one_of("kind", kind, _KINDS), resolve_at(model, at)
    (times, labels), own = resolve_times(model, t), model.process.mean
    if model.settings.engine == "kernel":
        errors = smoother_errors(model, times, covariates, kind, pairs=False)
    else:
        rows = on_grid(covariates, times)
        found = Query.of(rows, rows).without_history().forecast(reference(model))
        variance = regression(model).at(rows)[1] if kind == "sandwich" else found.estimation
        errors = np.sqrt(variance + (own.curves(times, covariates)[0, :, 0] - found.mean) ** 2)
    return pd.Series(errors * model.design.response_scale, labels, name="mean_se")


def covariance_se(model: FittedModel, t: Any, at: Any, kind: Any) -> pd.DataFrame:
    """See `FPCAResults.covariance_se`."""
    kind, covariates = one_of("kind", kind, _KINDS), resolve_at(model, at)
    (times, labels), process = resolve_times(model, t), model.process
    records = model.require_data("`covariance_se`").sample.records
    if kind == "plugin" and records.groups is not None:
        raise FPCAError('kind="plugin" takes curves to be independent. Use kind="sandwich".')
    if process.smoothed is not None:
        errors = smoother_errors(model, times, covariates, kind, pairs=True)
    else:
        some = records.sample(5_000, model.settings.seed)
        with single_threaded_blas():
            variance = _jackknife if kind == "sandwich" else _normal_theory
            errors = np.sqrt(variance(model, some, times, covariates))
        errors *= np.sqrt(some.n_units / records.n_units)
    return pd.DataFrame(errors * model.variance_scale, labels, labels)


def _jackknife(model: FittedModel, records: SubjectRecords, times: Array, at: Array) -> Array:
    # Thirty groups give a standard error to 13%.
    settings, folds = model.settings, records.folds(30, model.settings.seed)

    def refits() -> list[Process]:
        samples = [records.take(np.flatnonzero(folds != fold)) for fold in np.unique(folds)]
        task = partial(refit, settings=settings, like=model.process)
        return run_tasks(task, samples, settings, "Jackknife")

    fits = model.remember("jackknife", refits)
    return jackknife_variance(fit.covariance(times, at) for fit in fits)


def _normal_theory(model: FittedModel, records: SubjectRecords, times: Array, at: Array) -> Array:
    """From Fisher's information for the covariance of the leading scores."""
    process, records = working(model.process, records)
    components = process.components.leading(10)
    loadings = components.loadings(records.time, records.covariates, records.subject)
    information = covariance_information(process, records, loadings)[0] / 2
    covariance = np.linalg.pinv(information, hermitian=True)
    values = components.loadings(times, at, np.zeros(len(times), dtype=np.intp))
    products = np.einsum("ta,sb->tsab", values, values)
    gradient = (products + products.swapaxes(2, 3)).reshape(len(times), len(times), -1) / 2
    return np.maximum((gradient @ covariance * gradient).sum(axis=2), 0)
