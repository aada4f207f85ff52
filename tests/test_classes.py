"""Hidden classes, from the call to the report. All data are simulated."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri

from benchmarks.classes import FORMULA, STUDIES, matched, wave
from fpcovariate import FPCAError, FPCAWarning, cafpca, load
from fpcovariate.cli import main
from fpcovariate.storage.files import write_model

pytestmark = pytest.mark.filterwarnings("error::fpcovariate.FPCAWarning")


def drawn(name, seed=0, **changes):
    everything = replace(STUDIES[name], **changes).draw(seed)
    return everything[~everything["held"]], everything[everything["held"]]


def misplaced(fit, held):
    found, truth = fit.classes.to_numpy(), held["truth"].to_numpy()
    return np.mean(found != matched(found, truth)[truth])


@pytest.fixture(scope="module")
def study():
    data, held = drawn("three courses")
    return cafpca(FORMULA, data, n_classes=3), data, held


def test_bic_looks_past_a_number_that_brings_no_gain():
    # Two of these classes really are parallel.
    with pytest.warns(FPCAWarning, match="differ only in level"):
        fit = cafpca(FORMULA, drawn("four corners")[0], n_classes="bic")
    rows = next(own.data[1:] for own in fit.summary().tables if own.title == "Number of classes")
    assert fit.n_classes == 4 and len(rows) == 6 and float(rows[2][3]) > float(rows[1][3])


def test_the_classes_are_found_and_numbered_by_size(study):
    fit, data, held = study
    assert fit.n_classes == 3 and fit.converged
    assert misplaced(fit, held) < np.mean(held["best"] != held["truth"]) + 0.025
    assert fit.classes.value_counts().index.tolist() == [1, 2, 3]
    assert fit.class_probabilities.index.equals(fit.scores.index)
    assert_allclose(fit.class_probabilities.sum(axis=1), 1)
    assert_allclose(fit.classify(data), fit.class_probabilities, atol=1e-9)


def test_curves_that_differ_only_in_phase_are_told_apart():
    data, held = drawn("three phases")
    least = np.mean(held["best"] != held["truth"])
    assert misplaced(cafpca(FORMULA, data, n_classes=3), held) < least + 0.025


@pytest.mark.parametrize("asked", [1, "bic"])
def test_one_class_is_the_ordinary_fit(asked):
    data = drawn("one class", subjects=150)[0]
    fit, ordinary = cafpca(FORMULA, data, n_classes=asked), cafpca(FORMULA, data)
    assert fit.n_classes == 1 and (fit.classes == 1).all() and fit.bic == ordinary.bic
    assert fit.predict().equals(ordinary.predict())
    assert_allclose(fit.class_means(at=1).summary_frame(), fit.means(at=1).summary_frame())
    assert ("Number of classes" in str(fit.summary())) == (asked == "bic")


def test_ids_row_order_and_workers_change_nothing(capsys):
    from joblib import parallel_backend

    data = drawn("two phases", subjects=120)[0]
    other = data.sample(frac=1, random_state=0).assign(id=lambda own: -own["id"])
    first = cafpca(FORMULA, data, n_classes=2)
    with parallel_backend("threading"):
        second = cafpca(FORMULA, other, n_classes=2, n_jobs=2, progress=True)
    assert_allclose(second.class_probabilities[::-1], first.class_probabilities, atol=1e-6)
    limits = (fit.get_prediction(history=data).conf_int(obs=True) for fit in (first, second))
    assert_allclose(*limits, atol=1e-4)
    assert "Fitting 2 classes" in capsys.readouterr().err


def test_the_population_is_described_as_without_classes(study):
    fit, data, held = study
    ordinary = cafpca(FORMULA, data)
    assert fit.contrasts("z").summary_frame().equals(ordinary.contrasts("z").summary_frame())
    assert_allclose(
        fit.predict(held.assign(id=-1 - held["id"])), fit.predict(held, level="population")
    )
    errors = [np.mean((own.predict(held) - held["curve"]) ** 2) for own in (fit, ordinary)]
    assert errors[0] < errors[1] and fit.bic < ordinary.bic - 50


def test_predictions_agree_with_each_other_and_their_intervals_cover(study):
    fit, data, held = study
    found = fit.get_prediction(held)
    table, whole = found.summary_frame(), fit.get_prediction(held[:20])
    assert_allclose(table["mean"], fit.predict(held, history=data))
    assert_allclose(fit.fittedvalues, fit.predict(data))
    assert fit.report().loc["Full", "MSFE"] == pytest.approx(
        (fit.resid**2).groupby(data["id"]).mean().mean()
    )
    for name, kind in (("curve", "mean"), ("y", "obs")):
        inside = held[name].between(table[f"{kind}_ci_lower"], table[f"{kind}_ci_upper"])
        assert inside.mean() == pytest.approx(0.95, abs=0.035)
    assert np.mean(((held["y"] - table["mean"]) / found.se_obs) ** 2) == pytest.approx(1, abs=0.2)
    upper = fit.zscores(held.assign(y=table["obs_ci_upper"]), history=data)
    assert_allclose(upper, ndtri(0.975), atol=1e-3)
    assert (whole.summary_frame(simultaneous=True)["mean_ci_lower"] < whole.conf_int()[:, 0]).all()


def test_centiles_and_simulated_subjects_have_the_gap_between_classes():
    data = drawn("two phases", curves=(np.zeros_like, lambda t: 10 * t), subjects=150)[0]
    fit = cafpca(FORMULA, data, n_classes=2)
    low, high = fit.centiles([30, 70], t=0.9, at=0).iloc[0]
    assert low < 1 and high > 8
    visits = pd.DataFrame({"id": [-1, -2], "t": 0.8, "z": 0.0, "y": [0, 8]})
    slopes = fit.get_prediction(history=visits, deriv=1).summary_frame()
    assert slopes["mean_ci_lower"].lt([0, 10]).all() and slopes["mean_ci_upper"].gt([0, 10]).all()
    assert slopes["mean_se"].max() < 2
    y = fit.simulate(pd.DataFrame({"id": range(2_000), "t": 0.9, "z": 0.0}))["y"]
    assert y.between(3.5, 5.5).mean() < 0.01
    assert [np.mean(y < low), np.mean(y < high)] == pytest.approx([0.3, 0.7], abs=0.04)


def test_class_means_cover_the_true_curves(study):
    fit, _, held = study
    times, labels = np.linspace(0.1, 0.9, 9), matched(fit.classes.to_numpy(), held["truth"])
    curves = fit.class_means(times, at=0)
    table = curves.summary_frame(0.01, simultaneous=True)
    for label, curve in zip(labels, STUDIES["three courses"].curves, strict=True):
        own = table.loc[str(label)]
        assert ((own["ci_lower"] < curve(times)) & (curve(times) < own["ci_upper"])).all()
    assert table["se"].max() < 0.2 and len(curves.average()) == 3
    seen = curves.table()["n"].groupby("time").sum()
    assert seen.tolist() == fit.means(t=times).table()["n"].tolist()


def test_the_summary_figures_and_page_show_the_classes(study, tmp_path):
    fit = study[0]
    tables = {table.title: table.data for table in fit.summary().tables}
    assert [int(row[1]) for row in tables["Classes"][1:]] == fit.classes.value_counts().tolist()
    tried = tables["Number of classes"][1:]
    assert [row[0] for row in tried] == ["1", "3"] and tried[1][3] == f"{fit.bic:.2f}"
    figure = fit.plot_classes()
    assert len(figure.axes[0].lines) == 3
    plt.close(figure)
    fit.to_html(tmp_path / "fit.html")
    assert "<h2>Hidden classes</h2>" in (tmp_path / "fit.html").read_text("utf-8")


def respond(family, eta, rng):
    if family == "binomial":
        return rng.binomial(6, expit(eta))
    if family == "t":
        return eta + 0.3 * rng.standard_t(4, len(eta))
    rate = np.exp(1 + eta)
    return rng.poisson(rate if family == "poisson" else rate * rng.gamma(8, 1 / 8, len(eta)))


@pytest.mark.parametrize(
    ("family", "left", "options"),
    [
        ("gaussian", "log(y)", {"weights": "w", "method": "fFPCA"}),
        ("t", "y", {"n_components": 2}),
        ("poisson", "y", {}),
        ("negativebinomial", "y", {"method": "uFPCA"}),
        ("binomial", "y", {"trials": "n"}),
    ],
)
def test_every_family_and_kind_of_term_survives_a_file(family, left, options, tmp_path):
    study = replace(STUDIES["two phases"], curves=(wave(0), wave(0.5)), subjects=80, level=0.3)
    rows, rng = study.draw(1).assign(n=6), np.random.default_rng(0)
    rows = rows.assign(x=rng.normal(size=len(rows)), w=rng.uniform(1, 2, len(rows)))
    rows["site"] = np.where(rows["id"] % 2, "a", "b")
    eta = (rows["curve"] + 0.2 * rows["x"]).to_numpy()
    rows["y"] = np.exp(rows["y"]) if family == "gaussian" else respond(family, eta, rng)
    data, held = (
        rows[~rows["held"]],
        rows[rows["held"]].assign(t=lambda own: own["t"].clip(0.1, 0.9)),
    )
    formula = f"{left} ~ s(t) + z + tv(x) + const(C(site)) | id"
    fit = cafpca(formula, data, family=family, n_classes=2, **options)
    assert misplaced(fit, held) < 0.15

    data, held = data[data["id"] < 8], held[held["id"] < 8]

    def answers(own):
        found = own.get_prediction(held, history=data, scale="response").summary_frame()
        assert_allclose(found["mean"], own.predict(held, history=data, scale="response"))
        assert (found["obs_ci_lower"] < found["obs_ci_upper"]).all()
        assert found["mean"].between(found["mean_ci_lower"], found["mean_ci_upper"]).all()
        curves = own.class_means([0.25, 0.75]).summary_frame()
        parts = found, curves, own.classify(data), own.centiles(t=0.5), own.simulate(held)["y"]
        return np.concatenate([*parts, own.bic], axis=None)

    fit.save(tmp_path / "whole")
    fit.save(tmp_path / "bare", remove_data=True)
    expected, bare = answers(fit), load(tmp_path / "bare")
    for copy in (load(tmp_path / "whole"), bare, pickle.loads(pickle.dumps(fit))):
        assert_allclose(answers(copy), expected, 1e-9, equal_nan=False)
    assert str(bare.summary()) == str(fit.summary())
    with pytest.raises(FPCAError, match="remove_data"):
        _ = bare.classes


@pytest.mark.parametrize("damage", [{"shares": np.ones(3)}, {"codes": np.eye(3)}])
def test_a_file_with_unsound_classes_is_refused(study, damage, tmp_path):
    model = study[0]._model
    write_model(replace(model, mixture=replace(model.mixture, **damage)), tmp_path / "bad")
    with pytest.raises(FPCAError, match=next(iter(damage))):
        load(tmp_path / "bad")


def test_the_command_line_writes_the_classes(tmp_path, capsys):
    data = drawn("two phases", subjects=100)[0]
    data.to_csv(tmp_path / "in.csv", index=False)
    words = ["fit", str(tmp_path / "in.csv"), FORMULA, "--classes", str(tmp_path / "out.csv")]
    assert main(words) == 1 and "--n-classes" in capsys.readouterr().err
    assert main([*words, "--n-classes", "2"]) == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["id", "class", "probability_1", "probability_2"]
    assert table["class"].tolist() == cafpca(FORMULA, data, n_classes=2).classes.tolist()


@pytest.mark.parametrize(
    ("name", "changes", "warning"),
    [
        ("one class, skewed", {}, "differ only in level"),
        ("late decline", {"visits": (1, 2), "remainder": 1.0}, "poorly separated"),
        ("rare flare", {"subjects": 60, "shares": (0.96, 0.04)}, "under five members"),
    ],
)
def test_doubtful_classes_get_a_warning(name, changes, warning):
    with pytest.warns(FPCAWarning) as caught:
        fit = cafpca(FORMULA, drawn(name, **changes)[0], n_classes=2)
    assert any(warning in str(own.message) for own in caught)
    assert warning in " ".join(str(fit.summary()).split())


def test_a_class_without_members_still_has_its_row():
    data = drawn("two phases", subjects=60)[0]
    with pytest.warns(FPCAWarning) as caught:
        fit = cafpca(FORMULA, data.assign(y=data["y"] + 1_000 * data["truth"]), n_classes=4)
    assert any("Class 4 has under five members (0)" in str(own.message) for own in caught)
    assert fit.class_means().table().loc["4", "n"].eq(0).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        *[(FORMULA, {"n_classes": n}, "from 1 to 10") for n in (0, 11, 2.0, True, [2])],
        (FORMULA, {"n_classes": "aic"}, 'Use one of "bic"'),
        (FORMULA, {"n_classes": 5}, "at least 25 subjects.*at most 4"),
        ("y ~ s(t) | id", {"n_classes": 2, "engine": "kernel"}, "does not take `n_classes`"),
        ("y ~ s(t) | id", {"n_classes": "bic", "method": "rFPCA"}, "does not take `n_classes`"),
        ("y ~ visit(week) | id", {"n_classes": 2}, r"`n_classes`.*s\(week\)"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    data = drawn("two phases", subjects=20)[0]
    with pytest.raises(FPCAError, match=message):
        cafpca(formula, data.assign(week=data.groupby("id").cumcount()), **options)
