"""`means` and `contrasts`, against averages over the subjects and the normal law."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.contrasts import Design
from fpcovariate import FPCAError, FPCAWarning, cafpca, load
from fpcovariate.plots.canvas import OFFSCREEN
from tests.estimators import ESTIMATORS, simulated_visits
from tests.storage.released import FILES

DATA = simulated_visits(60, 1000).assign(
    site=lambda d: np.array(list("pqr"))[d["id"] % 3], size=lambda d: np.exp(d["y"])
)
TIMES = np.array([0.2, 0.5, 0.8])
MODELS = {
    "additive": ("y ~ s(t) + s(z) + C(site) | id", {}),
    "interaction": ("y ~ s(t) + z * C(site) | id", {}),
    "changing": ("y ~ s(t) + C(site) + tv(dose) | id", {"family": "t"}),
    "log": ("log(size) ~ s(t) + s(z) + C(site) | id", {}),
    "counts": ("count ~ s(t) + s(z) + C(site) + offset(log(days)) | id", {"family": "poisson"}),
    "binary": ("answer ~ s(t) + s(z) + C(site) | id", {"family": "binomial"}),
}


@cache
def fitted(name):
    formula, options = MODELS[name]
    return cafpca(formula, DATA, **options)


def table(curves, column="estimate", **options):
    return curves.summary_frame(**options)[column].to_numpy().reshape(len(curves.labels), -1)


@pytest.mark.parametrize("name", MODELS)
def test_a_mean_is_the_subjects_average_if_everyone_had_that_level(name):
    fit, scale = fitted(name), "response" if name == "log" else None
    other = "dose" if name == "changing" else "z"
    shares = (1 / DATA.groupby("id")["id"].transform("size")).groupby(DATA[other]).sum()
    each = table(fit.means({"site": list("pqr"), other: shares.index}, TIMES, scale=scale))
    expected = np.average(each.reshape(3, len(shares), -1), 1, shares)
    assert_allclose(table(fit.means("site", TIMES, scale=scale)), expected, 1e-6)
    contrasts = fit.contrasts("site", TIMES, scale=scale)
    assert contrasts.labels == ["q - p", "r - p", "r - q"]
    means = table(fit.means("site", TIMES, scale=scale))
    assert_allclose(table(contrasts), means[[1, 2, 2]] - means[[0, 0, 1]], atol=1e-12)


@pytest.mark.parametrize(("method", "engine"), ESTIMATORS)
def test_every_estimator_gives_the_likelihood_engines_means(method, engine):
    fit = cafpca("y ~ s(t) + s(z) | id", DATA, method, engine=engine, n_components=2, grid=21)
    adjusted = method in ("mFPCA", "fFPCA", "eFPCA")
    curves = fit.means({"z": 0.6} if adjusted else None, TIMES)
    usual = cafpca(fit.formula, DATA, "mFPCA" if adjusted else "uFPCA")
    expected = usual.means({"z": 0.6} if adjusted else None, TIMES)
    # Only the working covariance can differ, which moves an estimate by far less than its error.
    assert (np.abs(table(curves) - table(expected)) < table(expected, "se") / 2).all()
    assert ((table(curves, "se") > 0.005) & (table(curves, "se") < 0.2)).all()
    if adjusted:
        assert fit.contrasts("z").average()["pvalue"].notna().sum() == 3
    else:
        with pytest.raises(FPCAError, match="ignores the covariates"):
            fit.contrasts("z")


def test_the_errors_of_a_contrast_follow_from_those_of_the_means():
    fit = fitted("additive")
    contrast = fit.contrasts("site", TIMES, reference="q")
    assert contrast.labels == ["p - q", "r - q"]
    mixing = np.kron([[1, -1, 0], [0, -1, 1]], np.eye(3))
    expected = mixing @ fit.means("site", TIMES).cov().to_numpy() @ mixing.T
    assert_allclose(contrast.cov(), expected, atol=1e-12)
    assert_allclose(table(contrast, "se").ravel() ** 2, np.diag(expected))


def test_a_simultaneous_band_holds_whole_draws_of_the_error():
    design = Design((300, 300), "bump", serial=True)
    curves = cafpca(design.formula, design.draw(1000, 1)).contrasts("arm")
    half = (table(curves, "ci_upper", simultaneous=True) - table(curves))[0]
    draws = np.random.default_rng(0).multivariate_normal(0 * half, curves.cov(), 20_000)
    assert 0.945 < (np.abs(draws) < half).all(axis=1).mean() < 0.97


def test_averages_and_slopes_are_in_the_users_time():
    fit = cafpca("y ~ s(sqrt(week)) + C(site) | id", DATA.assign(week=1 + 40 * DATA["t"]))
    weeks = 5 + 20 * (np.arange(200) + 0.5) / 200
    curves = fit.contrasts({"site": ["p", "r"]}, weeks)
    average = curves.average(5, 25).iloc[0]
    assert_allclose(average["estimate"], table(curves).mean(), 1e-3)
    assert_allclose(average["se"] ** 2, curves.cov().to_numpy().mean(), 1e-3)
    edge = curves.average(5, 25, alpha=average["pvalue"]).iloc[0]
    assert min(abs(edge["ci_lower"]), abs(edge["ci_upper"])) < 1e-9
    ends = table(fit.means("site", [5, 25]))
    slopes = fit.means("site", deriv=1).average(5, 25)["estimate"]
    assert_allclose(slopes, (ends[:, 1] - ends[:, 0]) / 20, 1e-3)


def test_stretches_are_where_the_band_leaves_zero():
    data = Design((60, 60), "ramp").draw(1000, 0)
    data["y"] += 2 * (data["arm"] == "b") * np.cos(np.pi * data["t"])
    data["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * data["t"], "D").dt.round("s")
    curves = cafpca("y ~ s(t) + C(arm) | id", data).contrasts("arm")
    band, found = curves.summary_frame(simultaneous=True).loc["b - a"], curves.where_nonzero()
    above, below = band.index[band["ci_lower"] > 0], band.index[band["ci_upper"] < 0]
    assert found.to_numpy().tolist() == [[above[0], above[-1], 1], [below[0], below[-1], -1]]
    assert fitted("additive").contrasts("site").where_nonzero(1e-6).empty


def test_a_mean_in_the_columns_units_follows_the_skew_of_the_errors():
    rng, data = np.random.default_rng(1000), Design((200, 200), "ramp").draw(1000, 0)
    # A quarter of the counts are zero, so that their logarithms have a long lower tail.
    data["eggs"] = rng.poisson(40 * np.exp(data["y"] / 5)) * (rng.uniform(size=len(data)) > 0.25)
    fit = cafpca("log1p(eggs) ~ s(t) | id", data)
    found = fit.means(scale="response").average().iloc[0]
    assert_allclose(found["estimate"], data["eggs"].mean(), 0.08)
    predicted = fit.predict(data, level="population", scale="response")
    assert_allclose(predicted.mean(), data["eggs"].mean(), 0.08)


def test_bands_hold_possible_values_only():
    chance = fitted("binary").means("site").summary_frame(1e-6, simultaneous=True)
    assert chance["ci_lower"].min() > 0 and chance["ci_upper"].max() < 1
    falling = cafpca("-log(size) ~ s(t) + C(site) | id", DATA).means("site", scale="response")
    band = falling.summary_frame()
    assert ((band["ci_lower"] < band["estimate"]) & (band["estimate"] < band["ci_upper"])).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_model_saved_without_its_data_answers_alike(name, tmp_path):
    fitted(name).save(tmp_path / "model", remove_data=True)
    at = {"dose" if name == "changing" else "z": 0.5}

    def answers(fit):
        return fit.contrasts("site", at=at).table(), fit.anova(), fit.effects()

    loaded = load(tmp_path / "model")
    for found, expected in zip(answers(loaded), answers(fitted(name)), strict=True):
        assert_frame_equal(found, expected)
    # An average over the subjects is kept as a spline.
    found, expected = (fit.means("site").summary_frame() for fit in (loaded, fitted(name)))
    assert (found - expected).abs().lt(expected["se"] / 100, axis=0).all(axis=None)


def test_an_average_that_was_not_kept_asks_for_values(tmp_path):
    fit = cafpca("answer ~ s(t) + z + arm + C(site) | id", DATA, family="binomial")
    fit.save(tmp_path / "model", remove_data=True)
    with pytest.raises(FPCAError, match=r"subjects' `z`.*Give a value for each in `at`"):
        load(tmp_path / "model").means(["site", "arm"])


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_model_of_the_first_release_has_means(path):
    fit = load(path)
    at = {item.name: item.typical for item in fit._model.design.variables} or None
    curves = fit.means(at=at)
    if "without-data" in path.stem:
        assert_allclose(table(curves)[0], fit.mean(), 1e-9)
    assert (table(curves, "se") > 0).all()
    if fit._model.adjusted:
        assert (fit.effects()["se"] > 0).all()


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("log", "log(size)"),
        ("counts", "rate of count"),
        ("binary", "probability of answer = yes"),
    ],
)
def test_plots_show_the_tables_in_the_users_words(name, label):
    fit = fitted(name)
    means, contrasts = fit.means("site"), fit.contrasts("site", reference="q")
    (panel,) = means.plot(OFFSCREEN).axes
    assert_allclose([line.get_ydata() for line in panel.lines], table(means))
    assert panel.get_ylabel() == label
    panels = contrasts.plot(OFFSCREEN).axes
    assert [panel.get_title() for panel in panels] == ["p minus q", "r minus q"]
    assert_allclose([panel.lines[0].get_ydata() for panel in panels], table(contrasts))


def test_a_long_tail_does_not_flatten_the_means_and_the_title_counts_it():
    tailed = DATA.assign(y=np.random.default_rng(1000).lognormal(0, 1.5, len(DATA)))
    for data, cut in ((DATA, False), (tailed, True)):
        (panel,) = cafpca("y ~ s(t) + C(site) | id", data).means("site").plot(OFFSCREEN).axes
        hidden = len(data) - sum(len(dots.get_offsets()) for dots in panel.collections[3:])
        assert (panel.get_ylim()[1] < data["y"].max() / 2) == (hidden > 0) == cut
        assert (f"{hidden} off the scale" in " ".join(panel.get_title().split())) == cut


@pytest.mark.filterwarnings("ignore:Nobody was seen")
def test_a_level_with_one_subject_is_named():
    data = DATA.assign(site=DATA["site"].mask(DATA["id"] == 7, "s"))
    fit = cafpca(MODELS["additive"][0], data)
    for ask in (lambda: fit.means("site"), lambda: fit.contrasts("site"), fit.effects, fit.anova):
        with pytest.warns(FPCAWarning, match="Level 's' of `site` has one subject"):
            ask()
    with pytest.warns(FPCAWarning):
        errors = table(fit.means("site"), "se").mean(axis=1)
    assert errors[3] > 2 * errors[:3].max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sit"}, "`sit`, which is not a covariate's column. Did you mean `site`"),
        ({"by": None}, "need `by`"),
        ({"by": {"site": []}}, "no value for `site`"),
        ({"by": {"site": "p"}}, "one group"),
        ({"by": {"site": ["p", "w"]}}, "'w'"),
        ({"by": "site", "reference": "w"}, "not a level of `site`.*'p', 'q', 'r'"),
        ({"by": "site", "reference": np.array(["p", "q"])}, "reference"),
        ({"by": "z", "reference": "low"}, "reference='low'"),
        ({"by": ["site", "z"], "reference": "p"}, "a value for each of site, z"),
        ({"by": "site", "at": {"site": "p"}}, "both `by` and `at`"),
        ({"by": "site", "deriv": 2}, "deriv"),
        ({"by": "site", "scale": "log"}, "Unknown scale"),
    ],
)
def test_a_bad_question_is_explained(options, message):
    with pytest.raises(FPCAError, match=message):
        fitted("additive").contrasts(**options)
