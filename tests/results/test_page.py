import base64
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest

from fpcovariate import FPCAError
from fpcovariate.results.effects import findings
from tests.plots.fits import RESPONSE, fitted


class Page(HTMLParser):
    """A fit's page as its tags with their attributes, and its text."""

    def __init__(self, fit, path):
        super().__init__()
        self.tags, self.text = [], ""
        fit.to_html(path)
        self.feed(path.read_text(encoding="utf-8"))
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return Page(fitted("names"), tmp_path_factory.mktemp("page") / "fit.html")


def test_the_page_holds_the_summary_and_every_figure(page):
    for table in fitted("names").summary().tables:
        cells = [cell for row in table.data for cell in row]
        assert all(cell.replace("`", "") in page.text.replace("`", "") for cell in cells)
    assert fitted("names").formula in page.text and ". `" not in page.text
    assert len(page.images) == 11
    for image in page.images:
        kind, data = image["src"].split(",")
        assert kind == "data:image/png;base64" and base64.b64decode(data).startswith(b"\x89PNG")
        assert image["alt"] in page.text


def test_the_page_opens_with_the_effects_the_curves_and_the_terms(page):
    order = ["Effect of", "The mean curve at", "Covariate terms", "Subjects:", "Eigenvalue"]
    assert sorted(order, key=page.text.index) == order


def test_the_differences_are_those_of_contrasts():
    fit = fitted("mean")
    contrasts = fit.contrasts("z")
    _, *rows = findings(contrasts)[0].data
    for row, (label, own) in zip(rows, contrasts.average().iterrows(), strict=True):
        shown = [float(text) for text in (row[1], *row[2].split(" to "))]
        assert shown == pytest.approx(own[["estimate", "ci_lower", "ci_upper"]], abs=own.se / 10)
        start, end, _ = contrasts.where_nonzero().loc[[label]].iloc[0]
        side = "higher" if contrasts.summary_frame().estimate[label, start] > 0 else "lower"
        span = f"from {start:.3g} to {end:.3g}" if start < end else f"at {start:.3g}"
        assert row[0] == label and row[4].startswith(f"{side} {span}")


def test_names_and_ids_stay_text_and_nothing_is_fetched(page):
    assert f"fFPCA of {RESPONSE}" in page.text
    assert not {tag for tag, _ in page.tags} & {"b", "script", "link", "iframe", "a"}
    assert "url(" not in page.text and "@import" not in page.text


def test_a_model_without_data_says_what_is_left_out_and_opens_no_figure(tmp_path):
    before = plt.get_fignums()
    page = Page(fitted("no data"), tmp_path / "fit.html")
    assert len(page.images) == 9 and "saved without its data" in page.text
    assert "each level of arm" in page.text and plt.get_fignums() == before


def test_a_bad_path_is_an_error():
    with pytest.raises(FPCAError, match="not a file name"):
        fitted("mean").to_html(None)
