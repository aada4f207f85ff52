"""The examples of the manual and the README run, and give what the pages say that they give."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import fpcovariate
from docs.pages import BLOCK, PAGES, picture_of, run

ROOT = Path(__file__).resolve().parents[1]
INTERVAL = ["estimate", "ci_lower", "ci_upper"]
# A task page ends in a quoted sentence. These are its figures, from the names in the page's code.
FIGURES = {
    "fit": lambda fit, **_: 100 * fit.fve().diff().fillna(fit.fve())[:2],
    "groups": lambda gaps, **_: -gaps.average().loc["lupins - barley", INTERVAL].iloc[[0, 2, 1]],
    "trials": lambda gap, **_: gap.table()[INTERVAL].iloc[0, [0, 2, 1]].abs(),
    "levels": lambda shares, gap, **_: [
        100 * shares["school"].mean(),
        *-gap[INTERVAL].iloc[0, [0, 2, 1]],
    ],
    "forecast": lambda ahead, **_: ahead.iloc[-1][["mean", "obs_ci_lower", "obs_ci_upper"]],
    "growth-charts": lambda chart, **_: chart.loc[12, [50, 3, 97]],
    "counts": lambda ratio, **_: ratio[INTERVAL].iloc[0],
    "classes": lambda fit, late, **_: [fit.classes.eq(2).sum(), *late.loc["2", INTERVAL]],
    "responses": lambda fit, **_: fit.correlation(5).iloc[0, :2].abs(),
    "scores": lambda auc, **_: [auc],
    "checks": lambda fit, robust, **_: [fit.aic - robust.aic],
    "write-up": lambda daily_gain, **_: -100 * daily_gain[INTERVAL].iloc[0, [0, 2, 1]],
}


def quoted_figures(page):
    """The bold numbers of the page's quotation, each with the unit of its last digit."""
    quotation = " ".join(re.findall(r"^> (.*)", page.read_text("utf-8"), re.MULTILINE))
    numbers = re.findall(r"\*\*(\d+\.?(\d*))", quotation)
    return [(float(number), 10.0 ** -len(decimals)) for number, decimals in numbers]


@pytest.mark.filterwarnings("error::fpcovariate.FPCAWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run_without_warning_and_give_the_quoted_figures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    try:
        names = run(page)
        assert picture_of(page) is None or plt.get_fignums()
    finally:
        plt.close("all")
    computed = list(FIGURES[page.stem](**names)) if page.stem in FIGURES else []
    assert computed == [pytest.approx(x, abs=unit, rel=0.01) for x, unit in quoted_figures(page)]


@pytest.mark.parametrize(
    "page",
    [*PAGES, *sorted(ROOT.glob("vignettes/**/*.md"))],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_links_and_pictures_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_has_a_line_for_each_public_name():
    page, listed = (ROOT / "docs" / "api.md").read_text("utf-8"), set()
    for table in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE):
        owner, *names = re.findall(r"`(.*?)`", "".join(re.findall(r"^\|[^|]*", table, re.M)))
        listed |= {(owner, name.split(".")[0]) for name in names}
    classes = fpcovariate.FPCAResults, fpcovariate.Curves, fpcovariate.MultivariateResults
    public = {(own.__name__, name) for own in classes for name in dir(own) if name[0] != "_"}
    functions = (
        {*fpcovariate.__all__, "sklearn"} - {own.__name__ for own in classes} - {"__version__"}
    )
    assert listed == public | {("fpcovariate", name) for name in functions}
