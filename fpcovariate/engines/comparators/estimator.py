"""rFPCA and gFPCA: two names for the reduced-rank model of greatest likelihood."""

import numpy as np

from fpcovariate.engines.comparators.geometry import Point
from fpcovariate.engines.comparators.model import Model
from fpcovariate.engines.comparators.projections import project
from fpcovariate.engines.comparators.selection import Choice, choose
from fpcovariate.engines.comparators.stiefel import maximise
from fpcovariate.model.process import Diagnostics, Process
from fpcovariate.model.spectrum import SharedComponents
from fpcovariate.model.terms.factors import Eigenpairs
from fpcovariate.model.terms.noise import LEAST_NOISE, Residual
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.surfaces import Surface


def fit(records: SubjectRecords, settings: Settings, like: Process | None = None) -> Process:
    """Choose the basis size and rank, or take those of `like`, and fit all the subjects."""
    if like is None:
        choice = choose(records, settings)
        criterion = "ten-fold cross-validated likelihood"
    else:
        choice, criterion = Choice(Point.of(_model_of(like)), {}, ()), "as in the original fit"
    ascent = maximise(project(records, choice.point.basis), choice.point)
    model, iterations = ascent.point.model, len(ascent.history) - 1
    size, notes = model.basis.size, list(choice.warnings)
    if not ascent.converged:
        notes.append(
            f"{settings.method} had not converged after {iterations} iterations. The fit is "
            "valid, but its likelihood may be short of the maximum. Try a smaller `n_components`."
        )
    if np.isclose(model.noise, LEAST_NOISE, rtol=1e-6, atol=0.0):
        notes.append(
            f"The noise variance is at its floor, {LEAST_NOISE:g} times the response's variance: "
            "the data have no noise, or too few visits to tell it from the curves."
        )
    diagnostics = Diagnostics(
        converged=ascent.converged,
        warnings=tuple(notes),
        details={
            "Basis functions": f"{size} ({criterion})",
            "Rank fitted": f"{model.rank} ({'given' if settings.fixed_rank else criterion})",
            "Iterations": f"{iterations} (Newton on the Stiefel manifold)",
        },
        curves=choice.curves,
        # Rotating the R loadings changes nothing, which takes R(R − 1)/2 parameters from them.
        freedom={"mean": float(size), "component": size - (model.rank - 1) / 2},
        tuning={"loadings": model.loadings.copy()},
    )
    mean = Surface(model.basis, model.mean[:, None, None].copy())
    spectrum = SharedComponents.from_loadings(settings.times, model.basis, model.loadings)
    terms = Eigenpairs(spectrum), Residual(model.noise, least=model.noise)
    return Process(mean, terms, spectrum, model.rank, diagnostics=diagnostics)


def _model_of(fitted: Process) -> Model:
    columns = [fitted.diagnostics.tuning["loadings"], fitted.mean.coefficients[:, 0]]
    residual = fitted.term(Residual)
    noise = residual.least if residual and residual.least else fitted.noise
    return Model(fitted.mean.time_basis, np.hstack(columns), noise)
