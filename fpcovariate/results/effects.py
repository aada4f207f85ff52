"""The tables that a summary leads with: each factor's effect, and the test of each term."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.sweep import MOST_LEVELS, in_own_type
from fpcovariate.fitted.wording import number, spell
from fpcovariate.inference.groups import effects, labels, questions
from fpcovariate.inference.groups.attendance import attendance
from fpcovariate.inference.regression.schedule import schedule
from fpcovariate.inputs.design import Variable
from fpcovariate.results.curve_table import NUMBERS, figure, pvalue_text
from fpcovariate.results.curves import Curves
from fpcovariate.results.tables import Table

# Other engines' answers need a likelihood fit, which up to this size takes under a second or so.
_QUICK_ROWS = 20_000
# A longer table by visit is left to `Curves.table`.
_MOST_ROWS = 40


def tables(model: FittedModel) -> Iterator[Table]:
    """For each factor its effect and the table by visit, then the tests."""
    if not model.adjusted or not model.design.terms:
        return
    if model.training is None and "regression" not in model.cache:
        return
    if model.process.posterior is None and model.facts.nobs > _QUICK_ROWS:
        text = "Call `contrasts` for effects, and `anova()` for tests. They take a second fit."
        yield Table("Covariate terms", None, [[text]], "l")
        return
    try:
        for variable in varying(model):
            if values := levels(model, variable):
                yield from findings(compared(model, variable, values)[1])
        yield from constants(model)
    except FPCAError as error:
        yield Table("Effects", None, [[f"The effects were not estimated. {error}"]], "l")
    yield terms(model)


def varying(model: FittedModel) -> list[Variable]:
    """The covariates whose effects are curves."""
    variables, constant = model.design.variables * model.adjusted, model.design.parsed.constant
    return [item for item in variables if item.name not in constant]


def constants(model: FittedModel) -> Iterator[Table]:
    """The coefficients of the `const()` terms, as statsmodels lists them."""
    found, family, rows = effects.constants(model), model.process.family, []
    for label, own in found.iterrows():
        value, se, *limits = (figure(own[key], own["se"]) for key in NUMBERS)
        tested = f"{own['estimate'] / own['se']:.2f}", pvalue_text(own["pvalue"])
        rows.append([str(label), value, se, *tested, *limits])
    foot = [f"On the {family.link} scale, these are a subject's effects."] * family.discrete
    if rows:
        header = ["", "coef", "std err", "t", "P>|t|", "[0.025", "0.975]"]
        yield Table("Effects that are constant over time", header, rows, "lrrrrrr", foot)


def levels(model: FittedModel, variable: Variable) -> list[Any]:
    """Those of a factor, or the values of a number that has two. None if there are very many."""
    if variable.levels is not None:
        return list(variable.levels) * (len(variable.levels) <= MOST_LEVELS)
    table = attendance(model, (variable.name,))
    if table is None or len(table.cells) != 2:
        return []
    return list(in_own_type(model.design, variable, sorted(table.cells[:, 0])))


def compared(model: FittedModel, variable: Variable, values: Any) -> tuple[Curves, Curves]:
    """The means at these values of one covariate, and their differences from the first."""

    def ask(at: Any) -> tuple[Curves, Curves]:
        means = questions.means(model, by, at=at)
        contrasts = questions.contrasts(model, by, means.labels[0], at=at)
        return Curves(means, None), Curves(contrasts, None)

    by = {variable.name: values}
    try:
        return ask(None)
    except FPCAError:
        if model.training is not None:
            raise
    # The model kept no average over its subjects, so the others are typical, as the table says.
    others = (item for item in model.design.variables if item is not variable)
    return ask({item.name: in_own_type(model.design, item, [item.typical])[0] for item in others})


def findings(contrasts: Curves) -> list[Table]:
    """Each difference on average, and where its simultaneous band excludes zero; then by visit."""
    question, stretches, by_visit = (
        contrasts._question,
        contrasts.where_nonzero(),
        contrasts.table(),
    )
    model, (name,), rows = question.scale.model, question.by, []
    first, last = spell(contrasts._index[[0, -1]].sort_values())
    for label, own in contrasts.average().iterrows():
        size = (own["ci_upper"] - own["ci_lower"]) / 2
        value, low, high = (
            number(own[key], size, 2) for key in ("estimate", "ci_lower", "ci_upper")
        )
        spans = [
            f"{'higher' if sign > 0 else 'lower'} {_span(contrasts, start, end)}"
            for start, end, sign in stretches[stretches.index == label].itertuples(index=False)
        ]
        when = "; ".join(spans) or "at no time"
        rows.append([str(label), value, f"{low} to {high}", pvalue_text(own["pvalue"]), when])
    time, response = model.design.time.name, labels.response(model, question.scale.curved)
    header = [name, "Average", "95% CI", "p-value", f"Clearly differs ({time})"]
    foot = [
        f"The average is over `{time}` from {first} to {last}. A difference is clear where its 95% "
        "band for the whole curve excludes zero.",
        *["Nothing is corrected for multiple comparisons."] * (len(rows) > 1),
    ]
    if len(by_visit) > _MOST_ROWS:
        foot += [*by_visit._foot, f'`contrasts("{name}").table()` gives the table by time.']
    found = Table(f"Effect of {name} on {response}", header, rows, "lrrrl", foot)
    return [found, *[by_visit.printed()] * (len(by_visit) <= _MOST_ROWS)]


def _span(contrasts: Curves, start: Any, end: Any) -> str:
    """With the digits that the whole study needs."""
    first, last = spell(contrasts._index[[0, -1]].append(pd.Index([start, end])))[2:]
    return f"at {first}" if first == last else f"from {first} to {last}"


def terms(model: FittedModel) -> Table:
    """The table of `anova`."""
    title, borrowed = "Covariate terms", model.process.posterior is None
    try:
        tests = effects.anova(model)
    except FPCAError as error:
        return Table(title, None, [[f"The terms were not tested. {error}"]], "l")
    if "F" in tests:
        return _f_tests(title, tests, len(schedule(model)))
    rows = [
        [term, f"{edf:.1f}", *map(pvalue_text, pvalues)]
        for term, edf, *pvalues in tests.itertuples()
    ]
    foot = [
        "A small first p-value says that the term changes the mean curve; a small second one, that "
        "its effect grows, shrinks or turns with time. Each allows for the other terms. edf is how "
        "many parameters the term is worth in the fitted model, after smoothing.",
        *["The tests use the likelihood engine's fit to the same data."] * borrowed,
    ]
    header = ["Term", "edf", "p, any effect", "p, changes with time"]
    return Table(title, header, rows, "lrrr", foot)


def _f_tests(title: str, tests: pd.DataFrame, visits: int) -> Table:
    rows = []
    for term, own in tests.iterrows():
        changing = own["edf"] * (visits - 1) / visits
        for name, end, count in (("any effect", "", own["edf"]), ("changes", "_time", changing)):
            if pd.notna(statistic := own["F" + end]):
                freedom, pvalue = f"{count:.0f}, {own['df' + end]:.1f}", own["pvalue" + end]
                rows.append([str(term), name, f"{statistic:.2f}", freedom, pvalue_text(pvalue)])
    foot = [
        '"Any effect" tests a term at all visits at once, and "changes" its interaction with the '
        "visit. Each allows for the other terms, by Kenward and Roger's method."
    ]
    return Table(title, ["Term", "Test", "F", "df", "p-value"], rows, "llrrr", foot)
