"""`Process`: what every engine returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.families import Family
from fpcovariate.model.spectrum import Components
from fpcovariate.model.structure import Serial, Structure
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.model.terms.factors import Eigenpairs
from fpcovariate.model.terms.noise import Noise
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.splines.expansion import Posterior
from fpcovariate.splines.surfaces import Surface

# Slopes are central differences over twice this time.
STEP = 1e-5
Term = TypeVar("Term", bound=RandomTerm)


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

        η(t) = mean(t, x) + the terms of the curve,    y ~ family(η, the terms of noise)

    Attributes
    ----------
    mean
        A surface of width one.
    terms
        The sources of variation. A discrete family has no noise among them.
    spectrum
        Every eigen-pair of the whole curve; the first `n_components` are in use.
    projection
        The components in use as one term, if a prediction is the conditional mean of that part
        of the curve alone.
    smoothed
        The kernel engine's covariance before negative eigenvalues were dropped. Its columns
        are the coefficients of the second time argument.
    posterior
        The likelihood engine's mean, as coefficients with their covariance.
    """

    mean: Surface
    terms: tuple[RandomTerm, ...]
    spectrum: Components
    n_components: int
    family: Family = field(default_factory=Family)
    projection: Eigenpairs | None = None
    smoothed: Surface | None = None
    posterior: Posterior | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    def term(self, kind: type[Term]) -> Term | None:
        """The term of this class, if there is one."""
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def having(self, *terms: RandomTerm) -> Process:
        """With these terms, each in the place of any of its name. The spectrum stays as it is."""
        by_name = {term.name: term for term in (*self.terms, *terms)}
        return replace(self, terms=tuple(by_name.values()))

    def level(self, shared: bool) -> Process:
        """With the terms that a group's curves share, or the others. The spectrum stays."""
        return replace(self, terms=tuple(term for term in self.terms if term.shared == shared))

    def links(self, records: SubjectRecords) -> bool:
        """Whether some of these subjects depend on each other."""
        return records.groups is not None and any(term.shared for term in self.terms)

    def with_eigenpairs(self, components: Components) -> Process:
        """With these in the place of the model's eigen-pairs, if those are one of its terms."""
        return self.having(Eigenpairs(components)) if self.term(Eigenpairs) else self

    @cached_property
    def components(self) -> Components:
        """The components in use."""
        if self.projection is None:
            return self.spectrum.leading(self.n_components)
        return self.projection.components

    def curve_at(self, rows: SubjectRecords, deriv: int = 0) -> Structure:
        """The covariance of the curve, or of the slope of its differentiable part."""
        if not deriv:
            parts = (term.at(rows) for term in self.terms if not term.is_noise)
            return sum(parts, Structure.of(rows.time))
        before, here, after = (self.curve_at(rows.later(step)) for step in (-STEP, 0, STEP))
        serial = [
            Serial(own.process, own.process.slope(own.weights, (b.weights - a.weights) / 2 / STEP))
            for a, own, b in zip(before.serial, here.serial, after.serial, strict=True)
        ]
        return Structure.of(rows.time, (after.loadings - before.loadings) / (2 * STEP), serial)

    def noise_at(self, rows: SubjectRecords) -> Array:
        """σ² at each row before any weight, or one if the model has no noise."""
        parts = [term.at(rows).noise for term in self.terms if term.is_noise]
        return np.sum(parts, axis=0) if parts else np.ones(rows.n_rows)

    @property
    def noise(self) -> float:
        """The average σ², or one if the model has no noise."""
        term = self.term(Noise)
        return 1.0 if term is None else term.variance

    def variances(self, rows: SubjectRecords) -> dict[str, Array]:
        """Each term's variance at the rows, by its name. That of noise is σ² before any weight."""
        found = {}
        for term in self.terms:
            parts = map(term.at, rows.chunks())
            found[term.name] = np.concatenate([part.variance + part.noise for part in parts])
        return found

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

    def covariance(self, times: Array, covariates: Array) -> Array:
        """The estimate of Γ(t, s) for one (1, columns) row of covariates: (times, times)."""
        if self.smoothed is not None:
            values = self.smoothed.curves(times, covariates)[0]
            values = values @ self.smoothed.time_basis.dense(times, continued=True).T
            return (values + values.T) / 2
        curve = self.with_eigenpairs(self.spectrum).curve_at(on_grid(covariates, times))
        return curve.covariance(curve)
