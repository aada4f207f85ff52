"""The table of effects, against differences of means and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.common import FORMULA
from fpcovariate import FPCAError, cafpca, datasets, load

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

TIMES = np.linspace(0.05, 0.95, 7)
ADDITIVE = "y ~ s(t) + s(z) + s(x) + C(arm) + age | id"


def simulated(n_subjects, seed=1000):
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 5)
    z, x, age = rng.uniform([0, 0, 30], [1, 1, 70], (n_subjects, 3))[subject].T
    arm, t = rng.choice(list("abc"), n_subjects)[subject], rng.uniform(size=len(subject))
    y = z**2 * np.cos(3 * t) + np.sin(3 * x) * t + (arm == "b") * t + 0.02 * age * (1 - t)
    y += 0.4 * rng.normal(size=n_subjects)[subject] + 0.2 * rng.normal(size=len(t))
    return pd.DataFrame({"id": subject, "t": t, "z": z, "x": x, "arm": arm, "age": age, "y": y})


def quartiles(data, name):
    return data.groupby("id")[name].first().quantile([0.25, 0.75]).to_numpy()


def mean(fit, at, t=TIMES):
    return fit.means(t=t, at=at).summary_frame()["estimate"].to_numpy()


def by_term(table):
    return {term: table.loc[term] for term in table.index.unique("term")}


def test_effects_are_differences_of_means():
    data = simulated(80)
    fit = cafpca(ADDITIVE, data)
    changes = [
        ("z", *quartiles(data, "z")),
        ("x", *quartiles(data, "x")),
        ("arm", "a", "b"),
        ("arm", "a", "c"),
        ("age", 50, 51),
    ]
    for (term, own), (name, low, high) in zip(
        by_term(fit.effects(TIMES)).items(), changes, strict=True
    ):
        assert name in term
        expected = mean(fit, {name: high}) - mean(fit, {name: low})
        assert_allclose(own["effect"], expected, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_levels_effect_is_its_contrast_on_the_link_scale(family):
    data = simulated(60)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data["y"]))
    fit = cafpca("y ~ s(t) + C(arm) | id", data, family=family)
    contrasts = fit.contrasts("arm", TIMES, reference="a", scale="link")
    assert_allclose(fit.effects(TIMES), contrasts.summary_frame(), atol=1e-9)


def test_an_effect_per_unit_follows_the_unit():
    data, formula = simulated(30), "y ~ s(t) + age | id"
    other = cafpca(formula, data.assign(age=data["age"] / 1e4)).effects()
    assert_allclose(other / 1e4, cafpca(formula, data).effects(), rtol=1e-4)


def test_an_interaction_is_a_difference_of_differences():
    data = simulated(80).query("arm != 'c'")
    data = data.assign(y=data["y"] + 2 * data["z"] * (data["arm"] == "b"))
    fit, (low, high) = cafpca("y ~ s(t) + s(z) * C(arm) | id", data), quartiles(data, "z")
    a, b = (mean(fit, {"z": high, "arm": arm}) - mean(fit, {"z": low, "arm": arm}) for arm in "ab")
    *_, interaction = by_term(fit.effects(TIMES)).values()
    assert_allclose(interaction["effect"], b - a, atol=1e-9)
    assert (interaction["ci_lower"] > 0).mean() > 0.5


def test_intervals_cover_the_true_effects_and_shrink():
    hits, errors = [], {}
    for seed, size in enumerate([100, 100, 100, 100, 900], 1000):
        data = simulated(size, seed)
        z, x = np.diff(quartiles(data, "z") ** 2), np.diff(np.sin(3 * quartiles(data, "x")))
        truth = [z * np.cos(3 * TIMES), x * TIMES, TIMES, 0 * TIMES, 0.02 * (1 - TIMES)]
        table, truth = cafpca(ADDITIVE, data).effects(TIMES), np.concatenate(truth)
        hits.append((table["ci_lower"] < truth) & (truth < table["ci_upper"]))
        errors[size] = table["se"].to_numpy()
    assert np.mean(hits) > 0.88
    assert 2 < np.median(errors[100] / errors[900]) < 4.5


def test_the_kernel_engine_has_effects_that_outlive_the_data(tmp_path):
    data = datasets.simulate(50, seed=1000).data
    fit, (low, high) = cafpca(FORMULA, data, engine="kernel"), quartiles(data, "z")
    table = fit.effects()
    assert_allclose(table["effect"], mean(fit, high, None) - mean(fit, low, None), atol=1e-9)
    assert (fit.effects(alpha=0.2)["ci_upper"] < table["ci_upper"]).all()
    fit.save(tmp_path / "model", remove_data=True)
    assert_frame_equal(load(tmp_path / "model").effects(), table)


def test_equal_quartiles_give_way_to_the_range():
    data = datasets.simulate(50, seed=1000).data
    fit = cafpca(FORMULA, data.assign(z=np.where(data["id"] % 10, 0, 1 + data["id"] // 20)))
    assert list(by_term(fit.effects())) == ["s(z)[3 vs 0]"]


def test_refusals():
    data = simulated(30)
    with pytest.raises(FPCAError, match="no covariate"):
        cafpca("y ~ s(t) | id", data).effects()
    with pytest.raises(FPCAError, match="uFPCA ignores"):
        cafpca(FORMULA, data, "uFPCA").effects()
    with pytest.raises(FPCAError, match="alpha"):
        cafpca(FORMULA, data).effects(alpha=5)
