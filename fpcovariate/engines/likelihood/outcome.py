"""From the last state of the iteration to a `Process`."""

from dataclasses import replace

import numpy as np

from fpcovariate.engines.likelihood.growth import factors_of
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.template import Template
from fpcovariate.model.process import Diagnostics, Process
from fpcovariate.model.spectrum import Components, SharedComponents, VaryingComponents, eigenpairs
from fpcovariate.model.structure import Structure
from fpcovariate.model.terms import Factors, RandomTerm
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.settings import Settings
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Surface


def as_process(fit: Newton, template: Template, settings: Settings) -> Process:
    model, records = fit.model, fit.likelihood.records
    terms = sorted((term.fitted(records) for term in model.terms), key=lambda term: term.is_noise)
    spectrum = _spectrum([term for term in terms if not term.is_noise], records, settings)
    return Process(
        model.expansion.surface(model.mean.values),
        tuple(terms),
        spectrum,
        spectrum.rank,
        model.family,
        posterior=fit.posterior,
        diagnostics=_diagnostics(fit, template),
    )


def _spectrum(terms: list[RandomTerm], records: SubjectRecords, settings: Settings) -> Components:
    """The eigen-pairs of the whole curve. Of its terms only the factors depend on covariates."""
    (first, *others), grid = terms, settings.times
    assert isinstance(first, Factors)
    factors = first.loadings
    if not others:
        if factors.varies:
            return VaryingComponents.from_factors(grid, factors, records)
        return SharedComponents.from_loadings(grid, factors.time_basis, factors.coefficients[:, 0])
    rows = on_grid(records.covariates[:1], grid)
    along = sum((term.at(rows) for term in others), Structure.of(grid))
    rest = along.covariance(along)
    table = np.tensordot(factors.time_basis.dense(grid), factors.coefficients, 1)
    if not factors.varies:
        return SharedComponents.from_covariance(grid, table[:, 0] @ table[:, 0].T + rest)
    values, functions = eigenpairs(grid, rest)
    # Each subject has its own eigenproblem, which holds this many of the other terms' pairs.
    count = max(12, 2 * (settings.fixed_rank or 0))
    pairs = (functions * np.sqrt(values))[:, None, :count] * np.eye(table.shape[1], 1)
    basis = SplineBasis.through(grid)
    whole = Surface(basis, basis.interpolate(grid, np.dstack([table, pairs])), factors.blocks)
    found = VaryingComponents.from_factors(grid, whole, records)
    return replace(found, rank=min(found.rank, len(grid)), tail=float(values[count:].sum()))


def _diagnostics(fit: Newton, template: Template) -> Diagnostics:
    model, factors, warnings = fit.model, factors_of(fit.model), []
    if not (converged := fit.remaining < fit.tolerance):
        warnings.append(
            f"The likelihood engine did not converge in {fit.steps} iterations. The fit is "
            "usable but may not be the best. A simpler formula or remainder=False may help."
        )
    freedom = {
        "mean": float(fit.posterior.freedom.sum()),
        "covariance": float(fit.freedom.sum()),
        "component": float(fit.freedom[model.places[factors.name]].sum()) / factors.rank,
    }
    details = {"Iterations": str(fit.steps), "B-splines in time": str(model.expansion.time.size)}
    tuning = {
        "scales": np.array([template.size, template.unit, template.local]),
        "mean": model.mean.smoothing,
        "factors": factors.parameters.smoothing,
    }
    return Diagnostics(converged, tuple(warnings), details=details, tuning=tuning, freedom=freedom)
