"""Bands as a user meets them: for every method, kind of subject and kind of request."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.common import FORMULA, all_knowing, true_mean
from fpcovariate import FPCAError, FPCAWarning, cafpca, datasets, load
from fpcovariate.engines.likelihood import estimator
from tests import real_data

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

SAMPLE = datasets.simulate(50, seed=1000)
DATA, TRUTH = SAMPLE.data, SAMPLE.truth
NEW = pd.DataFrame({"id": -1, "t": np.linspace(0.1, 0.9, 5), "z": 0.6})
VISIT = pd.DataFrame({"id": [-1], "t": 0.5, "z": 0.6, "y": 1.3})
ORDER = ["obs_ci_lower", "mean_ci_lower", "mean", "mean_ci_upper", "obs_ci_upper"]
ENGINES = ["kernel", "likelihood"]


@cache
def fitted(method="mFPCA", engine=None, **options):
    return cafpca(FORMULA, DATA, method, engine=engine, **options)


def bands(fit, *args, alpha=0.05, simultaneous=False, **request):
    return fit.get_prediction(*args, **request).summary_frame(alpha, simultaneous)


def covered(frame, values, kind="mean"):
    return values.between(frame[f"{kind}_ci_lower"], frame[f"{kind}_ci_upper"])


def assert_nominal(hits, ids):
    """Within three errors of 95%, clustered by subject."""
    variance = ((hits - hits.mean()).groupby(ids).sum() ** 2).sum() / len(hits) ** 2
    assert abs(hits.mean() - 0.95) < 3 * np.sqrt(variance)


def width(frame, kind="mean"):
    return frame[f"{kind}_ci_upper"] - frame[f"{kind}_ci_lower"]


def check_requests(fit, new, visit):
    requests = [{}, {"level": "population"}, {"newdata": new}, {"newdata": new, "history": visit}]
    for request in requests:
        frame = bands(fit, **request)
        assert_allclose(frame["mean"], fit.predict(**request), atol=1e-10)
        assert (frame["mean_se"] > 0).all()
        assert (np.diff(frame[ORDER]) >= 0).all()
    slopes = bands(fit, new, history=visit, deriv=1)
    assert list(slopes) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert_allclose(slopes["mean"], fit.predict(new, history=visit, deriv=1), atol=1e-8)
    assert (width(slopes) > 0).all()


@pytest.mark.parametrize(
    "options",
    [
        *({"method": m, "engine": e} for m in ("uFPCA", "mFPCA", "fFPCA") for e in ENGINES),
        *({"method": method} for method in ("eFPCA", "rFPCA", "gFPCA")),
        {"family": "t"},
        {"n_components": "bic"},
        {"noise": "diagonal"},
        {"noise": "varying"},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_every_method_has_bands_that_hold_most_of_the_truth(options):
    fit = fitted(**options)
    check_requests(fit, NEW, VISIT)
    assert covered(bands(fit, TRUTH), TRUTH["y"]).mean() > 0.88


def test_rich_formula_with_a_level_of_one_subject():
    arm = np.where(DATA["id"] == 3, "rare", np.where(DATA["id"] % 2, "a", "b"))
    data = DATA.assign(arm=arm, age=40 + DATA["id"] % 7)
    fit = cafpca("y ~ s(t) + s(z) + C(arm) + age | id", data)
    check_requests(fit, NEW.assign(arm="a", age=43), VISIT.assign(arm="a", age=43))


@pytest.mark.parametrize("engine", ENGINES)
def test_six_subjects_get_wider_bands(engine):
    fit = cafpca(FORMULA, DATA[DATA["id"].isin(DATA["id"].unique()[:6])], engine=engine)
    check_requests(fit, NEW, VISIT)
    few, many = (bands(one, NEW, level="population") for one in (fit, fitted(engine=engine)))
    assert width(few).mean() > 1.5 * width(many).mean()


@pytest.mark.parametrize("engine", ENGINES)
def test_coverage_on_the_papers_simulation(engine):
    found = []
    for seed in range(1001, 1005):
        sample = datasets.simulate(seed=seed)
        fit, truth = cafpca(FORMULA, sample.data, engine=engine), sample.truth
        curves, some = fit.get_prediction(truth), truth[::7]
        pointwise, whole = curves.summary_frame(), curves.summary_frame(simultaneous=True)
        mean = bands(fit, some, level="population")
        observed = truth["y"] + np.random.default_rng(seed).normal(0, 0.05, len(truth))
        found.append(
            {
                "curve": covered(pointwise, truth["y"]).mean(),
                "whole": covered(whole, truth["y"]).groupby(truth["id"]).all().mean(),
                "mean": covered(mean, true_mean(some["t"], some["z"])).mean(),
                "observation": covered(pointwise, observed, "obs").mean(),
                "width": width(pointwise).mean() / (3.92 * all_knowing(sample)[1].mean()),
            }
        )
    found = pd.DataFrame(found).mean()
    assert 0.92 < found["curve"] < 0.98
    assert found["whole"] > 0.9
    assert found["mean"] > 0.85  # Four surfaces leave a Monte Carlo error of 4%.
    assert 0.93 < found["observation"] < 0.97
    assert found["width"] < {"kernel": 1.9, "likelihood": 1.25}[engine]


@pytest.mark.parametrize("task", ["fill", "forecast"])
@pytest.mark.parametrize("name", ["wagepan", "pbc"])
def test_intervals_cover_real_test_rows(name, task):
    train, test = real_data.train_test(name, task)
    assert_nominal(covered(bands(cafpca(FORMULA, train), test), test["y"], "obs"), test["id"])


@pytest.mark.parametrize("baseline", [0.0, 100.0])
def test_a_baseline_that_is_the_same_for_everyone_does_not_narrow_later_intervals(baseline):
    rng, shape = np.random.default_rng(1000), (600, 5)
    times = rng.uniform(1, 24, shape) * (np.arange(5) > 0)
    levels = 0.3 * rng.normal(size=(600, 1)) * times + 3 * rng.normal(size=shape)
    changes = baseline + levels - levels[:, :1]
    data = pd.DataFrame({"id": np.arange(3000) // 5, "t": times.ravel(), "y": changes.ravel()})
    train, test = data[data.index % 5 < 4], data[data.index % 5 == 4]
    frame = bands(cafpca("y ~ s(t) | id", train), test)
    assert_nominal(covered(frame, test["y"], "obs"), test["id"])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_slope_that_the_formula_makes_infinite_is_missing_and_says_so(engine):
    # A slope leaves out the rough remainder, which a difference of predictions would hold.
    fit = cafpca("y ~ s(sqrt(t)) | id", DATA, engine=engine, domain=(0, 1), remainder=False)
    rows = pd.DataFrame({"id": 1, "t": [0.0, 0.5]})
    for slopes in (
        lambda: fit.mean(rows["t"], deriv=1),
        lambda: fit.predict(rows, deriv=1),
        lambda: bands(fit, rows, deriv=1)["mean_ci_upper"],
    ):
        with pytest.warns(FPCAWarning, match="infinite at `t` = 0"):
            assert slopes().isna().tolist() == [True, False]
    before, after = fit.predict(rows.assign(t=[0.499, 0.501]))
    assert fit.predict(rows[1:], deriv=1).item() == pytest.approx((after - before) / 0.002, 1e-2)


def test_the_statsmodels_members_agree_with_the_frame():
    fit = fitted()
    found = fit.get_prediction(NEW, history=VISIT)
    frame = found.summary_frame(alpha=0.1)
    assert_allclose(found.conf_int(alpha=0.1), frame[["mean_ci_lower", "mean_ci_upper"]])
    assert_allclose(found.conf_int(True, 0.1), frame[["obs_ci_lower", "obs_ci_upper"]])
    assert_allclose(found.se_obs**2 - found.se_mean**2, fit.noise_variance(NEW["t"], 0.6))
    with pytest.raises(FPCAError, match="never observed"):
        fit.get_prediction(NEW, deriv=1).conf_int(obs=True)


def test_a_visit_narrows_the_band_and_the_mean_is_surer_than_a_new_curve():
    fit = fitted()
    unseen, mean = bands(fit, NEW), bands(fit, NEW, level="population")
    assert bands(fit, NEW, history=VISIT)["mean_se"][2] < unseen["mean_se"][2] / 2
    assert (mean["mean_se"] < unseen["mean_se"] / 2).all()
    assert_allclose(width(mean, "obs"), width(unseen, "obs"))


def test_a_steady_history_gives_narrower_intervals_than_an_erratic_one():
    rng = np.random.default_rng(1000)
    truth = datasets.simulate(150, seed=1000).truth[::5]
    noise = np.where(truth["id"] % 2, 0.05, 0.4) * rng.normal(size=len(truth))
    widths = width(bands(cafpca(FORMULA, truth.assign(y=truth["y"] + noise))), "obs")
    steady, erratic = widths[truth["id"] % 2 == 1], widths[truth["id"] % 2 == 0]
    assert steady.mean() < 0.6 * erratic.mean()


def test_bands_nest_and_the_simultaneous_one_ignores_which_rows_are_asked():
    fit, rows = fitted(), TRUTH[:102]
    whole, pointwise = bands(fit, rows, simultaneous=True), bands(fit, rows)
    assert (width(whole) > 1.1 * width(pointwise)).all()
    assert_allclose(width(whole, "obs"), width(pointwise, "obs"))
    for kind in ("mean", "obs"):
        assert (width(bands(fit, rows, alpha=0.2), kind) < width(pointwise, kind)).all()
        assert (width(bands(fit, rows, alpha=1e-6), kind) > width(pointwise, kind)).all()
    assert_frame_equal(bands(fit, rows[60:61], simultaneous=True), whole[60:61])


def test_rows_keep_their_order_across_pieces():
    fit = fitted()
    rows = TRUTH.sample(17_000, replace=True, random_state=0)
    assert_frame_equal(bands(fit, rows), bands(fit, TRUTH).loc[rows.index])


def test_missing_inputs_warn_and_give_missing_rows():
    with pytest.warns(FPCAWarning, match="missing inputs"):
        frame = bands(fitted(), NEW.assign(t=[0.2, np.nan, 0.4, 0.5, 0.6]), simultaneous=True)
    assert frame.isna().sum(axis=1).tolist() == [0, 6, 0, 0, 0]
    with pytest.warns(FPCAWarning, match="missing inputs"):
        assert bands(fitted(), NEW.assign(t=np.nan), simultaneous=True).isna().all(axis=None)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("side", [-1, 1])
def test_past_the_range_bands_grow_without_a_jump(engine, side):
    fit = fitted(engine=engine)
    edge, span = (DATA["t"].max() if side > 0 else DATA["t"].min()), np.ptp(DATA["t"])
    past = np.array([-1e-3, 0, 0.025, 0.0499, 0.0501, 0.3, 1.0])
    rows = pd.DataFrame({"id": -1, "t": edge + side * span * past, "z": 0.6})
    with pytest.warns(FPCAWarning, match="outside the fitted"):
        values, slopes = (bands(fit, rows, history=VISIT, deriv=deriv) for deriv in (0, 1))
    se, slope_se = values["mean_se"].to_numpy(), slopes["mean_se"].to_numpy()
    assert_allclose(se[[0, 3]], se[[1, 4]], rtol=0.01)
    assert_allclose(slope_se[[0, 2, 3]], slope_se[1], rtol=0.05)
    assert se[6] > 2 * se[4]


@pytest.mark.parametrize("side", [-1, 1])
def test_the_slope_that_a_level_prediction_gives_up_is_its_error(side):
    # A remainder would have a slope of its own out there.
    fit, edge = fitted(remainder=False), DATA["t"].max() if side > 0 else DATA["t"].min()
    rows = pd.DataFrame({"id": -1, "t": edge + side * np.array([0, 0.1, 1]), "z": 0.6})
    forgone = fit.get_prediction(rows[:1], history=VISIT, deriv=1)
    law = forgone._bands.law
    square = forgone.predicted_mean.item() ** 2 * (
        1 + (law.variance + law.estimation) / law.mean**2
    )
    assert_allclose(
        bands(fit, rows[1:], history=VISIT, deriv=1)["mean_se"], square.item() ** 0.5, 1e-4
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_units_and_row_order_do_not_matter(engine):
    def convert(frame):
        return frame.assign(t=365 * frame["t"] + 10, z=7 * frame["z"], y=1e3 * frame["y"])

    other = cafpca(FORMULA, convert(DATA).sample(frac=1, random_state=0), engine=engine)
    for deriv, factor in enumerate([1e3, 1e3 / 365]):
        expected = factor * bands(fitted(engine=engine), TRUTH[5:40], deriv=deriv)
        assert_frame_equal(bands(other, convert(TRUTH[5:40]), deriv=deriv), expected, rtol=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_model_without_its_data_gives_the_same_bands(engine, tmp_path):
    fit = fitted("fFPCA", engine)
    fit.save(tmp_path / "model", remove_data=True)
    loaded = load(tmp_path / "model")
    for request in ({"history": VISIT}, {"history": VISIT, "deriv": 1}, {"level": "population"}):
        found, expected = (bands(one, NEW, simultaneous=True, **request) for one in (loaded, fit))
        assert_frame_equal(found, expected)
    with pytest.raises(FPCAError, match="remove_data"):
        loaded.get_prediction()


def test_calibration_waits_for_the_first_request_and_refits_nothing(monkeypatch):
    expected, fit = bands(fitted()), cafpca(FORMULA, DATA)
    monkeypatch.delattr(estimator, "fit")
    fit.predict()
    assert "calibration" not in fit._model.cache
    assert_frame_equal(bands(fit), expected)
    assert "calibration" in fit._model.cache


@pytest.mark.parametrize(
    "options",
    [*({"alpha": bad} for bad in (0, 1, 95, np.nan, "0.05", True)), {"simultaneous": "yes"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(FPCAError, match=next(iter(options))):
        bands(fitted(), NEW, **options)


def test_subjects_seen_once_do_not_widen_the_intervals_of_those_with_a_history():
    sample = datasets.simulate(200, seed=1000)
    data, once = sample.data, sample.data["id"] % 2 == 0
    scattered = data[once].groupby("id").head(1)
    scattered = scattered.assign(y=scattered["y"] + np.resize([0.6, -0.6], len(scattered)))
    fit = cafpca(FORMULA, pd.concat([data[~once], scattered]), engine="likelihood")
    truth = sample.truth[sample.truth["id"] % 2 == 1]
    observed = truth["y"] + np.random.default_rng(1000).normal(0, 0.05, len(truth))
    assert 0.92 < covered(bands(fit, truth), observed, "obs").mean() < 0.975
