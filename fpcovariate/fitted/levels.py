"""Each level of a fit as a model of its own, and how the variance divides among the levels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.engines.likelihood.outcome import spectrum_of
from fpcovariate.fitted import functions
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inputs.groups import groups_of
from fpcovariate.model.spectrum import VaryingComponents
from fpcovariate.model.terms import Factors, GroupFactors
from fpcovariate.records import on_grid
from fpcovariate.solver.conditional import condition

# A level reports the components that explain this share of its variance, and all of its factors.
_EXPLAINED = 0.95


def levels_of(model: FittedModel) -> dict[str, bool]:
    """For each level's name, whether it is that of the groups."""
    names = model.design.parsed.level_names
    return dict(zip(names, (True, False)[-len(names) :], strict=True))


def level_model(model: FittedModel, shared: bool) -> FittedModel | None:
    """With that level's terms and components alone. None if it has no variation."""
    if not model.process.level(shared=True).terms:
        return None if shared else model
    return model.remember(f"level {shared}", lambda: _level_model(model, shared))


def _level_model(model: FittedModel, shared: bool) -> FittedModel | None:
    process, whole = model.process.level(shared), model.process.spectrum
    factors = process.term(GroupFactors) or process.term(Factors)
    if factors is None or not factors.loadings.width:
        return None
    # The covariates settle only the signs, which follow the same path as the whole curve's.
    along = whole.path if isinstance(whole, VaryingComponents) else model.design.at()
    some = replace(on_grid(along, np.empty(0)), terms=model.design.terms)
    spectrum = spectrum_of(
        [term for term in process.terms if not term.is_noise], some, model.settings
    )
    process = replace(process, spectrum=spectrum, n_components=spectrum.rank, projection=None)
    count = 1 + int((process.explained(model.design.at()) < _EXPLAINED).sum())
    count = min(max(count, factors.loadings.width), spectrum.rank)
    return replace(model, process=replace(process, n_components=count), cache={})


def level_scores(model: FittedModel, shared: bool) -> pd.DataFrame:
    """Each group's or each curve's conditional scores on its level's components."""
    sample, own = model.require_data("`scores`").sample, level_model(model, shared)
    ids = groups_of(model.design.parsed, sample.ids)[1] if shared else sample.ids
    if own is None:
        return pd.DataFrame(index=ids, columns=functions.component_names(0), dtype=float)
    if own is model:
        return functions.scores(model, model.weights, sample.records.covariates, ids)
    # A score's covariance with the rows is λφ, so its conditional mean is Σ λφ·V⁻¹r.
    records, components = sample.records, own.process.components
    weights = np.concatenate(
        [
            chunk.sum_by_subject(
                components.loadings(chunk.time, chunk.covariates, chunk.subject),
                condition(model.process, chunk).solved,
            )
            for chunk in records.chunks()
        ]
    )
    if shared:
        weights = records.sum_by_unit(weights)
    return functions.scores(own, weights, records.covariates[: len(weights)], ids)


def variance_shares(model: FittedModel, t: Any, at: Any) -> pd.DataFrame:
    """See `FPCAResults.variance_shares`."""
    (times, labels), process = functions.resolve_times(model, t), model.process
    rows, family = on_grid(functions.resolve_at(model, at), times), process.family
    levels = levels_of(model)
    parts = [process.level(shared).curve_at(rows).variance for shared in levels.values()]
    eta = process.mean.at_rows(*rows.places)[:, 0]
    noise = family.variance(eta, process.noise_at(rows))
    if family.discrete:
        # The delta method puts one count's or one trial's variance on the link scale.
        noise = noise / np.maximum(family.slope(eta) ** 2, 1e-300)
    table = np.column_stack([*parts, noise])
    return pd.DataFrame(table / table.sum(axis=1, keepdims=True), labels, [*levels, "noise"])
