"""Does the mean, or the covariance, depend on a covariate? Score tests that resample subjects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, whole_number
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.resampling.hypotheses import (
    adjusting_features,
    split_terms,
    tested_features,
)
from fpcovariate.inference.resampling.scores import (
    COVARIANCE_RESOLUTIONS,
    MEAN_RESOLUTIONS,
    CovarianceScores,
    MeanScores,
)
from fpcovariate.inference.resampling.working import WorkingModel
from fpcovariate.parallel import run_tasks, single_threaded_blas
from fpcovariate.records import SubjectRecords, Term
from fpcovariate.settings import Settings

_TASK_RESAMPLES = 500


@dataclass(frozen=True, repr=False)
class CovariateTestResults:
    """The outcome of `FPCAResults.test_mean` or `FPCAResults.test_covariance`.

    Attributes
    ----------
    statistic, df
        The score statistic and its degrees of freedom, at the most significant of the several
        resolutions tried.
    pvalue
        From resampling, which allows for that choice; so it is not the χ² tail of `statistic`.
        It is at least 1 / (`n_resamples` + 1).
    null
        The null hypothesis in words.
    n_resamples
    """

    statistic: float
    pvalue: float
    df: int
    null: str
    n_resamples: int

    def summary_frame(self) -> pd.DataFrame:
        """One row of ``statistic``, ``df``, ``pvalue`` and ``n_resamples``, indexed by `null`."""
        row = {name: getattr(self, name) for name in ("statistic", "df", "pvalue", "n_resamples")}
        return pd.DataFrame(row, pd.Index([self.null], name="null"))

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(index=False, float_format="{:.4g}".format)
        return f"Score test that {self.null}\n{table}"

    def _repr_html_(self) -> str:
        return str(self.summary_frame().to_html(float_format="{:.4g}".format))


def covariate_test(
    model: FittedModel, which: str, term: Any, n_resamples: Any, settings: Settings
) -> CovariateTestResults:
    """Test the "mean" or the "covariance". See `FPCAResults.test_mean`."""
    tested, others = split_terms(model.design, term)
    if which == "covariance":
        tested, others = _steady(tested, others)
    purpose = f"Testing the {which}"
    records = model.require_data(purpose).sample.records
    n_resamples = whole_number("n_resamples", n_resamples, 1, 1_000_000)
    with single_threaded_blas():
        scores = _scores(model, records, which, tested, others)
        observed = scores.observed()
    task = partial(_resample, scores, records.shuffled(settings.seed), settings.seed, n_resamples)
    resampled = run_tasks(task, range(0, n_resamples, _TASK_RESAMPLES), settings, purpose)
    evidence = _normal_scores(observed, scores.freedom)
    best = int(evidence.argmax())
    # A resample that repeats the data must count as a tie, however it was rounded.
    beyond = int((np.concatenate(resampled) >= evidence[best] - 1e-9).sum())
    null = f"the {which} does not depend on {_listed(tested)}"
    return CovariateTestResults(
        float(observed[best]),
        (1 + beyond) / (1 + n_resamples),
        int(scores.freedom[best]),
        f"{null}, given {_listed(others)}" if others else null,
        n_resamples,
    )


def _listed(terms: list[Term]) -> str:
    return " + ".join(term.name for term in terms)


def _scores(
    model: FittedModel, records: SubjectRecords, which: str, tested: list[Term], others: list[Term]
) -> MeanScores | CovarianceScores:
    resolutions = MEAN_RESOLUTIONS if which == "mean" else COVARIANCE_RESOLUTIONS
    adjusting = adjusting_features(records, others)
    features = tested_features(records, tested, adjusting, max(resolutions)[0])
    # The covariance is tested about a mean that depends on every term.
    mean = adjusting if which == "mean" else adjusting_features(records, records.terms)
    if records.n_subjects < mean.steady.shape[1] + 3:
        raise FPCAError(
            f"{records.n_subjects} subjects are too few to test the {which}: the mean alone takes "
            f"{mean.steady.shape[1]} curves. Add subjects or use fewer terms."
        )
    if not len(features.degrees):
        raise FPCAError(
            f"`{_listed(tested)}` is determined by `{_listed(others)}`, so it cannot be tested on "
            "its own. Omit `term` to test them together."
        )
    if which == "mean":
        return MeanScores.of(WorkingModel.of(model, mean, features), features.degrees)
    working = WorkingModel.of(model, mean, tested_features(records, [], mean, 0))
    # The test is of the whole curve's covariance, so each curve is scored on its own.
    apart = replace(working, records=replace(working.records, groups=None))
    scores = CovarianceScores.of(apart, features, adjusting.steady, mean.steady)
    return scores if records.groups is None else scores.by_group(records)


def _steady(tested: list[Term], others: list[Term]) -> tuple[list[Term], list[Term]]:
    """The terms that a covariance can depend on."""
    if all(term.changes for term in tested):
        raise FPCAError(
            f"`{_listed(tested)}` changes from visit to visit, so it enters the mean alone. Use "
            "test_mean, or test the covariance on its baseline value."
        )
    return [t for t in tested if not t.changes], [t for t in others if not t.changes]


def _normal_scores(statistics: Array, freedom: Array) -> Array:
    """χ² statistics on one scale, by the Wilson–Hilferty cube root."""
    variance = 2 / (9 * np.maximum(freedom, 1))
    return (np.cbrt(statistics / np.maximum(freedom, 1)) - 1 + variance) / np.sqrt(variance)


def _resample(
    scores: MeanScores | CovarianceScores, order: Array, seed: int, total: int, first: int
) -> Array:
    """The strongest evidence in each of one task's resamples, which start at number `first`."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first,)))
    count = min(_TASK_RESAMPLES, total - first)
    step = max(1, 50_000 // (len(order) * scores.cost))
    batches = [scores.resampled(rng, order, min(step, count - at)) for at in range(0, count, step)]
    return _normal_scores(np.concatenate(batches), scores.freedom).max(axis=1)
