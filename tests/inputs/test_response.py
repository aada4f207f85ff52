"""Families, trials, weights, repeated rows and the way back from a transform."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpcovariate import FPCAError, FPCAWarning
from fpcovariate.inputs.design_json import decode, encode
from fpcovariate.inputs.prepare import prepare
from tests.inputs.frame_kinds import clean

RNG = np.random.default_rng(2)
DATA = clean().assign(
    k=RNG.integers(0, 4, 200), n=RNG.integers(3, 9, 200), p=RNG.uniform(0.05, 0.95, 200)
)
EVENT = DATA.k > 1


def fitted(left, data=DATA, **options):
    design, sample = prepare(f"{left} ~ s(t) | id", data, **options)
    loaded = decode(json.loads(json.dumps(encode(design))))
    assert loaded == design
    return loaded, sample


@pytest.mark.parametrize("family", ["poisson", "negativebinomial", "binomial"])
def test_counts_are_left_as_they_are_and_their_weights_average_one(family):
    trials = "n" if family == "binomial" else None
    design, sample = fitted("k", DATA[::-1], family=family, trials=trials, weights="p")
    assert design.response.family == family
    assert (design.trials_name, design.weights_name) == (trials, "p")
    for rows in (sample.records, design.read(DATA, response=True, what="history")):
        assert_array_equal(rows.response, DATA.k)
        assert_allclose(rows.weights, DATA.p / DATA.p.mean(), rtol=1e-14)
        assert_array_equal(rows.trials, DATA.n if trials else None)


def test_gaussian_weights_have_a_geometric_mean_of_one():
    design, sample = fitted("y", weights="n")
    assert_allclose(np.log(sample.records.weights).mean(), 0, atol=1e-14)
    rows = design.read(DATA[:3], response=False, what="new")
    assert_allclose(rows.weights * design.weight_scale, DATA.n[:3])
    assert design.read(DATA[["t", "y"]], response=True, what="history").weights is None


def test_gross_values_do_not_set_the_scale_of_t():
    design, _ = fitted("y", DATA.assign(y=DATA.y.mask(DATA.index < 4, -1e6)), family="t")
    assert abs(design.response_center - DATA.y.median()) < 0.2
    assert 0.7 < design.response_scale / DATA.y.std() < 1.3


@pytest.mark.parametrize(
    ("column", "event"),
    [
        (EVENT, None),
        (EVENT.astype(object), None),
        (EVENT.astype(int).astype(str), None),
        (np.where(EVENT, "Yes", "no"), "Yes"),
        (pd.Categorical(np.where(EVENT, "ill", "well"), ["unused", "well", "ill"]), "ill"),
    ],
)
def test_a_binary_response_in_any_coding(column, event):
    data = DATA.assign(y=column)
    design, sample = fitted("y", data, family="binomial")
    assert design.event == event and (event is None or repr(event) in sample.notes[0])
    assert_array_equal(sample.records.response, EVENT)
    assert_array_equal(design.read(data[EVENT], response=True, what="history").response, 1)
    coded = DATA.assign(y=EVENT.astype(int))
    assert_array_equal(design.read(coded, response=True, what="history").response, EVENT)


@pytest.mark.parametrize(
    ("left", "changes", "options", "message"),
    [
        ("I(k - 1)", {}, {"family": "poisson"}, "negative values"),
        ("p", {}, {"family": "poisson"}, "fractional.*offset"),
        ("p", {}, {"family": "binomial"}, "fractional.*trials"),
        ("k", {}, {"family": "binomial"}, "Without `trials`"),
        ("k", {"n": 2}, {"family": "binomial", "trials": "n"}, "above the trials"),
        ("k", {"n": DATA.n * (DATA.k < 3)}, {"family": "binomial", "trials": "n"}, "above the"),
        ("k", {}, {"family": "binomial", "trials": "p"}, "Trials are whole"),
        ("n", {}, {"family": "binomial", "trials": "n"}, "constant"),
        ("k", {}, {"family": "poisson", "trials": "n"}, "applies to"),
        ("k", {"k": 0}, {"family": "poisson"}, "constant"),
        ("k", {"k": "no"}, {"family": "binomial"}, "constant"),
        ("arm", {}, {"family": "binomial"}, "3 labels"),
        ("k", {"k": np.where(EVENT, "well", "not well")}, {}, 'use family="binomial"'),
        ("k", {"k": pd.Categorical(np.where(EVENT, "Y", "N"))}, {}, 'use family="binomial"'),
        ("y", {"n": -1}, {"weights": "n"}, "200 negative values"),
        ("y", {"n": 0}, {"weights": "n"}, "No row is left"),
        ("y", {}, {"weights": DATA.n}, "name of a column"),
        ("y", {}, {"family": "poison"}, "Did you mean `poisson`"),
    ],
)
def test_impossible_responses_are_explained(left, changes, options, message):
    with pytest.raises(FPCAError, match=message):
        fitted(left, DATA.assign(**changes), **options)


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_an_exposure_without_its_logarithm_is_refused(family):
    data = DATA.assign(days=365 * DATA.p)
    with pytest.raises(FPCAError, match=r"offset runs from .*offset\(log\(days\)\)"):
        prepare("k ~ s(t) + offset(days) | id", data, family=family)
    sample = prepare("k ~ s(t) + offset(log(days)) | id", data, family=family)[1]
    assert_allclose(sample.records.shift, np.log(data.days))


def test_rows_without_weight_or_trials_are_left_out_and_counted():
    data = DATA.copy()
    data.loc[:1, ["k", "n"]], data.loc[7, "p"] = 0, 0
    design, sample = fitted("k", data, family="binomial", trials="n", weights="p", missing="raise")
    assert sample.n_dropped == 3 and "`n` in 2 rows, `p` in 1 row" in sample.notes[0]
    rows = design.read(data, response=True, what="history")
    assert list(np.flatnonzero(np.isnan(rows.response))) == [0, 1, 7]
    assert design.read(data[["t"]], response=False, what="new").trials is None
    with pytest.raises(FPCAError, match=r"no column `n`.*trials"):
        design.read(data[["t", "k"]], response=True, what="history")


RECORDINGS = {
    "exact": lambda y: y,
    "tenths": lambda y: y.round(1),
    "coarse": lambda y: (y / 2).round(),
    "binary": lambda y: (y > 11) * 1,
    "detection limit": lambda y: y.clip(lower=10),
}


@pytest.mark.parametrize("kind", RECORDINGS)
def test_a_table_stacked_on_itself_is_noticed(kind):
    data = DATA.assign(y=RECORDINGS[kind](DATA.y + DATA.p))
    with pytest.warns(FPCAWarning, match="200 exactly repeated rows.*drop_duplicates") as caught:
        fitted("y", pd.concat([data, data]))
    assert len(caught) == 1


def test_one_copy_of_an_exact_value_is_noticed():
    with pytest.warns(FPCAWarning, match=r"1 exactly repeated row,.*row 200"):
        fitted("p", pd.concat([DATA, DATA[5:6]], ignore_index=True))


@pytest.mark.parametrize("kind", RECORDINGS)
@pytest.mark.parametrize("again", [3, 30, 200, 2000])
def test_honest_replicates_pass_in_silence(kind, again):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = pd.concat([DATA, DATA.sample(again, replace=True, random_state=seed)])
        data["y"] = RECORDINGS[kind](data.y + rng.normal(0, 0.3, len(data)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            prepare("y ~ s(t) | id", data)
        assert not caught


@pytest.mark.parametrize(
    "left",
    [
        "p",
        "log(p)",
        "log10(p + 1)",
        "log1p(p)",
        "sqrt(p)",
        "I(p**2)",
        "I((p - 1)**2)",
        "I((p - 0.5)**3)",
        "I(-1/p)",
        "I(1/(p - 2))",
        "I((p**0.3 - 1)/0.3)",
        "scale(log(p))",
        "arcsin(sqrt(p))",
        "log(p/(1 - p))",
        "I(log(1 - p) - log(p))",
        "I(2**p)",
    ],
)
def test_a_transform_is_undone(left):
    design, _ = fitted(left)
    wide = pd.DataFrame({"t": 0, "p": np.linspace(0.001, 0.999, 12)})
    values = design.read(wide, response=True, what="new").response
    values = (values * design.response_scale + design.response_center).reshape(3, 4)
    stored = encode(design)
    stored["response"]["extremes"] = None  # As in a file of release 0.1.0.
    for own in (design, decode(stored)):
        assert_allclose(own.response_inverse(values).ravel(), wide.p, rtol=1e-9)
    assert design.response_column == "p" and np.isnan(design.response_inverse(np.nan))


@pytest.mark.parametrize(
    ("left", "value", "end"),
    [("sqrt(p)", -1, 0), ("arcsin(sqrt(p))", 2, 1), ("I(p + sqrt(p))", -1, 0), ("I(p**2)", -1, 0)],
)
def test_a_value_beyond_the_transform_gives_its_end(left, value, end):
    assert_allclose(fitted(left)[0].response_inverse([value]), end, atol=1e-12)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("I((p - 0.5)**2)", "not strictly monotone"),
        ("I(p > 0.5)", "not strictly monotone"),
        ("I(sex == 'm')", "not strictly monotone"),
        ("I(k/n)", "2 columns"),
    ],
)
def test_what_cannot_be_undone_is_refused(left, message):
    with pytest.raises(FPCAError, match=message):
        fitted(left)[0].response_inverse([0.1])
