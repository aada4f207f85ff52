"""The kernel engine's warnings about drop-out and a poor fit, on simulated studies."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import FORMULA
from fpcovariate import FPCAWarning, cafpca, datasets
from fpcovariate.engines.kernel import poor_fit
from fpcovariate.engines.kernel.drop_out import drop_out_statistics, strata
from fpcovariate.engines.registry import refit
from tests.twins import random_records

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")


def trial(leaves, irregular, seed=0, n_subjects=200):
    """Eight planned visits. A subject leaves after the first at which `leaves` is true."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 8)
    t = np.sort(rng.uniform(0, 7, (n_subjects, 8))) if irregular else [range(8)] * n_subjects
    level, slope, z = rng.normal(size=(3, n_subjects))[:, subject]
    data = pd.DataFrame({"id": subject, "t": np.ravel(t), "z": z})
    data["own"] = (1.2 + np.tanh(z) / 3) * level + 0.2 * slope * data["t"]
    data["own"] += rng.normal(0, 0.6, len(z))
    data["y"], data["chance"] = 2 * z - data["t"] / 3 + data["own"], rng.uniform(size=len(z))
    last = leaves(data)
    return data[last.groupby(subject).cumsum() - last == 0]


def warned(data, formula=FORMULA, **options):
    fit = cafpca(formula, data, engine="kernel", **options)
    return " ".join(fit._model.process.diagnostics.warnings)


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(
    ("leaves", "words"),
    [
        (lambda d: d["own"] < -1.5, "a low value"),
        (lambda d: d["own"] > 1.5, "a high value"),
        (lambda d: d["own"].abs() > 2, "an extreme value"),
        (lambda d: d.groupby("id")["own"].diff() < -1.2, "a fall"),
    ],
)
def test_drop_out_after_a_response_warns(leaves, words, irregular):
    with pytest.warns(FPCAWarning, match=f'drop out after {words}.*engine="likelihood"'):
        cafpca(FORMULA, trial(leaves, irregular), engine="kernel")


def test_drop_out_is_found_without_a_covariate():
    assert "drop out" in warned(trial(lambda d: d["y"] < -3, True), "y ~ s(t) | id")


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(
    "leaves",
    [
        lambda d: d["chance"] < 0,
        lambda d: d["chance"] < 0.1,
        lambda d: d["chance"] < 0.3 / (1 + np.exp(-3 * d["z"])),
        lambda d: d["t"] > 3 + 2 * d["z"],
    ],
    ids=["none", "at random", "likelier with z", "set by z"],
)
def test_other_drop_out_does_not(leaves, irregular):
    assert not any("drop" in warned(trial(leaves, irregular, seed)) for seed in range(3))


def test_the_statistics_are_stratified_score_tests_clustered_by_subject():
    records = random_records(120)
    rows = pd.DataFrame({"id": records.subject, "t": records.time, "r": records.response})
    raw = rows[["r"]].assign(change=rows.groupby("id")["r"].diff().fillna(0))
    columns = raw / (raw.abs() + 2 * raw.abs().mean())
    columns["size"] = columns["r"].abs()
    columns["lost"] = (rows["t"].max() - rows["t"]) * ~rows["id"].duplicated(keep="last")
    groups = columns.groupby(strata(records, 0))
    centred, sizes = columns - groups.transform("mean"), groups["r"].transform("size")
    scores = centred.drop(columns="lost").mul(centred["lost"], axis=0)
    spread = scores.div(np.sqrt(1 - 1 / sizes), axis=0).groupby(rows["id"]).sum()
    expected = scores.sum() / np.sqrt((spread**2).sum())
    np.testing.assert_allclose(drop_out_statistics(records, 0), expected, atol=1e-4)


def test_a_refit_makes_no_check():
    model = cafpca(FORMULA, trial(lambda d: d["own"] < -1.5, False), engine="kernel")._model
    assert model.process.diagnostics.warnings
    assert not refit(
        model.training.sample.records, model.settings, model.process
    ).diagnostics.warnings


def adult_weights(spread):
    """Subjects whose levels differ by `spread`, and who change by about one."""
    rng, subject = np.random.default_rng(3), np.repeat(np.arange(120), 7)
    t, (level, slope) = rng.uniform(size=len(subject)), rng.normal(size=(2, 120))[:, subject]
    y = 70 + spread * level + slope * t + np.cos(4 * t) + rng.normal(0, 0.3, len(t))
    return pd.DataFrame({"id": subject, "t": t, "y": y})


@pytest.mark.parametrize("options", [{}, {"n_components": 2}, {"noise": "diagonal"}])
def test_a_fit_far_worse_than_the_likelihood_engines_warns(options):
    with pytest.warns(FPCAWarning, match='fits these data poorly.*engine="likelihood"'):
        cafpca("y ~ s(t) | id", adult_weights(15), engine="kernel", **options)


def test_a_sound_fit_passes_the_screen_and_the_other_engine_is_not_fitted(monkeypatch):
    monkeypatch.setattr(poor_fit, "estimate", lambda *_: pytest.fail("the screen fired"))
    assert not warned(adult_weights(1), "y ~ s(t) | id")


@pytest.mark.parametrize("options", [{}, {"n_components": 1}, {"noise": "diagonal"}])
@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA"])
def test_the_papers_simulation_does_not_warn(method, options):
    assert not warned(datasets.simulate().data, method=method, **options)
