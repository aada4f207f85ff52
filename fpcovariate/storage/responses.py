"""The model document of several responses, and the checks of a loaded joint model."""

from dataclasses import replace

import numpy as np

from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.responses import FittedResponses
from fpcovariate.inputs.formula import parse
from fpcovariate.model.joint import Joint
from fpcovariate.model.terms import Factors
from fpcovariate.storage.archive import require
from fpcovariate.storage.array_checks import check_positions, check_reals
from fpcovariate.storage.codec import TEXT, Kind, record, sequence
from fpcovariate.storage.process_checks import check_process
from fpcovariate.storage.schema import MODEL


def _joined(text: str, models: tuple[FittedModel, ...]) -> FittedResponses:
    formula, member, training = parse(text), models[0].member, models[0].training
    labels = [model.design.response_name for model in models]
    require(member and labels == [part.response.label for part in formula.parts], "responses")
    require(all((model.training is None) == (training is None) for model in models), "responses")
    assert member is not None
    return FittedResponses.of(formula, models, member.joint, training.stacked if training else None)


def _alone(model: FittedModel) -> FittedModel:
    training = model.training and replace(model.training, stacked=None)
    return replace(model, member=None, training=training)


# What the responses share is stored once, with the first of them.
_MODELS = Kind(
    lambda models, put: sequence(MODEL).write([models[0], *map(_alone, models[1:])], put),
    sequence(MODEL).read,
)
RESPONSES = record(_joined, formula=(TEXT, "formula.text"), responses=(_MODELS, "models"))


def check_member(model: FittedModel) -> None:
    """Raise a `ValueError` that names the first part found to be unsound."""
    member, part = model.member, "joint model"
    stacked = model.training.stacked if model.training else None
    require((stacked is not None) == bool(member and model.training), part)
    if member is None:
        return
    joint, columns = member.joint, model.design.columns
    require(0 <= member.code < len(joint.fits) == len(member.designs), part)
    for fit, design in zip(joint.fits, member.designs, strict=True):
        check_process(fit, len(columns))
        require(fit.posterior and fit.term(Factors), part)
        require(design.columns == columns and design.time == model.design.time, part)
        require(design.response.family == fit.family.name, part)
    due = Joint.independent(joint.fits)
    for name in ("loadings", "mixing", "noise", "coefficients", "covariance", "freedom"):
        check_reals(getattr(joint, name), getattr(due, name).shape, part)
    require((joint.noise > 0).all() and (joint.freedom >= 0).all(), part)
    if stacked is None:
        return
    rows, count, part = stacked.records, len(stacked.ids), "rows of the responses"
    for values in (rows.time, rows.response, rows.weights, rows.trials):
        check_reals(values, (rows.n_rows,), part)
    require(np.min([rows.weights, rows.trials]) > 0 and stacked.ids.is_unique, part)
    check_reals(rows.covariates, (count, len(columns)), part)
    check_positions(rows.offsets, count + 1, part)
    require(
        rows.offsets[0] == 0 and rows.offsets[-1] == rows.n_rows and rows.counts.min() >= 0, part
    )
    check_positions(np.asarray(rows.response_code), rows.n_rows, part)
    require(np.isin(np.asarray(rows.response_code), range(len(joint.fits))).all(), part)
    own = model.require_data(part).sample
    require(own.ids.isin(stacked.ids).all(), part)
    for name in ("shift", "visit_covariates"):
        if (like := getattr(own.records, name)) is not None or getattr(rows, name) is not None:
            check_reals(getattr(rows, name), (rows.n_rows, *np.shape(like)[1:]), part)
