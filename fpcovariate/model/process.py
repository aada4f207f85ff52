"""`Process`: what every engine returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.families import Family
from fpcovariate.model.remainder import Remainder
from fpcovariate.model.spectrum import Components
from fpcovariate.splines.expansion import Posterior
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
        Sentences for the summary that deserve no warning.
    freedom
        Effective degrees of freedom: of the "mean", of each "component" in use, and on the
        likelihood engine of the whole "covariance", noise included.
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
    """The fitted model, on the scales of `SubjectRecords`.

        η(t) = mean(t, x) + Σₖ ξₖ Lₖ(t, z) + remainder(t),    y ~ family(η, noise(t, z))

    Attributes
    ----------
    mean
        A surface of width one.
    spectrum
        Every eigen-pair of the whole curve; the first `n_components` are in use.
    noise
        σ², or its average where σ²(t, z) = `noise_floor` + exp(`noise_surface`). It is the t
        family's squared scale, and one in the discrete families.
    noise_rule
        How σ² follows K. "profile": it maximises the marginal likelihood for each K.
        "model": `model_noise` came with the whole spectrum; for fewer components it is raised
        to the profile value if that is larger. "fixed": it never changes, and scores are
        conditioned on the whole model, as in the paper.
    smoothed
        The kernel engine's covariance before negative eigenvalues were dropped. Its columns
        are the coefficients of the second time argument.
    factors, posterior
        The likelihood engine's L, and its mean as coefficients with their covariance. On the
        other engines L is the spectrum's √λₖ·φₖ.
    truncated
        Whether predictions are the mean and `n_components` components, or the whole model.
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
    factors: Surface | None = None
    remainder: Remainder | None = None
    posterior: Posterior | None = None
    noise_floor: float = 0.0
    family: Family = field(default_factory=Family)
    truncated: bool = True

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

    def loadings(self, time: Array, covariates: Array, subject: Array) -> Array:
        """L at each row, as in `Surface.at_rows`."""
        if self.factors is None:
            return self.conditioning.loadings(time, covariates, subject)
        return self.factors.at_rows(time, covariates, subject)

    @property
    def freedom(self) -> float | None:
        """The whole fit's effective degrees of freedom; None if the engine gave no count."""
        parts = self.diagnostics.freedom
        if not parts:
            return None
        return parts["mean"] + parts.get("covariance", self.n_components * parts["component"] + 1)

    def explained(self, covariates: Array) -> Array:
        """The cumulative fraction of variance that the components in use explain: (subjects, K)."""
        sums = np.cumsum(self.components.eigenvalues(covariates), axis=1)
        return sums / np.maximum(self.spectrum.total_variance(covariates)[:, None], sums[:, -1:])

    def noise_at(self, time: Array, covariates: Array, subject: Array) -> Array:
        """σ² at each row, as in `Surface.at_rows`."""
        if self.noise_surface is None:
            return np.full(len(time), self.noise)
        # The surface holds log σ², so that interpolation keeps it positive.
        logs = self.noise_surface.at_rows(time, covariates, subject)[:, 0]
        return self.noise_floor + np.exp(logs)

    def covariance(self, times: Array, covariates: Array) -> Array:
        """The estimate of Γ(t, s) for one (1, columns) row of covariates: (times, times)."""
        if self.smoothed is not None:
            values = self.smoothed.curves(times, covariates)[0]
            values = values @ self.smoothed.time_basis.dense(times, continued=True).T
            return (values + values.T) / 2
        whole = self.spectrum.loadings if self.factors is None else self.factors.at_rows
        loadings = whole(times, covariates, np.zeros(len(times), dtype=np.intp))
        serial = 0.0 if self.remainder is None else self.remainder.covariance(times, times)
        return loadings @ loadings.T + serial
