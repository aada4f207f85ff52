"""From the last state of the iteration to a `Process`."""

from dataclasses import replace

import numpy as np

from fpcovariate.engines.likelihood.growth import factors_of
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.template import Template
from fpcovariate.model.process import Diagnostics, Process
from fpcovariate.model.spectrum import Components, SharedComponents, VaryingComponents, eigenpairs
from fpcovariate.model.terms.factors import Factors
from fpcovariate.model.terms.noise import Noise, VaryingNoise
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.settings import Settings
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Surface

# In fFPCA each subject has its own eigenproblem, which holds this many of the remainder's pairs.
_REMAINDER_PAIRS = 12


def as_process(fit: Newton, template: Template, settings: Settings) -> Process:
    model, records = fit.model, fit.likelihood.records
    terms = {term.name: term.fitted(records) for term in model.terms}
    spectrum = _spectrum(terms[Factors.name].loadings, terms.get(Remainder.name), records, settings)
    return Process(
        model.expansion.surface(model.mean.values),
        tuple(terms.values()),
        spectrum,
        spectrum.rank,
        model.family,
        posterior=fit.posterior,
        diagnostics=_diagnostics(fit, template),
    )


def _spectrum(
    factors: Surface, remainder: Remainder | None, records: SubjectRecords, settings: Settings
) -> Components:
    """The eigen-pairs of the whole curve."""
    grid = settings.times
    if remainder is None:
        if factors.varies:
            return VaryingComponents.from_factors(grid, factors, records)
        return SharedComponents.from_loadings(grid, factors.time_basis, factors.coefficients[:, 0])
    along = remainder.at(on_grid(records.covariates[:1], grid))
    serial = along.covariance(along)
    table = np.tensordot(factors.time_basis.dense(grid), factors.coefficients, 1)
    if not factors.varies:
        return SharedComponents.from_covariance(grid, table[:, 0] @ table[:, 0].T + serial)
    values, functions = eigenpairs(grid, serial)
    count = max(_REMAINDER_PAIRS, 2 * (settings.fixed_rank or 0))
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
