"""Mean curves with some covariates fixed and the others averaged over the subjects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.query import Query
from fpcovariate.inference.groups.attendance import Counts, counts, windows
from fpcovariate.inference.regression.estimate import Regression, regression
from fpcovariate.inference.regression.links import response_link
from fpcovariate.inference.subjects.predictive import Predictive
from fpcovariate.inference.subjects.scales import Expectation
from fpcovariate.model.families.links import Identity, Link
from fpcovariate.model.process import STEP
from fpcovariate.records import on_grid
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Surface

_PIECE = 4_096
# Of a mean, as a share of the response's standard deviation.
_PRECISION = 1e-7


@dataclass(frozen=True, eq=False)
class Estimates:
    """Curves at some times.

    Attributes
    ----------
    values, freedom : (curves, times) arrays
        The latter has the degrees of freedom of the standard errors.
    errors : (curves, times, sources) array
        The loadings of each value's error on independent standard normal sources.
    """

    values: Array
    errors: Array
    freedom: Array

    def mixed(self, weights: Array) -> Estimates:
        """Combinations of the times, with (new times, times) `weights`."""
        shares = np.abs(weights) / np.abs(weights).sum(axis=1, keepdims=True)
        return Estimates(self.values @ weights.T, weights @ self.errors, self.freedom @ shares.T)

    def less(self, other: Estimates, rate: Array) -> Estimates:
        """The change from `other`, times a `rate` for each time."""
        values, errors = self.values - other.values, self.errors - other.errors
        return Estimates(
            values * rate, errors * rate[:, None], np.fmin(self.freedom, other.freedom)
        )


@dataclass(frozen=True, eq=False)
class Standardised:
    """A group's `averaged` values over time, kept by a model that forgets its subjects."""

    names: tuple[str, ...]
    row: Array
    curved: bool
    surface: Surface


@dataclass(frozen=True, eq=False)
class Group:
    """The subjects, with the data columns in `fixed` set to one value each.

    `row` is the (1, columns) internal covariates, with the other data columns typical. `compared`
    holds the values by which the group differs from those beside it.
    """

    model: FittedModel
    fixed: Mapping[str, Any]
    row: Array
    compared: Mapping[str, Any]

    @cached_property
    def _reads(self) -> tuple[Array, Array]:
        """Which internal columns read a fixed data column, and which a free one."""
        design = self.model.design
        typical = {item.name: np.array([item.typical]) for item in design.variables}

        def lost(fixed: bool) -> Array:
            known = {name: np.array([(name in self.fixed) != fixed]) for name in typical}
            return np.isnan(design.coding.encode(typical, known, 1, str)[0])

        return lost(True), lost(False)

    @cached_property
    def members(self) -> tuple[Array, Array]:
        """The distinct rows of internal covariates, and their shares of the subjects."""
        model, (fixed, free) = self.model, self._reads
        if not model.adjusted or not free.any():
            return self.row, np.ones(1)
        names = [item.name for item in model.design.variables if item.name not in self.fixed]
        if model.training is None:
            raise FPCAError(
                f"This curve is an average over the subjects' {', '.join(f'`{n}`' for n in names)}"
                ", and the model was saved with remove_data=True. Give a value for each in `at`, "
                "or use a model saved with its data."
            )
        records = model.training.sample.records
        _, covariates, _ = records.places
        by_row = records.visit_covariates is not None
        shares = 1 / records.counts[records.subject] if by_row else np.ones(len(covariates))
        keys = covariates[:, free] @ np.sqrt(np.arange(free.sum()) + np.pi)
        if (fixed & free).any():
            # A product can be the same for subjects whose free covariates differ.
            keys = np.arange(len(keys))
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        rows = np.where(free, covariates[first], self.row)
        if (fixed & free).any():
            data = dict(self.fixed)
            for item in model.design.variables:
                spread = by_row and not item.changes
                own = model.training.sample.variables[item.name][
                    records.subject[first] if spread else first
                ]
                data.setdefault(item.name, own)
            rows = model.design.at_many(data)
        return rows, np.bincount(kind, shares) / shares.sum()

    def features(self, fit: Regression) -> Array:
        """The group's average of the regression's features."""
        (fixed, free), parts, start = self._reads, [], 0
        for block in fit.surface.blocks:
            columns = block.columns
            part = block(self.row)[0]
            if free[columns].any() and (fixed[columns].any() or fit.average is None):
                part = self.members[1] @ block(self.members[0])
            elif free[columns].any() and fit.average is not None:
                part = fit.average[start : start + len(part)]
            parts.append(part)
            start += len(part)
        return np.concatenate(parts)

    def seen(self) -> Counts:
        """The subjects who really have the values by which the group differs."""
        return counts(self.model, self.compared)

    def is_average(self, scale: Scale) -> bool:
        """Whether the mean on this scale needs the subjects' own covariates."""
        fixed, free = self._reads
        blocks = [block.columns for block in scale.regression.surface.blocks]
        return any(free[own].any() and (scale.curved or fixed[own].any()) for own in blocks)

    def averaged(self, scale: Scale, times: Array) -> Array:
        """(times, 1 + D): the mean on the link scale, and the features that have its error."""
        for kept in self.model.cache.get("standardised", ()):
            same = set(kept.names) == set(self.fixed) and kept.curved == scale.curved
            if same and np.allclose(kept.row, self.row, 0, 1e-12):
                return np.asarray(kept.surface.curves(times, self.row)[0])
        surface = scale.regression.surface
        by_feature = surface.time_basis.dense(times, continued=True) @ surface.coefficients[:, :, 0]
        if not scale.curved:
            features = self.features(scale.regression)
            return np.column_stack([by_feature @ features, np.tile(features, (len(times), 1))])
        (rows, shares), mean, moves = self.members, np.zeros(len(times)), 0 * by_feature
        for start in range(0, len(rows), _PIECE):
            own, features = slice(start, start + _PIECE), surface.features(rows[start:][:_PIECE])
            values, slopes = scale.expected(features @ by_feature.T, rows[own], times)
            mean += shares[own] @ values
            moves += (slopes.T * shares[own]) @ features
        # A chance may have been rounded to zero or one.
        if (family := self.model.process.family).discrete:
            mean = np.clip(mean, 1e-100, 1 - 1e-15 if family.bounded else None)
        eta = scale.link.predictor(mean)
        return np.column_stack([eta, moves / scale.link.slope(eta)[:, None]])

    def standardised(self, scale: Scale) -> Standardised:
        """`averaged`, as splines on knots three times as close as the regression's."""
        basis = scale.regression.surface.time_basis
        if basis.degree > 1 or basis.size == 2:
            breaks = np.unique(basis.knots)
            steps = np.linspace(0, len(breaks) - 1, 3 * len(breaks) - 2)
            basis = SplineBasis.on(np.interp(steps, np.arange(len(breaks)), breaks))
        table = basis.interpolate(basis.centres, self.averaged(scale, basis.centres))
        return Standardised(
            tuple(self.fixed), self.row, scale.curved, Surface(basis, table[:, None])
        )

    def estimates(self, scale: Scale, times: Array) -> tuple[Array, Array, Array]:
        """A row of `Estimates`, in the user's units."""
        model, fit, table = self.model, scale.regression, self.averaged(scale, times)
        eta, features, loadings = table[:, 0], table[:, 1:], fit.surface.coefficients[:, :, 1:]
        errors = np.zeros((len(times), loadings.shape[2]))
        first, values = fit.surface.time_basis.local(times, continued=True)
        for cell in np.unique(first):
            moves = features[first == cell] @ loadings[cell : cell + len(values)]
            errors[first == cell] = np.einsum("at,ats->ts", values[:, first == cell], moves)
        # The fewest subjects at any of the group's levels bound the degrees of freedom.
        levels = [counts(model, dict([pair])) for pair in self.compared.items()]
        levels = levels or [counts(model, {})]
        seen = np.interp(times, windows(model)[:, 0], np.min([own.seen for own in levels], axis=0))
        least = min((own.subjects - 1 for own in levels if 2 <= own.subjects < 5), default=4)
        if scale.curved:
            values, errors = scale.link.mean(eta), errors * scale.link.slope(eta)[:, None]
        else:
            values, errors = model.to_response(eta), errors * model.design.response_scale
        # Where all are equal, as at the baseline of a change, rounding must not pass for an effect
        tiny = _PRECISION * model.design.response_scale
        if (exact := np.linalg.norm(errors, axis=1) < tiny).any() and not scale.curved:
            values[exact], errors[exact] = values[exact].round(-int(np.log10(tiny)) - 1), 0.0
        freedom = fit.freedom(features := features / features[:, :1], seen, least)
        if model.design.parsed.group:
            # However many curves a level has, they may all be in two or three groups.
            freedom = np.minimum(freedom, fit.freedom(features, least=1))
        return values, errors, freedom


@dataclass(frozen=True, eq=False)
class Scale:
    """What `scale=` asks for: the linear predictor, or if `curved` the expected response."""

    model: FittedModel
    curved: bool

    @property
    def _marginal(self) -> bool:
        """Whether the expected response has its own regression, as it does wherever it can."""
        model = self.model
        return self.curved and (model.training is not None or "marginal_regression" in model.cache)

    @property
    def regression(self) -> Regression:
        return regression(self.model, self._marginal)

    @property
    def link(self) -> Link:
        return response_link(self.model) if self.curved else Identity()

    def expected(self, eta: Array, rows: Array, times: Array) -> tuple[Array, Array]:
        """The expected response where the regression has (rows, times) `eta`, and its slope."""
        if self._marginal:
            return self.link.mean(eta), self.link.slope(eta)
        query = Query.on_grid(on_grid(rows, times[:0]), times, rows)
        expected = Expectation.of(Predictive(self.model, query))
        values, ahead = (expected(eta.ravel() + step).reshape(eta.shape) for step in (0, STEP))
        return values, (ahead - values) / STEP
