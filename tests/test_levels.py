"""Curves inside groups, through the public interface. All data are simulated."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.levels import FORMULA, simulated
from fpcovariate import FPCAError, FPCAWarning, cafpca, load
from fpcovariate.cli import main
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.registry import refit
from fpcovariate.inputs.prepare import prepare
from fpcovariate.sklearn import CovariateFPCA, nest
from fpcovariate.solver.conditional import condition

DATA = simulated(0, 12, 4)
# A known curve, a new curve of a known group, and a new group.
NEW = pd.DataFrame({"g": [0, 0, 99], "id": [1, 900, 900], "t": 0.4, "arm": "a"})


@cache
def fitted(sizes=(1, 1)):
    return cafpca(FORMULA, simulated(0, 12, 4, sizes=sizes))


def test_each_level_has_its_own_components():
    fit = cafpca("y ~ s(t) | g/id", simulated(0, 150, 3, 6))
    t = fit.covariance().index.to_numpy()
    shapes = {"g": [1 + 0 * t, np.sin(2 * np.pi * t)], "id": [0.5 + t, np.cos(2 * np.pi * t)]}
    for name, level in fit.levels.items():
        loadings = np.transpose(shapes[name]) * [0.8, 0.7]
        truth = loadings @ loadings.T
        # A variance from 150 groups has a standard error of about 15%.
        assert np.linalg.norm(level.covariance() - truth) < 0.3 * np.linalg.norm(truth)
        assert level.fve().iloc[-1] >= 0.95
    whole = sum(level.covariance() for level in fit.levels.values())
    assert whole.to_numpy() == pytest.approx(fit.covariance().to_numpy())
    shares = fit.variance_shares()
    assert list(shares) == ["g", "id", "noise"]
    noise = fit.noise_variance()
    assert shares["noise"].to_numpy() == pytest.approx(noise / (np.diag(whole) + noise))
    assert shares.sum(axis=1).to_numpy() == pytest.approx(1)


def test_a_levels_scores_are_those_of_its_predicted_curve():
    fit, t = fitted(), fitted().covariance().index.to_numpy()
    rows = pd.DataFrame({"g": 1, "id": 5, "t": t, "arm": "b"})
    mean, group, curve = (fit.predict(rows, level=own) for own in ("population", "g", "id"))
    weights = np.gradient(t) * np.r_[0.5, np.ones(len(t) - 2), 0.5]
    for name, key, part in (("g", 1, group - mean), ("id", (1, 5), curve - group)):
        level = fit.levels[name]
        expected = (part.to_numpy() * weights) @ level.eigenfunctions().to_numpy()
        assert level.scores.loc[key].to_numpy() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("sizes", "name"), [((0, 1), "g"), ((1, 0), "id")])
def test_a_level_without_variation_is_none(sizes, name, tmp_path):
    fitted(sizes).save(tmp_path / "model")
    fit = load(tmp_path / "model")
    level = fit.levels[name]
    assert level.eigenvalues().empty
    assert level.scores.shape == ({"g": 12, "id": 48}[name], 0)
    assert not level.covariance().any(axis=None)
    assert not fit.variance_shares()[name].any()
    assert f"no variation at the level of `{name}`" in " ".join(str(fit.summary()).split())
    assert fit.bootstrap(2).n_boot == 2


def test_a_binary_response_keeps_levels_that_are_small_beside_its_chance_variation():
    data = simulated(1, sizes=(0.6, 0.6), scheduled=True)
    data["y"] = np.random.default_rng(1).binomial(1, stats.logistic.cdf(2 * data["whole"] - 1))
    fit = cafpca(FORMULA, data, family="binomial")
    assert all(level.n_components for level in fit.levels.values())


def test_a_cross_over_is_the_paired_test():
    data = simulated(0, 12, 2, 4, (3, 0.5), within=True, scheduled=True)
    last = data[data["t"] == 1].pivot(index="g", columns="arm", values="y")
    paired = stats.ttest_rel(last["b"], last["a"])
    found = cafpca(FORMULA, data).contrasts("arm").table().iloc[-1]
    assert found["estimate"] / found["se"] == pytest.approx(paired.statistic, 0.01)
    assert found["df"] == pytest.approx(11, 0.01)


def test_a_trial_randomised_by_site_is_the_test_of_site_means():
    data = simulated(0, 12, 5, 4, scheduled=True)
    sites = data[data["t"] == 1].groupby(["arm", "g"])["y"].mean()
    welch = stats.ttest_ind(sites["b"], sites["a"], equal_var=False)
    found = cafpca(FORMULA, data).contrasts("arm").table().iloc[-1]
    assert found["estimate"] / found["se"] == pytest.approx(welch.statistic, 0.01)
    assert found["pvalue"] == pytest.approx(welch.pvalue, 0.02)


def test_a_level_of_a_factor_that_lies_in_one_group_gets_a_warning():
    with pytest.warns(FPCAWarning, match="lies in one `g`"):
        cafpca(FORMULA, DATA.assign(arm=np.where(DATA["g"] == 0, "b", "a"))).contrasts(
            "arm", t=[0.5]
        )


def test_the_three_kinds_of_prediction():
    fit = fitted()
    own, group = (fit.get_prediction(NEW, level=level) for level in ("subject", "g"))
    assert own.se_mean.is_monotonic_increasing
    assert own.predicted_mean[1:].to_numpy() == pytest.approx(group.predicted_mean[1:])
    assert own.predicted_mean[2] == pytest.approx(fit.predict(NEW, level="population")[2])
    assert group.predicted_mean[0] == pytest.approx(group.predicted_mean[1])
    within = fit.levels["id"].covariance([0.4]).iloc[0, 0]
    assert own.se_mean[1] ** 2 - group.se_mean[1] ** 2 > within
    unnamed = fit.predict(NEW.drop(columns="id"), level="g")
    assert unnamed.to_numpy() == pytest.approx(group.predicted_mean)
    assert fit.predict(DATA).to_numpy() == pytest.approx(fit.fittedvalues)
    assert fit.predict(DATA, level="g").to_numpy() == pytest.approx(fit.predict(level="g"))
    wide, narrow = (group.summary_frame(simultaneous=both) for both in (True, False))
    assert (wide["mean_ci_upper"] > narrow["mean_ci_upper"]).all()


def test_history_holds_a_groups_other_curves():
    fit, first = fitted(), DATA[DATA["g"] == 0]
    expected = fit.predict(NEW[:2]).to_numpy()
    assert fit.predict(
        NEW[:2].assign(g=99), history=first.assign(g=99)
    ).to_numpy() == pytest.approx(expected)
    # A curve's rows there take the place of its training rows, and the others' stay.
    assert fit.predict(NEW[:2], history=first[first["id"] == 2]).to_numpy() == pytest.approx(
        expected
    )
    higher = first[first["id"] == 2].assign(y=lambda own: own["y"] + 3)
    assert fit.predict(NEW, history=higher)[1] > expected[1] + 0.1
    assert fit.transform(first).to_numpy() == pytest.approx(fit.scores.loc[[0]].to_numpy())


def test_a_group_column_may_be_called_subject():
    fit = cafpca("y ~ s(t) + arm | subject/id", DATA.rename(columns={"g": "subject"}))
    assert fit.predict().to_numpy() == pytest.approx(fitted().predict())
    assert fit.predict(level="subject").to_numpy() == pytest.approx(fitted().predict(level="g"))


def test_ids_and_row_order_do_not_matter():
    renamed = DATA.assign(g="s" + (20 - DATA["g"]).astype(str), id=DATA["id"] % 4)
    fit = cafpca(FORMULA, renamed.sample(frac=1, random_state=0))
    assert fit.fittedvalues.sort_index().to_numpy() == pytest.approx(
        fitted().fittedvalues, abs=1e-6
    )
    assert fit.test_mean(n_resamples=99).pvalue == fitted().test_mean(n_resamples=99).pvalue


def test_resampling_keeps_groups_whole():
    records = prepare(FORMULA, simulated(0, 80, np.resize([1, 2, 6], 80), 2))[1].records
    assert (pd.Series(records.folds(10, 0)).groupby(records.groups).nunique() == 1).all()
    assert sum(chunk.n_units for chunk in records.chunks(25)) == 80
    assert np.diff(records.take_units(np.array([2, 2, 0])).unit_offsets).tolist() == [6, 6, 1]
    few = prepare(FORMULA, simulated(0, 5, 100, 2))[1].records.sample(60, 0)
    assert (few.n_subjects, few.n_units) == (60, 5)


def test_a_fit_that_starts_on_a_sample_and_streams_the_rest_ends_at_the_optimum(monkeypatch):
    monkeypatch.setattr(control, "PILOT_SUBJECTS", 200)
    monkeypatch.setattr(control, "KEPT_ROWS", 1_000)
    model = cafpca(FORMULA, simulated(0, 60, 11, 3))._model
    monkeypatch.undo()
    records = model.training.sample.records
    again = refit(records, model.settings, model.process)
    assert np.std(condition(again, records).fitted - model.fitted) < 0.01


def test_simulated_curves_share_their_group():
    design = pd.DataFrame({"g": np.repeat(range(100, 1_100), 2), "id": [0, 1] * 1_000, "t": 0.4})
    pairs = fitted().simulate(design.assign(arm="a"))["y"].to_numpy().reshape(-1, 2)
    share = fitted().variance_shares([0.4])["g"].iloc[0]
    assert stats.spearmanr(pairs).statistic == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "t"},
        {"weights": "w", "method": "fFPCA", "n_components": 2},
    ],
    ids=["poisson", "t", "weighted"],
)
def test_model_files_and_pickles_answer_alike(options, tmp_path):
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=len(DATA)), "w": rng.uniform(1, 2, len(DATA))}
    data = DATA.assign(
        y=rng.poisson(np.exp(DATA["whole"] / 2 + 1)), z=np.sin(DATA["id"]), **columns
    )
    fit = cafpca("y ~ s(t) + arm + tv(x) + const(z) | g/id", data, **options)
    new = NEW.assign(x=0.0, z=np.sin(1), w=1.0)
    fit.save(tmp_path / "whole")
    fit.save(tmp_path / "bare", remove_data=True)
    for other in load(tmp_path / "whole"), load(tmp_path / "bare"), pickle.loads(pickle.dumps(fit)):
        assert str(other.summary()) == str(fit.summary())
        assert other.levels["id"].eigenvalues().equals(fit.levels["id"].eigenvalues())
        found = other.get_prediction(new, history=data, level="g").conf_int()
        assert found == pytest.approx(fit.get_prediction(new, level="g").conf_int(), abs=1e-3)


def test_figures_show_the_levels():
    titles = [panel.get_title() for panel in fitted().plot_eigen().axes]
    assert [title.split(",")[0] for title in titles] == ["Whole curve", "Level g", "Level id"]
    assert fitted((0, 1)).levels["g"].plot_eigen().axes[0].texts[0].get_text() == "No variation"
    lines = fitted().plot_trajectories((0, 1), bands=False).axes[0].lines
    t, drawn = next(line for line in lines if line.get_linestyle() == "-.").get_data()
    rows = pd.DataFrame({"g": 0, "t": t, "arm": "a"})
    assert drawn == pytest.approx(fitted().predict(rows, level="g"))
    plt.close("all")


def test_scikit_learn_gets_a_row_for_each_group():
    groups = nest(DATA, FORMULA)
    assert groups.index.tolist() == list(range(12))
    step = CovariateFPCA(FORMULA, domain=(0, 1)).fit(groups[:9])
    expected = step.results_.transform(DATA[DATA["g"] >= 9]).groupby("g").mean()
    assert step.transform(groups[:8:-1]) == pytest.approx(expected.to_numpy()[::-1])


def test_the_command_line_predicts_a_groups_curve(tmp_path, capsys):
    data, new, model, out = (str(tmp_path / name) for name in ("d.csv", "n.csv", "m", "o.csv"))
    DATA.to_csv(data, index=False)
    NEW.drop(columns="id").to_csv(new, index=False)
    assert main(["fit", data, FORMULA, "--save", model]) == 0
    assert "Components by level" in capsys.readouterr().out
    assert main(["predict", model, new, "--level", "g", "--output", out]) == 0
    expected = fitted().predict(NEW, level="g")
    assert pd.read_csv(out)["predicted"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(t) | arm/g/id", {}, "third level"),
        ("y ~ s(t) | g + id", {}, "Crossed levels"),
        ("y ~ s(t) | g*id", {}, "Crossed levels"),
        ("y ~ s(t) | g | id", {}, "Crossed levels"),
        ("y ~ s(t) | g/g", {}, "same column"),
        ("y ~ s(t) | g/", {}, "not a subject key"),
        ("y ~ s(t) | arm/id", {}, "at least three groups"),
        ("y ~ s(t) | id/g", {}, "has one curve"),
        ("y ~ s(t) | g/id", {"engine": "kernel"}, "does not take curves inside groups"),
        ("y ~ s(t) | g/id", {"method": "rFPCA"}, "does not take curves inside groups"),
        ("y ~ visit(t) | g/id", {}, "does not take curves inside groups"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(FPCAError, match=message):
        cafpca(formula, simulated(0, 6, 3, 3, scheduled=True), **options)
