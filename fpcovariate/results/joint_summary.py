"""What the summary of several responses says."""

from collections.abc import Iterator

import numpy as np

from fpcovariate.fitted.responses import NOT_CONVERGED, FittedResponses
from fpcovariate.fitted.wording import percent, spell
from fpcovariate.inference.groups.caveats import design_warnings
from fpcovariate.quadrature import trapezoid_weights
from fpcovariate.results import effects
from fpcovariate.results.summary import study_table
from fpcovariate.results.tables import Summary, Table

_SHARED_ROWS = ("Method:", "Time:")
_TIMES = np.linspace(0, 1, 5)
# A response is named under a joint component if it has this share of it.
_NAMED = 0.05


def summarise(fitted: FittedResponses) -> Summary:
    return Summary(
        [*study(fitted), correlation(fitted), components(fitted), *_effects(fitted), *notes(fitted)]
    )


def study(fitted: FittedResponses) -> list[Table]:
    """What the responses have in common, and then each beside the others."""
    own = [dict(study_table(model).data) for model in fitted.models]
    shared = [("Formula:", fitted.formula.text), *((key, own[0][key]) for key in _SHARED_ROWS)]
    rows = [
        [
            name,
            lines["Family:"] + (f", {model.process.family.link} link" if "Link:" in lines else ""),
            lines["Subjects:"],
            str(model.facts.nobs),
            lines["Visits per subject:"],
        ]
        for name, model, lines in zip(fitted.names, fitted.models, own, strict=True)
    ]
    header = ["Response", "Family", "Subjects", "Rows", "Visits per subject"]
    foot = [f'Each has a summary of its own, as in `fit["{fitted.names[0]}"].summary()`.']
    return [
        Table("FPCA results for several responses", None, shared, "ll"),
        Table("Responses", header, rows, "llrrr", foot),
    ]


def correlation(fitted: FittedResponses) -> Table:
    axis = fitted.models[0].design.time
    times = axis.from_unit(_TIMES).sort_values()
    found = fitted.correlation(times)
    rows = [[str(pair), *(f"{value:.2f}" for value in own)] for pair, own in found.items()]
    foot = [
        "Whether a subject who is high in one response tends to be high in the other at that time, "
        "without the noise and after any covariates. Correlations that the data do not support are "
        "shrunk towards zero."
    ]
    title = f"Correlation between the curves, by {axis.name}"
    return Table(title, ["Responses", *spell(times)], rows, "l" + "r" * len(times), foot)


def components(fitted: FittedResponses) -> Table:
    found, names, rows = fitted.spectrum, fitted.names, []
    explained = found.values / len(names)
    shares = trapezoid_weights(fitted.models[0].settings.times) @ found.functions**2
    for k, name in enumerate(fitted.component_names[:10]):
        leading = [r for r in np.argsort(-shares[:, k]) if shares[r, k] >= _NAMED]
        parts = ", ".join(f"{names[r]} {percent(shares[r, k], 0)}" for r in leading)
        figures = f"{found.values[k]:.3f}", percent(explained[k]), percent(explained[: k + 1].sum())
        rows.append([name, *figures, parts])
    foot = [
        "Each response is first scaled so that its variance integrates to one, so all count alike. "
        "FVE is the fraction of that variance explained."
    ]
    if more := len(fitted.component_names) - len(rows):
        foot.append(f"`eigenvalues()` has the other {more} too.")
    header = ["Component", "Eigenvalue", "FVE", "Cumulative", "Made up of"]
    return Table("Joint components", header, rows, "lrrrl", foot)


def _effects(fitted: FittedResponses) -> Iterator[Table]:
    for name, model in zip(fitted.names, fitted.models, strict=True):
        for table in effects.tables(model):
            if name not in table.title.replace(",", " ").split():
                table.title += f": {name}"
            yield table


def notes(fitted: FittedResponses) -> list[Table]:
    rows = [("Warning:", NOT_CONVERGED)] * (not fitted.joint.converged)
    for name, model in zip(fitted.names, fitted.models, strict=True):
        warnings = *design_warnings(model), *model.process.diagnostics.warnings
        rows += [("Warning:", f"For `{name}`: {text}") for text in warnings]
    return [Table("Notes", None, rows, "ll")] if rows else []
