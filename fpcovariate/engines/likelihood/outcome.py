"""From the last state of the iteration to a `Process`."""

from dataclasses import replace

import numpy as np

from fpcovariate.engines.likelihood.scoring import Scoring
from fpcovariate.engines.likelihood.search import is_stationary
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


def as_process(scoring: Scoring, settings: Settings) -> Process:
    model, records = scoring.model, scoring.likelihood.records
    factors = model.bases.factors.surface(model.factors)
    spectrum = _spectrum(factors, model.remainder, records, settings)
    mean = model.bases.mean.surface(model.mean.values)
    process = Process(
        mean,
        (Factors(factors),),
        spectrum,
        spectrum.rank,
        model.family,
        posterior=scoring.posterior,
    )
    if model.remainder is not None:
        process = process.having(model.remainder)
    if "noise" in model.parts:
        noise = VaryingNoise(
            1.0, model.bases.noise.surface(model.noise_logs[None]), model.noise_floor[0]
        )
        average = float(sum(noise.at(c).noise.sum() for c in records.chunks()) / records.n_rows)
        constant = model.bases.noise.size == 1
        process = process.having(Noise(average) if constant else replace(noise, variance=average))
    return replace(process, diagnostics=_diagnostics(scoring, process, settings))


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


def _diagnostics(scoring: Scoring, process: Process, settings: Settings) -> Diagnostics:
    assert process.posterior is not None
    model, converged, warnings = scoring.model, is_stationary(scoring), []
    if not converged:
        warnings.append(
            f"The likelihood engine did not converge in {scoring.steps} iterations. The fit is "
            "usable but may not be the best. A simpler formula or remainder=False may help."
        )
    freedom = {
        "mean": float(process.posterior.freedom.sum()),
        "covariance": scoring.covariance_freedom,
        "component": float(scoring.part_freedom["factors"].sum()) / model.rank,
    }
    details = {
        "Iterations": str(scoring.steps),
        "B-splines in time": str(model.bases.mean.time.size),
    }
    tuning = {
        "scales": np.array([model.size, model.unit, model.local]),
        "mean": model.mean.weights,
        "factors": model.parts["factors"].weights,
    }
    return Diagnostics(converged, tuple(warnings), details=details, tuning=tuning, freedom=freedom)
