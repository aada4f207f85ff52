"""One self-contained HTML page: the summary and the figures, with no script and no request."""

import base64
import html
import io
import os
from collections.abc import Iterable, Iterator
from itertools import islice

from matplotlib.figure import Figure

from fpcovariate._version import __version__
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.responses import FittedResponses
from fpcovariate.fitted.sweep import MOST_LEVELS
from fpcovariate.inference.classes.curves import class_means
from fpcovariate.inference.groups import questions
from fpcovariate.inference.groups.labels import remarks
from fpcovariate.inputs.design import Variable
from fpcovariate.output import atomic_write, path_text
from fpcovariate.plots.canvas import OFFSCREEN
from fpcovariate.plots.components import plot_modes, plot_scree
from fpcovariate.plots.design import plot_design
from fpcovariate.plots.diagnostics import plot_diagnostics
from fpcovariate.plots.levels import plot_levels
from fpcovariate.plots.responses import plot_correlation, plot_joint_eigen
from fpcovariate.plots.scores import plot_scores
from fpcovariate.plots.surface import plot_surface
from fpcovariate.plots.trajectories import plot_trajectories
from fpcovariate.results import effects, joint_summary
from fpcovariate.results.curves import Curves
from fpcovariate.results.summary import background, study_table
from fpcovariate.results.tables import Table

# Twice the resolution at which they are shown, for sharp screens and for print.
_SHOWN_DPI, _DRAWN_DPI = 84, 168
_MOST_COVARIATES, _MOST_COMPONENTS = 4, 3
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 70rem; margin: 2.5rem auto; padding: 0 1.25rem; }
h1 { font-size: 1.7rem; margin: 0; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 1rem; padding-bottom: .25rem;
  border-bottom: 1px solid #ddd; break-after: avoid; }
header p, figcaption, .foot, footer, .absent { color: #555; }
header code { font-size: 1.05rem; overflow-wrap: anywhere; }
h3 { font-size: 1.02rem; margin: 1.8rem 0 .8rem; break-after: avoid; }
.row { display: flex; flex-wrap: wrap; gap: 1.6rem 2.5rem; align-items: flex-start;
  margin-bottom: 1.6rem; }
.table { max-width: min(100%, 44rem); overflow-x: auto; break-inside: avoid; }
table { border-collapse: collapse; border-block: 1.5px solid #222;
  font-size: .88rem; font-variant-numeric: tabular-nums; }
caption { text-align: left; white-space: nowrap; font-weight: 600; font-size: .95rem;
  padding-bottom: .3rem; }
th, td { padding: .2rem .55rem; vertical-align: top; }
th { font-weight: 600; }
td[style$="right"] { white-space: nowrap; }
thead { border-bottom: 1px solid #999; }
figure { margin: 0; max-width: 100%; break-inside: avoid; }
img { display: block; max-width: 100%; height: auto; }
figcaption, .foot { font-size: .85rem; width: 0; min-width: 100%; margin: .3rem 0 0; }
.table:has(.foot) { min-width: min(100%, 22rem); }
footer { font-size: .8rem; margin-top: 3rem; }
@media (max-width: 30rem) {
  body { margin: 1.2rem auto; padding: 0 .7rem; }
  table { font-size: .76rem; }
  th, td { padding: .2rem .3rem; }
}
"""


def write_page(model: FittedModel | FittedResponses, path: str | os.PathLike[str]) -> None:
    """Write the page to `path`, whole or not at all."""
    path = path_text(path)
    page = _page(model) if isinstance(model, FittedModel) else _joint_page(model)
    atomic_write(path, page.encode("utf-8", "replace"))


def _page(model: FittedModel) -> str:
    facts, design = model.facts, model.design
    tables = {table.title: table for table in [study_table(model), *background(model)]}
    study = next(iter(tables))

    def take(*titles: str) -> str:
        return _row(_table(tables.pop(title)) for title in titles if title in tables)

    sections = {
        "Findings": "".join(_findings(model)) + take("Notes"),
        "Hidden classes": take("Classes", "Number of classes") + _figures(_classes(model)),
        "The study": take(study, "Subjects by group", "Covariates"),
        "How subjects vary": take(
            "Variation around the mean",
            "Covariance between visits",
            "Components by level",
            "Components",
        )
        + _figures(_components(model)),
    }
    if model.training is None:
        sections["Subjects"] = _absent(
            "This model was saved without its data, so the page has no figures of subjects, "
            "design or residuals."
        )
    else:
        sections["Subjects"] = _figures(_subjects(model))
        sections["Checks"] = _figures(_checks(model))
    sections["The fit in detail"] = take(*tables)
    units = f"curves in {facts.n_groups:,} groups" if facts.n_groups else "subjects"
    method = "MMRM" if model.settings.scheduled else model.settings.method
    about = (
        f"{method} of {design.response_name}, from {facts.nobs:,} visits of "
        f"{facts.n_subjects:,} {units}."
    )
    return _document(
        f"{design.response_name} over {design.time.name}", design.formula, about, sections
    )


def _joint_page(fitted: FittedResponses) -> str:
    first = fitted.models[0]
    correlation = (
        plot_correlation(fitted, OFFSCREEN),
        "Near 1, a subject who is high in one response is high in the other at that time. Near −1 "
        "it is low in the other, and near 0 one says nothing about the other.",
    )
    shapes = (
        plot_joint_eigen(fitted, None, OFFSCREEN),
        "The main ways in which subjects depart from all the mean curves at once. Responses whose "
        "lines lie on the same side of zero rise and fall together.",
    )
    sections = {
        "The study": _row(
            map(_table, [*joint_summary.study(fitted), *joint_summary.notes(fitted)])
        ),
        "How the responses go together": _row(
            [_figure(*correlation), _table(joint_summary.correlation(fitted))]
        ),
        "Joint components": _row([_figure(*shapes), _table(joint_summary.components(fitted))]),
    }
    for name, model in zip(fitted.names, fitted.models, strict=True):
        subjects = _figures(islice(_subjects(model), 1)) if model.training else ""
        sections[f"Findings for {name}"] = "".join(_findings(model)) + subjects
    heading = f"{', '.join(fitted.names)} over {first.design.time.name}"
    about = f"{first.settings.method} of {len(fitted.names)} responses together."
    return _document(heading, fitted.formula.text, about, sections)


def _document(heading: str, formula: str, about: str, sections: dict[str, str]) -> str:
    """Only the sections' contents are HTML."""
    heading = html.escape(heading)
    body = "".join(f"<h2>{html.escape(name)}</h2>\n{own}" for name, own in sections.items() if own)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{heading}</title>
<style>{_STYLE}</style>
</head>
<body>
<header>
<h1>{heading}</h1>
<p><code>{html.escape(formula)}</code><br>
{html.escape(about)}</p>
</header>
<main>
{body}
</main>
<footer>Made with fpcovariate {__version__}.</footer>
</body>
</html>
"""


def _findings(model: FittedModel) -> Iterator[str]:
    """The leading covariates' effects and mean curves, factors first; then the tests."""
    variables = effects.varying(model)
    variables.sort(key=lambda own: not effects.levels(model, own))
    shown: list[Variable | None] = [*variables[:_MOST_COVARIATES]]
    for variable in shown or [None]:
        if variable and len(variables) > 1:
            yield f"<h3>By {html.escape(variable.name)}</h3>\n"
        try:
            yield _compared(model, variable)
        except FPCAError as error:
            yield _absent(f"The mean curves cannot be shown. {error}")
    if others := [variable.name for variable in variables[_MOST_COVARIATES:]]:
        yield _absent(f"For the curves by {', '.join(others)}, call `means` and `contrasts`.")
    if model.design.terms and model.adjusted:
        yield _row(map(_table, [*effects.constants(model), effects.terms(model)]))


def _compared(model: FittedModel, variable: Variable | None) -> str:
    """The tables of one covariate's effect, then the figures of its means and differences."""
    band = "A band is the 95% interval for the mean at each time, not the spread of subjects."
    if variable is None:
        mean = Curves(questions.means(model, None), None)
        return _row([_figure(mean.plot(OFFSCREEN), f"The mean curve. {band}")])
    name, levels = variable.name, variable.levels
    means, contrasts = effects.compared(model, variable, levels and levels[:MOST_LEVELS])
    text = f"The mean curve at {'each level' if levels else 'low to high values'} of {name}"
    if levels and len(levels) > MOST_LEVELS:
        text += f" (the first {MOST_LEVELS} of {len(levels)})"
    text += ", for an offset of zero" * bool(model.design.parsed.offset)
    gap = (
        f"How much higher or lower the mean is than at {name} = {means.labels[0]}. The difference "
        "is clear at the times when the wider band, which covers the whole curve, excludes zero."
    )
    figures = [
        (means.plot(OFFSCREEN), " ".join([f"{text}.", *remarks(means._question), band])),
        (contrasts.plot(OFFSCREEN), gap),
    ]
    return _row(map(_table, effects.findings(contrasts))) + _figures(figures)


def _classes(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    if model.mixture is not None:
        yield (
            Curves(class_means(model, None), None).plot(OFFSCREEN),
            "Each class's mean curve. The bands allow for not knowing who is in which class. Any "
            "dots are the visits of the subjects for whom that class is the likeliest.",
        )


def _components(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    leading = range(1, min(model.process.n_components, _MOST_COMPONENTS) + 1)
    yield (
        plot_levels(model, None if model.design.parsed.group else leading, None, False, OFFSCREEN),
        "The main shapes by which subjects depart from their mean curve. A subject's score says "
        "how much of each shape it has.",
    )
    yield (
        plot_scree(model, None, OFFSCREEN),
        "How much of the curves' variance each shape explains.",
    )
    yield (
        plot_modes(model, leading, None, False, OFFSCREEN),
        "How far a high or a low score takes a subject from the mean curve. About 95% of subjects "
        "have scores between the two.",
    )
    yield (
        plot_surface(model, "covariance", "contour", None, OFFSCREEN),
        "How a subject's departures from the mean at two times go together, without the noise. "
        "The diagonal is the variance at each time.",
    )
    if any(term.smooth for term in model.design.terms) and model.adjusted:
        yield (
            plot_surface(model, "mean", "contour", None, OFFSCREEN),
            "The mean that those departures are measured from, by time and covariate.",
        )


def _subjects(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    yield (
        plot_trajectories(model, None, True, OFFSCREEN),
        "A few subjects, from a low first score to a high one. The band is for the subject's "
        "curve, so single visits may lie outside it.",
    )
    yield (
        plot_scores(model, None, OFFSCREEN),
        "Each point is a subject. One with few visits lies nearer zero, since less is known of it."
        + " The covariates' effect is removed, so groups should overlap." * model.adjusted,
    )


def _checks(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    yield (
        plot_diagnostics(model, OFFSCREEN),
        "If the model fits, the residuals have no trend and an even spread, and follow the line in "
        "the quantile plot. The variogram shows how much two visits of a subject differ as the "
        "time between them grows: its points should lie mostly in the model's grey range.",
    )
    yield (
        plot_design(model, OFFSCREEN),
        "Where the data are. Where the left panel is blank, no subject was seen at both times, so "
        "the covariance there comes from the model alone.",
    )


def _row(items: Iterable[str]) -> str:
    body = "\n".join(items)
    return f'<div class="row">\n{body}\n</div>\n' if body else ""


def _table(table: Table) -> str:
    return f'<div class="table">{table.as_html()}</div>'


def _absent(text: str) -> str:
    return f'<p class="absent">{html.escape(text)}</p>\n'


def _figures(figures: Iterable[tuple[Figure, str]]) -> str:
    return _row(_figure(figure, caption) for figure, caption in figures)


def _figure(figure: Figure, caption: str) -> str:
    """A PNG, which unlike an SVG stays small with many points and holds no markup."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DRAWN_DPI, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode('ascii')}"
    width, text = round(figure.get_figwidth() * _SHOWN_DPI), html.escape(caption)
    return (
        f'<figure><img src="{source}" width="{width}" alt="{text}">'
        f"<figcaption>{text}</figcaption></figure>"
    )
