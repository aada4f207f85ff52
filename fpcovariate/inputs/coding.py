"""Covariate terms as the columns of a matrix: contrasts, products and scaling."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Literal

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.checks import (
    Locate,
    among_rows,
    evaluate_finite,
    is_constant,
    require_width,
    rows_where,
    standardise,
)
from fpcovariate.inputs.formula import Factor, Formula, with_margins
from fpcovariate.inputs.formula.expressions import Moments
from fpcovariate.inputs.frames.levels import learn_levels, level_codes
from fpcovariate.inputs.frames.values import Level, plain
from fpcovariate.limits import MAX_COVARIATE_COLUMNS
from fpcovariate.records import Term


@dataclass(frozen=True)
class Column:
    """One column of `SubjectRecords.covariates`: internal = (value − center) / scale."""

    label: str
    center: float
    scale: float
    kind: Literal["smooth", "numeric", "contrast"]


@dataclass(frozen=True)
class _Recipe:
    """A column as a product of factors, each with the position of its level if it has levels."""

    column: Column
    parts: tuple[tuple[Factor, int | None], ...]
    centred: bool = True

    @property
    def changes(self) -> bool:
        return any(factor.expression.changes for factor, _ in self.parts)


@dataclass(frozen=True)
class Coding:
    """How raw covariates become columns.

    Attributes
    ----------
    levels
        For each of `formula.factors`, its levels with the baseline first, or None.
    scaling
        For each column, its center and scale.
    """

    formula: Formula
    levels: tuple[tuple[Level, ...] | None, ...]
    moments: Moments
    scaling: tuple[tuple[float, float], ...]

    @cached_property
    def _layout(self) -> tuple[tuple[_Recipe, ...], tuple[Term, ...]]:
        return _lay_out(self.formula, dict(zip(self.formula.factors, self.levels, strict=True)))

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._layout[1]

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(
            replace(recipe.column, center=center, scale=scale)
            for recipe, (center, scale) in zip(self._layout[0], self.scaling, strict=True)
        )

    @cached_property
    def changing(self) -> Array:
        """Which columns may change from visit to visit."""
        return np.array([recipe.changes for recipe in self._layout[0]], dtype=bool)

    @cached_property
    def needed_by_row(self) -> tuple[str, ...]:
        """The data columns from which the changing columns are computed."""
        factors = [factor for item in self._layout[0] if item.changes for factor, _ in item.parts]
        return tuple(dict.fromkeys(name for item in factors for name in item.expression.columns))

    def encode(
        self, data: Mapping[str, Array], known: Mapping[str, Array], n_rows: int, locate: Locate
    ) -> Array:
        """The (rows, columns) internal values; NaN where an entry they need is not `known`."""
        values = {}
        for factor, levels in zip(self.formula.factors, self.levels, strict=True):
            names = factor.expression.columns
            rows = rows_where(np.logical_and.reduce([known[name] for name in names]))
            found = evaluate_finite(
                factor.expression,
                {name: data[name][rows] for name in names},
                self.moments,
                among_rows(locate, rows),
            )
            values[factor] = np.full(n_rows, np.nan)
            values[factor][rows] = (
                found if levels is None else level_codes(found, levels, factor.expression.label)
            )
        matrix = np.empty((n_rows, len(self.columns)))
        for j, (center, scale) in enumerate(self.scaling):
            np.subtract(_product(self._layout[0][j], values), center, out=matrix[:, j])
            matrix[:, j] /= scale
        return matrix

    def matrices(self, data: Mapping[str, Array], counts: Array) -> tuple[Array, Array | None]:
        """The two matrices of `learn_coding`, for some of the rows that it learned from."""
        changing, starts, total = self.formula.changing, np.cumsum(counts) - counts, counts.sum()
        data = {name: own if name in changing else own.repeat(counts) for name, own in data.items()}
        rows = self.encode(data, dict.fromkeys(data, np.ones(total, dtype=bool)), total, str)
        if not self.changing.any():
            return rows[starts], None
        averages = np.add.reduceat(rows, starts) / counts[:, None]
        return np.where(self.changing, averages, rows[starts]), rows


def learn_coding(
    formula: Formula,
    data: Mapping[str, Array],
    orders: Mapping[str, Sequence[Level]],
    counts: Array,
    locate: Locate,
) -> tuple[Coding, Array, Array | None]:
    """The coding, its (subjects, columns) matrix and, if a term changes, its (rows, columns) one.

    Parameters
    ----------
    data
        One complete value a subject, or one a row for `formula.changing`.
    orders
        The order of the levels of each column of labels.
    counts
        Each subject's number of rows, which are consecutive.
    locate
        Names a subject.
    """
    moments: Moments = {}
    values, levels, ends = {}, {}, np.cumsum(counts)

    def locate_row(row: int) -> str:
        return locate(int(np.searchsorted(ends, row, side="right")))

    for factor in formula.factors:
        expression, changes = factor.expression, factor.expression.changes
        inputs = {
            name: data[name].repeat(counts)
            if changes and name not in formula.changing
            else data[name]
            for name in expression.columns
        }
        where = locate_row if changes else locate
        found = evaluate_finite(expression, inputs, moments, where, learn=True)
        levels[factor] = own = learn_levels(factor, found, orders)
        label = expression.label
        values[factor] = found.astype(float) if own is None else level_codes(found, own, label)
        if is_constant(float(values[factor].min()), float(values[factor].max())):
            raise FPCAError(
                f"`{label}` is {plain(found[0])!r} for every subject, so its effect cannot be "
                f"estimated. Remove `{factor.label}` from the formula."
            )
    recipes, terms = _lay_out(formula, levels)
    changing = any(recipe.changes for recipe in recipes)
    by_row = {
        factor: own if factor.expression.changes else own.repeat(counts)
        for factor, own in values.items()
        if changing
    }
    matrix = np.empty((len(counts), len(recipes)))
    visits = np.empty((ends[-1], len(recipes))) if changing else None
    scaling = []
    for j, recipe in enumerate(recipes):
        column = _product(recipe, by_row if recipe.changes else values)
        center, scale = _scaling(recipe, column)
        scaling.append((center, scale))
        column = (column - center) / scale
        matrix[:, j] = np.add.reduceat(column, ends - counts) / counts if recipe.changes else column
        if visits is not None:
            visits[:, j] = column if recipe.changes else column.repeat(counts)
    _check_aliasing(matrix if visits is None else visits, recipes, terms)
    return Coding(formula, tuple(levels.values()), moments, tuple(scaling)), matrix, visits


def _lay_out(
    formula: Formula, levels: Mapping[Factor, tuple[Level, ...] | None]
) -> tuple[tuple[_Recipe, ...], tuple[Term, ...]]:
    """Which columns there are, and which of them make up each term."""
    smooths = [factor for factor in formula.factors if factor.role == "smooth"]
    recipes = [
        _Recipe(Column(factor.expression.label, 0.0, 1.0, "smooth"), ((factor, None),))
        for factor in smooths
    ]
    categorical = {factor for factor in formula.factors if levels[factor] is not None}
    # As in R, x:C(a) has a slope for every level unless an earlier term holds the common slope.
    spanned: set[frozenset[Factor]] = {frozenset()}
    terms = []
    for factors in with_margins(formula.terms, categorical):
        quantities = frozenset(factor.plain for factor in factors if factor not in categorical)
        first_level = int(quantities in spanned)
        spanned.add(quantities)
        if len(factors) == 1 and factors[0] in smooths:
            spanned.add(frozenset({Factor("bare", factors[0].expression)}))
        linear = [factor for factor in factors if factor not in smooths]
        choices: list[Sequence[int | None]] = [
            range(first_level, len(own)) if (own := levels[factor]) else [None] for factor in linear
        ]
        start, count = len(recipes), math.prod(map(len, choices)) if linear else 0
        if start + count > MAX_COVARIATE_COLUMNS:
            raise FPCAError(
                f"The covariate terms need more than {MAX_COVARIATE_COLUMNS} columns, which is "
                "the limit. Merge rare levels or use fewer interactions."
            )
        for choice in product(*choices) if linear else ():
            parts = tuple(zip(linear, choice, strict=True))
            label = ":".join(
                factor.label
                if level is None
                else f"{factor.label}[{'T.' * first_level}{(levels[factor] or ())[level]}]"
                for factor, level in parts
            )
            column = Column(label, 0.0, 1.0, "numeric" if None in choice else "contrast")
            recipes.append(_Recipe(column, parts, centred=len(linear) == len(factors)))
        terms.append(
            Term(
                ":".join(factor.label for factor in factors),
                tuple(smooths.index(factor) for factor in factors if factor in smooths),
                tuple(range(start, start + count)),
                tuple(factor.label for factor in factors),
                tuple(factor.size for factor in factors if factor in smooths),
                any(factor.expression.changes for factor in factors),
                any(factor.constant for factor in factors),
            )
        )
    return tuple(recipes), tuple(terms)


def _product(recipe: _Recipe, values: Mapping[Factor, Array]) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        parts = [
            values[factor] if level is None else (values[factor] == level) + 0 * values[factor]
            for factor, level in recipe.parts
        ]
        return reduce(np.multiply, parts)


def _scaling(recipe: _Recipe, values: Array) -> tuple[float, float]:
    label, kind = recipe.column.label, recipe.column.kind
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(low) or not math.isfinite(high):
        raise FPCAError(f"The product `{label}` overflows. Rescale its columns.")
    if is_constant(low, high):
        raise FPCAError(
            f"`{label}` is {low:g} for every subject, as when a combination of levels never "
            "occurs. Merge levels or remove that interaction."
        )
    if kind == "smooth":
        return low, require_width(low, high, label)
    mean, spread = standardise(values, label)
    if not recipe.centred:
        return 0.0, 1.0 if kind == "contrast" else math.hypot(mean, spread)
    return mean, 1.0 if kind == "contrast" else spread


def _check_aliasing(matrix: Array, recipes: Sequence[_Recipe], terms: Sequence[Term]) -> None:
    """Refuse a column that earlier ones determine, among those that multiply the same smooth."""
    groups: dict[tuple[int, ...], list[int]] = {(): []}
    for term in terms:
        if term.linear:
            groups.setdefault(tuple(sorted(term.smooth)), []).extend(term.linear)
        elif len(term.smooth) == 1:
            groups[()].extend(term.smooth)
    for smooth, members in groups.items():
        if len(members) < 2:
            continue
        block = matrix[:, members] - (0 if smooth else matrix[:, members].mean(axis=0))
        triangle = np.asarray(np.linalg.qr(block / np.linalg.norm(block, axis=0), mode="r"))
        aliased = np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)
        if not len(aliased) and len(members) <= len(matrix):
            continue
        if len(members) >= len(matrix):
            raise FPCAError(
                f"The covariate terms have {len(members)} columns, but there are only "
                f"{len(matrix)} subjects. Use fewer terms or merge levels."
            )
        j = aliased[0]
        slopes = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        labels = [
            ("`s({})`" if column.kind == "smooth" else "`{}`").format(column.label)
            for column in (recipes[member].column for member in members)
        ]
        others = ", ".join(labels[i] for i in np.flatnonzero(slopes > 1e-6 * slopes.max()))
        raise FPCAError(
            f"{labels[j]} is collinear with {others}, so their effects cannot be told apart. "
            "Remove one of them, or use center() on a column that is far from zero."
        )
