import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fpcovariate import datasets
from fpcovariate.datasets.__main__ import main
from fpcovariate.errors import FPCAError

TABLES = Path(__file__).parents[1] / "datasets"
SIMULATORS = pytest.mark.parametrize("draw", [datasets.simulate, datasets.mexfly])


def wide(frame):
    return frame.pivot(index="id", columns="t", values="y")


@pytest.fixture(scope="module")
def large():
    return datasets.simulate(20_000, seed=1)


@pytest.fixture(scope="module")
def flies():
    return datasets.mexfly(sparse=False)


@SIMULATORS
def test_both_frames_are_long_sorted_and_agree_on_the_covariate(draw):
    sample = draw()
    for frame in (sample.data, sample.truth):
        assert list(frame.columns) == ["id", "t", "z", "y"]
        assert frame.equals(frame.sort_values(["id", "t"], kind="stable"))
        assert (frame.groupby("id")["z"].nunique() == 1).all()
    assert sample.data.groupby("id")["z"].first().equals(sample.truth.groupby("id")["z"].first())
    assert set(sample.data.groupby("id").size()) == set(range(2, 11))


@SIMULATORS
def test_the_seed_decides_the_sample(draw):
    assert draw(seed=3).data.equals(draw(seed=3).data)
    assert not draw(seed=3).data.equals(draw(seed=4).data)


@SIMULATORS
def test_a_dataset_is_frozen_pickles_and_builds_its_truth_once(draw):
    sample = draw()
    assert "truth" not in vars(sample)
    assert pickle.loads(pickle.dumps(sample)).truth.equals(sample.truth)
    assert sample.truth is sample.truth
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample.data = None


@SIMULATORS
def test_editing_the_data_leaves_the_truth_alone(draw):
    sample = draw()
    sample.data.loc[:, ["t", "z", "y"]] = 0
    assert sample.truth.equals(draw().truth)


def test_visits_are_uniform_draws_from_one_jittered_grid(large):
    slots = large.data["t"].value_counts().sort_index()
    assert len(slots) == 49
    assert 0.007 < np.std(slots.index - np.arange(1, 50) / 50) < 0.013
    assert not large.data.duplicated(["id", "t"]).any()
    assert stats.chisquare(slots).pvalue > 0.001
    assert stats.chisquare(large.data.groupby("id").size().value_counts()).pvalue > 0.001


def test_curves_and_noise_follow_the_papers_model(large):
    z = large.truth.groupby("id")["z"].first().to_numpy()

    def model(t, z):
        angle = np.pi * (t + z / 2)
        functions = np.sqrt(2) * np.stack([-np.cos(angle), np.sin(angle)])
        return t + z * np.sin(t) + (1 - z) * np.cos(t), functions

    mean, functions = model(np.linspace(0, 1, 51), z[:, None])
    centred = wide(large.truth).to_numpy() - mean
    # Over a whole period the rectangle rule is exact for these products.
    scores = (functions * centred)[..., :-1].mean(axis=2)
    np.testing.assert_allclose((scores[..., None] * functions).sum(axis=0), centred, atol=1e-12)
    np.testing.assert_allclose(np.cov(scores / np.sqrt([z / 9, z / 36])), np.eye(2), atol=0.03)
    assert stats.kstest(z, "uniform").pvalue > 0.001

    data = large.data
    mean, functions = model(data["t"].to_numpy(), data["z"].to_numpy())
    noise = data["y"] - mean - (scores[:, data["id"] - 1] * functions).sum(axis=0)
    assert noise.std() == pytest.approx(0.05, rel=0.01)
    assert noise.mean() == pytest.approx(0, abs=0.001)


def test_flies_lay_whole_eggs_after_maturity_with_one_peak(flies):
    counts, expected = wide(flies.data), wide(flies.truth).to_numpy()
    assert counts.shape == (567, 50)
    assert list(counts.columns) == list(range(1, 51))
    assert flies.data["y"].dtype.kind == "i"
    assert flies.data["y"].min() == 0
    assert not expected[:, :5].any()
    assert not counts.to_numpy()[expected == 0].any()
    rising = np.arange(49) < expected.argmax(axis=1)[:, None]
    assert (np.diff(expected)[rising] >= 0).all()
    assert (np.diff(expected)[~rising] < 0).all()
    assert not rising[:, -10].any()


def test_fly_counts_scatter_about_the_truth_with_sd_near_25(flies):
    noise = flies.data["y"] - flies.truth["y"]
    assert noise.std() == pytest.approx(25, abs=1)
    assert noise.mean() == pytest.approx(0, abs=0.5)


def test_the_covariate_is_the_total_by_day_30(flies):
    early = flies.data[flies.data["t"] <= 30].groupby("id")
    assert (early["y"].sum() == early["z"].first()).all()


def test_the_sparse_table_thins_the_complete_one(flies):
    thinned = datasets.mexfly()
    assert thinned.data.merge(flies.data).equals(thinned.data)
    assert thinned.truth.equals(flies.truth)


@pytest.mark.parametrize("name", ["sparse", "complete"])
def test_stored_tables_are_the_simulators_output(name, tmp_path):
    file = f"mexfly_style_{name}.csv"
    expected = datasets.mexfly(sparse=name == "sparse").data
    pd.testing.assert_frame_equal(pd.read_csv(TABLES / file), expected)
    main([str(tmp_path)])
    assert (tmp_path / file).read_text() == (TABLES / file).read_text()


@pytest.mark.parametrize(
    ("draw", "argument", "value"),
    [
        (datasets.simulate, "n_subjects", 0),
        (datasets.simulate, "n_subjects", 2.5),
        (datasets.simulate, "n_subjects", True),
        (datasets.simulate, "seed", -1),
        (datasets.mexfly, "seed", "one"),
        (datasets.mexfly, "sparse", "no"),
    ],
)
def test_bad_arguments_are_named(draw, argument, value):
    with pytest.raises(FPCAError, match=argument):
        draw(**{argument: value})
