"""One self-contained HTML page: the summary and the figures, with no script and no request."""

import base64
import html
import io
import os
from collections.abc import Iterator

from matplotlib.figure import Figure

from fpcovariate._version import __version__
from fpcovariate.model.fitted import FittedModel
from fpcovariate.output import atomic_write, path_text
from fpcovariate.plots.canvas import OFFSCREEN
from fpcovariate.plots.components import plot_eigen, plot_modes, plot_scree
from fpcovariate.plots.design import plot_design
from fpcovariate.plots.diagnostics import plot_diagnostics
from fpcovariate.plots.effects import plot_effects
from fpcovariate.plots.scores import plot_scores
from fpcovariate.plots.surface import plot_surface
from fpcovariate.plots.trajectories import plot_trajectories
from fpcovariate.results.summary import summarise

# Twice the resolution at which they are shown, for sharp screens and for print.
_SHOWN_DPI, _DRAWN_DPI = 84, 168
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 70rem; margin: 2.5rem auto; padding: 0 1.25rem; }
h1 { font-size: 1.7rem; margin: 0; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 1rem; padding-bottom: .25rem;
  border-bottom: 1px solid #ddd; break-after: avoid; }
header p, figcaption, footer, .absent { color: #555; }
header code { font-size: 1.05rem; overflow-wrap: anywhere; }
.tables { columns: 32rem; column-gap: 2.5rem; }
.tables div { break-inside: avoid; overflow-x: auto; padding-bottom: 1.4rem; }
table { width: 100%; border-collapse: collapse; border-block: 1.5px solid #222;
  font-size: .88rem; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; font-size: .95rem; padding-bottom: .3rem; }
th, td { padding: .2rem .4rem; vertical-align: top; }
th { font-weight: 600; }
thead { border-bottom: 1px solid #999; }
.figures { display: flex; flex-wrap: wrap; gap: 1.75rem 2.5rem; justify-content: center; }
figure { margin: 0; max-width: 100%; break-inside: avoid; }
img { display: block; max-width: 100%; height: auto; }
figcaption { font-size: .88rem; width: 0; min-width: 100%; margin-top: .3rem; }
footer { font-size: .8rem; margin-top: 3rem; }
"""


def write_page(model: FittedModel, path: str | os.PathLike[str]) -> None:
    """Write the page to `path`, whole or not at all."""
    path = path_text(path)
    atomic_write(path, _page(model).encode("utf-8", "replace"))


def _page(model: FittedModel) -> str:
    facts, design = model.facts, model.design
    heading = html.escape(f"{model.settings.method} of {design.response_name}")
    tables = "\n".join(f"<div>{table.as_html()}</div>" for table in summarise(model).tables)
    sections = [
        _section("Mean and covariance", _surfaces(model)),
        _section("Components", _components(model)),
    ]
    if model.training is None:
        sections.append(
            '<p class="absent">This model was saved without its data, so the page has no '
            "figures of subjects, design or residuals.</p>"
        )
    else:
        sections += [
            _section("Subjects", _subjects(model)),
            _section("Design and diagnostics", _checks(model)),
        ]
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
<p><code>{html.escape(design.formula)}</code><br>
Functional principal component analysis of {facts.nobs:,} visits of {facts.n_subjects:,}
subjects.</p>
</header>
<main>
<h2>Summary</h2>
<div class="tables">
{tables}
</div>
{"".join(sections)}
</main>
<footer>Made with fpcovariate {__version__}.</footer>
</body>
</html>
"""


def _surfaces(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    yield (
        plot_surface(model, "mean", "contour", None, OFFSCREEN),
        "The estimated mean of the response.",
    )
    yield (
        plot_surface(model, "covariance", "contour", None, OFFSCREEN),
        "The covariance of a subject's curve at two times, without the noise.",
    )
    if model.adjusted:
        yield (
            plot_effects(model, OFFSCREEN),
            "Each covariate term's effect on the mean over time, with 95% pointwise intervals. "
            "A smooth term's is the mean at one value less that at another, a level's is against "
            "the baseline, and a numeric term's is per unit.",
        )


def _components(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    yield (
        plot_eigen(model, None, None, False, OFFSCREEN),
        "The eigenfunctions: the main shapes by which subjects depart from their mean.",
    )
    yield plot_scree(model, None, OFFSCREEN), "Each component's share of the curves' variance."
    yield (
        plot_modes(model, None, None, False, OFFSCREEN),
        "The curve of a subject whose score on one component is two standard deviations above "
        "or below zero.",
    )


def _subjects(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    yield (
        plot_trajectories(model, None, True, OFFSCREEN),
        "Visits and predicted curves of subjects that run from a low first score to a high one. "
        "The band is for the curve, so noisy visits may lie outside it.",
    )
    yield (
        plot_scores(model, None, OFFSCREEN),
        "The subjects' scores. With few visits, a score is shrunk towards zero.",
    )


def _checks(model: FittedModel) -> Iterator[tuple[Figure, str]]:
    yield (
        plot_design(model, OFFSCREEN),
        "Where the data are. Where the left panel is blank, no subject has a pair of visits at "
        "those times, and the covariance rests on smoothing alone.",
    )
    yield (
        plot_diagnostics(model, OFFSCREEN),
        "Residuals from the subjects' predicted curves, and any curves by which the smoothness "
        "was chosen. Residuals should have no trend and about equal spread.",
    )


def _section(heading: str, figures: Iterator[tuple[Figure, str]]) -> str:
    body = "\n".join(_figure(figure, caption) for figure, caption in figures)
    return f'<h2>{heading}</h2>\n<div class="figures">\n{body}\n</div>\n'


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
