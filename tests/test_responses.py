"""Several responses, through the public interface. All data here are simulated."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from benchmarks.responses import study, with_families
from fpcovariate import FPCAError, FPCAResults, FPCAWarning, MultivariateResults, cafpca, load
from fpcovariate.cli import main
from fpcovariate.engines.likelihood import control
from fpcovariate.sklearn import CovariateFPCA, nest

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the fitted range")
RIGHT = " ~ s(t) + z + C(arm) | id"
DATA = study()
DATA.loc[DATA["id"] < 10, "y1"] = np.nan
LACKING = DATA[DATA["id"] < 10]
INSIDE = DATA[DATA["t"].between(0.05, 0.95)]


@pytest.fixture(scope="module")
def fit():
    return cafpca("y1 + y2" + RIGHT, DATA)


def error(predicted, truth):
    return float(np.mean((predicted - truth) ** 2))


def test_the_others_improve_a_prediction_most_for_those_who_lack_the_response(fit):
    alone = cafpca("y1" + RIGHT, DATA)
    for rows, most in ((INSIDE, 0.6), (LACKING, 0.3)):
        errors = [error(own.predict(rows), rows["curve1"]) for own in (fit["y1"], alone)]
        assert errors[0] < most * errors[1]
    assert isinstance(fit, MultivariateResults) and isinstance(fit["y1"], FPCAResults)
    assert list(fit) == list(fit.predict(DATA)) == ["y1", "y2"] and fit.converged
    assert len(fit["y1"].scores) == len(fit.scores) == 80 > fit["y1"].n_subjects
    assert_allclose(fit["y1"].mean([0.2, 0.8]), alone.mean([0.2, 0.8]), atol=0.1)


def test_the_correlation_at_one_time_and_at_two(fit):
    found = fit.correlation([0.2, 0.5, 0.8])
    assert list(found) == ["y1, y2"] and list(found.index) == [0.2, 0.5, 0.8]
    lagged = fit.correlation(0.2, [0.2, 0.9])["y1, y2"]
    assert lagged[0.2] == pytest.approx(found.iloc[0, 0]) and lagged[0.9] > -0.6
    with pytest.raises(FPCAError, match="as many of each"):
        fit.correlation([0.1, 0.2], [0.1, 0.2, 0.3])


def test_unrelated_responses_are_predicted_as_if_alone():
    data = study(1, related=0.0)
    together, alone = (cafpca(left + RIGHT, data) for left in ("y1 + y2", "y1"))
    errors = [error(own.predict(data), data["again1"]) for own in (together["y1"], alone)]
    assert errors[0] < 1.02 * errors[1] and together.correlation().abs().max(axis=None) < 0.2


def test_neither_order_nor_units_matter(fit):
    def changed(data):
        return data.assign(y1=3 + 1e4 * data["y1"], y2=data["y2"] / 50, t=7 * data["t"])

    other = cafpca("y2 + y1" + RIGHT, changed(DATA).sample(frac=1, random_state=0))
    found = other.predict(changed(DATA))
    assert_allclose(found[["y1", "y2"]], changed(fit.predict(DATA).assign(t=0))[["y1", "y2"]], 1e-5)
    assert_allclose(other.correlation(), fit.correlation(), atol=1e-6)
    assert_allclose(other.scores, fit.scores, atol=1e-6)


def test_history_may_hold_any_of_the_responses(fit):
    new = LACKING.assign(id=LACKING["id"] + 500)
    expected = fit["y1"].get_prediction(LACKING).summary_frame(simultaneous=True)
    for history in (new, new.drop(columns="y1")):
        found = fit["y1"].get_prediction(new, history=history.dropna(subset="y2"))
        assert_frame_equal(found.summary_frame(simultaneous=True), expected)
    both = pd.concat([new, LACKING])
    nothing = fit["y1"].get_prediction(both).summary_frame().iloc[: len(new)]
    assert_allclose(nothing["mean"], fit["y1"].predict(new, level="population"))
    assert (nothing["mean_se"] > expected["mean_se"]).mean() > 0.9
    seen = DATA.dropna(subset=["y1", "y2"], how="all")
    assert_frame_equal(fit.transform(seen), fit.scores)
    assert_frame_equal(fit["y1"].transform(seen), fit["y1"].scores)
    with pytest.raises(FPCAError, match="none of the responses"):
        fit.predict(new, new.drop(columns=["y1", "y2"]))


def test_a_response_answers_what_a_single_fit_does(fit):
    own, rows = fit["y1"], DATA.dropna(subset="y1")
    assert_series_equal(own.fittedvalues, own.predict(rows), check_names=False)
    assert_series_equal(own.predict(), own.predict(rows))
    assert own.report().loc["Full", "MSFE"] == pytest.approx(
        (own.resid**2).groupby(rows["id"]).mean().mean()
    )
    assert list(own.anova().index) == ["z", "C(arm)"] and own.contrasts("arm").labels == ["b - a"]
    assert "also use the other responses" in " ".join(str(own.summary()).split())
    frame = own.get_prediction(INSIDE).summary_frame()
    assert (
        0.92 < INSIDE["again1"].between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean() < 0.98
    )
    plt.close(own.plot_trajectories())


def test_the_joint_components(fit):
    functions, values = fit.eigenfunctions(), fit.eigenvalues()
    parts = [functions.loc[name] for name in fit]
    weights = np.r_[0.5, [1] * 49, 0.5] * np.ptp(parts[0].index) / 50
    assert_allclose(sum(own.T * weights @ own for own in parts), np.eye(len(values)), atol=1e-8)
    assert_allclose(fit.fve(), values.cumsum() / 2)
    assert fit.fve().iloc[-2] < 0.9 <= fit.fve().iloc[-1]
    assert fit.scores["PC1"].var() == pytest.approx(values["PC1"], rel=0.2)
    figures = fit.plot_eigen(), fit.plot_correlation()
    assert_allclose(figures[0].axes[0].lines[1].get_ydata(), functions.loc["y2", "PC1"])
    assert_allclose(figures[1].axes[0].lines[0].get_ydata(), fit.correlation()["y1, y2"])
    plt.close("all")


@pytest.fixture(scope="module")
def mixed():
    data = with_families(study(2, subjects=50)).assign(w=2.0, x=lambda d: np.cos(9 * d.index))
    data["event"] = data["event"].map({0: "no", 1: "yes"})
    data["<y>"] = np.exp(data["y1"])
    formula = "log(`<y>`) + event + count ~ s(t) + const(z) + tv(x) | id"
    families = {"<y>": "t", "event": "binomial", "count": "poisson"}
    return data, cafpca(formula, data, family=families, link={"count": "log"}, weights={"<y>": "w"})


def test_each_response_keeps_its_family(mixed):
    data, fit = mixed
    found = fit.predict(data)
    assert found["event"].between(0, 1).all() and (found["count"] > 0).all()
    assert fit["<y>"] is fit["log(<y>)"] and list(fit["count"].params.index) == ["const(z)"]
    assert (fit.correlation(0.5).iloc[0] * [-1, 1, -1] > 0.4).all()


@pytest.mark.parametrize("remove_data", [False, True])
def test_files_and_pickles_answer_alike(mixed, tmp_path, remove_data):
    (data, fit), path = mixed, tmp_path / "model.fpca"
    rows = data.iloc[:30]
    fit.save(path, remove_data)
    for other in (load(path), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(fit.summary())
        assert_frame_equal(other.predict(rows, rows), fit.predict(rows, rows))
        assert_frame_equal(other.transform(rows), fit.transform(rows))
    fit["<y>"].save(path, remove_data)
    frames = [own.get_prediction(rows, history=rows) for own in (load(path), fit["<y>"])]
    assert_frame_equal(*(own.summary_frame() for own in frames))
    assert (load(path)._model.training is None) == remove_data


def test_the_report_shows_names_as_text(tmp_path):
    fit = cafpca("`<y>` + y2 ~ s(t) | id", DATA[:150].rename(columns={"y1": "<y>"}))
    fit.to_html(path := tmp_path / "report.html")
    page = path.read_text("utf-8")
    assert "<y>" not in page and "Findings for &lt;y&gt;" in page and "Joint components" in page


def test_nearly_identical_responses_fit():
    data = DATA.assign(y3=DATA["y1"], y4=DATA["y1"] + 1e-6 * np.cos(DATA.index))
    fit = cafpca("y1 + y3 + y4 ~ s(t) | id", data)
    alone = cafpca("y1 ~ s(t) | id", data)
    errors = [error(own.predict(INSIDE), INSIDE["curve1"]) for own in (fit["y1"], alone)]
    assert fit.converged and fit.correlation().min(axis=None) > 0.99
    assert errors[0] < 1.1 * errors[1]


def test_one_visit_a_subject_is_enough_beside_another_response():
    data = study(3, kept=1.0)
    data["y1"] = data["y1"].where(data.index % 6 == data["id"] % 6)
    found = cafpca("y1 + y2 ~ s(t) + z | id", data).predict(data)["y1"]
    assert error(found, data["curve1"]) < 0.25 * data["curve1"].var()


def test_a_large_study_gives_the_true_correlation_with_a_pilot_sample_or_without(monkeypatch):
    data, fits = study(4, subjects=700, visits=4), []
    for rows in (10**6, 1):
        monkeypatch.setattr(control, "JOINT_PILOT_ROWS", rows)
        fits.append(cafpca("y1 + y2" + RIGHT, data))
        assert_allclose(fits[-1].correlation([0.1, 0.5, 0.9]), -0.9, atol=0.05)
    assert_allclose(*(fit.predict(data) for fit in fits), atol=0.05)


def test_with_n_components_a_prediction_is_the_mean_and_those_components():
    fit = cafpca("y1 + y2 ~ s(t) | id", DATA, n_components=1)
    own, rows = fit["y1"], pd.DataFrame({"id": 3, "t": [0.2, 0.7]})
    assert_allclose(own.predict(rows), own.inverse_transform(own.scores, rows["t"]).loc[3])
    assert fit.scores.shape == own.scores.shape == (80, 1) and own.scores.loc[3, "PC1"] != 0


def test_a_level_without_the_response_is_named():
    data = DATA.assign(site=DATA["id"] // 10)
    with pytest.warns(FPCAWarning, match="`y1` is never observed where `site` is 0"):
        cafpca("y1 + y2 ~ s(t) + C(site) | id", data)
    with pytest.raises(FPCAError, match=r"For `y1`: .* is the same for all who have this response"):
        cafpca("y1 + y2 ~ s(t) + I(site > 0) | id", data)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("y1 + y2 + `y1`", {}, "`y1` twice"),
        (" + ".join(f"y{k}" for k in range(13)), {}, "13 responses, and the limit is 12"),
        ("y1 + empty", {}, "`empty` is never observed"),
        ("y1 + y9", {}, "no column `y9`"),
        ("y1 + 1", {}, r"For a sum write I\(a \+ b\)"),
        ("y1 + y2", {"family": {"y3": "t"}}, "`family` names 'y3', which is not a response"),
        ("y1 + y2", {"family": {"y2": "poisson"}}, "For `y2`: "),
        ("y1 + y2", {"trials": "z"}, "`trials` applies to"),
        ("y1 + y2", {"missing": "raise"}, "Values are missing"),
        ("y1 + y2", {"engine": "kernel"}, 'cannot be fitted with engine="kernel"'),
        ("y1 + y2", {"bandwidth": {"mean": 0.2}}, "cannot be fitted with `bandwidth`"),
        ("y1 + y2", {"method": "rFPCA"}, "use s.time. with uFPCA"),
        ("y1 + y2", {"method": "auto"}, "one response at a time"),
    ],
)
def test_bad_input_is_named(left, options, message):
    with pytest.raises(FPCAError, match=message):
        cafpca(left + RIGHT, DATA.assign(empty=np.nan), **options)


def test_other_refusals(fit):
    with pytest.raises(FPCAError, match=r"cannot be fitted with visit\(\)"):
        cafpca("y1 + y2 ~ visit(t) | id", DATA)
    with pytest.raises(FPCAError, match="Did you mean `y1`"):
        fit["Y1"]
    with pytest.raises(FPCAError, match="needs `newdata`"):
        fit.predict()


def test_the_transformer_gives_the_joint_scores():
    formula, data = "y1 + y2 ~ s(t) | id", study(5, subjects=30, kept=0.8)
    subjects = nest(data, formula)
    transformer = CovariateFPCA(formula).fit(subjects)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rows of `history` have missing values")
        assert_allclose(transformer.transform(subjects[::-1]), transformer.results_.scores[::-1])


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = with_families(study(6, subjects=30))
    data.to_csv("all.csv", index=False)
    data[["id", "t", "arm", "event"]].to_csv("events.csv", index=False)
    files = "--save m.fpca --scores scores.csv --contrasts gaps.csv --by arm".split()  # noqa: SIM905
    formula = "y1 + event ~ s(t) + arm | id"
    assert main(["fit", "all.csv", formula, "--family", "event=binomial", *files]) == 0
    assert "y1, event" in capsys.readouterr().out
    assert set(pd.read_csv("gaps.csv")["response"]) == {"y1", "event"}
    assert (
        main(["predict", "m.fpca", "all.csv", "--history", "events.csv", "--output", "o.csv"]) == 0
    )
    expected = load("m.fpca").predict(data, data.drop(columns="y1"))
    assert_allclose(pd.read_csv("o.csv")[["predicted y1", "predicted event"]], expected)
