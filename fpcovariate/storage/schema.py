"""Today's version of the model document: every entry, and the attribute that it stores.

The keywords below are the file format, and none may be renamed or change its meaning. Classes
and attributes are private: when one changes, change the path or the builder beside the keyword.
An entry added after a release must be `optional`, because that release's files lack it.
"""

from dataclasses import replace
from typing import Any

from fpcovariate.engines.auto import Candidate
from fpcovariate.engines.classes.estimator import Solution
from fpcovariate.fitted.member import Member
from fpcovariate.fitted.model import Facts, FittedModel, Training
from fpcovariate.fitted.overview import Group, Overview
from fpcovariate.inference.groups.attendance import Attendance
from fpcovariate.inference.groups.population import Standardised
from fpcovariate.inference.regression.estimate import Regression
from fpcovariate.inference.subjects.calibration import Calibration
from fpcovariate.inputs import design_json
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.groups import group_codes
from fpcovariate.inputs.sample import Sample, Stacked
from fpcovariate.model.error_law import ErrorLaw
from fpcovariate.model.joint import Joint
from fpcovariate.model.mixture import Mixture
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.storage.codec import (
    ARRAY,
    COLUMN,
    FLAG,
    REAL,
    SCALAR,
    TEXT,
    WHOLE,
    Kind,
    mapping,
    optional,
    record,
    sequence,
)
from fpcovariate.storage.estimate import ESTIMATE, SURFACE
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
    scheduled=FLAG,
    n_classes=optional(SCALAR),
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
_SOLUTION = record(
    Solution,
    llf=REAL,
    freedom=REAL,
    members=sequence(WHOLE),
    average_chances=(sequence(REAL), "certainty"),
    entropy=REAL,
)
_MIXTURE = record(Mixture, within=ESTIMATE, shares=ARRAY, codes=ARRAY)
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
    n_groups=optional(WHOLE),
    classes_tried=(sequence(_SOLUTION), "solutions"),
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
    response_code=optional(ARRAY),
)
_DATA = record(
    lambda stacked, **sample: Training(Sample(**sample), stacked),
    rows=(_ROWS, "sample.records"),
    ids=(_LABELS, "sample.ids"),
    index=(_LABELS, "sample.index"),
    order=(ARRAY, "sample.order"),
    n_dropped=(WHOLE, "sample.n_dropped"),
    notes=(sequence(TEXT), "sample.notes"),
    variables=(mapping(COLUMN), "sample.variables"),
    all_responses=(optional(record(Stacked, rows=(_ROWS, "records"), ids=_LABELS)), "stacked"),
)
_JOINT = record(
    Joint,
    separate_fits=(sequence(ESTIMATE), "fits"),
    loadings=ARRAY,
    mixing=ARRAY,
    noise=ARRAY,
    coefficients=ARRAY,
    covariance=ARRAY,
    freedom=ARRAY,
    converged=FLAG,
)
_MEMBER = record(Member, joint=_JOINT, designs=sequence(_DESIGN), position=(WHOLE, "code"))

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
_WITHIN = record(
    lambda calibration: {"calibration": calibration} if calibration else {},
    calibration=optional(_CALIBRATION),
)

_REGRESSION = record(
    Regression,
    surface=SURFACE,
    average=optional(ARRAY),
    leverage=ARRAY,
    residual_freedom=REAL,
    tests=optional(ARRAY),
    forms=optional(ARRAY),
)
_ATTENDANCE = record(
    Attendance, names=sequence(TEXT), cells=ARRAY, subjects=ARRAY, seen=ARRAY, extreme=ARRAY
)
_STANDARDISED = record(Standardised, names=sequence(TEXT), row=ARRAY, curved=FLAG, surface=SURFACE)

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
    dispersion=REAL,
    shared=optional(REAL),
)


def _model(
    design: Design,
    settings: Settings,
    process: Process,
    facts: Facts,
    training: Training | None,
    marginal: bool,
    mixture: Mixture | None,
    member: Member | None,
    **computed: Any,
) -> FittedModel:
    if training is not None:
        groups = group_codes(design.parsed, training.sample.ids)
        records = replace(training.sample.records, terms=design.terms, groups=groups)
        training = replace(training, sample=replace(training.sample, records=records))
    cache = {key: value for key, value in computed.items() if value is not None}
    return FittedModel(design, settings, process, facts, training, cache, marginal, mixture, member)


MODEL = record(
    _model,
    design=_DESIGN,
    options=(_OPTIONS, "settings"),
    estimate=(ESTIMATE, "process"),
    facts=_FACTS,
    data=(optional(_DATA), "training"),
    marginal_predictions=(FLAG, "marginal"),
    member=optional(_MEMBER),
    calibration=(optional(_CALIBRATION), "cache.calibration"),
    classes=(optional(_MIXTURE), "mixture"),
    class_errors=(optional(ARRAY), "cache.class_errors"),
    within_classes=(optional(_WITHIN), "cache.within"),
    reference=(optional(ESTIMATE), "cache.reference"),
    schedule=(optional(ARRAY), "cache.schedule"),
    regression=(optional(_REGRESSION), "cache.regression"),
    marginal_regression=(optional(_REGRESSION), "cache.marginal_regression"),
    attendance=(optional(sequence(_ATTENDANCE)), "cache.attendance"),
    standardised_means=(optional(sequence(_STANDARDISED)), "cache.standardised"),
    quartiles=(optional(ARRAY), "cache.quartiles"),
    confounded_terms=(optional(mapping(TEXT)), "cache.confounded"),
    design_warnings=(optional(sequence(TEXT)), "cache.design_warnings"),
    error_table=(optional(ARRAY), "cache.report"),
    likelihood_noise=(optional(REAL), "cache.likelihood_noise"),
    overview=(optional(_OVERVIEW), "cache.overview"),
)
