"""What the summary says. It holds no date or timing, so a saved model repeats it exactly."""

import math

import numpy as np

from fpcovariate.engines.truncation import with_rank
from fpcovariate.fitted import functions
from fpcovariate.fitted.levels import level_model, levels_of
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.report import report
from fpcovariate.fitted.sweep import sweep
from fpcovariate.fitted.wording import SURFACES, bandwidth_names, number, percent, spell
from fpcovariate.model.terms.noise import Residual
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.options import bandwidth_scales
from fpcovariate.results import effects, findings
from fpcovariate.results.class_tables import class_tables
from fpcovariate.results.tables import Summary, Table

__all__ = ["Summary", "summarise"]

_METHODS = {
    "uFPCA": "no adjustment for covariates",
    "mFPCA": "the mean depends on the covariates",
    "fFPCA": "mean and covariance depend on the covariates",
    "eFPCA": "mean and eigenvalues depend on the covariate",
    "rFPCA": "reduced rank, no covariates",
    "gFPCA": "reduced rank, no covariates",
}


def summarise(model: FittedModel) -> Summary:
    """The summary. Whatever it needs from the data stays in the model's cache."""
    return Summary([study_table(model), *effects.tables(model), *background(model)])


def background(model: FittedModel) -> list[Table]:
    """The tables that follow the findings."""
    tables = [
        *class_tables(model),
        findings.groups(model),
        findings.variation(model),
        _levels(model),
        _components(model),
        _fit(model),
        _bandwidths(model),
        *_details(model),
        _noise(model),
        # An unstructured covariance fits every visit exactly.
        None if model.settings.scheduled else _errors(model),
        _comparison(model),
        findings.notes(model),
    ]
    return [table for table in tables if table is not None]


def study_table(model: FittedModel) -> Table:
    settings, design, facts = model.settings, model.design, model.facts
    method, family = f"{settings.method} ({_METHODS[settings.method]})", model.process.family
    if settings.scheduled:
        method = "mixed model for repeated measures, with Kenward-Roger errors"
    low, high = spell(design.time.from_unit([0.0, 1.0]).sort_values())
    least, median, most = facts.visits
    visits = f"{least:.0f}" + f" to {most:.0f}, median {median:g}" * (least < most)
    dropped = f" ({facts.n_dropped} dropped)" * bool(facts.n_dropped)
    usual = next(iter(family.links))
    chosen = settings.link is None and family.link != usual
    link = family.link + f", chosen from the data: it fits clearly better than {usual}" * chosen
    event = f"{design.response_name} = {design.event!r}"
    rows = [
        ("Formula:", design.formula),
        ("Method:", method + (", chosen automatically" if facts.comparison else "")),
        ("Family:", family.describe()),
        ("Link:", link if family.discrete else None),
        ("Event:", None if design.event is None else event),
        ("Trials:", design.trials_name),
        ("Weights:", design.weights_name),
        ("Groups:", f"{facts.n_groups}, which are the independent units" * bool(facts.n_groups)),
        ("Curves:" if facts.n_groups else "Subjects:", str(facts.n_subjects)),
        ("Rows used:", f"{facts.nobs}{dropped}"),
        ("Visits per subject:", visits),
        ("Time:", f"{design.time.name} from {low} to {high}"),
    ]
    title = "Covariate-adjusted FPCA results" if model.adjusted else "FPCA results"
    return Table(title, None, [(label, text) for label, text in rows if text], "ll")


def _rule(model: FittedModel) -> str:
    rule = model.settings.n_components or "bic"
    if isinstance(rule, str):
        return f"chosen by {'conditional ' * rule.endswith('conditional')}{rule[:3].upper()}"
    if isinstance(rule, float):
        among = " for 90% of subjects" if model.process.spectrum.varies else ""
        return f"the fewest that explain {100 * rule:g}% of the variance{among}"
    return "as given"


def _fit(model: FittedModel) -> Table:
    facts, fit, settings = model.facts, model.process, model.settings
    engine, foot = settings.engine, []
    if engine == "kernel":
        smoother = "local linear" if settings.degree else "Nadaraya-Watson"
        engine += f" ({smoother}, {settings.kernel.capitalize()} weights)"
    deviance, count = -2 * model.llf, functions.freedom(model)
    rows = [
        ("Engine:", engine),
        ("Converged:", "yes" if fit.diagnostics.converged else "no"),
        ("Log-likelihood:", f"{model.llf:.2f}"),
        ("AIC:", f"{deviance + 2 * count:.2f}"),
        ("BIC:", f"{deviance + math.log(facts.n_subjects) * count:.2f}"),
    ]
    if not fit.family.discrete and not settings.scheduled:
        rows.append(("Noise variance:", number(functions.sigma2(model))))
    rows.append(("Grid:", f"{settings.grid} times"))
    rows += [(f"{a}:", text) for a, text in fit.diagnostics.details.items() if ", " not in a]
    fit = model.mixture.within if model.mixture else fit
    if fit.freedom is not None:
        mean = fit.diagnostics.freedom["mean"]
        foot.append(
            f"After smoothing, the mean is as flexible as {mean:.1f} free parameters (a straight "
            f"line has 2), and the covariance as {fit.freedom - mean:.1f}. AIC and BIC count these "
            "effective degrees of freedom, so they can compare formulas on the same rows."
        )
    return Table("Fit", None, rows, "ll", foot)


def _bandwidths(model: FittedModel) -> Table | None:
    smoothers, design = model.process.diagnostics.smoothers, model.design
    if not smoothers:
        return None
    count = max(len(smoother.bandwidth) for smoother in smoothers.values())
    names, rows = bandwidth_names(design)[:count], []
    for name, surface in SURFACES.items():
        if smoother := smoothers.get(name):
            scaled = zip(smoother.bandwidth, bandwidth_scales(design), strict=False)
            widths = [*(number(h * scale) for h, scale in scaled), ""][:count]
            rows.append([surface, *widths, percent(smoother.widened), smoother.chosen_by])
    header = ["Surface", *names, "Widened", "Chosen by"]
    return Table("Bandwidths", header, rows, "l" + "r" * count + "rl")


def _details(model: FittedModel) -> list[Table]:
    """The engine's lines that are labelled "Heading, item", in a table for each heading."""
    groups: dict[str, list[tuple[str, str]]] = {}
    for label, text in model.process.diagnostics.details.items():
        heading, _, item = label.partition(", ")
        if item:
            groups.setdefault(heading, []).append((f"{item}:", text))
    return [Table(heading, None, rows, "ll") for heading, rows in groups.items()]


def _noise(model: FittedModel) -> Table | None:
    fit, option = model.process, model.settings.noise
    diagonal = fit.diagnostics.diagonal_noise
    if diagonal is None:
        return None

    def by_likelihood() -> float:
        records = model.require_data("The summary").sample.records
        free = fit.having(Residual(fit.noise))
        return float(with_rank(free, records, fit.n_components, model.settings.seed).noise)

    likelihood, uses = fit.noise, ["yes", "no"]
    if option != "likelihood":
        likelihood = model.remember("likelihood_noise", by_likelihood)
        floored = "yes, raised to its floor" if diagonal < fit.noise else "yes"
        uses = ["no", "as a surface" if option == "varying" else floored]
    rows = [
        ("Maximum likelihood", number(likelihood * model.variance_scale), uses[0]),
        ("Diagonal (variance less covariance)", number(diagonal * model.variance_scale), uses[1]),
    ]
    return Table("Noise variance", ["Estimator", "Estimate", "In use"], rows, "lrr")


def _levels(model: FittedModel) -> Table | None:
    if not model.design.parsed.group:
        return None
    rows = []
    for name, shared in levels_of(model).items():
        if (own := level_model(model, shared)) is None:
            rows.append([name, "none", "", ""])
            continue
        shown = functions.eigenvalues(own).items(), functions.fve(own)
        rows += [
            [name, k, number(value), percent(fve)] for (k, value), fve in zip(*shown, strict=True)
        ]
    foot = ["FVE is of the level's own variance. The other components describe the whole curve."]
    return Table(
        "Components by level",
        ["Level", "Component", "Eigenvalue", "Cumulative FVE"],
        rows,
        "llrr",
        foot,
    )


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
            number(values[i, k]),
            percent(shares[i, k]),
            percent(explained[i, k]),
        ]
        for i in range(len(covariates))
        for k, name in enumerate(functions.component_names(values.shape[1]))
    ]
    header = ["Component", "Eigenvalue", "FVE", "Cumulative FVE"]
    curves = ", remainder included" * (fit.term(Remainder) is not None)
    used = "the mean and these components alone" if fit.projection else "the whole model"
    foot = [
        f"K = {fit.n_components}, {_rule(model)}. FVE is the fraction of variance explained in "
        f"the noise-free curves{curves}. Predictions use {used}."
    ]
    if findings.mostly_remainder(model):
        foot.append(
            "Nearly all of that variance is the remainder's. Its components are waves of rising "
            "frequency in any study, so do not interpret their shapes."
        )
    if across is None:
        return Table("Components", header, rows, "lrrr", foot)
    title = "Components" + (f" ({across.remark})" if across.remark else "")
    return Table(title, [across.name, *header], rows, "llrrr", foot)


def _errors(model: FittedModel) -> Table:
    errors, measure = report(model), "MSFE"
    # For a yes/no response, the family's own measure is the mean squared error.
    if errors.shape[1] > 2 and np.allclose(errors["MSFE"], errors.iloc[:, -1], atol=0):
        errors, measure = errors.drop(columns="MSFE"), f"The {errors.columns[-1]} score"
    rows = [
        (rule, "all" if rule == "Full" else str(count), *map(number, rest))
        for rule, count, *rest in errors.itertuples()
    ]
    foot = [
        f"{measure} is the mean squared error at the visits that were fitted, if predictions are "
        "cut to K components. New visits are predicted less well.",
        *['"Full" is the whole model.'] * ("Full" in errors.index),
    ]
    header = ["K chosen by", *errors.columns]
    return Table("Mean squared fitting error", header, rows, "l" + "r" * errors.shape[1], foot)


def _comparison(model: FittedModel) -> Table | None:
    rows, chosen = [], (model.settings.method, model.settings.engine)
    errors = [item.error for item in model.facts.comparison if item.error is not None]
    for item in model.facts.comparison:
        cells = ["", "not fitted", "", ""]
        if item.error is not None and item.standard_error is not None:
            least, scale = min(errors), model.variance_scale
            figures = (item.error, item.error - least, item.standard_error)
            cells = [str(item.n_components), *(number(x * scale, least * scale) for x in figures)]
        mark = "yes" if (item.method, item.engine) == chosen else ""
        rows.append([item.method, item.engine, *cells, mark])
    header = ["Method", "Engine", "K", "Held-out error", "Excess", "SE", "Chosen"]
    foot = [
        "Held-out error is the mean squared error of visits that were left out in turn. Excess is "
        "how far it lies above the best method's, and SE is the standard error of that.",
        "The simplest method whose error is about as low as the best is chosen."
        if any(item.engine == "kernel" for item in model.facts.comparison)
        else "The default, mFPCA, is kept unless another method has a clearly lower BIC. For "
        "fFPCA, a modest gain in BIC must be backed by a clearly lower held-out error.",
        *(
            f"{item.method} ({item.engine}) was not fitted. {item.problem}"
            for item in model.facts.comparison
            if item.problem
        ),
    ]
    return Table("Methods compared", header, rows, "llrrrrr", foot) if rows else None
