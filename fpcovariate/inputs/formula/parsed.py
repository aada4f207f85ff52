"""`Formula`: what a formula says, once it is read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

from fpcovariate.inputs.formula.expressions import Expression


@dataclass(frozen=True)
class Factor:
    """One factor of a term: `s(x)` is "smooth", `C(x)` "categorical", and the rest "bare".

    `size` is a smooth's `k=`, which holds wherever the formula has that smooth. A `constant`
    factor stands in `const()`.
    """

    role: str
    expression: Expression
    levels: tuple[str | float, ...] | None = None
    label: str = field(default="", compare=False)
    size: int | None = field(default=None, compare=False)
    constant: bool = False

    @property
    def plain(self) -> Factor:
        """The same factor outside `const()`."""
        return replace(self, constant=False)


@dataclass(frozen=True)
class Formula:
    """A checked formula. `terms` leave out time, with which every term interacts.

    `time_size` is the `k=` of time, and `offset` the sum of the offset() terms. If `scheduled`,
    time stands in `visit()`, which may list its `visit_levels`. The `subject` key tells curves
    apart, and its first columns are those of the `group`, if there is one.
    With several responses, `parts` has the formula of each, and `response` is their sum.
    """

    text: str
    response: Expression
    time: Expression
    terms: tuple[tuple[Factor, ...], ...]
    subject: tuple[str, ...]
    time_size: int | None = None
    offset: Expression | None = None
    scheduled: bool = False
    visit_levels: tuple[str | float, ...] | None = None
    parts: tuple[Formula, ...] = ()
    group: tuple[str, ...] = ()

    @property
    def level_names(self) -> tuple[str, ...]:
        """The group's, if there is one, and the curve's."""
        return tuple(":".join(key) for key in (self.group, self.subject[len(self.group) :]) if key)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the covariate terms read."""
        names = (name for factor in self.factors for name in factor.expression.columns)
        return tuple(dict.fromkeys(names))

    @property
    def smoothed(self) -> tuple[str, ...]:
        """Those of `covariates` that stand inside an s()."""
        inside = [item.expression.columns for item in self.factors if item.role == "smooth"]
        return tuple(name for name in self.covariates if any(name in own for own in inside))

    @cached_property
    def changing(self) -> tuple[str, ...]:
        """The covariates' columns that stand inside tv() alone, and so may change."""
        leaves = [leaf for factor in self.factors for leaf in factor.expression.leaves]
        constant = {leaf.column for leaf in leaves if not leaf.in_tv}
        return tuple(name for name in self.covariates if name not in constant)

    @cached_property
    def constant(self) -> tuple[str, ...]:
        """The covariates' columns whose every effect is the same at all times."""
        terms = [term for term in self.terms if not any(factor.constant for factor in term)]
        varying = {name for term in terms for item in term for name in item.expression.columns}
        return tuple(name for name in self.covariates if name not in varying)

    @property
    def offset_columns(self) -> tuple[str, ...]:
        return self.offset.columns if self.offset else ()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything that is computed from the table."""
        parts = (self.response, self.time, self.offset, *(item.expression for item in self.factors))
        return tuple(part for part in parts if part)

    @property
    def roles(self) -> dict[str, set[str]]:
        """What is asked of each column but the subject key.

        The roles are "number", "text" (compared with a string), "categorical" and "bare".
        """
        uses = [
            *self.response.uses("number"),
            *self.time.uses("bare" if self.scheduled else "number"),
        ]
        uses += self.offset.uses("number") if self.offset else ()
        for factor in self.factors:
            uses += factor.expression.uses("number" if factor.role == "smooth" else factor.role)
        roles: dict[str, set[str]] = {}
        for name, role in uses:
            roles.setdefault(name, set()).add(role)
        return roles
