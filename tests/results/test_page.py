import base64
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest

from fpcovariate import FPCAError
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
        assert all(cell in page.text for row in table.data for cell in row)
    assert len(page.images) == 10
    for image in page.images:
        kind, data = image["src"].split(",")
        assert kind == "data:image/png;base64" and base64.b64decode(data).startswith(b"\x89PNG")
        assert image["alt"] in page.text


def test_names_and_ids_stay_text_and_nothing_is_fetched(page):
    assert f"fFPCA of {RESPONSE}" in page.text
    assert not {tag for tag, _ in page.tags} & {"b", "script", "link", "iframe", "a"}
    assert "url(" not in page.text and "@import" not in page.text


def test_a_model_without_data_says_what_is_left_out_and_opens_no_figure(tmp_path):
    before = plt.get_fignums()
    page = Page(fitted("no data"), tmp_path / "fit.html")
    assert len(page.images) == 6 and "saved without its data" in page.text
    assert plt.get_fignums() == before


def test_a_bad_path_is_an_error():
    with pytest.raises(FPCAError, match="not a file name"):
        fitted("mean").to_html(None)
