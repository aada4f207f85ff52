"""The model being fitted: its bases, its parameters and their priors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.penalty import Penalised
from fpcovariate.engines.likelihood.spread import Spread
from fpcovariate.errors import FPCAError
from fpcovariate.limits import MAX_COEFFICIENTS
from fpcovariate.model.families import Family, family_of
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.sites import first_sites
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.modes import NO_FEATURES, Features, TimeModes
from fpcovariate.splines.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Bases:
    """The expansions of the mean, the factors and log σ², and the modes of log a.

    The mean and the factors share their time modes, and so do the other two.
    """

    mean: Expansion
    factors: Expansion
    noise: Expansion
    spread: Spread
    gap: float
    tied: bool

    @classmethod
    def of(
        cls, records: SubjectRecords, settings: Settings, mean: Expansion | None = None
    ) -> Bases:
        """With factors that do not depend on the covariates, and with `mean` if it is given."""
        least = settings.fixed_rank or 1
        if least >= records.n_subjects:
            raise FPCAError(
                f"n_components={least} needs more subjects than {records.n_subjects}. "
                "Ask for fewer."
            )
        family, tied = family_of(settings.family), _times_all_equal(records)
        detail = (
            control.LEAP_SHAPE_SIZE if tied == 1 and not family.discrete else control.SHAPE_SIZE
        )
        look = Spread.flat if family.discrete or mean is not None else Spread.of
        spread = look(records if family.discrete else first_sites(family, records), detail)
        if mean is None:
            smooths = max(1, sum(bool(term.smooth) for term in records.terms))
            size = min(np.clip(4 + 1.1 * records.n_subjects ** (1 / 4), 6, 14), 5 + 20 / smooths)
            count = settings.time_size or max(control.TIME_SIZES[0], least + 2)
            features = Features.of(records, records.terms, int(size))
            mean = _mean(TimeModes.of(records, count, least, variance=spread), features)
        shapes = spread.shapes
        noise = Expansion(shapes, NO_FEATURES, (1, 0, 0))
        if settings.noise != "constant":
            plain = [term for term in records.terms if len(term.factors) < 2 and not term.changes]
            noise = Expansion(shapes, Features.of(records, plain, None), (shapes.size, 1, 0))
        factors = _shared(mean.time, max(control.FACTOR_DEPTH, least))
        return cls(mean, factors, noise, spread, _short_gap(records), tied > 0)

    @cached_property
    def noise_over_time(self) -> Array:
        """The design of log σ² at equally spaced times, for an average subject."""
        modes = self.noise.time(np.linspace(0, 1, 21))
        return self.noise.combine(modes, np.zeros((len(modes), self.noise.features.size)))

    @property
    def amplitude(self) -> Expansion:
        return Expansion(self.noise.time, NO_FEATURES, (self.noise.time.size, 0, 0))

    def finer(self, records: SubjectRecords, size: int) -> Bases:
        time, depth = TimeModes.of(records, size, variance=self.spread), self.factors.depths[0]
        factors = _shared(time, time.size if depth == self.mean.time.size else depth)
        return replace(self, mean=_mean(time, self.mean.features), factors=factors)

    def deeper(self) -> Bases:
        """With factors on all the time modes."""
        return replace(self, factors=_shared(self.mean.time, self.mean.time.size))

    def varying(self, records: SubjectRecords) -> Bases:
        """With factors that depend on the covariates."""
        size = int(np.clip(3.5 + 0.5 * records.n_subjects ** (1 / 4), 5, 8))
        features = Features.of(records, [term for term in records.terms if not term.changes], size)
        time = self.factors.time
        depth = min(max(100 // max(features.size, 1), 3), self.factors.depths[0])
        return replace(self, factors=Expansion(time, features, (self.factors.depths[0], depth, 0)))


def _shared(time: TimeModes, depth: int) -> Expansion:
    return Expansion(time, NO_FEATURES, (min(time.size, depth), 0, 0))


def _short_gap(records: SubjectRecords) -> float:
    """Among the shortest gaps between a subject's visits."""
    some = slice(control.PILOT_ROWS)
    gaps = np.diff(records.time[some])[np.diff(records.subject[some]) == 0]
    return float(np.quantile(gaps[gaps > 0], control.SHORT_GAPS)) if gaps.any() else 0.0


def _times_all_equal(records: SubjectRecords) -> int:
    """How many times lie in a visit or stretch that has one response throughout, such as zero."""
    some = slice(control.PILOT_ROWS)
    order = np.argsort(records.time[some], kind="stable")
    time, response = records.time[order], records.response[order]
    edges = np.flatnonzero(np.diff(response, prepend=np.nan, append=np.nan))
    start, end = edges[np.diff(edges).argmax() :][:2]
    return len(np.unique(time[start:end])) if end - start >= max(10, len(time) / 100) else 0


def _mean(time: TimeModes, features: Features) -> Expansion:
    depth = min(max(400 // max(features.size, 1), 5), time.size)
    expansion = Expansion(time, features, (time.size, depth, min(depth, 4)))
    if expansion.size > MAX_COEFFICIENTS:
        raise FPCAError(
            f"This model needs {expansion.size:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer terms or factor levels, or a smaller k."
        )
    return expansion


@dataclass(frozen=True, eq=False)
class Model:
    """One point of the search.

    Attributes
    ----------
    parts
        The covariance's parameters. "factors" has a row for each factor. "noise" holds log σ², and
        is absent in the discrete families. With a remainder, "amplitude" holds log a without its
        constant, and "serial" the logs of two variances and two ranges, less their prior means.
    size, unit, local
        Of the linear predictor, of the residuals from the mean alone, and of those that noise and
        remainder could explain. Priors scale with them.
    """

    bases: Bases
    family: Family
    mean: Penalised
    parts: dict[str, Penalised]
    size: float
    unit: float
    local: float

    @classmethod
    def start(
        cls, bases: Bases, family: Family, size: float, unit: float = 1.0, local: float = 1.0
    ) -> Model:
        """A mean of zero and white noise, for a linear predictor of about this `size`."""
        vague = 1e-2 / size**2
        parts = {"factors": Penalised.smooth(bases.factors, 0, 1 / unit**2, unit, ridge=True)}
        if not family.discrete:
            logs = np.zeros(bases.noise.size)
            logs[: bases.noise.depths[0]] = bases.spread.logs[: bases.noise.depths[0]]
            logs[0] = -np.log(control.SHARE)
            parts["noise"] = _shape(bases.noise, 0.25, 0).at(logs)
        mean = Penalised.smooth(bases.mean, 1, vague, unit, ridge=False)
        return cls(bases, family, mean, parts, size, unit, local)

    def on(self, bases: Bases) -> Model:
        """The nearest model on other bases."""
        found = []
        for old, before, after in (
            (self.mean, self.bases.mean, bases.mean),
            (self.parts["factors"], self.bases.factors, bases.factors),
        ):
            fresh = Penalised.smooth(after, 0, old.base[0], self.unit, ridge=old is not self.mean)
            found.append(fresh.continuing(old.weights, after.carry(old.values, before)))
        return replace(self, bases=bases, mean=found[0]).having(factors=found[1])

    def having(self, **parts: Penalised) -> Model:
        return replace(self, parts=self.parts | parts)

    def with_factors(self, values: Array) -> Model:
        return self.having(factors=self.parts["factors"].resized(values))

    def with_noise(self, variance: float) -> Model:
        noise = self.parts["noise"]
        return self.having(
            noise=noise.at(np.append(np.log(variance / self._usual), noise.values[0, 1:]))
        )

    @property
    def _usual(self) -> float:
        """The prior's centre for the noise variance, and for each part of the remainder."""
        return control.SHARE * self.local**2

    @cached_property
    def noise_logs(self) -> Array:
        """The coefficients of log σ²."""
        values = self.parts["noise"].values[0]
        return np.append(values[0] + np.log(self._usual), values[1:])

    @property
    def _serial_centre(self) -> Array:
        return np.array([self._usual] * 2 + list(control.RANGES))

    def with_remainder(self, variances: Array, ranges: Array) -> Model:
        """With a stationary remainder, from (smooth, rough) pairs."""
        precision = np.repeat([control.VARIANCE_PRECISION, control.RANGE_PRECISION], 2)
        ranges = np.sqrt(np.maximum(ranges**2 - self.bases.gap**2, 1e-4 * ranges**2))
        logs = np.log(np.append(variances, ranges) / self._serial_centre)[None]
        amplitude = _shape(self.bases.amplitude, 1.0, 1).at(self.bases.spread.logs[1:] / 2)
        serial, factors = Penalised.fixed(logs, precision), self._ridged(control.FACTOR_RIDGE)
        return self.having(factors=factors, amplitude=amplitude, serial=serial)

    def _ridged(self, precision: float) -> Penalised:
        factors = self.parts["factors"]
        return replace(factors, base=np.full_like(factors.base, precision / self.unit**2))

    def without_remainder(self) -> Model:
        kept = {name: part for name, part in self.parts.items() if name in ("factors", "noise")}
        return replace(self, parts=kept).having(factors=self._ridged(1.0))

    @property
    def factors(self) -> Array:
        """(K, coefficients)."""
        return self.parts["factors"].values

    @property
    def rank(self) -> int:
        return len(self.factors)

    @cached_property
    def noise_floor(self) -> tuple[float, Array]:
        """The least σ², which is a share of its average over time; and that floor's gradient."""
        design = self.bases.noise_over_time
        values = control.NOISE_FLOOR * np.exp(design @ self.noise_logs) / len(design)
        least = LEAST_NOISE * min(self.unit, 2 * self.local) ** 2
        least += self.bases.tied * control.NOISE_FLOOR * self.local**2
        return float(values.sum()) + least, values @ design

    @cached_property
    def remainder(self) -> Remainder | None:
        if "serial" not in self.parts:
            return None
        values, shapes = (
            self._serial_centre * np.exp(self.parts["serial"].values[0]),
            self.bases.noise.time,
        )
        logs = shapes.to_spline[:, 1:] @ self.parts["amplitude"].values[0]
        return Remainder(
            np.sqrt(values[:2]),
            np.hypot(values[2:], self.bases.gap),
            Surface(shapes.basis, logs[:, None, None]),
        )

    @property
    def serial_slopes(self) -> Array:
        """Those of the remainder's log variances and log ranges, in the "serial" parameters."""
        assert self.remainder is not None
        return np.append([1.0, 1.0], 1 - (self.bases.gap / self.remainder.ranges) ** 2)

    @cached_property
    def vector(self) -> Array:
        """All of `parts`, end to end."""
        return np.concatenate([part.values.ravel() for part in self.parts.values()])

    @cached_property
    def precision(self) -> Array:
        return np.concatenate([part.precision.ravel() for part in self.parts.values()])

    def split(self, vector: Array) -> dict[str, Array]:
        """A vector like `vector`, by part."""
        found, start = {}, 0
        for name, part in self.parts.items():
            found[name] = vector[start : (start := start + part.values.size)]
        return found

    def at(self, vector: Array) -> Model:
        return self.having(
            **{name: self.parts[name].at(v) for name, v in self.split(vector).items()}
        )


def _shape(expansion: Expansion, scale: float, first: int) -> Penalised:
    """A function on the log scale that shrinks towards a constant, from coefficient `first` on."""
    steps = (np.diff(expansion.time.to_spline, axis=0) ** 2).sum(axis=0)[expansion.mode]
    precision = np.where(
        expansion.feature, control.NOISE_EFFECT_PRECISION, control.SHAPE_PRECISION * scale * steps
    )
    precision[0] = control.VARIANCE_PRECISION
    terms = np.unique(expansion.features.owner)
    patterns, start = 1.0 * (expansion.owner == terms[:, None]), np.full(len(terms), 10.0)
    values = np.zeros((1, expansion.size - first))
    return Penalised(values, precision[first:], patterns[:, first:], start[None], start)
