"""`visit()` and `const()` as a user meets them. All data are simulated."""

import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

from fpcovariate import FPCAError, cafpca, load
from fpcovariate.cli import main
from tests.trials import trial

WEEKS = ["Week 2", "Week 4", "Week 10"]
DATA = trial(0, 80, times=(2, 4, 10), leaving=0.1).assign(
    week=lambda d: pd.Categorical(d["t"].map("Week {:.0f}".format), ["Baseline", *WEEKS], True),
    site=lambda d: np.array(list("pqr"))[d["id"] % 3],
    dose=lambda d: np.sin(d.index.to_numpy()),
)
RIGHT = "base + arm + const(C(site)) | id"


@cache
def fitted(time="week"):
    return cafpca(f"y ~ visit({time}) + {RIGHT}", DATA)


def test_labelled_visits_give_the_numbers_of_numeric_ones():
    labelled, numeric = (fitted(time).contrasts("arm").table() for time in ("week", "t"))
    assert list(labelled.loc["b - a"].index) == WEEKS == list(fitted().mean().index)
    assert_allclose(labelled, numeric, 1e-6)
    assert_allclose(
        fitted().means("arm", since="Week 4").table(),
        fitted("t").means("arm", since=4).table(),
        1e-6,
        1e-9,
    )
    new, past = DATA[2:3].assign(id=-1), DATA[:2].assign(id=-1)
    assert_allclose(*(fitted(time).predict(new, history=past) for time in ("week", "t")), 1e-6)
    with pytest.raises(FPCAError, match=r"'Week 3'.*'Week 2', 'Week 4', 'Week 10'"):
        fitted().means(t=["Week 3"])


def test_the_order_comes_from_the_formula_or_the_column():
    text, expected = DATA.astype({"week": str}), fitted().means().table()
    enum = pl.DataFrame(text.to_dict("list")).cast({"week": pl.Enum(WEEKS)})
    for time, data in ((f"week, levels={WEEKS}", text), ("week", enum)):
        assert_frame_equal(cafpca(f"y ~ visit({time}) + {RIGHT}", data).means().table(), expected)
    numbers = cafpca(f"y ~ visit(t) * arm + {RIGHT}", DATA.astype({"t": "category"}))
    assert_allclose(numbers.means().table(), expected, 1e-6)


@pytest.mark.parametrize("time", ["week", "t"])
def test_all_else_works_as_for_any_fit(time, tmp_path):
    fit, new = fitted(time), DATA[:3].assign(id=-1)
    fit.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "const(C(site))[T.q]" in page and "Covariance between visits" in page
    assert "MMRM of y" in page
    for plot in (fit.plot_surface, fit.plot_effects, fit.plot_centiles):
        plt.close(plot())
    assert len(fit.scores) == 80 and len(fit.eigenfunctions()) == len(fit.centiles())
    assert fit.simulate()[time].tolist() == pytest.approx(DATA[time].tolist())
    assert (fit.bootstrap(5).eigenvalues()["se"] > 0).all()
    assert fit.test_mean("base", n_resamples=99).pvalue < 0.05
    for remove_data in (False, True):
        fit.save(tmp_path / "model", remove_data)
        for ask in (
            lambda own: own.contrasts("arm").table(),
            lambda own: own.anova(),
            lambda own: own.conf_int(),
            lambda own: own.get_prediction(new[2:], history=new[:2]).summary_frame(),
        ):
            assert_frame_equal(ask(load(tmp_path / "model")), ask(fit))


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("trial.csv", index=False)
    formula = f"y ~ visit(week, levels={WEEKS}) + {RIGHT}"
    assert (
        main(["fit", "trial.csv", formula, *["--by", "arm", "--contrasts", "d", "--save", "m"]])
        == 0
    )
    assert "Week 10" in capsys.readouterr().out
    assert_allclose(pd.read_csv("d")["se"], fitted().contrasts("arm").table()["se"])
    assert main(["predict", "m", "trial.csv", "--output", "p", "--level", "population"]) == 0
    assert_allclose(pd.read_csv("p")["predicted"], fitted().predict(DATA, level="population"))


@pytest.mark.parametrize(
    ("right", "data", "options", "message"),
    [
        ("visit(t)", pd.concat([DATA, DATA[:1].eval("y = 0")]), {}, "id 0 has two rows at `t` = 2"),
        ("visit(week)", DATA.astype({"week": str}), {}, r"no order.*visit\(week, levels="),
        (
            "visit(week) + arm",
            DATA.query("arm == 'a' or t < 9"),
            {},
            "'b' was seen at `week` = Week 10",
        ),
        ("visit(t)", DATA.query("t != 2 + 8 * (id % 2)"), {}, "both `t` = 2 and `t` = 10"),
        ("visit(dose)", DATA, {}, r"at most 30. Use s\(dose\)"),
        ("visit(t) + base", trial(0, 5), {}, "too few subjects for the covariance"),
        ("visit(t) + base", DATA.query("t < 9 or id < 2"), {}, "too few subjects at `t` = 10"),
        ("visit(t)", DATA.eval("y = y * (t > 2)"), {}, "`t` = 2, `y` is the same for everyone"),
        ("visit(t)", trial(0, 30).eval("y = base + y * (t > 2)"), {}, "singular"),
        ("visit(t) + tv(x)", DATA.eval("x = dose * (t > 2)"), {}, r"tv\(x\)` is the same.*`t` = 2"),
        ("visit(t) + const(tv(x))", DATA.eval("x = t**2"), {}, "within each visit"),
        ("visit(t) + s(base)", DATA, {}, "cannot stand beside visit"),
        ("visit(t) + visit(week)", DATA, {}, "two different"),
        ("visit(t)", DATA, {"family": "t"}, 'does not take family="t"'),
        ("visit(t)", DATA.eval("y = 1 * (y > 0)"), {"family": "binomial"}, 'family="binomial"'),
        ("visit(t)", DATA, {"engine": "kernel"}, 'does not take engine="kernel"'),
        ("visit(t) + arm", DATA, {"method": "fFPCA"}, 'does not take method="fFPCA"'),
        ("visit(t)", DATA, {"remainder": True}, "does not take `remainder`"),
        ("visit(t)", DATA, {"domain": (0, 12)}, "does not take `domain`"),
        ("s(t) + const(base + dose)", DATA, {}, r"const\(a\) \+ const\(b\)"),
        ("s(t) + const(s(t))", DATA, {}, "one covariate"),
        ("s(t) + base + const(base)", DATA, {}, "collinear"),
        ("s(t) + const(s(base))", DATA, {"engine": "kernel"}, r"does not take const\(\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_explained(right, data, options, message):
    with pytest.raises(FPCAError, match=message):
        cafpca(f"y ~ {right} | id", data, **options)


def test_constant_effects_of_complete_visits_are_a_regression_of_the_subjects_means():
    data = trial(1, 200, times=(1, 2)).assign(site=lambda d: d["id"] % 3)
    # With equal variances, the two visits count equally.
    data["y"] = data["y"] + np.random.default_rng(0).normal(0, 3, 200)[data["id"]]
    data["y"] = np.where(
        data["id"] % 4 < 2, data["y"], data["y"].to_numpy().reshape(-1, 2)[:, ::-1].ravel()
    )
    means = data.groupby("id").agg({"y": "mean", "base": "first", "site": "first"})
    expected = smf.ols("y ~ C(site) + base", means).fit()
    for time, errors in (("visit(t)", expected.bse), ("s(t)", expected.HC2_se)):
        fit = cafpca(f"y ~ {time} + const(C(site)) + const(base) | id", data)
        assert list(fit.params.index) == [
            "const(C(site))[T.1]",
            "const(C(site))[T.2]",
            "const(base)",
        ]
        assert (np.abs(fit.params.to_numpy() - expected.params[1:]) < expected.bse[1:] / 3).all()
        assert_allclose(fit.bse, errors[1:], 0.05)
        assert np.abs(fit.conf_int(fit.pvalues.iloc[0]).iloc[0]).min() < 1e-9


@pytest.mark.parametrize("family", ["gaussian", "t", "poisson", "negativebinomial", "binomial"])
def test_constant_effects_are_found_in_every_family(family, tmp_path):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(200), 5)
    t, dose, age = rng.uniform(size=1000), rng.normal(size=1000), rng.normal(50, 10, 200)[subject]
    eta = t + 0.03 * (age - 50) - 0.4 * dose + 0.5 * rng.normal(size=200)[subject]
    y = {"binomial": rng.binomial(1, expit(eta)), "gaussian": rng.normal(eta), "t": rng.normal(eta)}
    data = pd.DataFrame({"id": subject, "t": t, "dose": dose, "age": age})
    data["y"] = y.get(family, rng.poisson(np.exp(eta)))
    link = "log" if family not in y else None
    fit = cafpca("y ~ s(t) + const(age) + const(tv(dose)) | id", data, family=family, link=link)
    assert (np.abs(fit.params - [0.03, -0.4]) < 3 * fit.bse).all() and (fit.pvalues < 0.05).all()
    assert np.ptp(fit.mean(at={"age": 60}) - fit.mean(at={"age": 50})) < 1e-9
    assert_allclose(fit.effects().loc["const(age)", "effect"], fit.params["const(age)"])
    assert fit.anova()["pvalue_time"].isna().all() and "std err" in str(fit.summary())
    fit.save(tmp_path / "model", remove_data=True)
    assert load(tmp_path / "model").bse.equals(fit.bse)


def test_constant_terms_mix_with_others():
    formula = (
        "y ~ s(t) + const(s(base)) + arm + const(C(site)):arm + const(C(site)) + tv(dose) | id"
    )
    with warnings.catch_warnings(action="error"):
        fit = cafpca(formula, DATA, "fFPCA")
    assert len(fit.params) == 4 and fit.test_mean("site", n_resamples=19).pvalue > 0
    gaps = fit.contrasts("site", at={"arm": "b"}).summary_frame().loc["q - p", "estimate"]
    assert_allclose(gaps, fit.params.filter(like="[T.q]").sum())
    assert cafpca("y ~ s(t) + arm | id", DATA).params.empty
