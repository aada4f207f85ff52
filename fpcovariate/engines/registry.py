"""The table of estimators, and the steps that follow every one of them."""

from importlib import import_module

from fpcovariate.decomposition import Decomposition
from fpcovariate.eigen.selection import select, with_rank
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

# Each module has `fit(records, settings, like=None) -> Decomposition`, and loads on first use.
# A method's first engine is its default.
ESTIMATORS = {
    "uFPCA": {"kernel": "kernel.estimator", "likelihood": "likelihood.estimator"},
    "mFPCA": {"kernel": "kernel.estimator", "likelihood": "likelihood.estimator"},
    "fFPCA": {"kernel": "kernel.estimator", "likelihood": "likelihood.estimator"},
    "eFPCA": {"kernel": "kernel.estimator"},
    "rFPCA": {"likelihood": "reduced_rank.em"},
    "gFPCA": {"likelihood": "reduced_rank.stiefel"},
}
UNADJUSTED = ("uFPCA", "rFPCA", "gFPCA")


def estimate(records: SubjectRecords, settings: Settings) -> Decomposition:
    """Tune and fit the estimator that `settings` names, and choose K."""
    return select(_fit(records, settings, None), records, settings.n_components, settings.seed)


def refit(records: SubjectRecords, settings: Settings, like: Decomposition) -> Decomposition:
    """Fit resampled `records` with the tuning of `like`, and its K if that many are found."""
    model = _fit(records, settings, like)
    count = min(like.n_components, model.spectrum.rank)
    return with_rank(model, records, count, settings.seed, like.noise)


def _fit(records: SubjectRecords, settings: Settings, like: Decomposition | None) -> Decomposition:
    module = import_module(f"fpcovariate.engines.{ESTIMATORS[settings.method][settings.engine]}")
    seen = records.without_covariates() if settings.method in UNADJUSTED else records
    model: Decomposition = module.fit(seen, settings, like)
    return model
