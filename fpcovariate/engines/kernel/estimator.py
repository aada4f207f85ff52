"""uFPCA, mFPCA and fFPCA as in section 2 of Jiang and Wang (2010), and eFPCA."""

from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.drop_out import drop_out_warning
from fpcovariate.engines.kernel.eigenvalues import with_varying_eigenvalues
from fpcovariate.engines.kernel.noise import NOISE_FLOOR, diagonal_noise, varying_noise
from fpcovariate.engines.kernel.steps import Steps, covariate_nodes
from fpcovariate.model.process import Diagnostics, Process
from fpcovariate.model.spectrum import Components, SharedComponents, VaryingComponents
from fpcovariate.model.terms.factors import Eigenpairs
from fpcovariate.model.terms.noise import Noise, Residual, VaryingNoise
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import residuals_of
from fpcovariate.splines.surfaces import Surface


def fit(records: SubjectRecords, settings: Settings, like: Process | None = None) -> Process:
    """Mean, covariance, eigen-pairs and noise. With `like`, its bandwidths are used again."""
    steps, grid = Steps(settings, like), settings.times

    nodes = covariate_nodes(records, 41)
    mean = Surface.through(grid, steps.rows("mean", records, nodes)[:, :, None], nodes)
    residuals = residuals_of(mean, records)
    freedom = {"mean": steps.trace("mean", records, nodes)}

    nodes = covariate_nodes(records) if settings.method == "fFPCA" else None
    covariances = steps.pairs("cov", residuals, nodes)
    covariances = (covariances + covariances.swapaxes(1, 2)) / 2

    spectrum: Components
    if nodes is None:
        spectrum = SharedComponents.from_covariance(grid, covariances[0])
    else:
        spectrum = VaryingComponents.from_covariances(grid, covariances, nodes, records)

    diagonal = np.diagonal(covariances, axis1=1, axis2=2).T
    noise: Noise
    if settings.noise == "varying":
        logs, estimate, warnings = varying_noise(steps, residuals, diagonal, nodes)
        noise = VaryingNoise(max(estimate, NOISE_FLOOR), logs)
    else:
        estimate, warnings = diagonal_noise(steps, residuals, diagonal, nodes)
        noise = (Residual if settings.noise == "likelihood" else Noise)(max(estimate, NOISE_FLOOR))
    # An eigenfunction is as smooth as the covariance; its scale stands for the eigenvalue.
    freedom["component"] = steps.trace("cov", residuals, nodes)
    if settings.method == "eFPCA" and isinstance(spectrum, SharedComponents):
        spectrum, along_covariate = with_varying_eigenvalues(steps, residuals, spectrum)
        freedom["component"] += along_covariate - 1
    warnings += _design_warnings(records, steps)
    if like is None:
        warnings += drop_out_warning(residuals, settings.seed)
    diagnostics = Diagnostics(
        warnings=warnings,
        smoothers=steps.smoothers,
        diagonal_noise=estimate,
        notes=tuple(steps.notes),
        freedom=freedom,
    )
    smoothed = None if settings.method == "eFPCA" else _as_surface(grid, covariances, nodes)
    terms = Eigenpairs(spectrum), noise
    return Process(mean, terms, spectrum, spectrum.rank, smoothed=smoothed, diagnostics=diagnostics)


def _as_surface(grid: Array, covariances: Array, nodes: Array | None) -> Surface:
    # The interpolation's matrix is applied on both sides, which is faster than solving for each.
    unit = Surface.through(grid, np.eye(len(grid))[:, None], nodes)
    inverse = unit.coefficients[:, 0]
    # Its entries fall away from the diagonal, and products of subnormal numbers are slow.
    inverse[np.abs(inverse) < 1e-30] = 0.0
    return replace(unit, coefficients=(inverse @ covariances @ inverse.T).swapaxes(0, 1))


def _design_warnings(records: SubjectRecords, steps: Steps) -> tuple[str, ...]:
    spans = records.time[records.offsets[1:] - 1] - records.time[records.offsets[:-1]]
    span = float(np.quantile(spans[records.counts > 1], 0.95)) if records.counts.max() > 1 else 0
    span /= max(np.ptp(records.distinct_times), 1e-12)
    if span < 0.55:
        return (
            f"95% of subjects span at most {span:.0%} of the time range, so about "
            f"{(1 - span) ** 2:.0%} of the covariance is not observed and the kernel engine can "
            'only extrapolate it. Use engine="likelihood", whose model fills it in.',
        )
    return tuple(
        f'{smoother.widened:.0%} of the "{name}" surface had too few data within the given '
        "bandwidth and was smoothed with wider windows. Give a larger bandwidth, or none."
        for name, smoother in steps.smoothers.items()
        if smoother.widened > 0.5 and smoother.chosen_by == "given"
    )
