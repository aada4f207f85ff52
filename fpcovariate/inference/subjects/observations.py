"""Residuals that are standard normal in every family."""

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.fitted.classes import within
from fpcovariate.fitted.model import FittedModel
from fpcovariate.solver.conditional import condition, size_of


def quantile_residuals(model: FittedModel, seed: int = 0) -> Array:
    """Randomised quantile residuals (Dunn and Smyth 1996), in the order of the training records.

    Each row is judged against the model's distribution for it, given the subject's other rows.
    Where the model is right, each residual is standard normal.
    """
    model = within(model)
    records, process = model.require_data("Quantile residuals").sample.records, model.process
    rng, parts = np.random.default_rng(seed), []
    for chunk in records.chunks():
        given, size = condition(process, chunk).cavities, size_of(process, chunk)
        moments = given.mean, given.variance, size
        parts.append(process.family.normal_scores(chunk.response, *moments, rng.random(len(size))))
    return np.concatenate(parts)
