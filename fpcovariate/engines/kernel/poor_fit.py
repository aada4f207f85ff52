"""A check of the kernel fit against the likelihood engine's, by leave-one-visit-out errors.

The other engine is fitted only if a quick screen fails. A sound covariance predicts a visit from
the subject's others better than the line through its two neighbours does.
"""

from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import UNADJUSTED, estimate
from fpcovariate.engines.truncation import select
from fpcovariate.errors import FPCAError
from fpcovariate.model.process import Process
from fpcovariate.model.terms.noise import LEAST_NOISE, Residual
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import condition, mean_at

# The ratio of mean squared errors that is worth a warning.
_MUCH_WORSE = 1.5


def with_fit_warning(model: Process, records: SubjectRecords, settings: Settings) -> Process:
    """The kernel engine's `model`, with a warning if the likelihood engine predicts much better."""
    size = max(50, 2_000 * records.n_subjects // records.n_rows)
    ratio = _error_ratio(model, records.sample(size, settings.seed), settings)
    if ratio is None or ratio < _MUCH_WORSE:
        return model
    message = (
        "The kernel engine fits these data poorly: in predicting a visit from the subject's other "
        f"visits, its mean squared error is {ratio:.1f} times the likelihood engine's. Use the "
        'default, engine="likelihood".'
    )
    warnings = (*model.diagnostics.warnings, message)
    return replace(model, diagnostics=replace(model.diagnostics, warnings=warnings))


def _error_ratio(model: Process, sample: SubjectRecords, settings: Settings) -> float | None:
    """The kernel engine's error over the likelihood engine's; None if there is no cause to ask."""
    errors = _left_out_errors(model, sample)
    if not worse_than_lines(model, sample, errors):
        return None
    if settings.n_components != "bic" or settings.noise != "likelihood":
        # The engine is not to blame for the K or the noise estimate that the user asked for.
        plain = model.having(Residual(model.noise))
        model = select(plain, sample, "bic", settings.seed)
        errors = _left_out_errors(model, sample)
        if not worse_than_lines(model, sample, errors):
            return None
    # Errors below the floor of the noise variance are not worth comparing.
    if (error := float(np.mean(errors**2))) < _MUCH_WORSE * LEAST_NOISE:
        return None
    method = "uFPCA" if settings.method in UNADJUSTED else "mFPCA"
    try:
        other = estimate(sample, Settings(method, "likelihood", None, seed=settings.seed))
    except FPCAError:
        return None
    return error / max(float(np.mean(_left_out_errors(other, sample) ** 2)), LEAST_NOISE)


def _left_out_errors(model: Process, records: SubjectRecords) -> Array:
    return records.response - condition(model, records).cavities.mean


def worse_than_lines(model: Process, records: SubjectRecords, errors: Array) -> bool:
    """Whether `errors` clearly exceed those of the line through each residual's neighbours."""
    inner = 1 + np.flatnonzero(records.subject[2:] == records.subject[:-2])
    # Fewer visits with a neighbour on each side say too little.
    if len(inner) < 20:
        return False
    residuals, time = records.response - mean_at(model.mean, records), records.time
    before, after = time[inner] - time[inner - 1] + 1e-9, time[inner + 1] - time[inner] + 1e-9
    lines = (after * residuals[inner - 1] + before * residuals[inner + 1]) / (before + after)
    # Sound fits to a hundred sparse curves lose to the lines by less than this, by chance.
    return bool(np.sum(errors[inner] ** 2) > 1.3 * np.sum((residuals[inner] - lines) ** 2))
