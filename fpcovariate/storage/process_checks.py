"""Checking that the parts of a loaded `Process` fit together."""

import numpy as np

from fpcovariate.limits import MAX_COEFFICIENTS, MAX_GRID, MAX_MODEL_BYTES
from fpcovariate.model.families import Family
from fpcovariate.model.process import Diagnostics, Process
from fpcovariate.model.spectrum import Components, SharedComponents
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.splines.expansion import Posterior
from fpcovariate.splines.surfaces import Surface
from fpcovariate.storage.archive import require
from fpcovariate.storage.array_checks import (
    LARGEST,
    check_ascending,
    check_positions,
    check_positive,
    check_reals,
    check_surface,
)

SURFACES = {"mean", "cov", "var"}


def check_process(model: Process, columns: int) -> None:
    check_surface(model.mean, columns, 1, "mean")
    _components(model.spectrum, columns)
    require(1 <= model.n_components <= model.spectrum.rank <= MAX_GRID, "number of components")
    check_positive(model.noise, "noise variance")
    names = {term.name for term in model.terms}
    require(0 < len(names) == len(model.terms), "terms")
    require(any(term.is_noise for term in model.terms) != model.family.discrete, "terms")
    for term in model.terms:
        _term(term, columns, not term.shared and any(other.shared for other in model.terms))
    if model.smoothed is not None:
        check_surface(model.smoothed, columns, model.smoothed.time_basis.size, "covariance")
    _family(model.family)
    _diagnostics(model.diagnostics)
    if model.posterior is None:
        require(model.projection and model.family == Family(), "kind of estimate")
    else:
        require({"covariance", "component"} <= set(model.diagnostics.freedom), "degrees of freedom")
        _posterior(model.posterior, model.mean)


def _term(term: RandomTerm, columns: int, in_groups: bool) -> None:
    for name, held in term.entries.items():
        value, part = getattr(term, name), f"{name} of the {term.kind}"
        if held is Surface:
            # Curves that are all alike within their groups have no factors of their own.
            check_surface(value, columns, value.width if in_groups else None, part)
            require(value.width <= MAX_GRID, part)
        elif held is Components:
            _components(value, columns)
            require(value.rank <= MAX_GRID, part)
        else:
            check_reals(np.asarray(value), (None,) * np.ndim(value), part)
    require(term.is_sound(), term.kind)


def _components(spectrum: Components, columns: int) -> None:
    if isinstance(spectrum, SharedComponents):
        check_surface(spectrum.functions, columns, None, "eigenfunctions")
        if spectrum.nodes is not None:
            check_ascending(spectrum.nodes, 2, MAX_COEFFICIENTS, "nodes")
            require(columns, "nodes")
        rows = 1 if spectrum.nodes is None else len(spectrum.nodes)
        check_reals(spectrum.values, (rows, spectrum.rank), "eigenvalues")
        require((spectrum.values >= 0).all(), "eigenvalues")
        return
    check_surface(spectrum.factors, columns, None, "factors")
    check_ascending(spectrum.grid, 2, MAX_GRID, "grid")
    check_reals(spectrum.path, (None, columns), "path")
    require(1 <= spectrum.rank <= spectrum.factors.width <= MAX_GRID, "rank")
    # Every pair of the factors' coefficient functions gets an integral.
    require(8 * spectrum.factors.coefficients[0].size ** 2 <= MAX_MODEL_BYTES, "size of factors")
    require(0 <= spectrum.tail < LARGEST, "eigenvalues")
    require(0 <= spectrum.axis < columns, "path")
    require(0 <= spectrum.origin < len(spectrum.path) <= MAX_GRID, "path")


def _family(family: Family) -> None:
    require(family.link in family.links, "link")
    if family.shapes is None:
        require(family.shape is None, "shape of the family")
        return
    _, least, most = family.shapes
    # The limits are met on a log scale, so rounding can pass them.
    require(0.999 * least < (family.shape or 0) < 1.001 * most, "shape of the family")


def _posterior(posterior: Posterior, mean: Surface) -> None:
    expansion, part = posterior.expansion, "expansion of the mean"
    time, features = expansion.time, expansion.features
    check_reals(time.to_spline, (time.size, time.size), part)
    check_reals(time.roughness, (time.size,), part)
    check_positions(features.owner, features.size, part)
    check_reals(features.mixing, (mean.coefficients.shape[1], features.size), part)
    check_reals(features.roughness, (features.size,), part)
    require((time.roughness >= 0).all() and (features.roughness >= 0).all(), part)
    require(0 <= features.steady <= features.size <= MAX_COEFFICIENTS, part)
    require(0 <= features.constant <= features.size - features.steady, part)
    require(all(1 <= modes <= time.size for modes in expansion.mode_counts), part)
    check_reals(posterior.coefficients, (expansion.size,), "coefficients of the mean")
    check_reals(posterior.precision, (expansion.size,), "penalty of the mean")
    require((posterior.precision >= 0).all(), "penalty of the mean")
    check_reals(posterior.covariance, (expansion.size, expansion.size), "covariance of the mean")
    require((np.diag(posterior.covariance) >= 0).all(), "covariance of the mean")


def _diagnostics(diagnostics: Diagnostics) -> None:
    for name, smoother in diagnostics.smoothers.items():
        check_bandwidth(name, smoother.bandwidth)
        require(0 <= smoother.widened <= 1, "share of widened windows")
        if (search := smoother.search) is not None:
            require(search.ndim == 2 and search.shape[1] in (2, 3), "bandwidth search")
    for curve in diagnostics.curves.values():
        require(curve.ndim == 2 and curve.shape[1] == 2, "tuning curve")
    for values in diagnostics.tuning.values():
        require(values.dtype == np.float64 and not np.isnan(values).any(), "tuning")
    freedom = diagnostics.freedom
    require(not freedom or {"mean", "component"} <= set(freedom), "degrees of freedom")
    require(all(abs(count) < LARGEST for count in freedom.values()), "degrees of freedom")


def check_bandwidth(name: str, bandwidth: tuple[float, ...]) -> None:
    require(name in SURFACES and len(bandwidth) in (1, 2), "bandwidth")
    for part in bandwidth:
        check_positive(part, "bandwidth")
