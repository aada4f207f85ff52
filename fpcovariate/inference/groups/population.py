"""Mean curves with some covariates fixed and the others averaged over the subjects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import Query
from fpcovariate.inference.groups.coefficients import coefficients, raw_values
from fpcovariate.inference.reference import reference
from fpcovariate.inference.subjects.predictive import Predictive
from fpcovariate.inference.subjects.scales import SHARES, Expectation, in_column_units, is_curved
from fpcovariate.inference.version1 import Jackknife, stored
from fpcovariate.model.process import Process
from fpcovariate.records import on_grid
from fpcovariate.splines.surfaces import Surface

# An expected value on a curved scale is averaged over at most this many kinds of subject.
_MOST_KINDS = 1_000
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Estimates:
    """Curves at some times, in the user's units.

    Attributes
    ----------
    values : (curves, times) array
    errors : (curves, times, sources) array
        The loadings of each value's error on independent standard normal sources.
    freedom : (curves,) array
        The degrees of freedom of a curve's standard errors.
    most_freedom
        The most that a combination of the curves can have.
    """

    values: Array
    errors: Array
    freedom: Array
    most_freedom: float


@dataclass(frozen=True, eq=False)
class Group:
    """The subjects, with the data columns in `fixed` set to one value each.

    `row` is the (1, columns) internal covariates, with the other data columns typical.
    """

    model: FittedModel
    fixed: Mapping[str, Any]
    row: Array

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
                own = raw_values(model)[item.name][records.subject[first] if spread else first]
                data.setdefault(item.name, own)
            rows = model.design.at_many(data)
        return rows, np.bincount(kind, shares) / shares.sum()

    def features(self, surface: Surface, average: Array) -> Array:
        """The group's average of `surface.features`, given everyone's `average`."""
        (fixed, free), parts, start = self._reads, [], 0
        for block in surface.blocks:
            columns = [*block.linear, *(margin.column for margin in block.margins)]
            part = block(self.row)[0]
            if free[columns].any() and fixed[columns].any():
                part = self.members[1] @ block(self.members[0])
            elif free[columns].any():
                part = average[start : start + len(part)]
            parts.append(part)
            start += len(part)
        return np.concatenate(parts)

    @cached_property
    def kinds(self) -> tuple[Array, Array]:
        """`members`, thinned evenly along the mean's level if they are very many."""
        rows, shares = self.members
        if len(rows) <= _MOST_KINDS:
            return rows, shares
        mean, middle = self.model.process.mean, np.array([0.5])
        runs = np.array_split(rows, 1 + len(rows) // 50_000)
        order = np.argsort(np.concatenate([mean.curves(middle, run)[:, 0, 0] for run in runs]))
        steps = (np.arange(_MOST_KINDS) + 0.5) / _MOST_KINDS
        chosen = order[np.searchsorted(np.cumsum(shares[order]), steps)]
        return rows[chosen], np.full(_MOST_KINDS, 1 / _MOST_KINDS)


@dataclass(frozen=True, eq=False)
class Scale:
    """What `scale=` asks for: the linear predictor, or if `curved` the mean of its `unlink`."""

    model: FittedModel
    curved: bool

    @classmethod
    def of(cls, model: FittedModel, scale: Any) -> Scale:
        return cls(model, is_curved(model, scale))

    @property
    def transformed(self) -> bool:
        """Whether a transform of the response is undone, so that the noise matters too."""
        return self.curved and not self.model.process.family.discrete

    def unlink(self, eta: Array) -> Array:
        if self.transformed:
            return in_column_units(self.model, eta)
        return self.model.process.family.mean(eta)

    def table(self, low: float, high: float) -> Callable[..., Array]:
        """`unlink` as a spline, which has a slope and is quick whatever the transform."""
        points = np.linspace(low - 1e-3, high + 1e-3, 4_001)
        values = self.unlink(points)
        if not np.isfinite(values).all():
            raise FPCAError(
                f"`{self.model.design.response_name}` has no finite expected value in its "
                "column's units, since the fitted curves reach values that the transform cannot "
                "give. Omit `scale`."
            )
        spline: Callable[..., Array] = PchipInterpolator(points, values)
        return spline

    def departures(self, process: Process, times: Array, rows: Array) -> tuple[Array, Array]:
        """(rows, times, nodes) departures from the mean to integrate over, and their weights."""
        grid, shape = on_grid(rows, times), (len(rows), len(times), -1)
        if not self.transformed:
            return np.sqrt(process.curve_at(grid).variance).reshape(shape) * _NODES, _WEIGHTS
        # These follow the skew of the errors, as the expected values of `predict` do.
        law = Predictive(self.model, Query.of(on_grid(rows, times[:0]), grid))
        return Expectation.of(law).spread.reshape(shape), SHARES


def estimates(groups: list[Group], scale: Scale, times: Array, deriv: int) -> Estimates:
    """Each group's curve, or its slope per unit of the user's time."""
    model = scale.model
    if deriv:
        around = estimates(groups, scale, np.append(times - _STEP, times + _STEP), 0)
        rate, count = model.design.time.slope(times) / (2 * _STEP), len(times)
        values = (around.values[:, count:] - around.values[:, :count]) * rate
        errors = (around.errors[:, count:] - around.errors[:, :count]) * rate[:, None]
        return replace(around, values=values, errors=errors)
    if (bands := stored(model)) and not scale.curved:
        return _released(groups, bands.jackknife, times)
    known, posterior = coefficients(model), reference(model).posterior
    assert posterior is not None
    mean, mixing = reference(model).mean, posterior.expansion.features.mixing
    centres = np.array([group.features(mean, known.reference_average) for group in groups]) @ mixing
    parts = [
        _curved(group, scale, times) if scale.curved else _straight(group, centre, times)
        for group, centre in zip(groups, centres, strict=True)
    ]
    values, gradients, extra = (np.array(part) for part in zip(*parts, strict=True))
    errors = np.concatenate([gradients @ known.root, extra], axis=2)
    return Estimates(values, errors, known.freedom(centres), known.residual_freedom)


def _released(groups: list[Group], jackknife: Jackknife, times: Array) -> Estimates:
    """From the refits that release 0.1.0 saved in a model's file."""
    model, members = groups[0].model, [group.members for group in groups]
    surfaces = [model.process.mean, jackknife.bias, *(fit.mean for fit in jackknife.refits)]
    found = [
        np.column_stack([shares @ mean.curves(times, rows)[:, :, 0] for mean in surfaces])
        for rows, shares in members
    ]
    values, freedom = np.array(found), jackknife.freedom
    errors = model.design.response_scale * jackknife.factors(values[:, :, 2:], values[:, :, 1])
    own = np.full(len(groups), freedom)
    return Estimates(model.to_response(values[:, :, 0]), errors, own, freedom)


def _straight(group: Group, centre: Array, times: Array) -> tuple[Array, Array, Array]:
    """The values, their gradient in the reference's coefficients, and further errors."""
    model, mean = group.model, group.model.process.mean
    posterior, unit = reference(model).posterior, model.design.response_scale
    assert posterior is not None
    weights = group.features(mean, coefficients(model).own_average)
    values = mean.time_basis.dense(times, continued=True) @ (mean.coefficients[:, :, 0] @ weights)
    modes = posterior.expansion.time(times)
    gradient = posterior.expansion.combine(modes, np.tile(centre, (len(times), 1)))
    apart = (values - gradient @ posterior.coefficients) * (reference(model) is not model.process)
    return model.to_response(values), unit * gradient, unit * apart[:, None]


def _curved(group: Group, scale: Scale, times: Array) -> tuple[Array, Array, Array]:
    """As `_straight`, by quadrature over each kind of subject's own curve."""
    model, (rows, shares) = group.model, group.kinds
    posterior = reference(model).posterior
    assert posterior is not None
    found, (departures, weights) = [], scale.departures(reference(model), times, rows)
    for process in dict.fromkeys([model.process, reference(model)]):
        eta = process.mean.curves(times, rows) + departures
        table = scale.table(eta.min(), eta.max())
        found.append(shares @ (table(eta) @ weights))
    slopes = table(eta, 1) * shares[:, None, None]
    expansion, by_mean = posterior.expansion, slopes @ weights
    features = by_mean.T @ np.column_stack([np.ones(len(rows)), expansion.features(rows)])
    gradient = expansion.time(times)[:, expansion.mode] * features[:, expansion.feature]
    # A standard deviation that is estimated on f degrees of freedom errs by 1/√(2f) of itself.
    by_spread = (slopes * departures).sum(axis=0) @ weights
    by_spread /= np.sqrt(2 * coefficients(model).residual_freedom)
    return found[0], gradient, np.column_stack([found[0] - found[-1], by_spread])
