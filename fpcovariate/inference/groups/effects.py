"""Each covariate term's effect on the mean, and its test: what the formula itself suggests."""

from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from fpcovariate.arrays import Array
from fpcovariate.errors import warn
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.critical import check_alpha
from fpcovariate.inference.groups import caveats
from fpcovariate.inference.groups.curves import CurveEstimates, Question
from fpcovariate.inference.groups.population import Group, Scale
from fpcovariate.inference.groups.questions import require_effects
from fpcovariate.inference.reference import reference
from fpcovariate.records import Term

# A change in one covariate column: its label, the column, the value before and the value after.
_Change = tuple[str, int, float, float]


def effects(model: FittedModel, t: Any = None, alpha: Any = 0.05) -> pd.DataFrame:
    """See `FPCAResults.effects`."""
    table = effect_curves(model, t).summary_frame(alpha)
    return table.rename(columns={"estimate": "effect"}).rename_axis(["term", "time"])


def effect_curves(model: FittedModel, t: Any = None) -> CurveEstimates:
    require_effects(model)
    curves, levels = (
        CurveEstimates(_question(model, model.design.terms), t),
        caveats.every_level(model),
    )
    for text in chain(
        caveats.lone_subjects(model, levels), caveats.unseen(model, levels, curves._times)
    ):
        warn(text)
    return curves


def constants(model: FittedModel, alpha: Any = 0.05) -> pd.DataFrame:
    """The coefficients of the `const()` terms, with the columns of `Curves.table` but ``n``."""
    terms = [term for term in model.design.terms if term.constant and not term.smooth]
    if not terms or not model.adjusted:
        return pd.DataFrame(
            columns=["estimate", "se", "ci_lower", "ci_upper", "df", "pvalue"], dtype=float
        )
    curves = CurveEstimates(_question(model, terms), model.design.time.from_unit(0.0))
    table = curves._tested(curves._found, check_alpha(alpha), pd.Index(curves.labels))
    owners = [term.name for term in terms for _ in term.linear]
    table.loc[np.isin(owners, list(caveats.confounded(model))), "pvalue"] = np.nan
    return table


def _question(model: FittedModel, terms: Sequence[Term]) -> Question:
    """A difference for each change, or a difference of differences for several at once."""
    fixed = {item.name: item.typical for item in model.design.variables}
    labels, groups, weights = [], [], []
    for start, changes, per_unit, own in _changes(model, terms):
        corners = np.repeat(start, 2 ** len(changes), axis=0)
        corners[:, [change[1] for change in changes]] = list(product(*(c[2:] for c in changes)))
        labels.append(":".join(label for label, *_ in changes))
        groups += [
            Group(model, fixed, corner[None], _levels(model, corner, own)) for corner in corners
        ]
        weights.append(per_unit * np.prod(list(product([-1, 1], repeat=len(changes))), axis=1))
    return Question(groups, block_diag(*weights), labels, Scale(model, False))


def anova(model: FittedModel) -> pd.DataFrame:
    """The table of `FPCAResults.anova`, for a model with covariates."""
    found = Scale(model, model.process.family.discrete).regression.tests
    if found is None:
        model.require_data("`anova`")
    tests, terms = np.array(found), [term.name for term in model.design.terms]
    tests[np.isin(terms, list(caveats.confounded(model)))] = np.nan
    posterior = reference(model).posterior
    assert posterior is not None
    edf = np.bincount(1 + posterior.expansion.owner, posterior.freedom, 1 + len(terms))[1:]
    columns = ["edf", "pvalue", "pvalue_time", "F", "df", "F_time", "df_time"][: 1 + tests.shape[1]]
    return pd.DataFrame(np.column_stack([edf, tests]), pd.Index(terms, name="term"), columns)


def quartiles(model: FittedModel) -> Array:
    """(2, smooth columns): the lower and the upper quartile of each."""

    def find() -> Array:
        covariates = model.require_data("`effects`").sample.records.places[1]
        smooth = sum(column.kind == "smooth" for column in model.design.columns)
        return np.quantile(covariates[:, :smooth], [0.25, 0.75], axis=0).reshape(2, -1)

    return model.remember("quartiles", find)


def _changes(
    model: FittedModel, terms: Sequence[Term]
) -> Iterator[tuple[Array, list[_Change], float, list[int]]]:
    """For each curve: its start, the changes, a factor for the result, and its linear columns."""
    columns, typical = model.design.columns, model.design.at()
    for term in terms:
        smooth = [_smooth_change(model, column) for column in term.smooth]
        if not term.linear:
            yield typical, smooth, 1.0, []
        # The effect is the same from any start, but its degrees of freedom are those of the
        # subjects there: the baseline's for a level, and the middle ones' for a number.
        start = typical.copy()
        for position in term.linear:
            own = columns[position]
            start[0, position] = -own.center / own.scale if own.kind == "contrast" else -0.5
        for position in term.linear:
            own, low = columns[position], float(start[0, position])
            changes = [*smooth, (own.label, position, low, low + 1)]
            yield start, changes, 1 / own.scale, list(term.linear)


def _levels(model: FittedModel, row: Array, columns: list[int]) -> dict[str, Any]:
    """The level of a factor that these columns of a row of covariates stand for, if any."""
    for item in (item for item in model.design.variables if item.levels):
        codes = model.design.at_many({item.name: list(item.levels or ())})[:, columns]
        if len(found := np.flatnonzero(np.isclose(codes, row[columns]).all(axis=1))) == 1:
            return {item.name: (item.levels or ())[found[0]]}
    return {}


def _smooth_change(model: FittedModel, position: int) -> _Change:
    """From the lower quartile to the upper, or if they are equal, across the range."""
    column, ends = model.design.columns[position], quartiles(model)[:, position]
    ends = ends if ends[0] < ends[1] else model.facts.covariate_range[:, position]
    low, high = column.center + column.scale * ends
    # Enough digits to give the step between them to three.
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    low, high = (np.format_float_positional(x, digits, False, False, "-") for x in (low, high))
    return f"s({column.label})[{high} vs {low}]", position, float(ends[0]), float(ends[1])
