"""Centiles of a new subject's observation, and observations' normal scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fpcovariate.errors import FPCAError, warn
from fpcovariate.fitted.functions import resolve_at, resolve_times
from fpcovariate.fitted.histories import read_history, warn_of_absent_weights
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import build_query, query_rows
from fpcovariate.fitted.query import Query
from fpcovariate.fitted.ranges import check_covariates, check_times
from fpcovariate.inference.regression.links import is_curved
from fpcovariate.inference.subjects.mixed import observation_law
from fpcovariate.inputs.checks import evaluate_finite
from fpcovariate.inputs.frames.frame import Frame
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.records import SubjectRecords, on_grid

USUAL_CENTILES = (3, 10, 50, 90, 97)


def centiles(
    model: FittedModel, q: Any = USUAL_CENTILES, t: Any = None, at: Any = None, scale: Any = None
) -> pd.DataFrame:
    """See `FPCAResults.centiles`."""
    percents, curved, discrete = (
        _percents(q),
        is_curved(model, scale),
        model.process.family.discrete,
    )
    if discrete and not curved:
        raise FPCAError("A count has no centiles on the link scale. Leave `scale` out.")
    times, labels = resolve_times(model, t)
    targets, scores = _new_subject(model, times, at), ndtri(percents.to_numpy() / 100)
    with single_threaded_blas():
        law = observation_law(model, Query.of(targets, targets).without_history())
        if curved and not discrete:
            scores = scores * _direction(model)
        values = model.to_response(law.quantiles(scores))
    if curved and not discrete:
        values = model.design.response_inverse(values)
    return pd.DataFrame(values, labels, percents)


def _direction(model: FittedModel) -> float:
    """1 if the left side rises with its column, else −1."""
    low, high = model.design.response_inverse(model.to_response(np.array([-0.01, 0.01])))
    return 1.0 if high > low else -1.0


def _percents(q: Any) -> pd.Index:
    found = pd.Index(list(q) if pd.api.types.is_list_like(q) else [q], name="centile")
    if not len(found) or found.dtype.kind not in "iuf" or not ((found > 0) & (found < 100)).all():
        raise FPCAError(
            f"q={q!r} is not allowed. Give percentages strictly between 0 and 100, as in "
            "q=(3, 50, 97)."
        )
    if len(found) > 1 and found.max() < 1 <= 2 * found.max():
        warn(f"`q` is in per cent, so {found.max():g} is far out in the tail. The median is 50.")
    return found


def _new_subject(model: FittedModel, times: Any, at: Any) -> SubjectRecords:
    """Rows at `times`, where `at` may also give the offset's columns, the trials and the weight."""
    design, offset = model.design, model.design.parsed.offset
    at = at.to_dict() if isinstance(at, pd.Series) else at
    names = {*design.parsed.offset_columns, design.trials_name, design.weights_name}
    if not isinstance(at, Mapping) or not names & set(at):
        return on_grid(resolve_at(model, at), times)
    others = {k: v for k, v in at.items() if k not in names or k in design.parsed.covariates}
    table, by_row = Frame({name: [at[name]] for name in names & set(at)}, "at"), {}
    for field, name in (("trials", design.trials_name), ("weights", design.weights_name)):
        if name is not None and name in at:
            size = design.response.read_sizes(table, name).floats()
            if not size[0] > 0:
                raise FPCAError(f"`at` has {at[name]!r} for `{name}`. Give a positive number.")
            by_row[field] = size / (design.weight_scale if field == "weights" else 1)
    if offset and set(offset.columns) & set(at):
        data = {name: design.response.read_sizes(table, name).floats() for name in offset.columns}
        shift = evaluate_finite(offset, data, design.response.moments, lambda _: "`at`")
        by_row["shift"] = shift / design.response_scale
    repeated: dict[str, Any] = {name: np.resize(v, len(times)) for name, v in by_row.items()}
    return replace(on_grid(resolve_at(model, others), times), **repeated)


def zscores(model: FittedModel, newdata: Any, history: Any) -> pd.Series:
    """See `FPCAResults.zscores`."""
    if newdata is None and history is not None:
        raise FPCAError(
            "With `history`, give the observations to score as `newdata`: a visit cannot be "
            "judged against a forecast that has seen it."
        )
    if newdata is None:
        query = build_query(model, None, None, "population")
    else:
        query = _observed(model, newdata, history)
    with single_threaded_blas():
        values = observation_law(model, query).normal_scores()
    return pd.Series(query.align(values), query.index, name="zscore")


def _observed(model: FittedModel, newdata: Any, history: Any) -> Query:
    rows = model.design.read(newdata, response=True, what="newdata")
    warn_of_absent_weights(model, rows, "newdata")
    if history is None:
        query = query_rows(model, rows, None, "population").without_history()
    else:
        # The training rows are no history here, since they may be the very rows to score.
        query = query_rows(model, rows, read_history(model, history), "subject", training=False)
    if lost := len(query.index) - len(query.rows):
        warn(f"{lost} of {len(query.index)} rows have missing values, so their z-scores are NaN.")
    check_times(model, query.targets.time)
    check_covariates(model, query.targets.places[1])
    return query
