"""The entries of a stored estimate: splines, numbers and text, each held once.

A term names its own entries, so this file does not change when one is added.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fpcovariate.engines.truncation import kept_pairs
from fpcovariate.model.families import FAMILIES
from fpcovariate.model.process import Diagnostics, Process, Smoother
from fpcovariate.model.spectrum import Components, SharedComponents, VaryingComponents
from fpcovariate.model.terms import TERMS
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.expansion import Expansion, Posterior
from fpcovariate.splines.modes import Features, TimeModes
from fpcovariate.splines.surfaces import Block, Margin, Surface
from fpcovariate.storage.codec import (
    ARRAY,
    FLAG,
    REAL,
    TEXT,
    WHOLE,
    Kind,
    either,
    mapping,
    optional,
    record,
    sequence,
)

BASIS = record(SplineBasis, knots=ARRAY, degree=WHOLE)
_MARGIN = record(
    Margin, column=WHOLE, basis=BASIS, bulk=sequence(REAL, 2), transform=optional(ARRAY)
)
BLOCK = record(Block, margins=sequence(_MARGIN), linear=sequence(WHOLE))
SURFACE = record(Surface, time_basis=BASIS, coefficients=ARRAY, blocks=sequence(BLOCK))

_SHARED = record(
    SharedComponents,
    eigenfunctions=(SURFACE, "functions"),
    eigenvalues=(ARRAY, "values"),
    nodes=optional(ARRAY),
)
_VARYING = record(
    VaryingComponents,
    factors=SURFACE,
    rank=WHOLE,
    grid=ARRAY,
    sign_path=(ARRAY, "path"),
    sign_column=(WHOLE, "axis"),
    sign_origin=(WHOLE, "origin"),
    tabulated=FLAG,
    tail=REAL,
)
COMPONENTS = either(shared=(_SHARED, SharedComponents), varying=(_VARYING, VaryingComponents))
_BY_TYPE: dict[object, Kind] = {
    float: REAL,
    np.ndarray: ARRAY,
    Surface: SURFACE,
    Components: COMPONENTS,
}


def _term(term: type[RandomTerm]) -> Kind:
    return record(term, **{name: _BY_TYPE[held] for name, held in term.entries.items()})


def _any_term() -> Kind:
    return either(**{kind: (_term(term), term) for kind, term in TERMS.items()})


_TERM = Kind(lambda *given: _any_term().write(*given), lambda *given: _any_term().read(*given))
_FAMILY = record(
    lambda name, **law: FAMILIES[name](**law), name=TEXT, link=TEXT, shape=optional(REAL)
)
# The mean as a penalised regression. Its columns are products of functions of time and of the
# covariates, which are combinations of the mean's own B-splines.
_POSTERIOR = record(
    None,
    coefficients=ARRAY,
    precision=ARRAY,
    covariance=ARRAY,
    time_functions=(ARRAY, "expansion.time.to_spline"),
    time_penalty=(ARRAY, "expansion.time.roughness"),
    covariate_functions=(ARRAY, "expansion.features.mixing"),
    covariate_penalty=(ARRAY, "expansion.features.roughness"),
    formula_terms=(ARRAY, "expansion.features.owner"),
    constant_within_subject=(WHOLE, "expansion.features.steady"),
    constant_over_time=(WHOLE, "expansion.features.constant"),
    time_functions_used=(sequence(WHOLE, 3), "expansion.mode_counts"),
)
_SMOOTHER = record(
    Smoother, bandwidth=sequence(REAL), chosen_by=TEXT, widened=REAL, search=optional(ARRAY)
)
_DIAGNOSTICS = record(
    Diagnostics,
    converged=FLAG,
    warnings=sequence(TEXT),
    smoothers=mapping(_SMOOTHER),
    diagonal_noise=optional(REAL),
    details=mapping(TEXT),
    curves=mapping(ARRAY),
    tuning=mapping(ARRAY),
    notes=sequence(TEXT),
    freedom=mapping(REAL),
)


def _process(posterior: Any, projection: bool, **parts: Any) -> Process:
    process, mean = Process(**parts), parts["mean"]
    if (own := posterior) is not None:
        time = TimeModes(mean.time_basis, own.time_functions, own.time_penalty)
        held = own.covariate_functions, own.formula_terms, own.covariate_penalty
        features = Features(mean.blocks, *held, own.constant_within_subject, own.constant_over_time)
        expansion = Expansion(time, features, own.time_functions_used)
        posterior = Posterior(expansion, own.coefficients, own.precision, own.covariance)
    kept = kept_pairs(process, process.n_components) if projection else None
    return replace(process, posterior=posterior, projection=kept)


ESTIMATE = record(
    _process,
    mean=SURFACE,
    terms=sequence(_TERM),
    family=_FAMILY,
    components=(COMPONENTS, "spectrum"),
    n_components=WHOLE,
    truncated=(FLAG, "projection"),
    covariance=(optional(SURFACE), "smoothed"),
    posterior=optional(_POSTERIOR),
    diagnostics=_DIAGNOSTICS,
)
