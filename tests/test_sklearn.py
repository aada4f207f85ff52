"""`nest` and `CovariateFPCA` inside scikit-learn's tools."""

import importlib
import inspect
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline

from fpcovariate import FPCAError, cafpca, datasets
from fpcovariate.sklearn import CovariateFPCA, nest
from tests.estimators import simulated_visits

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

FORMULA = "y ~ s(t) + s(z) | id"
DATA = simulated_visits(60, seed=1)
X = nest(DATA, FORMULA)
# Each subject's true curve at one time, less the covariate's effect. It needs both components.
TRUTH = datasets.simulate(60, seed=1).truth.query("t == 0.5")
TARGET = TRUTH["y"].to_numpy() - np.polyval(np.polyfit(TRUTH["z"], TRUTH["y"], 2), TRUTH["z"])


@pytest.fixture(scope="module")
def fitted():
    return CovariateFPCA(FORMULA).fit(X[:40])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda d: d.set_index(["id", "t"])])
def test_nest_gives_a_subject_one_row(kind):
    shuffled = DATA.sample(frac=1, random_state=0)
    nested, own = nest(kind(shuffled), FORMULA), shuffled[shuffled["id"] == 7]
    assert nested.index.name == "id" and list(nested.index) == sorted(set(DATA["id"]))
    assert set(nested.columns) == set(DATA.columns) - {"id"}
    assert list(nested.loc[7, ["z", "arm"]]) == list(own.iloc[0][["z", "arm"]])
    for name in ("t", "y", "place"):
        assert list(nested.loc[7, name]) == list(own[name])


def test_a_covariate_recorded_once_is_the_subjects_value():
    once = DATA.assign(z=DATA["z"].mask(DATA.duplicated("id", keep="last")))
    assert nest(once, FORMULA)["z"].equals(X["z"])


def test_scores_are_those_of_a_fit_to_the_training_subjects(fitted):
    train = DATA["id"].isin(X.index[:40])
    expected = cafpca(FORMULA, DATA[train], n_components=2).transform(DATA[~train])
    assert_allclose(fitted.transform(X[40:]), expected)
    assert_allclose(fitted.transform(X[:40]), fitted.results_.scores, atol=1e-12)


@pytest.mark.parametrize("rows", [[50, 3, 44], [45, 45, 2], [41]])
def test_rows_keep_their_order_whatever_their_index(fitted, rows):
    for chosen in (X.iloc[rows], X.iloc[rows].reset_index(drop=True)):
        assert_allclose(fitted.transform(chosen), fitted.transform(X)[rows], atol=1e-12)


def test_a_resampled_subject_counts_twice():
    assert CovariateFPCA(FORMULA).fit(X.iloc[[*range(30), 0, 0]]).results_.n_subjects == 32


def test_no_fold_is_fitted_on_held_out_subjects():
    pipeline = make_pipeline(CovariateFPCA(FORMULA), LinearRegression())
    folds = KFold(3, shuffle=True, random_state=0)
    found = cross_validate(pipeline, X, TARGET, cv=folds, return_estimator=True)
    for model, (train, _) in zip(found["estimator"], folds.split(X), strict=True):
        assert model[0].results_.scores.index.equals(X.index[train])
    assert found["test_score"].mean() > 0.7
    assert_allclose(cross_val_score(pipeline, X, TARGET, cv=folds), found["test_score"])


def test_a_search_over_components_and_methods():
    grid = {"covariatefpca__n_components": [1, 2], "covariatefpca__method": ["uFPCA", "mFPCA"]}
    pipeline = make_pipeline(CovariateFPCA(FORMULA), LinearRegression())
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, TARGET)
    best = search.best_estimator_[0].results_
    assert (best.method, best.n_components, best.n_subjects) == ("mFPCA", 2, 60)


def test_every_option_of_cafpca_is_a_parameter_with_its_default():
    options = inspect.signature(cafpca).parameters
    defaults = {name: option.default for name, option in options.items() if name != "data"}
    assert CovariateFPCA(FORMULA).get_params() == defaults | {"formula": FORMULA, "n_components": 2}
    marks = {name: f"my {name}" for name in defaults}
    assert clone(CovariateFPCA(**marks)).get_params() == marks


def test_a_clone_is_unfitted_and_a_pickle_is_not(fitted):
    with pytest.raises(NotFittedError):
        clone(fitted).transform(X)
    assert np.array_equal(pickle.loads(pickle.dumps(fitted)).transform(X), fitted.transform(X))


def test_named_output_beside_other_features():
    parts = [("curve", CovariateFPCA(FORMULA), ["t", "y", "z"]), ("own", "passthrough", ["z"])]
    features = ColumnTransformer(parts).set_output(transform="pandas").fit_transform(X[::-1])
    assert list(features.columns) == ["curve__PC1", "curve__PC2", "own__z"]
    assert features.index.equals(X.index[::-1])
    expected = cafpca(FORMULA, DATA, n_components=2).scores
    assert_allclose(features.iloc[::-1, :2], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(when) + arm + tv(place) | arm:id", {"weights": "days"}),
        ("successes ~ s(t) | id", {"family": "binomial", "trials": "n"}),
        ("count ~ s(t) + offset(log(days)) | id", {"family": "poisson"}),
        (FORMULA, {"engine": "kernel"}),
    ],
)
def test_every_kind_of_column_survives_nesting(formula, options):
    data = DATA.assign(
        when=pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(90 * DATA["t"], "D"),
        place=pd.Categorical(DATA["place"], ["ward", "home"]),
    )
    found = CovariateFPCA(formula, **options).fit_transform(nest(data, formula))
    assert_allclose(found, cafpca(formula, data, n_components=2, **options).scores, atol=1e-6)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (DATA, r"array of visits.*nest\("),
        (X.to_numpy(), r"pandas frame.*nest\("),
        (X[:0], "array of visits"),
        (X.drop(columns="z"), "no column `z`"),
        (X.assign(y=[cell[1:] for cell in X["y"]]), "different numbers of visits"),
        (nest(DATA.assign(z=DATA["dose"]), FORMULA), "`z` varies within"),
    ],
)
def test_a_wrong_frame_names_its_remedy(fitted, frame, message):
    for step in (clone(fitted).fit, fitted.transform):
        with pytest.raises(FPCAError, match=message):
            step(frame)


def test_a_row_without_a_subject_is_not_dropped():
    with pytest.raises(FPCAError, match=r"missing in 1 row .*row 5"):
        nest(DATA.assign(id=DATA["id"].mask(DATA.index == 5)), FORMULA)


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "fpcovariate.sklearn")
    with pytest.raises(ImportError, match=r"fpcovariate\[sklearn\]"):
        importlib.import_module("fpcovariate.sklearn")


def test_no_number_of_jobs_means_one(fitted):
    model = CovariateFPCA(FORMULA, n_jobs=None).fit(X[:40])
    assert model.n_jobs is None
    assert_allclose(model.transform(X), fitted.transform(X))


@pytest.mark.filterwarnings("error")
def test_resampled_rows_bring_no_warning_about_ids(fitted):
    assert_allclose(fitted.transform(X.iloc[[3, 3, 7]]), fitted.transform(X[:40])[[3, 3, 7]])
