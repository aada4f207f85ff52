"""`Process`: what every engine returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.process.spectrum import Components
from fpcovariate.splines.surfaces import Surface

# The least σ², as a share of the response's variance. It keeps noise-free data solvable.
LEAST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Smoother:
    """How one kernel surface was smoothed.

    `bandwidth` is (time,) or (time, covariate). `widened` is the share of grid points whose
    window was too thin. `search` has a row for each bandwidth tried, its score last.
    """

    bandwidth: tuple[float, ...]
    chosen_by: str
    widened: float
    search: Array | None = None


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What an engine chose and noticed, for the summary and for refitting.

    Attributes
    ----------
    smoothers
        The kernel engine's "mean", "cov" and "var" surfaces.
    diagonal_noise
        The kernel engine's σ² from equation 2.7, before any floor.
    details
        Further lines of the summary, as label and text. They must not depend on units.
    curves
        Tuning curves for the diagnostic plot: each x-axis label has (points, 2) values and
        scores, a lower score being better.
    tuning
        Whatever the engine needs to refit resampled data without tuning again.
    notes
        Sentences for the summary that are not worth a warning.
    freedom
        Effective degrees of freedom: of the "mean", and of each "component" in use.
    """

    converged: bool = True
    warnings: tuple[str, ...] = ()
    smoothers: dict[str, Smoother] = field(default_factory=dict)
    diagonal_noise: float | None = None
    details: dict[str, str] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)
    tuning: dict[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    freedom: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Process:
    """Mean, eigen-pairs and noise variance, on the scales of `SubjectRecords`.

    Attributes
    ----------
    mean
        A surface of width one.
    spectrum
        Every component that the estimator found; the first `n_components` are in use.
    noise
        σ², or its average where `noise_surface` gives σ²(t, z).
    noise_rule
        How σ² follows K. "profile": it maximises the marginal likelihood for each K.
        "model": `model_noise` came with the whole spectrum; for fewer components it is raised
        to the profile value if that is larger. "fixed": it never changes, and scores are
        conditioned on the whole spectrum, as in the paper.
    smoothed
        The kernel engine's covariance before negative eigenvalues were dropped. Its columns
        are the coefficients of the second time argument.
    """

    mean: Surface
    spectrum: Components
    n_components: int
    noise: float
    noise_rule: str
    model_noise: float | None = None
    noise_surface: Surface | None = None
    smoothed: Surface | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @cached_property
    def components(self) -> Components:
        """The components in use."""
        if self.noise_rule == "fixed":
            return self.spectrum.leading(self.n_components)
        return self.spectrum.first(self.n_components)

    @property
    def conditioning(self) -> Components:
        """The components that make up Σᵢ when scores are predicted."""
        return self.spectrum if self.noise_rule == "fixed" else self.components

    def explained(self, covariates: Array) -> Array:
        """The cumulative fraction of variance that the components in use explain: (subjects, K)."""
        sums = np.cumsum(self.components.eigenvalues(covariates), axis=1)
        return sums / np.maximum(self.spectrum.total_variance(covariates)[:, None], sums[:, -1:])

    def noise_at(self, time: Array, covariates: Array, subject: Array) -> Array:
        """σ² at each row, as in `Surface.at_rows`."""
        if self.noise_surface is None:
            return np.full(len(time), self.noise)
        # The surface holds log σ², so that interpolation keeps it positive.
        return np.exp(self.noise_surface.at_rows(time, covariates, subject)[:, 0])

    def covariance(self, times: Array, covariates: Array) -> Array:
        """The estimate of Γ(t, s) for one (1, columns) row of covariates: (times, times)."""
        if self.smoothed is not None:
            values = self.smoothed.curves(times, covariates)[0]
            values = values @ self.smoothed.time_basis.dense(times, continued=True).T
            return (values + values.T) / 2
        loadings = self.spectrum.loadings(times, covariates, np.zeros(len(times), dtype=np.intp))
        return loadings @ loadings.T
