"""Checking that a loaded model's parts fit together, so that damage shows at once."""

import math
from collections.abc import Iterable

import numpy as np

from fpcovariate import options
from fpcovariate.engines.registry import COMPARATORS, ESTIMATORS
from fpcovariate.fitted.model import FittedModel, Training
from fpcovariate.inference.groups.attendance import windows
from fpcovariate.inference.regression.estimate import Regression
from fpcovariate.inference.subjects.calibration import Calibration, regressors
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.sample import Sample
from fpcovariate.limits import MAX_GRID
from fpcovariate.model.process import Process
from fpcovariate.model.terms.factors import Factors
from fpcovariate.model.terms.group import GroupFactors
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import condition
from fpcovariate.storage.archive import require
from fpcovariate.storage.array_checks import (
    LARGEST,
    check_ascending,
    check_positions,
    check_positive,
    check_reals,
    check_surface,
)
from fpcovariate.storage.process_checks import SURFACES, check_bandwidth, check_process
from fpcovariate.storage.responses import check_member


def validate(model: FittedModel) -> None:
    """Raise a `ValueError` that names the first part found to be unsound."""
    columns = len(model.design.columns)
    _settings(model.settings)
    check_process(model.process, columns)
    _tuning(model)
    _facts(model)
    if model.training is not None:
        _training(model, model.training)
    check_member(model)
    _cache(model)
    _try_out(model, model.process)
    _classes(model)


def _settings(settings: Settings) -> None:
    require(settings.engine in ESTIMATORS.get(settings.method, ()), "method or engine")
    # Visits that are labels make the grid, however few they are.
    checked = options.requested(
        **vars(settings) | {"grid": settings.grid + 3 * (settings.grid < 5)}
    )
    names = "kernel", "noise", "family", "link"
    require(all(getattr(checked, name) == getattr(settings, name) for name in names), "options")
    for name, bandwidth in settings.bandwidth.items():
        check_bandwidth(name, bandwidth)


def _tuning(model: FittedModel) -> None:
    """What the method's engine will look for when it refits."""
    fit, settings = model.process, model.settings
    require(model.adjusted or not (fit.mean.varies or fit.spectrum.varies), "method")
    require(fit.family.name == settings.family == model.design.response.family, "family")
    require(settings.link in (None, fit.family.link), "link")
    require(settings.time_size == model.design.parsed.time_size, "size of the basis")
    require(settings.scheduled == model.design.parsed.scheduled, "kind of time")
    require(len(model.design.time.levels or settings.times) == settings.grid, "grid")
    tuning = fit.diagnostics.tuning
    if settings.engine == "kernel":
        require(set(fit.diagnostics.smoothers) == SURFACES and not fit.posterior, "bandwidths")
    elif settings.method in COMPARATORS:
        size, shape = fit.mean.time_basis.size, np.shape(tuning.get("loadings", ()))
        require(shape[:-1] == (size,) and 1 <= shape[-1] <= size and not fit.posterior, "tuning")
    elif (factors := fit.term(Factors)) is None or fit.posterior is None:
        # The likelihood engine's fits of version 1 are refitted from the start.
        require(settings.remainder is False and not fit.diagnostics.smoothers, "tuning")
    else:
        shapes = {"scales": (3,), "mean": (1, None), "factors": (factors.loadings.width, None)}
        if shared := fit.term(GroupFactors):
            require(model.design.parsed.group, "terms")
            shapes[shared.name] = shared.loadings.width, None
        for name, due in () if settings.scheduled else shapes.items():
            check_reals(tuning.get(name), due, "tuning")
            require((tuning[name] > 0).all(), "tuning")
        features, terms = fit.posterior.expansion.features, model.design.terms
        require(((features.owner >= 0) & (features.owner < len(terms))).all(), "terms of the mean")
        kinds = [(terms[owner].steady, terms[owner].constant) for owner in features.owner]
        order = [
            (k < features.steady, k >= len(kinds) - features.constant) for k in range(len(kinds))
        ]
        require(kinds == order, "terms of the mean")


def _facts(model: FittedModel) -> None:
    facts = model.facts
    require(1 <= facts.n_subjects <= facts.nobs < 2**63 and facts.n_dropped >= 0, "counts")
    require(all(1 <= visits <= facts.nobs for visits in facts.visits), "counts")
    require((facts.n_groups is not None) == bool(model.design.parsed.group), "number of groups")
    require(facts.n_groups is None or 3 <= facts.n_groups < facts.n_subjects, "number of groups")
    require(math.isfinite(model.llf), "log-likelihood")
    check_reals(facts.covariate_range, (2, len(model.design.columns)), "covariate range")


def _training(model: FittedModel, training: Training) -> None:
    sample, records = training.sample, training.sample.records
    rows, subjects = model.facts.nobs, model.facts.n_subjects
    check_reals(records.time, (rows,), "times")
    check_reals(records.response, (rows,), "responses")
    check_reals(records.covariates, (subjects, len(model.design.columns)), "covariates")
    offsets = records.offsets
    check_positions(offsets, subjects + 1, "offsets")
    require(offsets[0] == 0 and offsets[-1] == rows, "offsets")
    require((offsets[1:] > offsets[:-1]).all(), "offsets")
    require((np.abs(records.time - 0.5) < 0.5 + 1e-6).all() and np.ptp(records.time) > 0, "times")
    require((np.diff(records.time)[np.diff(records.subject) == 0] >= 0).all(), "order of times")
    check_positions(sample.order, rows, "row order")
    require(np.array_equal(np.sort(sample.order), np.arange(rows)), "row order")
    require(len(sample.index) == rows, "index")
    require(len(sample.ids) == subjects and sample.ids.is_unique, "ids")
    require(sample.ids.nlevels == len(model.design.parsed.subject), "ids")
    require(records.n_units == (model.facts.n_groups or subjects), "order of groups")
    _optional_rows(records, model.design)
    _variables(sample, model.design)


def _optional_rows(records: SubjectRecords, design: Design) -> None:
    """The arrays that only some formulas and families have."""
    rows = records.n_rows
    for values, due, shape, part in (
        (records.visit_covariates, design.changing.any(), (rows, len(design.columns)), "tv()"),
        (records.shift, design.parsed.offset is not None, (rows,), "offset()"),
        (records.weights, design.weights_name is not None, (rows,), "weights"),
        (records.trials, design.trials_name is not None, (rows,), "trials"),
    ):
        require((values is not None) == due, part)
        if values is not None:
            check_reals(values, shape, part)
    for values, part in ((records.weights, "weights"), (records.trials, "trials")):
        require(values is None or (values > 0).all(), part)
    if (family := design.response.kind).discrete:
        most = (1 if records.trials is None else records.trials) if family.bounded else LARGEST
        counts = records.response
        require(((counts >= 0) & (counts <= most) & (counts % 1 == 0)).all(), "responses")


def _variables(sample: Sample, design: Design) -> None:
    known = {variable.name: variable for variable in design.variables}
    for name, values in sample.variables.items():
        part = f"values of {name!r:.80}"
        require(name in known, part)
        levels, records = known[name].levels, sample.records
        require(
            values.shape == (records.n_rows if known[name].changes else records.n_subjects,), part
        )
        if levels is None:
            require(values.dtype.kind in "biuf" and np.isfinite(values).all(), part)
        else:
            require(set(values.tolist()) <= set(levels), part)


def _cache(model: FittedModel) -> None:
    check_positive(model.cache.get("likelihood_noise"), "noise variance")
    if (reference := model.cache.get("reference")) is not None:
        check_process(reference, len(model.design.columns))
        require(reference.posterior is not None, "reference fit")
        _try_out(model, reference)
    if "calibration" in model.cache:
        _calibration(model, model.cache["calibration"], reference or model.process)
    _groups(model)
    if (table := model.cache.get("report")) is not None:
        shape = 4 + (not model.process.projection), 2 + model.process.family.discrete
        require(np.shape(table) == shape, "error table")
        require(np.isfinite(table).all(), "error table")
        require(((table[:, 0] >= 1) & (table[:, 0] <= MAX_GRID)).all(), "error table")


def _groups(model: FittedModel) -> None:
    """What means and contrasts rest on."""
    cache, columns = model.cache, len(model.design.columns)
    for name in {"regression", "marginal_regression"} & set(cache):
        require("schedule" in cache or model.settings.scheduled, "schedule")
        _regression(model, cache[name])
    if "schedule" in cache:
        check_reals(cache["schedule"], (len(cache["schedule"]), 3), "schedule")
        require((np.diff(cache["schedule"], axis=0) > 0).all(), "schedule")
    if "quartiles" in cache:
        smooth = sum(item.kind == "smooth" for item in model.design.columns)
        check_reals(cache["quartiles"], (2, smooth), "quartiles")
    for table in cache.get("attendance", ()):
        shape = len(table.cells), len(windows(model))
        check_reals(table.cells, (shape[0], len(table.names)), "attendance")
        check_reals(table.subjects, shape[:1], "attendance")
        check_reals(table.extreme, shape, "attendance")
        require(table.seen.shape == shape and not (table.seen < 0).any(), "attendance")
    for kept in cache.get("standardised", ()):
        fit = cache["marginal_" * kept.curved + "regression"]
        check_reals(kept.row, (1, columns), "standardised means")
        check_surface(kept.surface, 0, 1 + len(fit.leverage), "standardised means")


def _regression(model: FittedModel, fit: Regression) -> None:
    part = "regression of the means"
    check_surface(fit.surface, len(model.design.columns), None, part)
    size = fit.surface.coefficients.shape[1]
    require(1 <= fit.residual_freedom < LARGEST and not fit.surface.blocks[0].columns, part)
    check_reals(fit.leverage, (size, size), part)
    if fit.average is not None:
        check_reals(fit.average, (size,), part)
    if fit.tests is not None:
        shape = len(model.design.terms) * model.adjusted, 2 if fit.forms is None else 6
        require(fit.tests.shape == shape and fit.tests.dtype.kind == "f", part)
    if fit.forms is not None:
        check_reals(fit.forms, (None, *[fit.surface.width - 1] * 2), part)


def _classes(model: FittedModel) -> None:
    mixture, tried = model.mixture, model.facts.solutions
    require(model.settings.seeks_classes == bool(tried), "classes")
    for own in tried:
        require(sum(own.members) == model.facts.n_subjects, "classes")
        figures = [*own.certainty, own.llf, own.freedom, own.entropy]
        check_reals(np.array(figures), (len(own.members) + 3,), "classes")
    if mixture is None:
        require(not tried or model.settings.n_classes == "bic", "classes")
        return
    count, given = mixture.size, mixture.within
    require(count in [len(own.members) for own in tried[1:]], "number of classes")
    check_reals(mixture.shares, (count,), "shares of the classes")
    require(mixture.shares.min() > 0 and abs(mixture.shares.sum() - 1) < 1e-9, "shares")
    check_reals(mixture.codes, (count, count - 1), "codes of the classes")
    check_process(given, len(model.design.columns) + count - 1)
    require(given.family.name == model.settings.family and not given.projection, "classes")
    assert given.posterior is not None
    _try_out(model, given, mixture.codes[-1])
    if (errors := model.cache.get("class_errors")) is not None:
        check_reals(errors, (given.posterior.expansion.size, None), "errors of the classes")
    if calibration := model.cache.get("within", {}).get("calibration"):
        _calibration(model, calibration, given, mixture.codes[-1])


def _calibration(
    model: FittedModel, calibration: Calibration, process: Process, code: Iterable[float] = ()
) -> None:
    require(process.posterior is not None and 0 <= calibration.optimism < LARGEST, "calibration")
    one, covariates = np.ones(1), np.array([[*model.design.at()[0], *code]])
    row = regressors(process, SubjectRecords(one, one, np.arange(2), covariates), one, one, one)
    for law in (calibration.seen, calibration.unseen):
        require((law is None) == process.family.discrete, "law of errors")
        if law is not None:
            check_ascending(law.knots, 2, MAX_GRID, "law of errors")
            check_ascending(law.scores, 3, MAX_GRID, "error quantiles")
            check_reals(law.quantiles, law.scores.shape, "error quantiles")
            check_reals(law.log_scale, (None,), "variance of errors")
            check_reals(law.slopes, (None, len(law.log_scale) + 2), "error quantiles")
            sound = law.scores[-1] > 0 and law.freedom >= 1 and np.abs(law.log_scale).max() < 100
            require(sound and np.isfinite(law.errors(row, one)).all(), "law of errors")


def _try_out(model: FittedModel, process: Process, code: Iterable[float] = ()) -> None:
    """Score three made-up subjects: what the checks above missed fails here, and not later."""
    covariates = np.vstack([model.facts.covariate_range, model.design.at(None)])
    covariates = np.array([[*row, *code] for row in covariates])
    times = np.linspace(0.0, 1.0, 4)
    subjects = SubjectRecords(np.tile(times, 3), np.zeros(12), 4 * np.arange(4), covariates)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        results = (
            model.to_response(condition(process, subjects).fitted),
            process.explained(covariates),
            process.covariance(times, covariates[-1:]) * model.eigenvalue_scale,
        )
        model.design.time.from_unit(times)
    require(all(np.isfinite(values).all() for values in results), "model, which is not finite")
