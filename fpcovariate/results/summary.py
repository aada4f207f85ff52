"""What the summary says. It holds no date or timing, so a saved model repeats it exactly."""

import math
from dataclasses import replace

import numpy as np

from fpcovariate.model import functions
from fpcovariate.model.fitted import FittedModel
from fpcovariate.model.report import report
from fpcovariate.options import bandwidth_scales
from fpcovariate.plots.sweep import sweep
from fpcovariate.plots.wording import SURFACES, bandwidth_names, percent, spell
from fpcovariate.process.truncation import with_rank
from fpcovariate.results.tables import Summary, Table

__all__ = ["Summary", "summarise"]

_METHODS = {
    "uFPCA": "no adjustment for covariates",
    "mFPCA": "the mean depends on the covariates",
    "fFPCA": "mean and covariance depend on the covariates",
    "eFPCA": "mean and eigenvalues depend on the covariate",
    "rFPCA": "reduced rank by EM, no covariates",
    "gFPCA": "reduced rank by Newton steps, no covariates",
}


def summarise(model: FittedModel) -> Summary:
    """The summary. Whatever it needs from the data stays in the model's cache."""
    tables = [
        _model(model),
        _sample(model),
        _bandwidths(model),
        *_details(model),
        _noise(model),
        _components(model),
        _errors(model),
        _comparison(model),
        _notes(model),
    ]
    return Summary([table for table in tables if table is not None])


def _number(value: float, like: float | None = None) -> str:
    """Four significant digits, or as many decimals as they take in `like`.

    There is an exponent only for the very large or small.
    """
    size = abs(float(f"{value if like is None else like:.4g}"))
    if not size:
        return "0"
    if not 1e-4 <= size < 1e7:
        return f"{value:.3e}"
    return f"{value:.{max(0, 3 - math.floor(math.log10(size)))}f}"


def _model(model: FittedModel) -> Table:
    settings, time = model.settings, model.design.time
    method = f"{settings.method} ({_METHODS[settings.method]})"
    engine = settings.engine
    if engine == "kernel":
        smoother = "local linear" if settings.degree else "Nadaraya-Watson"
        engine += f" ({smoother}, {settings.kernel.capitalize()} weights)"
    low, high = spell(time.from_unit([0.0, 1.0]).sort_values())
    rows = [
        ("Formula:", model.design.formula),
        ("Method:", method + (", chosen automatically" if model.facts.comparison else "")),
        ("Engine:", engine),
        ("Time:", f"{time.name} from {low} to {high}, on a grid of {settings.grid} points"),
        ("Components:", f"{model.process.n_components} ({_rule(model)})"),
    ]
    title = "Covariate-adjusted FPCA results" if model.adjusted else "FPCA results"
    return Table(title, None, rows, "ll")


def _rule(model: FittedModel) -> str:
    rule = model.settings.n_components
    if isinstance(rule, str):
        return f"chosen by {'conditional ' * rule.endswith('conditional')}{rule[:3].upper()}"
    if isinstance(rule, float):
        among = " for 90% of subjects" if model.process.spectrum.varies else ""
        return f"the fewest that explain {100 * rule:g}% of the variance{among}"
    return "given"


def _sample(model: FittedModel) -> Table:
    facts, fit = model.facts, model.process
    least, median, most = facts.visits
    visits = f"{least:.0f}" if least == most else f"{least:.0f} to {most:.0f}"
    deviance, count = -2 * facts.llf, fit.n_components
    left = [
        ("Subjects:", str(facts.n_subjects)),
        ("Rows used:", str(facts.nobs)),
        ("Rows dropped:", str(facts.n_dropped)),
        ("Visits per subject:", visits),
        ("Median visits:", f"{median:g}"),
    ]
    right = [
        ("Log-likelihood:", f"{facts.llf:.2f}"),
        ("AIC:", f"{deviance + 2 * count:.2f}"),
        ("BIC:", f"{deviance + math.log(facts.n_subjects) * count:.2f}"),
        ("Noise variance:", _number(fit.noise * model.variance_scale)),
        ("Converged:", "yes" if fit.diagnostics.converged else "no"),
    ]
    return Table("", None, [a + b for a, b in zip(left, right, strict=True)], "lrlr")


def _bandwidths(model: FittedModel) -> Table | None:
    smoothers, design = model.process.diagnostics.smoothers, model.design
    if not smoothers:
        return None
    count = max(len(smoother.bandwidth) for smoother in smoothers.values())
    names, rows = bandwidth_names(design)[:count], []
    for name, surface in SURFACES.items():
        if smoother := smoothers.get(name):
            scaled = zip(smoother.bandwidth, bandwidth_scales(design), strict=False)
            widths = [*(_number(h * scale) for h, scale in scaled), ""][:count]
            rows.append([surface, *widths, percent(smoother.widened), smoother.chosen_by])
    header = ["Surface", *names, "Widened", "Chosen by"]
    return Table("Bandwidths", header, rows, "l" + "r" * count + "rl")


def _details(model: FittedModel) -> list[Table]:
    """The engine's own lines. Those labelled "Heading, item" form a table under that heading."""
    groups: dict[str, list[tuple[str, str]]] = {}
    for label, text in model.process.diagnostics.details.items():
        heading, item = label.split(", ", 1) if ", " in label else ("Estimation", label)
        groups.setdefault(heading, []).append((f"{item}:", text))
    return [Table(heading, None, rows, "ll") for heading, rows in groups.items()]


def _noise(model: FittedModel) -> Table | None:
    fit, option = model.process, model.settings.noise
    diagonal = fit.diagnostics.diagonal_noise
    if diagonal is None:
        return None

    def by_likelihood() -> float:
        records = model.require_data("The summary").sample.records
        free = replace(fit, noise_rule="profile", noise_surface=None)
        return float(with_rank(free, records, fit.n_components, model.settings.seed).noise)

    likelihood, uses = fit.noise, ["yes", "no"]
    if option != "likelihood":
        likelihood = model.remember("likelihood_noise", by_likelihood)
        floored = "yes, raised to its floor" if diagonal < fit.noise else "yes"
        uses = ["no", "as a surface" if option == "varying" else floored]
    rows = [
        ("Maximum likelihood", _number(likelihood * model.variance_scale), uses[0]),
        ("Diagonal (variance less covariance)", _number(diagonal * model.variance_scale), uses[1]),
    ]
    return Table("Noise variance", ["Estimator", "Estimate", "In use"], rows, "lrr")


def _components(model: FittedModel) -> Table:
    fit = model.process
    across = sweep(model, fit.components.eigenvalues, points=(10, 50, 90))
    covariates = model.design.at() if across is None else across.covariates
    values = fit.components.eigenvalues(covariates) * model.eigenvalue_scale
    explained = fit.explained(covariates)
    shares = np.diff(explained, prepend=0.0)
    rows = [
        [
            *([across.labels[i]] if across else []),
            name,
            _number(values[i, k]),
            percent(shares[i, k]),
            percent(explained[i, k]),
        ]
        for i in range(len(covariates))
        for k, name in enumerate(functions.component_names(values.shape[1]))
    ]
    header = ["Component", "Eigenvalue", "FVE", "Cumulative FVE"]
    if across is None:
        return Table("Components", header, rows, "lrrr")
    title = "Components" + (f" ({across.remark})" if across.remark else "")
    return Table(title, [across.name, *header], rows, "llrrr")


def _errors(model: FittedModel) -> Table:
    rows = [(rule, str(count), _number(error)) for rule, count, error in report(model).itertuples()]
    return Table("Mean squared fitting error", ["K chosen by", "K", "MSFE"], rows, "lrr")


def _comparison(model: FittedModel) -> Table | None:
    rows, chosen = [], (model.settings.method, model.settings.engine)
    errors = [item.error for item in model.facts.comparison if item.error is not None]
    for item in model.facts.comparison:
        cells = ["", "not fitted", "", ""]
        if item.error is not None and item.standard_error is not None:
            least, scale = min(errors), model.variance_scale
            figures = (item.error, item.error - least, item.standard_error)
            cells = [str(item.n_components), *(_number(x * scale, least * scale) for x in figures)]
        mark = "yes" if (item.method, item.engine) == chosen else ""
        rows.append([item.method, item.engine, *cells, mark])
    header = ["Method", "Engine", "K", "Held-out MSE", "Excess", "SE", "Chosen"]
    return Table("Methods compared", header, rows, "llrrrrr") if rows else None


def _notes(model: FittedModel) -> Table | None:
    notes = list(model.facts.notes)
    if model.facts.comparison:
        notes.append(
            "The method chosen is the simplest whose excess over the least held-out error is at "
            "most that excess's standard error (SE), plus 2% of the error that is not noise."
        )
    notes += [
        f"{item.method} ({item.engine}) was not fitted. {item.problem}"
        for item in model.facts.comparison
        if item.problem
    ]
    rows = [("Warning:", text) for text in model.process.diagnostics.warnings]
    rows += [("Note:", text) for text in notes]
    return Table("Notes", None, rows, "ll") if rows else None
