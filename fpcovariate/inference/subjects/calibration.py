"""`Calibration`: all that intervals and centiles need beyond the fit. It takes no refit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.fitted.member import Member
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.query import Query, joined
from fpcovariate.inference.reference import reference
from fpcovariate.model.error_law import ErrorLaw, Regressors
from fpcovariate.model.families import Family
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import condition, noise_of, solve

# The laws are learned from about this many rows, of no fewer subjects than this.
_ROWS, _LEAST_SUBJECTS = 6_000, 200
# A subject's own scatter is mixed with this many visits of the usual size.
_PRIOR_VISITS = 3.0
_MOST_COVARIATES = 12
# Each parameter of the covariance makes new errors larger than fitted ones by this many rows'
# worth. Akaike's criterion has two, but the rank, the penalties and the law are learned as well.
_ROWS_A_PARAMETER = 3.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """It holds no subject or row, so it is saved with a model that forgets its data.

    Attributes
    ----------
    optimism
        The share by which estimating the covariance adds to the variance of a prediction's error.
    seen, unseen
        The laws of a continuous response, for subjects with visits to condition on and without.
    """

    optimism: float
    seen: ErrorLaw | None = None
    unseen: ErrorLaw | None = None


def calibration(model: FittedModel) -> Calibration:
    """The model's calibration, found on first request."""
    return model.remember("calibration", lambda: _calibrate(model))


def regressors(
    process: Process, rows: SubjectRecords, level: Array, variance: Array, scatter: Array
) -> Regressors:
    """With the mean's least wiggly functions of the covariates: lines, and factors' levels."""
    assert process.posterior is not None
    features = process.posterior.expansion.features
    plain = np.flatnonzero(features.roughness[: features.steady] == 0)[:_MOST_COVARIATES]
    covariates = np.clip(features(rows.covariates)[:, plain], -3, 3)
    return Regressors(rows.time, level, variance, scatter, covariates[rows.subject])


def scatter_of(distance: Array, visits: Array) -> Array:
    """`Regressors.scatter`, from the Mahalanobis distance of a number of visits."""
    return np.log((np.maximum(distance, 0) + _PRIOR_VISITS) / (visits + _PRIOR_VISITS))


def optimism_of(parameters: float, rows: int) -> float:
    """`Calibration.optimism`, for a covariance with so many effective parameters."""
    return _ROWS_A_PARAMETER * parameters / max(rows - parameters, parameters)


def _calibrate(model: FittedModel) -> Calibration:
    process, training = reference(model), model.require_data("This interval")
    everyone, member = training.sample.records, model.member
    assert process.posterior is not None
    spent = process.diagnostics.freedom["covariance"]
    spent += 0.0 if member is None else float(member.joint.freedom[member.code])
    optimism = optimism_of(spent, everyone.n_rows)
    if process.family.discrete:
        return Calibration(optimism)
    count = max(_ROWS * everyone.n_subjects // everyone.n_rows, _LEAST_SUBJECTS)
    records = everyone.sample(count, model.settings.seed)
    usable = ~records.all_equal()
    usable &= np.arange(records.n_rows) % max(round(records.n_rows / _ROWS), 1) == 0
    between = process.posterior.freedom[process.posterior.expansion.mode == 0].sum()
    subjects = max(everyone.n_subjects - between, 2.0)
    unit = records.unit[records.subject]
    strangers = Query.of(records, records).without_history()
    unseen = _law(*_enlarged(process, strangers), unit, usable, subjects)
    freedom = max(everyone.n_rows / spent, subjects) / 2
    if member is not None:
        # These are the subjects of `records`.
        chosen = np.sort(everyone.shuffled(model.settings.seed)[:count])
        rows = training.history.take(chosen)
        return Calibration(
            optimism, _law(*_jointly(process, member, rows, usable), freedom), unseen
        )
    late, visits = _late(records), records.counts[records.subject]
    (gaps, gap_errors), (ends, end_errors) = (
        _left_out(process, records),
        _ahead(process, Query.of(records.keep_rows(~late), records.keep_rows(late))),
    )
    positions = np.append(np.arange(records.n_rows), np.flatnonzero(late))
    seen = _law(
        Regressors.concatenate(gaps, ends),
        np.append(gap_errors, end_errors),
        unit[positions],
        (usable & (visits > 1))[positions],
        freedom,
    )
    return Calibration(optimism, seen, unseen)


def _late(records: SubjectRecords) -> Array:
    """Each subject's last third of rows. Gaps alone would not show how errors grow past the end."""
    left = records.offsets[records.subject + 1] - np.arange(records.n_rows)
    return left <= records.counts[records.subject] // 3


def _jointly(
    process: Process, member: Member, rows: SubjectRecords, usable: Array
) -> tuple[Regressors, Array, Array, Array]:
    """For `_law`: the errors of one response's rows, a third at a time and then the late ones."""
    own, found = rows.measures(member.code), []
    for hidden in [*(own & (np.cumsum(own) % 3 == k) for k in range(3)), _late(rows)]:
        targets = replace(rows.keep_rows(hidden & own), response_code=None)
        query = joined(member, Query.of(rows.keep_rows(~hidden), targets))
        found.append(
            (*_enlarged(process, query), targets.subject, usable[hidden[own]] & query.has_history)
        )
    parts, *arrays = zip(*found, strict=True)
    errors, subject, kept = map(np.concatenate, arrays)
    return Regressors.concatenate(*parts), errors, subject, kept


def _law(
    rows: Regressors, errors: Array, subject: Array, usable: Array, freedom: float
) -> ErrorLaw:
    if usable.sum() <= 5:
        return ErrorLaw.normal(rows, freedom)
    return ErrorLaw.of(rows.take(usable), errors[usable], subject[usable], freedom)


def _enlarged(process: Process, query: Query) -> tuple[Regressors, Array]:
    """Each target row's residual, enlarged to the error that a new subject would have."""
    targets, found = query.targets, query.forecast(process)
    known = found.variance + noise_of(process, targets) * query.noise_ratio
    total = known + found.estimation
    rows = regressors(process, targets, found.mean, total, _scatter(process, query))
    shrunk = np.maximum(known - found.estimation, known / 2)
    return rows, (targets.response - found.mean) * np.sqrt(total / shrunk)


def _ahead(process: Process, query: Query) -> tuple[Regressors, Array]:
    """The errors of the target rows when their subject's other rows predict them."""
    targets, found = query.targets, query.forecast(process)
    variance = found.variance + noise_of(process, targets)
    rows = regressors(process, targets, found.mean, variance, _scatter(process, query))
    return rows, targets.response - found.mean


def _scatter(process: Process, query: Query) -> Array:
    history = query.history
    return scatter_of(condition(process, history).distance, history.counts)[query.targets.subject]


def _left_out(process: Process, records: SubjectRecords) -> tuple[Regressors, Array]:
    """Each row's error when its subject's other rows, and the mean without it, predict it."""
    assert process.posterior is not None
    given, posterior = condition(process, records), process.posterior
    gaussian, leverages = replace(process, family=Family()), []
    for chunk in given.records.chunks(_ROWS):
        time, covariates, subject = chunk.places
        solved = solve(gaussian, chunk, posterior.expansion.design(time, covariates[subject]))
        leverages.append(np.einsum("nm,nm->n", solved @ posterior.covariance, solved))
    precision = np.maximum(given.diagonal - np.concatenate(leverages), given.diagonal / 100)
    errors = given.solved / precision
    variance = np.maximum(1 / precision - noise_of(process, given.records), 0)
    distance = given.distance[records.subject] - given.solved**2 / given.diagonal
    scatter = scatter_of(distance, records.counts[records.subject] - 1)
    variance += noise_of(process, records)
    return regressors(process, records, records.response - errors, variance, scatter), errors
