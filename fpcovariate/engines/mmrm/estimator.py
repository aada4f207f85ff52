"""A free mean at each visit and an unstructured covariance, by REML with no penalty or prior."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.mmrm.patterns import Patterns
from fpcovariate.engines.mmrm.reml import Restricted
from fpcovariate.errors import FPCAError
from fpcovariate.limits import MAX_COEFFICIENTS
from fpcovariate.model.process import Diagnostics, Process
from fpcovariate.model.spectrum import SharedComponents
from fpcovariate.model.terms import Noise, Unstructured
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.expansion import Expansion, Posterior
from fpcovariate.splines.modes import Features, TimeModes
from fpcovariate.splines.surfaces import Surface

_MOST_STEPS = 100
# Converged: a step promises less deviance than this. Estimates are then exact to six digits.
_TOLERANCE = 1e-13
_SINGULAR = (
    "The covariance between visits cannot be estimated: it tends to a singular one. There are too "
    "few subjects at some visits, or one visit is determined by others. Leave out those visits or "
    "some covariates, or use s() in place of visit()."
)


def fit(records: SubjectRecords, settings: Settings, like: Process | None = None) -> Process:
    """With the visits of `like`, if that is given."""
    visits = records.visits if like is None else like.mean.time_basis.centres
    features = Features.of(records, records.terms, 0)
    expansion = Expansion(TimeModes.free(visits), features, (len(visits),) * 3)
    # The derivatives of the coefficients' covariance take this much room.
    if expansion.size * len(visits) > 2 * MAX_COEFFICIENTS:
        raise FPCAError(
            f"This model has {expansion.size:,} coefficients, and with {len(visits)} visits the "
            f"limit is {2 * MAX_COEFFICIENTS // len(visits):,}. Put some terms in const()."
        )
    try:
        state, steps, converged = _maximise(Patterns.of(records, expansion))
    except np.linalg.LinAlgError:
        raise FPCAError(_SINGULAR) from None
    values, vectors = np.linalg.eigh(state.covariance)
    # The solver needs some noise, which is taken out of Σ.
    noise, basis = min(LEAST_NOISE, values[0] / 2), expansion.time.basis
    loadings = vectors * np.sqrt(values - noise)
    spectrum = SharedComponents.from_loadings(np.union1d(settings.times, visits), basis, loadings)
    coefficients = state.coefficients
    return Process(
        expansion.surface(coefficients[None]),
        (Unstructured(Surface(basis, loadings[:, None])), Noise(noise)),
        spectrum,
        spectrum.rank,
        posterior=Posterior(expansion, coefficients, 0 * coefficients, state.root @ state.root.T),
        diagnostics=_diagnostics(state, steps, converged),
    )


def _maximise(patterns: Patterns) -> tuple[Restricted, int, bool]:
    """Fisher scoring from independent rows, and Newton's method once it is near."""
    state, promised = Restricted(patterns, np.eye(patterns.seen.shape[1])), np.inf
    for steps in range(_MOST_STEPS):
        near = promised < 1 and state.is_concave
        step = np.linalg.solve(state.observed if near else state.fisher, state.score)
        if abs(promised := float(step @ state.score)) < _TOLERANCE:
            return state, steps, state.is_concave
        if (better := _along(state, np.tensordot(step, state.units, 1))) is None:
            break
        state, scale = better, np.diag(better.covariance) ** -0.5
        if np.linalg.eigvalsh(state.covariance * scale * scale[:, None])[0] < 1e-7:
            raise np.linalg.LinAlgError
    return state, steps, False


def _along(state: Restricted, change: Array) -> Restricted | None:
    """The first of ever shorter steps that keeps Σ positive and does not lower the likelihood."""
    for share in 0.5 ** np.arange(30):
        with suppress(np.linalg.LinAlgError):
            found = Restricted(state.patterns, state.covariance + share * change)
            if found.deviance < state.deviance + 1e-9 * state.patterns.counts.sum():
                return found
    return None


def _diagnostics(state: Restricted, steps: int, converged: bool) -> Diagnostics:
    visits, parameters = len(state.covariance), len(state.units)
    warning = (
        f"The unstructured covariance did not converge in {steps} iterations, and no other "
        "structure was tried. Do not report this fit. Leave out the visits that few subjects "
        "have, or use s() in place of visit()."
    )
    freedom = {"mean": len(state.root), "covariance": parameters, "component": parameters / visits}
    return Diagnostics(
        converged,
        (warning,) * (not converged),
        details={"Covariance": f"unstructured, {visits} visits, by REML", "Iterations": str(steps)},
        freedom={name: float(count) for name, count in freedom.items()},
    )
