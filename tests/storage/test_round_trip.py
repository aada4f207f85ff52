"""A loaded or unpickled model gives the same answers as the original, bit for bit."""

import dataclasses
import datetime
import io
import pickle
import uuid
import warnings
import zipfile
from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from fpcovariate import FPCAError, FPCAWarning, cafpca, load
from fpcovariate.storage.labels import decode_index, encode_index
from tests.estimators import simulated_visits

FORMULA = "y ~ s(t) + s(z) | id"
DATA = simulated_visits(40, seed=3)
NEW = DATA.query("id < 6").assign(id=lambda d: d["id"] + 900, arm="a")
CASES = {
    "default": (FORMULA, {}),
    "remainder": (FORMULA, {"remainder": True, "method": "fFPCA"}),
    "truncated": ("y ~ s(t, k=8) + s(z) | id", {"n_components": 2, "method": "uFPCA"}),
    "rich formula": ("exp(y) ~ s(t) + s(log(z + 1)) * C(arm) + scale(I(z > 0.5)) | id", {}),
    "t": ("y ~ s(t) + tv(dose) + C(tv(place)) | id", {"family": "t", "weights": "days"}),
    "square root": ("count ~ s(t) + s(tv(dose)) | id", {"family": "poisson", "link": "sqrt"}),
    "counts": ("count ~ s(t) + z + offset(log(days)) | id", {"family": "negativebinomial"}),
    "trials": ("successes ~ s(t) | id", {"family": "binomial", "trials": "n", "link": "probit"}),
    "two labels": ("answer ~ s(t) + arm | id", {"family": "binomial"}),
    "mFPCA": (FORMULA, {"noise": "diagonal", "bandwidth": {"mean": (0.4, 0.5)}}),
    "fFPCA": (FORMULA, {"method": "fFPCA", "noise": "varying", "n_components": 0.9}),
    "eFPCA": (FORMULA, {"method": "eFPCA"}),
    "rFPCA": ("y ~ s(t) | id", {"method": "rFPCA", "n_components": 2}),
    "gFPCA": ("y ~ s(t) | id", {"method": "gFPCA", "n_components": 2}),
    "auto": (FORMULA, {"method": "auto", "engine": "kernel"}),
}


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    formula, options = CASES[request.param]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FPCAWarning)
        return cafpca(formula, DATA, **{"grid": 11, **options})


def reloaded(fit, folder, **options):
    fit.save(folder / "model", **options)
    return load(folder / "model")


def assert_same(first, second, questions):
    for ask in questions:
        assert_frame_equal(pd.DataFrame(ask(first)), pd.DataFrame(ask(second)), check_exact=True)


WITHOUT_DATA = [
    lambda fit: fit.predict(NEW, history=NEW[::2]),
    lambda fit: fit.predict(NEW, level="population", deriv=1),
    lambda fit: fit.transform(NEW),
    lambda fit: fit.mean(),
    lambda fit: fit.covariance(),
    lambda fit: fit.eigenfunctions(),
    lambda fit: fit.eigenvalues(),
    lambda fit: fit.noise_variance(),
    lambda fit: fit.report(),
    lambda fit: [fit.summary().as_text()],
    lambda fit: fit.get_prediction(NEW, history=NEW[::2]).summary_frame(simultaneous=True),
    lambda fit: fit.centiles(t=[0.2, 0.7]),
    lambda fit: fit.zscores(NEW[1::2], history=NEW[::2]),
    lambda fit: fit.simulate(NEW),
    lambda fit: fit.means(t=[0.2, 0.7], scale="link").summary_frame(),
    lambda fit: fit.anova() if fit.method in ("mFPCA", "fFPCA", "eFPCA") else [],
]
WITH_DATA = [
    lambda fit: fit.predict(),
    lambda fit: fit.scores,
    lambda fit: fit.resid,
    lambda fit: fit.report(test=DATA),
    lambda fit: fit.bootstrap(2).summary_frame(),
]


def test_every_answer_survives(fit, tmp_path):
    loaded = reloaded(fit, tmp_path)
    assert_same(fit, loaded, WITH_DATA + WITHOUT_DATA)


def assert_same_state(first, second, where="model"):
    if dataclasses.is_dataclass(first):
        assert type(first) is type(second), where
        for name in {field.name for field in dataclasses.fields(first)} - {"cache"}:
            assert_same_state(getattr(first, name), getattr(second, name), f"{where}.{name}")
    elif isinstance(first, dict):
        assert list(first) == list(second), where
        assert_same_state(tuple(first.values()), tuple(second.values()), where)
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same_state(*pair, where)
    else:
        assert np.array_equal(first, second), where


def test_no_attribute_is_left_out_of_the_file(fit, tmp_path):
    fit.get_prediction(NEW)
    loaded = reloaded(fit, tmp_path)._model
    assert_same_state(fit._model.with_llf(), loaded)
    assert_same_state(fit._model.cache["calibration"], loaded.cache["calibration"], "bands")


@pytest.mark.parametrize("fit", ["mFPCA", "rFPCA"], indirect=True)
def test_plots_survive_with_their_cross_validation_curves(fit, tmp_path):
    def pixels(figure):
        stream = io.BytesIO()
        figure.savefig(stream, format="raw", dpi=30)
        plt.close(figure)
        return stream.getvalue()

    diagnostics = fit._model.process.diagnostics
    assert diagnostics.curves or diagnostics.smoothers["cov"].search is not None
    assert pixels(reloaded(fit, tmp_path).plot_diagnostics()) == pixels(fit.plot_diagnostics())


def test_a_model_without_data_predicts_from_history(fit, tmp_path):
    loaded = reloaded(fit, tmp_path, remove_data=True)
    assert_same(fit, loaded, WITHOUT_DATA)
    assert_same(fit, reloaded(loaded, tmp_path, remove_data=True), WITHOUT_DATA[:1])
    for ask in [*WITH_DATA, lambda fit: fit.outliers()]:
        with pytest.raises(FPCAError, match="remove_data=True"):
            ask(loaded)
    with pytest.warns(FPCAWarning, match="without its data"):
        loaded.predict(DATA)
    assert len(fit.scores) == 40


def test_results_pickle(fit):
    assert_same(fit, pickle.loads(pickle.dumps(fit)), WITH_DATA[:3] + WITHOUT_DATA[:3])


def test_saving_a_loaded_model_gives_the_same_bytes(fit, tmp_path):
    reloaded(fit, tmp_path).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


def traces(fit, path):
    """Which kinds of a subject's data occur in the unpacked file, in binary or as text."""
    with zipfile.ZipFile(path) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    training = fit._model.training
    numbers = {
        "responses": training.sample.records.response,
        "fitted": fit._model.fitted,
        "scores": fit._model.weights.ravel(),
    }
    found = {word for word in ("patient", "visit-") if word.encode() in content}
    for name, values in numbers.items():
        if any(x.tobytes() in content or repr(float(x)).encode() in content for x in values):
            found.add(name)
    return found


@pytest.mark.parametrize("case", ["eFPCA", "rFPCA", "rich formula"])
def test_remove_data_leaves_no_id_row_or_score(case, tmp_path):
    data = DATA.assign(id="patient" + DATA["id"].astype(str)).rename(index="visit-{}".format)
    fit = cafpca(CASES[case][0], data, grid=11, **CASES[case][1])
    fit.save(tmp_path / "full")
    fit.save(tmp_path / "bare", remove_data=True)
    assert traces(fit, tmp_path / "full") == {"patient", "visit-", "responses"}
    assert traces(fit, tmp_path / "bare") == set()


def test_labels_and_dates_reach_the_loaded_results(tmp_path):
    when = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(DATA["t"] * 90, "D")
    data = DATA.assign(
        t=when, id=DATA["id"].map("{:03d}".format), arm=DATA["arm"].astype("category")
    )
    fit = cafpca("y ~ s(t) + s(z) | arm:id", data.set_index(["arm", "id", "t"]))
    loaded = reloaded(fit, tmp_path)
    assert_series_equal(loaded.fittedvalues, fit.fittedvalues, check_exact=True)
    assert_same(fit, loaded, [lambda f: f.scores, lambda f: f.predict(data), lambda f: f.mean()])


DAYS = pd.date_range("2024-03-30", periods=3)
INDEXES = [
    pd.RangeIndex(5, 20, 3, name="row"),
    pd.Index([3, 3, 1], dtype="int8", name=7),
    pd.Index([2**63 + 1], dtype="uint64"),
    pd.Index([0.1, np.nan, np.inf], name=("a", 1)),
    pd.Index([True, False]),
    pd.Index(["é", "", "a\0", "007", "007"]),
    pd.Index(["a", None]),
    pd.Index(["\ud800", "x"], dtype=object),
    *(pd.Index(["a", None], dtype=name) for name in ("string[python]", "string[pyarrow]")),
    pd.Index(["a", None], dtype="utf8[pyarrow]"),
    *(pd.Index([2**62 + 1, None], dtype=name) for name in ("Int64", "int64[pyarrow]")),
    pd.Index([0.5, None], dtype="Float32"),
    pd.Index([True, None], dtype="boolean"),
    pd.Index([DAYS[0], None], dtype="timestamp[us][pyarrow]"),
    pd.Index([DAYS[0].date(), None], dtype="date32[pyarrow]"),
    pd.CategoricalIndex(["b", None, "b"], categories=["c", "b"], ordered=True),
    pd.CategoricalIndex(pd.cut([1, 5, 9], 2)),
    DAYS,
    DAYS.as_unit("s").insert(1, pd.NaT),
    DAYS.tz_localize("UTC"),
    DAYS.tz_localize("Europe/Paris"),
    DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30))),
    DAYS - DAYS[0],
    DAYS.to_period("M"),
    pd.interval_range(DAYS[0], periods=2, closed="left"),
    pd.MultiIndex.from_arrays(
        [["a", None, "a"], DAYS.tz_localize("Asia/Tokyo")], names=["x", None]
    ),
    pd.Index([1, "1", 1.5, None, np.nan, pd.NA, pd.NaT, (1, ("a",)), 2**70, b"\0"], dtype=object),
    pd.Index([Decimal("1.10"), uuid.UUID(int=5), DAYS[0].date(), datetime.time(3)], dtype=object),
    pd.Index([DAYS[0], DAYS[1] - DAYS[0], pd.Period("2024Q1"), pd.Interval(0, 2)], dtype=object),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_every_kind_of_index(index):
    arrays = []
    stored = encode_index(index, lambda values: arrays.append(values) or len(arrays) - 1)
    assert all(values.dtype.kind in "biuf" for values in arrays)
    decoded = decode_index(stored, arrays.__getitem__)
    assert_index_equal(decoded, index, exact=True)
    assert list(map(repr, decoded)) == list(map(repr, index))
    assert getattr(decoded, "freq", None) == getattr(index, "freq", None)


def test_a_label_that_cannot_be_stored_is_an_error_with_a_remedy(tmp_path):
    fit = cafpca(FORMULA, DATA.rename(index=lambda row: frozenset([row])))
    with pytest.raises(FPCAError, match=r"frozenset.*remove_data=True"):
        fit.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
    assert reloaded(fit, tmp_path, remove_data=True).nobs == len(DATA)
