"""The fit that standard errors are taken from.

Only the likelihood engine knows the covariance of its estimates. Any other estimate is measured
against that engine's fit to the same data: its mean squared error is the reference's variance
plus its squared difference from the reference's estimate.
"""

from dataclasses import replace

from fpcovariate.engines.registry import estimate
from fpcovariate.fitted.model import FittedModel
from fpcovariate.model.process import Process
from fpcovariate.settings import Settings

# The likelihood engine's smallest model that contains each method which it does not fit.
_CONTAINING = {"eFPCA": "fFPCA", "rFPCA": "uFPCA", "gFPCA": "uFPCA"}


def reference(model: FittedModel) -> Process:
    """A process with a `posterior`: the model's own, or one fitted on first request."""
    if model.process.posterior is not None:
        return model.process

    def fit() -> Process:
        records = model.require_data("This answer, in a model from release 0.1.0,").sample.records
        return estimate(records, reference_settings(model))

    return model.remember("reference", fit)


def reference_settings(model: FittedModel) -> Settings:
    """The settings that `reference` is fitted with, and that its refits need."""
    own = model.settings
    if model.process.posterior is not None:
        return own
    usual = Settings(_CONTAINING.get(own.method, own.method), "likelihood", n_components=None)
    return replace(usual, grid=own.grid, seed=own.seed, n_jobs=own.n_jobs, progress=own.progress)
