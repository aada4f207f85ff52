"""A first look at the data, which sets the bases, and the scale of every prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.priors import Penalised
from fpcovariate.engines.likelihood.terms import FreeFactors, FreeNoise, FreeRemainder
from fpcovariate.limits import check_coefficients
from fpcovariate.model.families import family_of
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.modes import NO_FEATURES, Features, TimeModes


@dataclass(frozen=True, eq=False)
class Template:
    """Makes the mean and each term, with its prior.

    Attributes
    ----------
    log_noise
        The expansion of log σ². Its time modes are also those of log a.
    log_variance
        In those modes, the log variance about a pooled mean, less its average over time.
    floor
        The least σ², as a share of `local` squared.
    size, unit, local
        Of the linear predictor, of the residuals from the mean alone, and of those that noise and
        remainder could explain. Priors scale with them.
    """

    records: SubjectRecords
    log_noise: Expansion
    log_variance: Array
    floor: float
    size: float = 1.0
    unit: float = 1.0
    local: float = 1.0

    @classmethod
    def of(cls, records: SubjectRecords, settings: Settings, look: bool = True) -> Template:
        """Unless it may `look`, the variance is at first taken to be the same at all times."""
        family, sample = family_of(settings.family), records.sample(2 * control.PILOT_SUBJECTS, 0)
        # Where all subjects are equal the likelihood is unbounded, unless σ² has a floor. If that
        # is at one time alone, as in a change from baseline, the variance also leaps from there.
        tied = 0 if family.discrete else len(np.unique(sample.time[sample.all_equal()]))
        shapes = TimeModes.of(records, control.SHAPE_SIZE * (2 if tied == 1 else 1), order=1)
        noise, logs = Expansion(shapes, NO_FEATURES, (1, 0, 0)), np.zeros(shapes.size)
        if family.discrete:
            return cls(records, noise, logs, 0.0)
        if settings.noise != "constant":
            plain = [own for own in records.terms if len(own.factors) < 2 and own.in_covariance]
            noise = Expansion(shapes, Features.of(records, plain, None), (shapes.size, 1, 0))
        if look:
            logs = _log_variance(family.first_sites(sample), shapes)
        return cls(records, noise, logs, control.NOISE_FLOOR if tied else 0.0)

    def variance(self, time: Array) -> Array:
        """That of the response, relative to its geometric mean over time."""
        return np.exp(self.log_noise.time(time) @ self.log_variance)

    def mean_expansion(
        self, size: int, least: int = 0, features: Features | None = None
    ) -> Expansion:
        """With about `size` functions of time, and no fewer than `least`."""
        records = self.records
        if features is None:
            smooths = max(1, sum(bool(term.smooth) for term in records.terms))
            count = min(np.clip(4 + 1.1 * records.n_counted ** (1 / 4), 6, 14), 5 + 20 / smooths)
            features = Features.of(records, records.terms, int(count))
        time = TimeModes.of(records, size, least, variance=self.variance)
        modes = min(max(400 // max(features.size, 1), 5), time.size)
        expansion = Expansion(time, features, (time.size, modes, min(modes, 4)))
        check_coefficients(expansion.size)
        return expansion

    def factor_expansion(self, time: TimeModes, modes: int, varying: bool = False) -> Expansion:
        """On the smoothest `modes` of `time`, and if `varying` on the covariates too."""
        records, modes = self.records, min(modes, time.size)
        if not varying:
            return Expansion(time, NO_FEATURES, (modes, 0, 0))
        size = int(np.clip(3.5 + 0.5 * records.n_counted ** (1 / 4), 5, 8))
        features = Features.of(records, [own for own in records.terms if own.in_covariance], size)
        # Only the smoothest shapes vary. Rough ones that did would follow single subjects.
        changing = min(max(100 // max(features.size, 1), 3), modes, control.FACTOR_MODES)
        return Expansion(time, features, (modes, changing, 0))

    def mean(self, expansion: Expansion, values: Array) -> Penalised:
        return Penalised.smooth(expansion, values, 1e-2 / self.size**2, self.unit, to_zero=False)

    def factors(self, expansion: Expansion, values: Array) -> FreeFactors:
        prior = Penalised.smooth(expansion, values, 1 / self.unit**2, self.unit, to_zero=True)
        # The excess of γ over one is spread over a wider basis, as it also makes a factor smaller.
        share = min(control.FACTOR_MODES / expansion.mode_counts[0], 1)
        return FreeFactors(replace(prior, gamma=1 + (control.GAMMA - 1) * share), expansion)

    def noise(self, variance: float) -> FreeNoise:
        """With about this `variance`, changing over time as the response's does."""
        own, values = self.log_noise, np.zeros(self.log_noise.size)
        values[: own.mode_counts[0]] = self.log_variance[: own.mode_counts[0]]
        values[0], centre = np.log(variance), np.eye(own.size)[0] * self._log_share
        # log σ² is twice log σ, so a step in it costs a quarter.
        ridge = np.where(own.feature, control.NOISE_EFFECT_PRECISION, self._steps[own.mode] / 4)
        ridge[0] = control.VARIANCE_PRECISION
        effects = 1.0 * (own.owner == np.unique(own.features.owner)[:, None])
        smoothing = np.full((1, len(effects)), control.NOISE_EFFECT_PRECISION)
        groups = np.unique(own.owner * own.time.size + own.mode, return_inverse=True)[1]
        prior = Penalised(values[None], centre, ridge, effects, smoothing, groups)
        # With less noise than this, rounding would show in the predictions.
        least = LEAST_NOISE * min(self.unit, 2 * self.local) ** 2
        return FreeNoise(prior, own, max(self.floor * self.local**2, least))

    def remainder(self, size: float = 1.0) -> FreeRemainder:
        """With `size` times the usual variance, changing over time as the response's does."""
        logs = np.append([self._log_share] * 2, np.log(control.RANGES))
        values = np.concatenate([logs[:2] + np.log(size), logs[2:], self.log_variance[1:] / 2])
        precision = np.repeat([control.VARIANCE_PRECISION, control.RANGE_PRECISION], 2)
        centre, precision = np.append(logs, 0 * values[4:]), np.append(precision, self._steps[1:])
        return FreeRemainder(Penalised.fixed(values, centre, precision), self.log_noise.time)

    @property
    def _log_share(self) -> float:
        """The prior's centre for log σ², and for the log variance of each part of the remainder."""
        return float(np.log(control.SHARE * self.local**2))

    @property
    def _steps(self) -> Array:
        """For each mode of log σ or log a, the precision that shrinks it towards a constant."""
        steps = np.diff(self.log_noise.time.to_spline, axis=0)
        return control.SHAPE_PRECISION * (steps**2).sum(axis=0)

    def scaled(self, residuals: SubjectRecords, discrete: bool) -> Template:
        """With the `unit` and `local` of these working residuals from the mean alone."""
        weights = np.ones(residuals.n_rows) if residuals.weights is None else residuals.weights
        weights = weights / (weights.mean() if discrete else self.variance(residuals.time))
        variance = max(float(np.mean(weights * residuals.response**2)), 1e-8)
        changes = np.diff(residuals.response) ** 2 / (1 / weights[1:] + 1 / weights[:-1])
        changes = changes[np.diff(residuals.subject) == 0]
        local = control.LOCAL * changes.mean() if changes.any() else variance
        local = np.clip(local, 1e-3 * variance, variance)
        return replace(self, unit=np.sqrt(variance), local=np.sqrt(local))


def _log_variance(sample: SubjectRecords, shapes: TimeModes) -> Array:
    """By a gamma regression of the squared residuals, shrunk towards a constant."""
    time = TimeModes.of(sample, control.TIME_SIZES[0])
    root = np.ones(sample.n_rows) if sample.weights is None else np.sqrt(sample.weights)
    response = sample.response if sample.shift is None else sample.response - sample.shift
    design, response = time(sample.time) * root[:, None], response * root
    gram = design.T @ design + np.diag(1e-3 * time.roughness + 1e-9)
    squares = (response - design @ np.linalg.solve(gram, response @ design)) ** 2
    # The floor gives equal values a finite log.
    squares = squares / max(squares.mean(), 1e-8) + control.NOISE_FLOOR
    modes, steps = shapes(sample.time), np.diff(shapes.to_spline, axis=0)
    prior = sample.n_rows / sample.n_subjects * steps.T @ steps
    inverse, logs = np.linalg.inv(modes.T @ modes + prior), np.zeros(shapes.size)
    for _ in range(8):
        step = inverse @ ((squares * np.exp(-modes @ logs) - 1) @ modes - prior @ logs)
        logs += step / max(1.0, np.abs(step).max())
    return np.append(0.0, logs[1:])
