"""The penalised spline factor model, from bases to `Process`.

    yᵢ = Bᵢ [Θ c(xᵢ) + Σₖ ξᵢₖ Lₖ d(xᵢ)] + εᵢ,    ξᵢ ~ N(0, I),  εᵢ ~ N(0, σ²I)

c = 1 gives uFPCA, d = 1 gives mFPCA, and the full form is fFPCA.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.engines.likelihood.bases import Features, TimeModes
from fpcovariate.engines.likelihood.information import Likelihood, Parameters
from fpcovariate.engines.likelihood.penalty import Penalty
from fpcovariate.engines.likelihood.rank import converge, converge_with_rank
from fpcovariate.engines.likelihood.resolution import is_too_coarse, prediction_error
from fpcovariate.engines.likelihood.scoring import Scoring
from fpcovariate.engines.likelihood.weights import log_linear, noise_shape
from fpcovariate.errors import FPCAError
from fpcovariate.limits import MAX_COEFFICIENTS
from fpcovariate.process.process import LEAST_NOISE, Diagnostics, Process
from fpcovariate.process.spectrum import Components, SharedComponents, VaryingComponents
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.surfaces import Block, Surface

_TIME_SIZES = (12, 20, 32, 50, 80)
_PILOT, _VARYING_PILOT = 1_000, 3_000
_CHECKED_ROWS = 20_000
_REWEIGHTINGS = 3
# Refinement stops short of the limit, where one step would take seconds.
_AFFORDABLE = MAX_COEFFICIENTS // 3


@dataclass(frozen=True, eq=False)
class _Bases:
    time: TimeModes
    mean: Features
    loadings: Features
    log_noise: Surface | None = None


def fit(records: SubjectRecords, settings: Settings, like: Process | None = None) -> Process:
    """Fit with automatic smoothness, rank and basis size, or with those of `like`."""
    if like is not None:
        return _refit(records, settings, like)
    least, size = settings.fixed_rank or 1, records.n_subjects ** (1 / 4)
    constant = Features.of(records, (), 0)
    mean = Features.of(records, records.terms, int(np.clip(4 + 1.1 * size, 6, 14)))
    varying = constant
    if settings.method == "fFPCA":
        varying = Features.of(records, records.terms, int(np.clip(3.5 + 0.5 * size, 5, 8)))
    bases = _Bases(TimeModes.of(records, max(_TIME_SIZES[0], least + 2), least), mean, constant)
    _check_size(bases.time, mean, varying, least, records)

    # The rank and the penalties are found cheaply on a pilot sample, and with d = 1.
    pilot = _stages(records, _PILOT, settings.seed)[0]
    scoring = _start(pilot, bases, None)
    converge_with_rank(scoring, least, explore=True, rough=pilot is not records)
    if pilot is not records:
        scoring = _start(records, bases, scoring)
        converge_with_rank(scoring, least, explore=False)
    checked = records.sample(
        max(100, _CHECKED_ROWS * records.n_subjects // records.n_rows), settings.seed
    )
    scoring = _refine(scoring, bases, varying.size, records, checked, settings)
    bases = replace(bases, time=scoring.likelihood.time)
    for _ in range(_REWEIGHTINGS):
        shape = noise_shape(_model(scoring, records, settings), checked, bases.log_noise)
        if shape is None:
            break
        bases = replace(bases, log_noise=shape)
        scoring = _start(records, bases, scoring)
        converge_with_rank(scoring, least, explore=False)
    bases = replace(bases, loadings=varying)
    if varying is not constant:
        most = max(least, MAX_COEFFICIENTS // (varying.size * bases.time.size))
        for stage in _stages(records, _VARYING_PILOT, settings.seed):
            scoring = _start(stage, bases, scoring, most)
            converge_with_rank(scoring, least, explore=False, rough=stage is not records)
    model = _averaged(_model(scoring, records, settings), bases.log_noise)
    return replace(model, diagnostics=_diagnostics(scoring, bases, records, least))


def _stages(records: SubjectRecords, size: int, seed: int) -> list[SubjectRecords]:
    """Everyone, after a pilot sample of `size` subjects if that saves work."""
    return [records.sample(size, seed), records] if records.n_subjects > 3 * size else [records]


def _refine(
    scoring: Scoring,
    bases: _Bases,
    depth: int,
    records: SubjectRecords,
    checked: SubjectRecords,
    settings: Settings,
) -> Scoring:
    """Take finer bases in time while the residuals ask for them and predictions gain by them."""
    least = settings.fixed_rank or 1

    def error(state: Scoring, model: Process) -> float:
        return prediction_error(model, checked, state.freedom / records.n_rows)

    for count in (count for count in _TIME_SIZES if count > bases.time.size + 2):
        if count * max(bases.mean.size, scoring.parameters.rank * depth) > _AFFORDABLE:
            break
        model = _model(scoring, records, settings)
        if not is_too_coarse(model, checked):
            break
        finer = _start(records, replace(bases, time=TimeModes.of(records, count, least)), scoring)
        converge_with_rank(finer, least, explore=True, rough=True)
        if error(finer, _model(finer, records, settings)) >= error(scoring, model):
            break
        scoring = finer
        converge_with_rank(scoring, least, explore=False)
    return scoring


def _check_size(
    time: TimeModes, mean: Features, varying: Features, least: int, records: SubjectRecords
) -> None:
    if least >= records.n_subjects:
        raise FPCAError(
            f"n_components={least} needs more subjects than {records.n_subjects}. Ask for fewer."
        )
    needed = time.size * max(mean.size, least * varying.size)
    if needed > MAX_COEFFICIENTS:
        raise FPCAError(
            f"This model needs {needed:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. "
            "Use fewer terms, factor levels or components."
        )


def _start(
    records: SubjectRecords, bases: _Bases, previous: Scoring | None, most: int | None = None
) -> Scoring:
    """The iteration on these records and bases, from a fit with no factors or from `previous`."""
    time, depth = bases.time, bases.loadings.size
    likelihood = Likelihood(
        records, time, bases.mean.blocks, bases.loadings.blocks, bases.log_noise
    )
    on_mean = Penalty.of(time, bases.mean, 1, ridge=False)
    on_loadings = Penalty.of(time, bases.loadings, 0, ridge=True)
    if previous is None:
        nothing = Parameters(
            np.zeros((1, bases.mean.size, time.size)), np.zeros((0, depth, time.size)), 1.0
        )
        scoring = Scoring(likelihood, nothing, on_mean, on_loadings)
        for _ in range(2):
            scoring.step()
        return scoring
    old, mean, loadings = (
        previous.likelihood.time,
        previous.parameters.mean,
        previous.parameters.loadings[:most],
    )
    if old is not time:
        mean, loadings = time.carry(mean, old), time.carry(loadings, old)
    loadings = np.pad(loadings, ((0, 0), (0, depth - loadings.shape[1]), (0, 0)))
    return Scoring(
        likelihood,
        Parameters(mean, loadings, previous.parameters.noise),
        on_mean.continuing(previous.mean_penalty),
        on_loadings.continuing(previous.loading_penalty),
        steps=previous.steps,
    )


def _refit(records: SubjectRecords, settings: Settings, like: Process) -> Process:
    time, tuning = TimeModes(like.mean.time_basis), like.diagnostics.tuning
    blocks = (
        like.spectrum.factors.blocks if isinstance(like.spectrum, VaryingComponents) else (Block(),)
    )
    start = Parameters(
        time.from_spline(like.mean.coefficients.transpose(2, 1, 0)),
        time.from_spline(tuning["loadings"]),
        like.model_noise or like.noise,
    )
    log_noise = (
        log_linear(tuning["noise_nodes"], tuning["noise_shape"])
        if "noise_shape" in tuning
        else None
    )
    scoring = Scoring(
        Likelihood(records, time, like.mean.blocks, blocks, log_noise),
        start,
        Penalty.fixed(tuning["mean_precision"]),
        Penalty.fixed(tuning["loading_precision"]),
        adapt=False,
    )
    converge(scoring)
    model = _model(scoring, records, settings)
    return replace(_averaged(model, log_noise), diagnostics=Diagnostics(scoring.converged))


def _averaged(model: Process, log_noise: Surface | None) -> Process:
    """After a weighted fit, scores still take one σ²: that of greatest likelihood."""
    return model if log_noise is None else replace(model, noise_rule="profile", model_noise=None)


def _model(scoring: Scoring, records: SubjectRecords, settings: Settings) -> Process:
    likelihood, found = scoring.likelihood, scoring.parameters
    time = likelihood.time
    factors = time.surface(found.loadings, likelihood.loading_blocks)
    spectrum: Components
    if factors.varies:
        spectrum = VaryingComponents.from_factors(settings.times, factors, records)
    else:
        spectrum = SharedComponents.from_loadings(
            settings.times, time.basis, factors.coefficients[:, 0]
        )
    mean, noise = time.surface(found.mean, likelihood.mean_blocks), float(found.noise)
    return Process(mean, spectrum, found.rank, noise, "model", noise)


def _diagnostics(
    scoring: Scoring, bases: _Bases, records: SubjectRecords, least: int
) -> Diagnostics:
    by_term = np.bincount(bases.mean.owner, scoring.mean_freedom[0].sum(axis=1))
    details = {
        "Iterations": str(scoring.steps),
        "B-splines in time": str(bases.time.size),
        "Effective degrees of freedom, mean": f"{by_term.sum():.1f}",
    }
    for term, freedom in zip(records.terms, by_term[1:], strict=True):
        details[f"Effective degrees of freedom, {term.name}"] = f"{freedom:.1f}"
    details["Effective degrees of freedom, covariance"] = f"{scoring.loading_freedom.sum():.1f}"
    warnings = []
    if not scoring.converged:
        warnings.append(
            f"The likelihood engine did not converge in {scoring.steps} iterations. The fit is "
            "usable but may not be the best; a simpler formula or a fixed n_components may help."
        )
    supported = max(1, int((-np.diff(scoring.information.deviances) > 1).sum()))
    if supported < least:
        warnings.append(
            f"n_components={least}, but the data support only {supported}. The others have "
            "eigenvalues near zero, and their eigenfunctions mean nothing."
        )
    if scoring.parameters.noise <= LEAST_NOISE:
        details["Noise variance"] = "at its floor: the data have almost no noise"
    tuning = {
        "loadings": scoring.parameters.loadings @ bases.time.to_spline.T,
        "mean_precision": scoring.mean_penalty.precision,
        "loading_precision": scoring.loading_penalty.precision,
    }
    if bases.log_noise is not None:
        details["Rows weighted"] = "yes, as the noise is far from constant"
        table = bases.log_noise.coefficients[:, :, 0]
        tuning["noise_nodes"] = np.unique(bases.log_noise.time_basis.knots)
        tuning["noise_shape"] = np.append(table[:, 0], table[0, 1:])
    return Diagnostics(scoring.converged, tuple(warnings), details=details, tuning=tuning)
