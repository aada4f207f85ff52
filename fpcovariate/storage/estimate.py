"""The entries of a stored `Process`. Each term names its own."""

import numpy as np

from fpcovariate.model.families import FAMILIES
from fpcovariate.model.process import Diagnostics, Process, Smoother
from fpcovariate.model.spectrum import Components, SharedComponents, VaryingComponents
from fpcovariate.model.terms import TERMS
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.model.terms.factors import Eigenpairs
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

_BASIS = record(SplineBasis, knots=ARRAY, degree=WHOLE)
_MARGIN = record(
    Margin, column=WHOLE, basis=_BASIS, bulk=sequence(REAL, 2), transform=optional(ARRAY)
)
_BLOCK = record(Block, margins=sequence(_MARGIN), linear=sequence(WHOLE))
SURFACE = record(Surface, time_basis=_BASIS, coefficients=ARRAY, blocks=sequence(_BLOCK))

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


_TERM = either(**{kind: (_term(term), term) for kind, term in TERMS.items()})
_FAMILY = record(
    lambda name, **law: FAMILIES[name](**law), name=TEXT, link=TEXT, shape=optional(REAL)
)
EXPANSION = record(
    Expansion,
    time=record(TimeModes, basis=_BASIS, to_spline=ARRAY, roughness=ARRAY),
    features=record(
        Features, blocks=sequence(_BLOCK), mixing=ARRAY, owner=ARRAY, roughness=ARRAY, steady=WHOLE
    ),
    depths=sequence(WHOLE, 3),
)
_POSTERIOR = record(
    Posterior, expansion=EXPANSION, coefficients=ARRAY, precision=ARRAY, covariance=ARRAY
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
ESTIMATE = record(
    Process,
    mean=SURFACE,
    terms=sequence(_TERM),
    family=_FAMILY,
    components=(COMPONENTS, "spectrum"),
    n_components=WHOLE,
    projection=optional(_term(Eigenpairs)),
    covariance=(optional(SURFACE), "smoothed"),
    posterior=optional(_POSTERIOR),
    diagnostics=_DIAGNOSTICS,
)
