"""Scores as features for scikit-learn. It needs the extra: ``pip install "fpcovariate[sklearn]"``.

scikit-learn splits a table by rows, and a study must be split by subjects. So `nest` gives each
subject one row, and `CovariateFPCA` turns such rows into scores.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate import FPCAError, MultivariateResults, cafpca
from fpcovariate.arrays import Array
from fpcovariate.fitted.prediction import subjects_in, transform
from fpcovariate.inputs.checks import counted
from fpcovariate.inputs.formula import Formula, parse
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.inputs.frames.ids import read_ids
from fpcovariate.inputs.responses import by_response
from fpcovariate.model.families import Family

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        'fpcovariate.sklearn needs scikit-learn. Run: pip install "fpcovariate[sklearn]".'
    ) from error

__all__ = ["CovariateFPCA", "nest"]


def nest(data: Any, formula: str) -> pd.DataFrame:
    """A frame with a row for each subject, so that any splitter keeps subjects whole.

    Parameters
    ----------
    data : DataFrame
        One row a visit, as `cafpca` takes it. It is never changed.
    formula : str
        It names the subject, the time and the response. With ``| school/child`` the independent
        unit is the school, so each school gets one row.

    Returns
    -------
    DataFrame
        Indexed by subject, in sorted order, with every other column of `data`. The response,
        the time and any column that changes within a subject hold an array in each cell, with
        the subject's visits in their order in `data`. The other columns hold plain values, so
        they can serve as the target or as further features.

    Examples
    --------
    >>> visits = {"id": [7, 7, 3], "t": [0, 1, 0], "y": [1.5, 2.5, 4.0], "z": [60, 60, 45]}
    >>> nest(visits, "y ~ s(t) + s(z) | id")
             t           y   z
    id
    3      [0]       [4.0]  45
    7   [0, 1]  [1.5, 2.5]  60
    """
    parsed, frame = parse(formula), Frame(data, "data")
    subject, ids = read_ids(frame, key := _unit(parsed))
    if not len(subject):
        raise FPCAError("`data` has no rows. Give one row for each visit of each subject.")
    if lost := int((subject < 0).sum()):
        raise FPCAError(
            f"`{':'.join(key)}` is missing in {counted(lost, 'row')} of `data` (first: "
            f"row {frame.index[subject.argmin()]}). Fill it in, or drop those rows."
        )
    order, offsets = np.argsort(subject, kind="stable"), np.append(0, np.bincount(subject).cumsum())
    by_visit = _by_visit(parsed)
    names = [name for name in frame.names if name not in key]
    columns = {}
    for name in dict.fromkeys([*names, *parsed.roles, *_inner(parsed)]):
        column = frame.column(name).iloc[order].reset_index(drop=True)
        steady = None if name in by_visit else _steady(column, subject[order])
        columns[name] = _cells(column, offsets) if steady is None else steady
    return pd.DataFrame(columns).set_axis(ids)


def _unit(formula: Formula) -> tuple[str, ...]:
    """The columns that name an independent unit."""
    return formula.group or formula.subject


def _inner(formula: Formula) -> tuple[str, ...]:
    """Those that tell its curves apart."""
    return formula.subject[len(_unit(formula)) :]


def _by_visit(formula: Formula) -> set[str]:
    return {*formula.response.columns, *formula.time.columns, *formula.changing, *_inner(formula)}


def _steady(column: pd.Series, subject: Array) -> pd.Series | None:
    """Each subject's one recorded value, or None if some subject has two."""
    groups = column.groupby(subject)
    try:
        return groups.first() if groups.nunique().max() <= 1 else None
    except TypeError:  # Lists and the like cannot be counted.
        return None


def _cells(column: pd.Series, offsets: Array) -> pd.Series:
    # pandas' own arrays keep the order of levels and the time zone, which NumPy's would lose.
    values = column.to_numpy(copy=True) if isinstance(column.dtype, np.dtype) else column.array
    cells = (values[first:last] for first, last in pairwise(offsets))
    return pd.Series(np.fromiter(cells, object, len(offsets) - 1), dtype=object)


class CovariateFPCA(TransformerMixin, BaseEstimator):
    """A transformer from the rows of `nest` to the subjects' scores.

    `fit` sees only the subjects that it is given, and `transform` scores each subject from its
    own visits, so cross-validation learns nothing from held-out subjects.

    Parameters
    ----------
    formula : str
        As in `cafpca`.
    n_components : int, float, str or None
        As in `cafpca`. Only a whole number gives every fold the same columns.
    method, engine, ...
        Every other option of `cafpca`, with the same default. `n_jobs=None` means 1.

    Attributes
    ----------
    results_ : FPCAResults or MultivariateResults
        The fit, for its eigenfunctions, summary and plots. Several responses give joint scores.
    n_components_ : int
        The number of scores, which are named ``PC1``, ``PC2``, and so on.

    Examples
    --------
    >>> from fpcovariate import datasets
    >>> formula = "y ~ s(t) + s(z) | id"
    >>> subjects = nest(datasets.simulate(n_subjects=60).data, formula)
    >>> CovariateFPCA(formula).fit(subjects[:40]).transform(subjects[40:]).shape
    (20, 2)
    """

    # scikit-learn finds what it may clone and search in this signature, so it lists each option.
    def __init__(
        self,
        formula: str,
        n_components: str | int | float | None = 2,
        *,
        method: str | None = None,
        engine: str | None = None,
        n_classes: int | str | None = None,
        bandwidth: Mapping[str, Any] | None = None,
        kernel: str = "epanechnikov",
        degree: int = 1,
        noise: str = "likelihood",
        remainder: bool | None = None,
        family: Any = Family.name,
        link: str | None = None,
        trials: str | None = None,
        weights: str | None = None,
        grid: int = 51,
        domain: tuple[Any, Any] | None = None,
        missing: str = "drop",
        seed: int = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> None:
        self.formula, self.n_components = formula, n_components
        self.method, self.engine, self.n_classes = method, engine, n_classes
        self.bandwidth, self.kernel, self.degree = bandwidth, kernel, degree
        self.noise, self.remainder = noise, remainder
        self.family, self.link, self.trials, self.weights = family, link, trials, weights
        self.grid, self.domain, self.missing = grid, domain, missing
        self.seed, self.n_jobs, self.progress = seed, n_jobs, progress

    def fit(self, X: pd.DataFrame, y: Any = None) -> CovariateFPCA:
        """Fit the model to the subjects of `X`, a frame from `nest`. `y` is not used."""
        formula = parse(self.formula)
        sizes = by_response(formula, "trials", self.trials) + by_response(
            formula, "weights", self.weights
        )
        visits = _unnest(X, formula, sizes, "training row")
        options = self.get_params(deep=False) | ({"n_jobs": 1} if self.n_jobs is None else {})
        self.results_: Any = cafpca(data=visits, **options)
        self.n_components_ = self.results_.n_components
        self.n_features_in_, self.feature_names_in_ = X.shape[1], X.columns.to_numpy(object)
        return self

    def transform(self, X: pd.DataFrame) -> Array:
        """The (subjects, `n_components_`) scores, in the order of the rows of `X`.

        A group's scores are the average of its curves'.
        """
        check_is_fitted(self)
        fit, formula = self.results_, parse(self.results_.formula)
        several = isinstance(fit, MultivariateResults)
        models = fit._fitted.models if several else [fit._model]
        sizes = [
            name for own in models for name in (own.design.trials_name, own.design.weights_name)
        ]
        visits = _unnest(X, formula, sizes, "row")
        subject, _ = read_ids(Frame(visits, "X"), formula.subject)
        # A row is a subject of its own, so its id is not looked up among those of the fit.
        model = replace(models[0], training=None)
        scores = (
            fit._fitted.scores(*subjects_in(model, visits)) if several else transform(model, visits)
        )
        curves = pd.Series(subject, visits.index)[subject >= 0].drop_duplicates()
        return pd.DataFrame(np.asarray(scores)[curves]).groupby(curves.index).mean().to_numpy()

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """``PC1``, ``PC2``, and so on."""
        check_is_fitted(self)
        return np.array([f"PC{k + 1}" for k in range(self.n_components_)], dtype=object)


def _unnest(X: Any, formula: Formula, sizes: list[str | None], unnamed: str) -> pd.DataFrame:
    """A row a visit, on the position of its subject in `X`. `sizes` are further columns to keep.

    Each row of `X` is a subject of its own. If the index does not tell them apart, as after
    resampling, they are called `unnamed` and numbered.
    """
    remedy = "Give the frame that nest(data, formula) returns, or some of its rows."
    if not isinstance(X, pd.DataFrame):
        raise FPCAError(f"`X` must be a pandas frame, not {type(X).__name__}. {remedy}")
    frame, time = Frame(X, "X"), formula.time.columns[0]
    if not (counts := _lengths(frame.column(time))).all() or not len(X):
        raise FPCAError(f"Each row of `X` must hold an array of visits in `{time}`. {remedy}")
    position, visits = np.repeat(np.arange(len(X)), counts), {}
    for name in (*formula.roles, *_inner(formula), *filter(None, sizes)):
        column = frame.column(name)
        if not (lengths := _lengths(column)).any() and name not in formula.response.columns:
            visits[name] = column.iloc[position].reset_index(drop=True)
        elif np.array_equal(lengths, counts):
            visits[name] = _joined(column)
        else:
            raise FPCAError(
                f"`{name}` and `{time}` hold different numbers of visits in row "
                f"{X.index[(lengths != counts).argmax()]} of `X`. Give a value for each visit."
            )
    keys = {name: frame.column(name).array for name in _unit(formula) if name in frame}
    ids = pd.DataFrame(keys)
    if len(keys) < len(_unit(formula)) or ids.duplicated().any() or ids.isna().any(axis=None):
        numbered = [f"{unnamed} {k}" for k in range(len(X))]
        ids = pd.DataFrame(dict.fromkeys(_unit(formula), numbered))
    ids = ids.iloc[position].reset_index(drop=True)
    return pd.DataFrame(dict(ids.items()) | visits).set_axis(position)


def _lengths(column: pd.Series) -> Array:
    """How many values each cell holds as an array; none for a plain value."""
    return np.array([len(cell) if pd.api.types.is_list_like(cell) else 0 for cell in column], int)


def _joined(column: pd.Series) -> pd.Series:
    if all(isinstance(cell, np.ndarray) for cell in column):
        return pd.Series(np.concatenate(column.tolist()))
    return pd.concat(map(pd.Series, column), ignore_index=True)
