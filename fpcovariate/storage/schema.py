"""Version 2 of the model document: every entry, and the attribute that it stores.

The keywords below are the file format, and none may be renamed or change its meaning. Classes
and attributes are private: when one changes, change the path or the builder beside the keyword.
An entry added after a release must be `optional`, because that release's files lack it.
"""

from dataclasses import replace
from typing import Any

from fpcovariate.engines.auto import Candidate
from fpcovariate.inference import version1
from fpcovariate.inference.calibration import Calibration
from fpcovariate.inference.coefficients import Coefficients
from fpcovariate.inference.error_law import ErrorLaw
from fpcovariate.inputs import design_json
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.sample import Sample
from fpcovariate.model.fitted import Facts, FittedModel, Training
from fpcovariate.model.overview import Group, Overview
from fpcovariate.process.families import FAMILIES
from fpcovariate.process.process import Diagnostics, Process, Smoother
from fpcovariate.process.remainder import Remainder
from fpcovariate.process.spectrum import SharedComponents, VaryingComponents
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.expansion import Expansion, Posterior
from fpcovariate.splines.modes import Features, TimeModes
from fpcovariate.splines.surfaces import Block, Margin, Surface
from fpcovariate.storage.codec import (
    ARRAY,
    COLUMN,
    FLAG,
    REAL,
    SCALAR,
    TEXT,
    WHOLE,
    Kind,
    either,
    mapping,
    optional,
    record,
    sequence,
)
from fpcovariate.storage.labels import decode_index, encode_index

_DESIGN = Kind(
    lambda design, put: design_json.encode(design), lambda stored, *_: design_json.decode(stored)
)
_LABELS = Kind(encode_index, lambda stored, get, where: decode_index(stored, get))

_OPTIONS = record(
    Settings,
    method=TEXT,
    engine=TEXT,
    n_components=optional(SCALAR),
    bandwidth=mapping(sequence(REAL)),
    kernel=TEXT,
    degree=WHOLE,
    noise=TEXT,
    grid=WHOLE,
    seed=WHOLE,
    n_jobs=WHOLE,
    progress=optional(FLAG),
    remainder=optional(FLAG),
    family=TEXT,
    link=optional(TEXT),
    time_size=optional(WHOLE),
)

_BASIS = record(SplineBasis, knots=ARRAY, degree=WHOLE)
_MARGIN = record(
    Margin, column=WHOLE, basis=_BASIS, bulk=sequence(REAL, 2), transform=optional(ARRAY)
)
_BLOCK = record(Block, margins=sequence(_MARGIN), linear=sequence(WHOLE))
_SURFACE = record(Surface, time_basis=_BASIS, coefficients=ARRAY, blocks=sequence(_BLOCK))

_SHARED = record(
    SharedComponents,
    eigenfunctions=(_SURFACE, "functions"),
    eigenvalues=(ARRAY, "values"),
    nodes=optional(ARRAY),
)
_VARYING = record(
    VaryingComponents,
    factors=_SURFACE,
    rank=WHOLE,
    grid=ARRAY,
    sign_path=(ARRAY, "path"),
    sign_column=(WHOLE, "axis"),
    sign_origin=(WHOLE, "origin"),
    tabulated=FLAG,
    tail=REAL,
)
_REMAINDER = record(Remainder, deviations=ARRAY, ranges=ARRAY, log_amplitude=_SURFACE)
_FAMILY = record(
    lambda name, **law: FAMILIES[name](**law), name=TEXT, link=TEXT, shape=optional(REAL)
)
_EXPANSION = record(
    Expansion,
    time=record(TimeModes, basis=_BASIS, to_spline=ARRAY, roughness=ARRAY),
    features=record(
        Features, blocks=sequence(_BLOCK), mixing=ARRAY, owner=ARRAY, roughness=ARRAY, steady=WHOLE
    ),
    depths=sequence(WHOLE, 3),
)
_POSTERIOR = record(
    Posterior, expansion=_EXPANSION, coefficients=ARRAY, precision=ARRAY, covariance=ARRAY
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
_ESTIMATE = record(
    Process,
    mean=_SURFACE,
    components=(
        either(shared=(_SHARED, SharedComponents), varying=(_VARYING, VaryingComponents)),
        "spectrum",
    ),
    n_components=WHOLE,
    noise=REAL,
    noise_rule=TEXT,
    model_noise=optional(REAL),
    log_noise=(optional(_SURFACE), "noise_surface"),
    covariance=(optional(_SURFACE), "smoothed"),
    diagnostics=_DIAGNOSTICS,
    factors=optional(_SURFACE),
    remainder=optional(_REMAINDER),
    posterior=optional(_POSTERIOR),
    noise_floor=REAL,
    family=_FAMILY,
    truncated=FLAG,
)

_CANDIDATE = record(
    Candidate,
    method=TEXT,
    engine=TEXT,
    n_components=optional(WHOLE),
    error=optional(REAL),
    standard_error=optional(REAL),
    problem=TEXT,
)
_FACTS = record(
    Facts,
    nobs=WHOLE,
    n_subjects=WHOLE,
    n_dropped=WHOLE,
    visits=sequence(REAL, 3),
    llf=REAL,
    covariate_range=ARRAY,
    notes=sequence(TEXT),
    comparison=sequence(_CANDIDATE),
)

_ROWS = record(
    SubjectRecords,
    time=ARRAY,
    response=ARRAY,
    offsets=ARRAY,
    covariates=ARRAY,
    visit_covariates=optional(ARRAY),
    shift=optional(ARRAY),
    weights=optional(ARRAY),
    trials=optional(ARRAY),
)
_DATA = record(
    lambda **sample: Training(Sample(**sample)),
    rows=(_ROWS, "sample.records"),
    ids=(_LABELS, "sample.ids"),
    index=(_LABELS, "sample.index"),
    order=(ARRAY, "sample.order"),
    n_dropped=(WHOLE, "sample.n_dropped"),
    notes=(sequence(TEXT), "sample.notes"),
    variables=(mapping(COLUMN), "sample.variables"),
)

_LAW = record(
    ErrorLaw,
    level_knots=(ARRAY, "knots"),
    log_scale=ARRAY,
    normal_scores=(ARRAY, "scores"),
    quantiles=ARRAY,
    slopes=ARRAY,
    freedom=REAL,
)
_CALIBRATION = record(
    Calibration,
    optimism=REAL,
    errors_with_history=(optional(_LAW), "seen"),
    errors_without_history=(optional(_LAW), "unseen"),
)

_COEFFICIENTS = record(
    Coefficients,
    covariance=ARRAY,
    scarcity=ARRAY,
    residual_freedom=REAL,
    own_average=ARRAY,
    reference_average=ARRAY,
    tests=ARRAY,
    level_sizes=ARRAY,
    quartiles=ARRAY,
)

# Only release 0.1.0 made these.
_ERROR_LAW = record(
    version1.ErrorLaw,
    log_variance=(ARRAY, "shape"),
    normal_scores=(ARRAY, "scores"),
    quantiles=ARRAY,
)
_BANDS = record(
    version1.Calibration,
    jackknife=record(version1.Jackknife, refits=sequence(_ESTIMATE), share=REAL, bias=_SURFACE),
    misfit=record(version1.Misfit, used=REAL, spare=REAL, slow=REAL, quick=REAL, noise=REAL),
    errors_with_history=(_ERROR_LAW, "seen"),
    errors_without_history=(_ERROR_LAW, "unseen"),
    covariate_quartiles=(ARRAY, "quartiles"),
)

_GROUP = record(
    Group,
    covariate=TEXT,
    level=TEXT,
    subjects=WHOLE,
    visits=WHOLE,
    last=REAL,
    total=REAL,
    trials=REAL,
)
_OVERVIEW = record(
    Overview,
    groups=sequence(_GROUP),
    variances=sequence(REAL, 3),
    gap=REAL,
    no_events=sequence(sequence(REAL, 2)),
    all_events=sequence(sequence(REAL, 2)),
    binary=FLAG,
    below_zero=REAL,
)


def _model(
    design: Design,
    settings: Settings,
    process: Process,
    facts: Facts,
    training: Training | None,
    **computed: Any,
) -> FittedModel:
    if training is not None:
        records = replace(training.sample.records, terms=design.terms)
        training = replace(training, sample=replace(training.sample, records=records))
    cache = {key: value for key, value in computed.items() if value is not None}
    return FittedModel(design, settings, process, facts, training, cache)


MODEL = record(
    _model,
    design=_DESIGN,
    options=(_OPTIONS, "settings"),
    estimate=(_ESTIMATE, "process"),
    facts=_FACTS,
    data=(optional(_DATA), "training"),
    bands=(optional(_BANDS), f"cache.{version1.CACHE_KEY}"),
    calibration=(optional(_CALIBRATION), "cache.calibration"),
    reference=(optional(_ESTIMATE), "cache.reference"),
    mean_errors=(optional(_COEFFICIENTS), "cache.coefficients"),
    error_table=(optional(ARRAY), "cache.report"),
    likelihood_noise=(optional(REAL), "cache.likelihood_noise"),
    overview=(optional(_OVERVIEW), "cache.overview"),
)
