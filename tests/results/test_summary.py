import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

from fpcovariate import cafpca
from fpcovariate.results.latex import escape
from fpcovariate.results.tables import Table
from tests.inputs.frame_kinds import FORMULA
from tests.plots.fits import COVARIATE, DATA, TIME, fitted, notes, rows, table

FITS = ["kernel", "full", "plain", "rich", "dates", "auto", "names", "counts", "binary"]


def facts(fit):
    """The labels and values of the first table and of the one on the fit."""
    return dict(map(tuple, [*fit.summary().tables[0].data, *rows(fit, "Fit")]))


def assert_shown(cells, values):
    """To the four digits, or the tenth of a per cent, that are printed."""
    if cells[0].endswith("%"):
        assert_allclose([float(cell[:-1]) / 100 for cell in cells], values, atol=5.1e-4)
    else:
        assert_allclose([float(cell) for cell in cells], values, rtol=5.1e-4)


def test_the_top_tables_describe_the_data_and_the_fit():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 1))
    fit, visits = cafpca(FORMULA, data, n_components=0.9), data.dropna().groupby("id").size()
    shown = facts(fit)
    assert shown["Rows used:"] == f"{len(DATA) - 1} (1 dropped)"
    counts = f"{visits.min()} to {visits.max()}, median {visits.median():g}"
    assert shown["Visits per subject:"] == counts
    assert f"K = {fit.n_components}, the fewest that explain 90%" in table(fit, "Components").foot
    assert_shown(
        [shown[f"{name}:"] for name in ("Log-likelihood", "AIC", "BIC", "Noise variance")],
        [fit.llf, fit.aic, fit.bic, fit.sigma2],
    )
    assert "`y` in 1 row" in notes(fit)


def test_bandwidths_are_in_the_datas_units_and_say_how_they_were_chosen():
    fit = cafpca(FORMULA, DATA.assign(t=DATA.t * 365, z=DATA.z * 10), bandwidth={"cov": 150})
    header, mean, covariance, *_ = rows(fit, "Bandwidths")
    assert header[1:3] == ["t", "z"]
    assert_shown([*mean[1:3], covariance[1]], [*fit.bandwidths["mean"], 150])
    assert "CV" in mean[-1] and "CV" not in covariance[-1]


def test_both_noise_estimates_are_shown_whichever_is_used():
    default, paper = fitted("kernel"), cafpca(FORMULA, DATA, n_components=2, noise="diagonal")
    first, second = (np.array(rows(fit, "Noise variance"))[1:] for fit in (default, paper))
    assert_shown([first[0, 1], second[0, 1]], [default.sigma2] * 2)
    assert first[1, 1] == second[1, 1]
    assert (first[0, 2], first[1, 2], second[0, 2]) == ("yes", "no", "no")


def test_varying_components_are_shown_at_three_covariate_values():
    fit = fitted("full")
    cells = np.array(rows(fit, "Components"))[1:].reshape(3, 2, 5)
    for block, z in zip(
        cells, np.percentile(DATA.groupby("id").z.first(), [10, 50, 90]), strict=True
    ):
        assert float(block[0, 0]) == pytest.approx(z, rel=5e-3)
        assert_shown(block[:, 2], fit.eigenvalues(at=z))
        assert_shown(block[:, 4], fit.fve(at=z))


def test_shared_components_are_shown_once_and_a_factors_at_each_level():
    assert [row[0] for row in rows(fitted("mean"), "Components")] == ["Component", "PC1", "PC2"]
    assert [row[0] for row in rows(fitted("factor"), "Components")[1::2]] == ["drug", "placebo"]


def test_the_error_table_is_the_report():
    report = fitted("whole").report()
    cells = np.array(rows(fitted("whole"), "Mean squared fitting error"))[1:]
    assert list(cells[:, 0]) == list(report.index) and cells[-1, 1] == "all"
    cells[-1, 1] = report.K.iloc[-1]
    assert_shown(cells[:, 1:].ravel(), report.to_numpy().ravel())


def test_the_degrees_of_freedom_are_those_that_aic_counts():
    fit = fitted("rich")
    mean, covariance = map(float, re.findall(r"\d+\.\d", table(fit, "Fit").foot))
    assert mean + covariance == pytest.approx(fit.aic / 2 + fit.llf, abs=0.11)
    assert facts(fit)["Converged:"] == "yes"


def test_family_link_and_event_are_named():
    binary, counts = facts(fitted("binary")), facts(fitted("counts"))
    assert (binary["Link:"], binary["Event:"]) == ("logit", "state = 'well'")
    assert counts["Family:"].startswith("negative binomial") and counts["Link:"] == "log"
    assert "Noise variance:" not in binary and "Link:" not in facts(fitted("mean"))


@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_the_negative_binomials_variance_is_written_as_it_is_fitted(link):
    fit = cafpca("count ~ s(t) | id", DATA, family="negativebinomial", link=link)
    written, family = facts(fit)["Family:"].split("= ")[1], fit._model.process.family
    eta = np.array([1.0, 3.0])
    variance = eval(written.replace("^", "**"), {"mean": family.mean(eta)})
    assert_allclose(variance, family.variance(eta, np.ones(2)), rtol=1e-3)


@pytest.mark.parametrize("link", [None, "sqrt"])
def test_a_link_is_called_chosen_only_if_the_data_chose_it(link):
    rng = np.random.default_rng(0)
    roots = 8 + 30 * DATA.t + 3 * rng.normal(size=60)[DATA.id.factorize()[0]]
    data = DATA.assign(y=rng.poisson(roots**2))
    shown = facts(cafpca("y ~ s(t) | id", data, family="poisson", link=link))["Link:"]
    assert shown.startswith("sqrt") and ("chosen from the data" in shown) == (link is None)


def test_auto_shows_its_comparison():
    fit = fitted("auto")
    _, *cells = rows(fit, "Methods compared")
    (chosen,) = [row for row in cells if row[-1] == "yes"]
    assert chosen[:3] == [fit.method, fit.engine, str(fit.n_components)]
    errors, excess = np.array([row[3:5] for row in cells], dtype=float).T
    assert_allclose(excess, errors - errors.min(), atol=2e-3 * errors.min())
    assert "chosen automatically" in facts(fit)["Method:"]


def test_ignored_covariates_and_warnings_are_noted():
    assert "ignores the formula's covariates" in notes(cafpca(FORMULA, DATA, "uFPCA"))
    with pytest.warns(UserWarning) as caught:
        fit = cafpca(FORMULA, DATA[DATA.groupby("id").t.transform(np.ptp) < 0.5], noise="varying")
    noted = [text for kind, text in rows(fit, "Notes") if kind == "Warning:"]
    assert noted == [str(warning.message) for warning in caught]


def test_dates_are_shown_as_dates():
    assert "from 2021-03-01 to 2021-06-09" in facts(fitted("dates"))["Time:"]
    assert rows(fitted("dates"), "Bandwidths")[0][1] == "t (days)"


def test_a_model_without_data_has_the_same_summary():
    assert str(fitted("no data").summary()) == str(fitted("rich").summary())


@pytest.mark.parametrize("name", FITS)
def test_text_fits_a_terminal_and_html_holds_the_same_cells(name):
    summary = fitted(name).summary()
    assert isinstance(summary, Summary) and str(summary) == repr(summary) == summary.as_text()
    assert max(map(len, summary.as_text().splitlines())) == 78
    page = ElementTree.fromstring(re.sub("</?code>", "`", f"<div>{summary._repr_html_()}</div>"))
    cells = [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]
    assert cells == [row for own in summary.tables for row in own.data]
    feet = ["".join(foot.itertext()) for foot in page.iter("p")]
    assert feet == [own.foot for own in summary.tables if own.foot]


def test_csv_keeps_names_whole_and_inert():
    cells = list(csv.reader(io.StringIO(fitted("names").summary().as_csv())))
    assert ["Formula:", fitted("names").formula] in cells
    assert [table(fitted("names"), "Variation around the mean").foot] in cells
    assert ["Surface", TIME, f"'{COVARIATE}", "Widened", "Chosen by"] in cells
    assert ["Log-likelihood:", f"{fitted('names').llf:.2f}"] in cells


def test_control_characters_cannot_break_a_table():
    text = Table("", None, [("a\nb", "\x1b[31mc")], "ll").as_text()
    assert text.splitlines()[1:-1] == ["a b   [31mc"]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("y ~ a|b<c", r"y \ensuremath{\sim} a\textbar{}b\textless{}c"),
        ("[a]--#$", r"{[}a{]}-{}-\#\$"),
    ],
)
def test_latex_escapes(text, latex):
    assert escape(text) == latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_without_packages_and_fits_the_page(tmp_path):
    tables = [fitted(name).summary().as_latex() for name in FITS] + [escape("σ ≥ 名 ő")]
    lines = [r"\documentclass{article}\begin{document}", *tables, r"\end{document}"]
    (tmp_path / "summary.tex").write_text("\n".join(lines), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "summary.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"Overfull \\hbox" not in done.stdout, done.stdout.decode()
