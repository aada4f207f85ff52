"""`method="auto"` on simulated data."""

import numpy as np
import pytest

from benchmarks.common import FORMULA, simulate_effect
from fpcovariate import FPCAError, cafpca, datasets
from fpcovariate.engines import auto

DATA = datasets.simulate(60).data


@pytest.mark.parametrize(
    ("effect", "methods"),
    [
        ("nothing", ["uFPCA"]),
        ("mean", ["mFPCA"]),
        ("eigenvalues", ["eFPCA", "fFPCA"]),
        ("eigenfunctions", ["fFPCA"]),
    ],
)
def test_it_finds_what_the_covariate_affects(effect, methods):
    assert cafpca(FORMULA, simulate_effect(effect, 300).data, "auto").method in methods


def test_the_winner_is_the_plain_fit_and_the_summary_lists_its_rivals(capsys):
    fit = cafpca(FORMULA, DATA, "AUTO", progress=True)
    assert "7/7" in capsys.readouterr().err
    plain = cafpca(FORMULA, DATA, fit.method, engine=fit.engine)
    np.testing.assert_allclose(fit.fittedvalues, plain.fittedvalues)
    assert all(f"{letter}FPCA" in fit.summary().as_text() for letter in "umef")


def test_workers_do_not_change_the_answer():
    one, two = (cafpca(FORMULA, DATA, "auto", engine="kernel", n_jobs=n) for n in (1, 2))
    assert one.summary().as_text() == two.summary().as_text()


def test_a_large_sample_is_compared_in_part_and_fitted_whole(monkeypatch):
    monkeypatch.setattr(auto, "_MOST_SUBJECTS", 40)
    fit = cafpca(FORMULA, DATA, "auto", engine="kernel")
    np.testing.assert_allclose(fit.fittedvalues, cafpca(FORMULA, DATA, fit.method).fittedvalues)


def test_a_candidate_that_fails_is_listed_with_its_cause(monkeypatch):
    def picky(records, settings, estimate=auto.estimate):
        if settings.method != "mFPCA":
            raise FPCAError("It is too large.")
        return estimate(records, settings)

    monkeypatch.setattr(auto, "estimate", picky)
    fit = cafpca(FORMULA, DATA, "auto")
    assert fit.method == "mFPCA" and "too large" in fit.summary().as_text()
    with pytest.raises(FPCAError, match="too large"):
        cafpca("y ~ s(t) | id", DATA, "auto")
