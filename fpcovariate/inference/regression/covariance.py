"""Working covariances: the same for all subjects, so that each has an equal say in a mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpcovariate.engines.registry import estimate
from fpcovariate.model.process import Process
from fpcovariate.model.terms.factors import Factors
from fpcovariate.model.terms.noise import Noise, VaryingNoise
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.surfaces import Surface

_SUBJECTS, _ROWS = 1_000, 10_000


def pooled(process: Process, records: SubjectRecords, seed: int) -> Process:
    """`process` with each of its terms' covariances averaged over the subjects' covariates."""
    covariates = records.sample(_SUBJECTS, seed).covariates
    if (noise := process.term(VaryingNoise)) is not None:
        logs, basis = noise.log_variance, noise.log_variance.time_basis
        average = np.log(np.exp(logs.curves(basis.centres, covariates)).mean(axis=0))
        shared = Surface(basis, basis.interpolate(basis.centres, average)[:, None])
        process = process.having(replace(noise, log_variance=shared))
    if (factors := process.term(Factors)) is not None and factors.loadings.varies:
        own = factors.loadings.features(covariates) @ factors.loadings.coefficients
        vectors, values, _ = np.linalg.svd(own.reshape(len(own), -1), full_matrices=False)
        shared = Surface(
            factors.loadings.time_basis, (vectors * values)[:, None] / len(covariates) ** 0.5
        )
        process = process.having(replace(factors, loadings=shared))
    return process


def independent(like: Process) -> Process:
    """Independent rows of variance one."""
    return replace(like, terms=(Noise(1.0),))


def fitted_to(residuals: SubjectRecords, seed: int) -> Process:
    """The likelihood engine's covariance for residuals whose mean square is one."""
    count = min(_SUBJECTS, max(_ROWS * residuals.n_subjects // residuals.n_rows, 100))
    settings = Settings("uFPCA", "likelihood", None, noise="constant", seed=seed)
    return estimate(residuals.sample(count, seed), settings)
