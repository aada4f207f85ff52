"""Checking that a loaded model's parts fit together, so that damage shows at once.

Compiled code in SciPy trusts knots, offsets and positions, so they are checked before any use.
"""

import math
from typing import Any

import numpy as np

from fpcovariate import options
from fpcovariate.arrays import Array
from fpcovariate.engines.registry import ESTIMATORS
from fpcovariate.inference.calibration import Calibration
from fpcovariate.inference.observations import Forecast
from fpcovariate.limits import MAX_COEFFICIENTS, MAX_GRID, MAX_MODEL_BYTES
from fpcovariate.model.fitted import FittedModel, Training
from fpcovariate.process.conditional import condition
from fpcovariate.process.process import Diagnostics, Process
from fpcovariate.process.spectrum import Components, SharedComponents, VaryingComponents
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Block, Surface
from fpcovariate.storage.archive import require

# Internal values are of order one. Within this bound their products cannot overflow.
_LARGEST = 1e50
_MOST_DEGREE = 5
_MOST_REFITS = 200
_SURFACES = {"mean", "cov", "var"}


def validate(model: FittedModel) -> None:
    """Raise a `ValueError` that names the first part found to be unsound."""
    columns = len(model.design.columns)
    _settings(model.settings)
    _decomposition(model.process, columns)
    _tuning(model)
    _facts(model)
    if model.training is not None:
        _training(model, model.training)
    _cache(model)
    _try_out(model, model.process)


def _reals(values: Any, shape: tuple[int | None, ...], part: str) -> None:
    """Finite floats of this shape, None standing for any length but zero."""
    require(isinstance(values, np.ndarray) and values.dtype == np.float64, part)
    require(values.ndim == len(shape), f"shape of {part}")
    fits = [n > 0 if due is None else n == due for n, due in zip(values.shape, shape, strict=True)]
    require(all(fits), f"shape of {part}")
    require((np.abs(values) < _LARGEST).all(), part)


def _ascending(values: Array, least: int, most: int, part: str) -> None:
    _reals(values, (None,), part)
    require(least <= len(values) <= most and (np.diff(values) > 0).all(), part)


def _positive(value: float | None, part: str) -> None:
    require(value is None or 1 / _LARGEST < value < _LARGEST, part)


def _settings(settings: Settings) -> None:
    require(settings.engine in ESTIMATORS.get(settings.method, ()), "method or engine")
    checked = options.requested(**vars(settings))
    require((checked.kernel, checked.noise) == (settings.kernel, settings.noise), "options")
    for name, bandwidth in settings.bandwidth.items():
        _bandwidth(name, bandwidth)


def _bandwidth(name: str, bandwidth: tuple[float, ...]) -> None:
    require(name in _SURFACES and len(bandwidth) in (1, 2), "bandwidth")
    for part in bandwidth:
        _positive(part, "bandwidth")


def _basis(basis: SplineBasis) -> None:
    knots, degree = basis.knots, basis.degree
    require(1 <= degree <= _MOST_DEGREE, "degree of a spline")
    _reals(knots, (None,), "knots")
    breaks = knots[degree:-degree]
    _ascending(breaks, 2, MAX_COEFFICIENTS, "knots")
    require(np.array_equal(knots, SplineBasis.on(breaks, degree).knots), "knots")


def _block_width(block: Block, columns: int) -> int:
    require(all(0 <= column < columns for column in block.linear), "covariate column")
    widths = [len(block.linear) or 1]
    for margin in block.margins:
        _basis(margin.basis)
        require(0 <= margin.column < columns, "covariate column")
        _positive(margin.bulk[1] - margin.bulk[0], "range of a covariate")
        if margin.transform is not None:
            _reals(margin.transform, (margin.basis.size, None), "covariate basis")
        widths.append(margin.basis.size if margin.transform is None else margin.transform.shape[1])
    return math.prod(widths)


def _surface(surface: Surface, columns: int, width: int | None, part: str) -> None:
    _basis(surface.time_basis)
    depth = sum(_block_width(block, columns) for block in surface.blocks)
    _reals(surface.coefficients, (surface.time_basis.size, depth or -1, width), part)
    require(max(surface.coefficients.shape) <= MAX_COEFFICIENTS, f"size of {part}")


def _components(spectrum: Components, columns: int) -> None:
    if isinstance(spectrum, SharedComponents):
        _surface(spectrum.functions, columns, None, "eigenfunctions")
        if spectrum.nodes is not None:
            _ascending(spectrum.nodes, 2, MAX_COEFFICIENTS, "nodes")
            require(columns, "nodes")
        rows = 1 if spectrum.nodes is None else len(spectrum.nodes)
        _reals(spectrum.values, (rows, spectrum.rank), "eigenvalues")
        require((spectrum.values >= 0).all(), "eigenvalues")
        return
    _surface(spectrum.factors, columns, None, "factors")
    _ascending(spectrum.grid, 2, MAX_GRID, "grid")
    _reals(spectrum.path, (None, columns), "path")
    require(1 <= spectrum.rank <= spectrum.factors.width <= MAX_GRID, "rank")
    # Every pair of the factors' coefficient functions gets an integral.
    require(8 * spectrum.factors.coefficients[0].size ** 2 <= MAX_MODEL_BYTES, "size of factors")
    require(0 <= spectrum.axis < columns, "path")
    require(0 <= spectrum.origin < len(spectrum.path) <= MAX_GRID, "path")


def _decomposition(model: Process, columns: int) -> None:
    _surface(model.mean, columns, 1, "mean")
    _components(model.spectrum, columns)
    require(1 <= model.n_components <= model.spectrum.rank <= MAX_GRID, "number of components")
    _positive(model.noise, "noise variance")
    _positive(model.model_noise, "noise variance")
    require(model.noise_rule in ("profile", "model", "fixed"), "noise rule")
    if model.noise_surface is not None:
        _surface(model.noise_surface, columns, 1, "noise surface")
    if model.smoothed is not None:
        _surface(model.smoothed, columns, model.smoothed.time_basis.size, "covariance")
    _diagnostics(model.diagnostics)


def _diagnostics(diagnostics: Diagnostics) -> None:
    for name, smoother in diagnostics.smoothers.items():
        _bandwidth(name, smoother.bandwidth)
        require(0 <= smoother.widened <= 1, "share of widened windows")
        if (search := smoother.search) is not None:
            require(search.ndim == 2 and search.shape[1] in (2, 3), "bandwidth search")
    for curve in diagnostics.curves.values():
        require(curve.ndim == 2 and curve.shape[1] == 2, "tuning curve")
    for values in diagnostics.tuning.values():
        require(values.dtype == np.float64 and not np.isnan(values).any(), "tuning")


def _tuning(model: FittedModel) -> None:
    """What the method's engine will look for when it refits."""
    fit, settings = model.process, model.settings
    size, depth, _ = fit.mean.coefficients.shape
    varying = fit.spectrum.factors if isinstance(fit.spectrum, VaryingComponents) else None
    require(model.adjusted or not (fit.mean.varies or fit.spectrum.varies), "method")
    shapes = {name: values.shape for name, values in fit.diagnostics.tuning.items()}
    loadings = shapes.get("loadings", ())
    if settings.engine == "kernel":
        require(set(fit.diagnostics.smoothers) == _SURFACES, "bandwidths")
    elif settings.method in ("rFPCA", "gFPCA"):
        require(loadings[:-1] == (size,) and 1 <= loadings[-1] <= size, "tuning")
    else:
        columns = 1 if varying is None else varying.coefficients.shape[1]
        require(loadings[1:] == (columns, size) and 1 <= loadings[0] <= MAX_GRID, "tuning")
        require(shapes.get("loading_precision") == loadings, "tuning")
        require(shapes.get("mean_precision") == (1, depth, size), "tuning")
        if "noise_shape" in shapes:
            nodes = fit.diagnostics.tuning["noise_nodes"]
            _ascending(nodes, 2, MAX_GRID, "tuning")
            slopes = len(model.design.columns) * model.adjusted
            require(shapes["noise_shape"] in ((len(nodes),), (len(nodes) + slopes,)), "tuning")


def _facts(model: FittedModel) -> None:
    facts = model.facts
    require(1 <= facts.n_subjects <= facts.nobs < 2**63 and facts.n_dropped >= 0, "counts")
    require(all(1 <= visits <= facts.nobs for visits in facts.visits), "counts")
    require(math.isfinite(facts.llf), "log-likelihood")
    _reals(facts.covariate_range, (2, len(model.design.columns)), "covariate range")


def _positions(values: Array, count: int, part: str) -> None:
    require(values.dtype.kind == "i" and values.shape == (count,), part)


def _training(model: FittedModel, training: Training) -> None:
    sample, records = training.sample, training.sample.records
    rows, subjects = model.facts.nobs, model.facts.n_subjects
    _reals(records.time, (rows,), "times")
    _reals(records.response, (rows,), "responses")
    _reals(records.covariates, (subjects, len(model.design.columns)), "covariates")
    offsets = records.offsets
    _positions(offsets, subjects + 1, "offsets")
    require(offsets[0] == 0 and offsets[-1] == rows, "offsets")
    require((offsets[1:] > offsets[:-1]).all(), "offsets")
    require((np.abs(records.time - 0.5) < 0.5 + 1e-6).all(), "times")
    require((np.diff(records.time)[np.diff(records.subject) == 0] >= 0).all(), "order of times")
    _positions(sample.order, rows, "row order")
    require(np.array_equal(np.sort(sample.order), np.arange(rows)), "row order")
    require(len(sample.index) == rows, "index")
    require(len(sample.ids) == subjects and sample.ids.is_unique, "ids")
    require(sample.ids.nlevels == len(model.design.parsed.subject), "ids")


def _cache(model: FittedModel) -> None:
    _positive(model.cache.get("likelihood_noise"), "noise variance")
    if "calibration" in model.cache:
        _calibration(model, model.cache["calibration"])
    if (table := model.cache.get("report")) is not None:
        require(np.shape(table) == (4, 2) and np.isfinite(table).all(), "error table")
        require(((table[:, 0] >= 1) & (table[:, 0] <= MAX_GRID)).all(), "error table")


def _calibration(model: FittedModel, calibration: Calibration) -> None:
    columns, jackknife = len(model.design.columns), calibration.jackknife
    require(2 <= len(jackknife.refits) <= _MOST_REFITS and 0 < jackknife.share <= 1, "jackknife")
    _surface(jackknife.bias, columns, 1, "bias")
    for refit in jackknife.refits:
        _decomposition(refit, columns)
        _try_out(model, refit)
    require(all(0 <= part < _LARGEST for part in vars(calibration.misfit).values()), "misfit")
    _positive(calibration.misfit.noise, "misfit")
    _reals(calibration.quartiles, (2, columns), "quartiles")
    for law in (calibration.seen, calibration.unseen):
        _ascending(law.scores, 3, MAX_GRID, "error quantiles")
        _reals(law.quantiles, law.scores.shape, "error quantiles")
        _reals(law.shape, (None,), "variance of errors")
        require(law.scores[-1] > 0 and np.abs(law.shape).max() < 100, "law of errors")
        law.limits(Forecast(*np.ones((4, 1))), 0.05)


def _try_out(model: FittedModel, process: Process) -> None:
    """Score three made-up subjects: what the checks above missed fails here, and not later."""
    covariates = np.vstack([model.facts.covariate_range, model.design.at(None)])
    times = np.linspace(0.0, 1.0, 4)
    subjects = SubjectRecords(np.tile(times, 3), np.zeros(12), 4 * np.arange(4), covariates)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        results = (
            model.to_response(condition(process, subjects).fitted),
            process.explained(covariates),
            process.covariance(times, covariates[-1:]) * model.eigenvalue_scale,
        )
        model.design.time.from_unit(times)
    require(all(np.isfinite(values).all() for values in results), "model, which is not finite")
