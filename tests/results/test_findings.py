"""What the summary says about groups, variation and unsuitable families. All data are simulated."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fpcovariate import cafpca, load
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.results.findings import mostly_remainder
from tests.plots.fits import DATA, fitted, notes, rows, table
from tests.results.wandering import MEMORY, VARIANCES, wandering

VARIATION = "Variation around the mean"


def test_the_findings_come_before_the_machinery():
    titles = [own.title for own in fitted("rich").summary().tables[1:6]]
    assert titles[0].startswith("Effect of arm on") and titles[1].startswith("Difference in")
    assert titles[2:] == ["Covariate terms", "Subjects by group", VARIATION]


@pytest.mark.parametrize("name", ["rich", "kernel"])
def test_the_terms_are_those_of_anova(name):
    tests, found = fitted(name).anova(), np.array(rows(fitted(name), "Covariate terms"))[1:]
    assert list(found[:, 0]) == list(tests.index)
    assert_allclose(found[:, 1].astype(float), tests.edf, atol=0.05)
    shown = np.char.lstrip(found[:, 2:], "<").astype(float)
    assert_allclose(shown, np.maximum(tests[["pvalue", "pvalue_time"]], 1e-4), rtol=0.05)


def test_a_large_kernel_fit_is_summarised_without_a_second_fit(monkeypatch):
    monkeypatch.setattr("fpcovariate.results.effects._QUICK_ROWS", len(DATA) - 1)
    fit = cafpca("y ~ s(t) + s(z) | id", DATA, engine="kernel")
    assert "anova()" in rows(fit, "Covariate terms")[0][0] and "reference" not in fit._model.cache


def test_groups_are_counted_as_pandas_counts_them():
    found = np.array(rows(fitted("counts"), "Subjects by group"))[1:]
    arms = DATA.groupby("arm")
    last = DATA.groupby(["arm", "id"]).t.max().groupby("arm").median()
    assert list(found[:, 1]) == ["drug", "placebo"]
    expected = np.column_stack([arms.id.nunique(), arms.size(), last, arms["count"].mean()])
    assert_allclose(found[:, 2:].astype(float), expected, rtol=5e-3)
    assert f"median {DATA.dose.median():.3g}" in table(fitted("counts"), "Subjects by group").foot


def test_a_zero_one_covariate_and_a_changing_factor_mark_groups():
    data = DATA.assign(treated=DATA.id % 2, fed=np.where(DATA.dose > 0.8, "yes", "no"))
    found = rows(cafpca("y ~ s(t) + treated + C(tv(fed)) | id", data), "Subjects by group")[1:]
    assert [row[:4] for row in found] == [
        [name, str(level), str(own.id.nunique()), str(len(own))]
        for name in ("treated", "fed")
        for level, own in data.groupby(name)
    ]


def test_the_variance_divides_as_it_was_simulated():
    fit = cafpca("y ~ s(t) | id", wandering(400))
    variances = np.array(rows(fit, VARIATION))[1:, 2].astype(float)
    times = np.arange(0.0, 40, 2)
    whole = fit.covariance(times).to_numpy() + np.diag(fit.noise_variance(times))
    assert variances.sum() == pytest.approx(np.diag(whole).mean(), rel=1e-3)
    assert variances[2] == pytest.approx(fit.sigma2, rel=1e-3)
    # The subjects' levels are 400 draws.
    assert variances[0] == pytest.approx(VARIANCES[0], rel=3 * np.sqrt(2 / 400))
    # Below the shortest gap a remainder and noise look alike, so only the variogram is identified.
    truth = VARIANCES[1] * 0.5 ** (np.abs(times[:, None] - times) / MEMORY) + VARIANCES[2] * np.eye(
        20
    )
    for steps in (1, 2, 4, 8):
        changes = np.eye(20)[steps:] - np.eye(20)[:-steps]
        found, expected = (changes @ own @ changes.T for own in (whole, truth))
        error = np.sqrt(2 * (expected**2).sum() / 400)
        assert np.trace(found) == pytest.approx(np.trace(expected), abs=3 * error)
    memory = float(re.search(r"is ([\d.]+) in units of `t`\.", table(fit, VARIATION).foot)[1])
    pair = fit._model.process.term(Remainder).scaled(np.array([0, memory / 38]), np.ones(2))
    # It is printed to two digits.
    assert pair.covariance(pair)[0, 1] / pair.variance[0] == pytest.approx(0.5, abs=0.02)


def test_the_memory_is_in_the_datas_units():
    def foot(time, values):
        return table(cafpca(f"y ~ s({time}) | id", data.assign(t=values)), VARIATION).foot

    data = wandering(60)
    lag = float(re.search(r"is ([\d.]+) in", foot("t", data.t))[1])
    assert f"is {lag:g} days." in foot("t", pd.Timestamp("2020") + pd.to_timedelta(data.t, "D"))
    assert f"is {lag:g} minutes." in foot("t", pd.to_timedelta(data.t, "min"))
    for time in ("sqrt(t)", "-sqrt(t)"):
        found = re.search(r"is ([\d.]+) in .* start of the study, and (\d+)", foot(time, data.t**2))
        assert_allclose(np.float64(found.groups()), [lag**2, 38**2 - (38 - lag) ** 2], rtol=0.06)


def test_components_that_are_only_the_remainders_are_not_to_be_interpreted():
    for level, said in ((0.0, True), (4.0, False)):
        fit = cafpca("y ~ s(t) | id", wandering(300, level))
        assert ("do not interpret" in table(fit, "Components").foot) == said


def test_the_components_of_a_remainder_that_lasts_can_be_interpreted():
    model = cafpca("y ~ s(t) | id", wandering(300, 0.0))._model
    remainder = model.process.term(Remainder)
    slow = replace(remainder, ranges=20 * remainder.ranges)
    lasting = replace(model, process=model.process.having(slow))
    assert mostly_remainder(model) and not mostly_remainder(lasting)


def test_a_fit_without_a_remainder_shows_none():
    for fit in (fitted("kernel"), cafpca("y ~ s(t) | id", wandering(60), remainder=False)):
        assert [row[0] for row in rows(fit, VARIATION)[1:]] == ["Subjects", "Noise"]
        assert "remainder" not in table(fit, VARIATION).foot


def test_the_notes_say_whose_mean_it_is_and_what_scores_leave_out():
    assert "the baseline level (arm = drug)" in notes(fitted("whole"))
    assert "mFPCA scores have the covariates' effect removed" in notes(fitted("whole"))
    fewer = cafpca("y ~ s(t) + arm | id", DATA[(DATA.arm == "placebo") | (DATA.id < 30)])
    assert "the most common level (arm = placebo)" in notes(fewer)
    assert "scores" not in notes(fitted("plain"))


@pytest.mark.parametrize("engine", ["likelihood", "kernel"])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        (DATA.state == "well", "binomial"),
        (DATA["count"] // 8, "negativebinomial"),
        (DATA["count"] + 100, None),
        (DATA["count"] / 8.5, None),
    ],
)
def test_a_gaussian_fit_of_a_discrete_response_names_the_family(response, family, engine):
    text = notes(cafpca("y ~ s(t) | id", DATA.assign(y=response * 1), engine=engine))
    assert re.findall(r'family="(\w+)"', text) == [family] * bool(family)


def test_a_group_or_a_stretch_without_events_is_noted_and_outlives_the_data(tmp_path):
    data = wandering(45).query("t < 20").assign(arm=lambda frame: frame.id % 3)
    data["y"] = (data.y > 0) & (data.arm != 2) & (data.t > 5)
    fit = cafpca("y ~ s(t) + C(arm) | id", data, family="binomial")
    assert re.findall(r"no events where (.*?)\. ", notes(fit)) == ["`arm` is 2", "`t` is 0 to 4"]
    fit.save(tmp_path / "model", remove_data=True)
    assert str(load(tmp_path / "model").summary()) == str(fit.summary())
    flipped = cafpca("y ~ s(t) + C(arm) | id", data.assign(y=~data.y), family="binomial")
    assert notes(flipped).count("Every trial is an event") == 2
    assert not re.search("no events|is zero", notes(fitted("binary")) + notes(fitted("counts")))
