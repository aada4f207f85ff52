"""A test of whether leaving the study depends on earlier responses.

A smoother averages those who are still seen, so such drop-out biases it. At each visit, the
follow-up that is lost is the time that remains if the visit is the subject's last, and zero
otherwise. Without such drop-out this is unrelated to the residual, given time and the covariate.
So visits are compared within small strata of both, which needs no model of who leaves.
"""

import numpy as np

from fpcovariate.arrays import Array, snap
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.knots import spread_nodes

# Subjects in a stratum. Fewer match the covariate more closely, and lose power.
_STRATUM = 8
# What a negative and a positive statistic mean, for the residual, its change and its size.
_AFTER = (
    ("a low value", "a high value"),
    ("a fall", "a rise"),
    ("a value near the mean", "an extreme value"),
)


def drop_out_warning(residuals: SubjectRecords, seed: int) -> tuple[str, ...]:
    """The warning, if the `residuals` from the mean foretell who leaves."""
    # Drop-out too slight to show in a sample of this size biases the mean little.
    size = min(2_000, max(100, 20_000 * residuals.n_subjects // residuals.n_rows))
    statistics = drop_out_statistics(residuals.sample(size, seed), seed)
    strongest = int(np.argmax(np.abs(statistics)))
    # Three two-sided normal tests at this level raise a false alarm in at most 0.3% of studies.
    if abs(statistics[strongest]) < 3.3:
        return ()
    return (
        f"Subjects tend to drop out after {_AFTER[strongest][int(statistics[strongest] > 0)]} "
        f"(z = {abs(statistics[strongest]):.1f}). The kernel engine averages those who stay, so "
        "its mean and covariance may be biased at later times. Use the default, "
        'engine="likelihood", which allows for drop-out that depends on earlier responses.',
    )


def drop_out_statistics(residuals: SubjectRecords, seed: int) -> Array:
    """z-statistics, clustered by subject, for the residual, its change and its size."""
    time, values, last = residuals.time, residuals.response, residuals.offsets[1:] - 1
    lost = np.zeros(residuals.n_rows)
    lost[last] = time.max() - time[last]
    if np.ptp(lost[last]) < 1e-9:
        return np.zeros(len(_AFTER))
    changes = np.diff(values, prepend=0.0)
    changes[residuals.offsets[:-1]] = 0.0
    values, changes = _bounded(values), _bounded(changes)
    columns = np.stack([lost, values, changes, np.abs(values)])
    stratum = strata(residuals, seed)
    sizes = np.bincount(stratum)[stratum]
    for column in columns:
        column -= np.bincount(stratum, column)[stratum] / sizes
    scores = (columns[1:] * columns[0]).T
    # Centring within a stratum takes a share 1 / size from each row's variance.
    spread = residuals.sum_by_subject(scores, np.sqrt(sizes / np.maximum(sizes - 1, 1)))
    # The constant keeps rounding error from passing for evidence where nothing is left to test.
    return scores.sum(axis=0) / np.sqrt((spread**2).sum(axis=0) + 1e-8)


def _bounded(values: Array) -> Array:
    """`values` squeezed into (−1, 1), so that a few extreme ones cannot rule the test."""
    sizes = np.abs(values)
    return values / (sizes + 2 * sizes.mean() + 1e-6)


def strata(records: SubjectRecords, seed: int) -> Array:
    """Each row's stratum: a short period, and in it a few subjects with adjacent covariates."""
    count = max(12, int(np.sqrt(records.n_rows / _STRATUM)))
    period = snap(records.time, spread_nodes(records.time, count))
    if not records.terms:
        return period
    order = records.shuffled(seed)
    order = order[np.argsort(records.covariates[order, 0], kind="stable")]
    place = np.argsort(order)[records.subject]
    seen = np.zeros((period.max() + 1, records.n_subjects), dtype=np.intp)
    seen[period, place] = 1
    return period * records.n_subjects + (seen.cumsum(axis=1)[period, place] - 1) // _STRATUM
