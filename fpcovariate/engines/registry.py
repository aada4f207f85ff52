"""The table of estimators, and the steps that follow every one of them."""

from dataclasses import replace
from importlib import import_module

from fpcovariate.engines.truncation import select, with_rank
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

# Each module has `fit(records, settings, like=None) -> Process`, and loads on first use.
# A method's first engine is its default.
ESTIMATORS = {
    "uFPCA": {"likelihood": "likelihood.estimator", "kernel": "kernel.estimator"},
    "mFPCA": {"likelihood": "likelihood.estimator", "kernel": "kernel.estimator"},
    "fFPCA": {"likelihood": "likelihood.estimator", "kernel": "kernel.estimator"},
    "eFPCA": {"kernel": "kernel.estimator"},
    "rFPCA": {"likelihood": "comparators.estimator"},
    "gFPCA": {"likelihood": "comparators.estimator"},
}
UNADJUSTED = ("uFPCA", "rFPCA", "gFPCA")
COMPARATORS = ("rFPCA", "gFPCA")


def estimate(records: SubjectRecords, settings: Settings) -> Process:
    """Tune and fit the estimator that `settings` names, and choose K."""
    return select(_fit(records, settings, None), records, settings.n_components, settings.seed)


def refit(records: SubjectRecords, settings: Settings, like: Process) -> Process:
    """Fit resampled `records` with the tuning of `like`, and its K if that many are found."""
    model = _fit(records, settings, like)
    count = min(like.n_components, model.spectrum.rank)
    if like.projection is None:
        return replace(model, n_components=count)
    return with_rank(model, records, count, settings.seed, like.noise)


def _fit(records: SubjectRecords, settings: Settings, like: Process | None) -> Process:
    name = "mmrm.estimator" if settings.scheduled else ESTIMATORS[settings.method][settings.engine]
    module = import_module(f"fpcovariate.engines.{name}")
    seen = records.without_covariates() if settings.method in UNADJUSTED else records
    model: Process = module.fit(seen, settings, like)
    return model
