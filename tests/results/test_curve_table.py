"""`Curves.table`, and the arguments `measure`, `custom` and `since`. All data are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fpcovariate import FPCAError, cafpca, datasets
from tests.trials import trial

LABEL = "=<b>&_"
DATA = trial(0, 90, leaving=0.1).assign(
    arm=lambda d: np.array(["placebo", "low", LABEL])[d["id"] % 3], y=lambda d: d["y"] + 8
)


@cache
def fitted():
    return cafpca("y ~ s(t) + base + arm | id", DATA)


def wide(curves, column="estimate"):
    return curves.table()[column].unstack("label")


def test_a_row_is_a_visit_with_its_subjects_and_its_t_test():
    found = fitted().contrasts("arm", reference="placebo").table(alpha=0.1).loc["low - placebo"]
    assert list(found.index) == [1, 2, 4, 8]
    assert list(found["n"]) == list(DATA[DATA["arm"] != LABEL].groupby("t").size())
    law = stats.t(found["df"], found["estimate"], found["se"])
    assert_allclose(found[["ci_lower", "ci_upper"]].T, law.interval(0.9))
    assert_allclose(found["pvalue"], 2 * np.minimum(law.cdf(0), law.sf(0)))


def test_irregular_visits_get_round_times_unless_times_are_given():
    fit = cafpca("y ~ s(t) | id", datasets.simulate(60).data.eval("t = 48 * t + 4"))
    assert list(fit.means().table().loc["mean"].index) == [10, 20, 30, 40, 50]
    assert list(fit.means(t=[6, 7.5]).table().loc["mean"].index) == [6, 7.5]


def test_holm_covers_the_rows():
    curves = fitted().contrasts("arm")
    plain, adjusted = (curves.table(adjust=how)["pvalue"].to_numpy() for how in (None, "holm"))
    steps = np.maximum.accumulate(np.sort(plain) * np.arange(len(plain), 0, -1))
    assert_allclose(adjusted[np.argsort(plain)], np.minimum(steps, 1))
    with pytest.raises(FPCAError, match="holm"):
        curves.table(adjust="sidak")


def test_a_label_stays_text():
    table = fitted().means("arm").table()
    assert LABEL in table.as_text() and "=&lt;b&gt;&amp;_" in table.as_html()
    assert r"\&\_" in table.as_latex() and LABEL not in table.to_latex()
    assert f"\n'{LABEL}," in table.as_csv() and f"\n'{LABEL}," in table.to_csv()
    assert type(table[["estimate"]]) is pd.DataFrame


def test_custom_weights_combine_the_means():
    weights = {"placebo": -1, "low": 0.5, LABEL: 0.5}
    found = fitted().contrasts("arm", custom={"doses - placebo": weights})
    means = fitted().means("arm", t=[8])
    row = np.array([weights[label] for label in means.labels])
    last = found.table().loc["doses - placebo", 8]
    assert last["estimate"] == pytest.approx(row @ means.summary_frame()["estimate"])
    assert last["se"] ** 2 == pytest.approx(row @ means.cov().to_numpy() @ row)


def test_since_gives_the_change_from_that_time():
    for ask in (fitted().means, fitted().contrasts):
        plain, change = wide(ask("arm")), ask("arm", since=2)
        assert_allclose(wide(change), plain - plain.loc[2], atol=1e-12)
        assert (wide(change, "se").loc[2] == 0).all() and (wide(change, "pvalue").loc[2] == 1).all()
        both = ask("arm", [2, 8]).cov().to_numpy()[:2, :2]
        assert wide(change, "se").iloc[-1, 0] ** 2 == pytest.approx([-1, 1] @ both @ [-1, 1])


def test_a_ratio_is_averaged_on_the_log_scale():
    ratios = fitted().contrasts("arm", reference="placebo", measure="ratio")
    means, found = wide(fitted().means("arm")), wide(ratios)["low / placebo"]
    assert_allclose(found, means["low"] / means["placebo"])
    expected = np.exp(np.log(found) @ [0.5, 1.5, 3, 2] / 7)
    assert ratios.average().loc["low / placebo", "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "risk"}, "odds_ratio"),
        ({"measure": "odds_ratio"}, "between 0 and 1"),
        ({"measure": "ratio", "deriv": 1}, "not slopes"),
        ({"custom": {"placebo": 1}}, "weights by level"),
        ({"custom": {"x": {"placebo": -1, "lo": 1}}}, "Did you mean `low`"),
        ({"custom": {"x": {"low": np.nan}}}, "finite numbers"),
        ({"custom": {"x": {"low": 1}}, "reference": "low"}, "Leave out `reference`"),
        ({"since": [1, 2]}, "one time"),
    ],
)
def test_a_bad_request_is_explained(options, message):
    with pytest.raises(FPCAError, match=message):
        fitted().contrasts("arm", **options)
