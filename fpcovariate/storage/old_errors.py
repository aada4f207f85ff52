"""The standard errors that earlier releases stored, in the forms that today's answers rest on.

A model that kept its data needs none of them: its errors are worked out afresh.
"""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.groups.attendance import Attendance, windows
from fpcovariate.inference.regression.estimate import Regression
from fpcovariate.inference.subjects.calibration import Calibration, optimism_of
from fpcovariate.model.error_law import ErrorLaw, Regressors
from fpcovariate.model.process import Process
from fpcovariate.model.terms.factors import Eigenpairs
from fpcovariate.model.terms.noise import Noise, VaryingNoise
from fpcovariate.splines.expansion import Expansion, Posterior
from fpcovariate.splines.modes import Features, TimeModes
from fpcovariate.splines.surfaces import Block, Surface
from fpcovariate.storage.archive import require
from fpcovariate.storage.array_checks import check_positions, check_reals, check_surface
from fpcovariate.storage.codec import ARRAY, REAL, optional, record, sequence
from fpcovariate.storage.estimate import ESTIMATE, SURFACE

_LAW = record(SimpleNamespace, log_variance=ARRAY, normal_scores=ARRAY, quantiles=ARRAY)
_BANDS = record(
    SimpleNamespace,
    jackknife=record(SimpleNamespace, refits=sequence(ESTIMATE), share=REAL, bias=SURFACE),
    misfit=record(SimpleNamespace, used=REAL, spare=REAL, slow=REAL, quick=REAL, noise=REAL),
    errors_with_history=_LAW,
    errors_without_history=_LAW,
    covariate_quartiles=ARRAY,
)
_MEAN_ERRORS = record(
    SimpleNamespace,
    covariance=ARRAY,
    scarcity=ARRAY,
    residual_freedom=REAL,
    own_average=ARRAY,
    reference_average=ARRAY,
    tests=ARRAY,
    level_sizes=ARRAY,
    quartiles=ARRAY,
)
# Version 1 has `bands` and version 2 `mean_errors`.
OLD_ERRORS = record(SimpleNamespace, bands=optional(_BANDS), mean_errors=optional(_MEAN_ERRORS))
# The jackknife's errors are kept on this many functions of time.
_DEPTH = 16


def restore(model: FittedModel, old: Any) -> bool:
    """Fill the cache of a model without data from what `OLD_ERRORS` read, if it read anything."""
    if model.training is not None or not (old.bands or old.mean_errors):
        return False
    model.cache["schedule"] = np.empty((0, 3))
    if old.bands:
        _from_jackknife(model, old.bands)
    if old.mean_errors:
        _from_sandwich(model, old.mean_errors)
    return True


def _joined(surfaces: list[Surface]) -> Surface:
    """Their functions side by side, on the time basis of the first, after a constant block."""
    basis, points = surfaces[0].time_basis, surfaces[0].time_basis.centres
    tables = [
        own.coefficients
        if own.time_basis is basis
        else basis.interpolate(
            points, np.tensordot(own.time_basis.dense(points), own.coefficients, 1)
        )
        for own in surfaces
    ]
    joined = np.array([block_diag(np.zeros((1, 0)), *rows) for rows in zip(*tables, strict=True)])
    return Surface(basis, joined, (Block(), *(block for own in surfaces for block in own.blocks)))


def _projected(surfaces: list[Surface], covariate_range: Array) -> Surface:
    """Their functions side by side, by least squares on the bases of the richest."""
    richest = max(surfaces, key=lambda own: own.coefficients.size)
    basis, (low, high) = richest.time_basis, covariate_range
    rows = np.random.default_rng(0).uniform(low, high, (1_000, len(low)))
    values = np.dstack([own.curves(basis.centres, rows) for own in surfaces])
    table = np.tensordot(np.linalg.pinv(richest.features(rows), 1e-8), values, 1)
    return replace(richest, coefficients=basis.interpolate(basis.centres, table.swapaxes(0, 1)))


def _from_sandwich(model: FittedModel, old: Any) -> None:
    """The model's own mean, with the errors of the reference fit's and its distance from that."""
    own, reference = model.process.mean, model.cache.get("reference", model.process)
    require(reference.posterior is not None, "errors of the mean")
    expansion = reference.posterior.expansion
    check_reals(old.covariance, (expansion.size,) * 2, "errors of the mean")
    values, vectors = np.linalg.eigh(old.covariance)
    sources = (vectors * np.sqrt(np.maximum(values, 0))).T
    surface = _joined([own, reference.mean, expansion.surface(sources)])
    surface.coefficients[:, :, 1] -= surface.coefficients[:, :, 0]
    mixing = expansion.features.full_mixing
    first = surface.coefficients.shape[1] - len(mixing)
    model.cache["regression"] = Regression(
        surface,
        np.concatenate([[1.0], old.own_average, old.reference_average, old.reference_average]),
        np.pad(mixing @ old.scarcity @ mixing.T, (first, 0)),
        old.residual_freedom,
        old.tests[:, 1:],
    )
    factors = [item for item in model.design.variables if item.levels]
    counts = [len(item.levels or ()) for item in factors]
    check_positions(old.level_sizes, sum(counts), "errors of the mean")
    sizes = np.split(old.level_sizes.astype(float), np.cumsum(counts))
    model.cache["attendance"] = tuple(
        Attendance(
            (item.name,),
            np.arange(float(len(own)))[:, None],
            own,
            np.full((len(own), len(windows(model))), np.nan),
            np.zeros((len(own), len(windows(model)))),
        )
        for item, own in zip(factors, sizes, strict=False)
    )
    if model.adjusted:
        model.cache["quartiles"] = old.quartiles


def _from_jackknife(model: FittedModel, old: Any) -> None:
    """The refits give the mean's errors, and the error laws keep their quantiles."""
    process, refits, columns = model.process, old.jackknife.refits, len(model.design.columns)
    require(len(refits) >= 2 and 0 < old.jackknife.share <= 1, "jackknife")
    means = [old.jackknife.bias, *(refit.mean for refit in refits)]
    for mean in means:
        check_surface(mean, columns, 1, "jackknife")
    errors = _projected(means, model.facts.covariate_range)
    table = errors.coefficients[:, :, 1:]
    table -= table.mean(axis=2, keepdims=True)
    table *= np.sqrt(old.jackknife.share * (1 - 1 / len(refits)))
    surface = _joined([process.mean, errors])
    size, freedom = surface.coefficients.shape[1], len(refits) - 1.0
    smooth = sum(column.kind == "smooth" for column in model.design.columns)
    laws = (_law(law) for law in (old.errors_with_history, old.errors_without_history))
    # Version 1 kept no count of parameters. A component is taken to be as flexible as a cubic.
    optimism = optimism_of(4.0 * process.n_components, model.facts.nobs)
    model.cache.update(
        regression=Regression(surface, None, np.zeros((size, size)), freedom, None),
        reference=_reference(process, surface, old.misfit),
        calibration=Calibration(optimism, *laws),
        quartiles=old.covariate_quartiles[:, :smooth],
    )


def _reference(process: Process, surface: Surface, misfit: Any) -> Process:
    """The fit with all its components, the noise that they leave, and errors for its mean."""
    size, depth, _ = surface.coefficients.shape
    modes = np.linalg.svd(surface.coefficients[:, :, 1:].reshape(size, -1))[0]
    others = np.ones(depth - 1, dtype=np.intp)
    features = Features(surface.blocks, np.eye(depth)[:, 1:], 0 * others, 1.0 * others, depth - 1)
    time = TimeModes(surface.time_basis, modes, np.zeros(size))
    expansion = Expansion(time, features, (min(size, _DEPTH),) * 3)
    table = np.tensordot(modes.T, surface.coefficients, 1)[expansion.mode, expansion.feature]
    covariance = table[:, 1:] @ table[:, 1:].T
    noise = process.term(VaryingNoise) or Noise(misfit.noise)
    return replace(
        process,
        mean=surface.first(1),
        terms=(Eigenpairs(process.spectrum), noise),
        projection=None,
        posterior=Posterior(expansion, table[:, 0], np.zeros(len(table)), covariance),
        diagnostics=replace(
            process.diagnostics, freedom=dict.fromkeys(["mean", "component", "covariance"], 0.0)
        ),
    )


def _law(old: Any) -> ErrorLaw:
    one: Array = np.ones(1)
    normal = ErrorLaw.normal(Regressors(one, one, one, one, np.empty((1, 0))), np.inf)
    return replace(normal, scores=old.normal_scores, quantiles=old.quantiles)
