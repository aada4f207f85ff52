"""What `FPCAResults.save` writes: the model, or what can be answered without its data."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpcovariate.errors import FPCAError, warn
from fpcovariate.fitted.classes import within
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.report import report
from fpcovariate.fitted.responses import FittedResponses
from fpcovariate.inference.classes.information import class_errors
from fpcovariate.inference.groups import questions
from fpcovariate.inference.groups.attendance import attendance
from fpcovariate.inference.groups.caveats import confounded
from fpcovariate.inference.groups.effects import quartiles
from fpcovariate.inference.groups.population import Scale, Standardised
from fpcovariate.inference.regression.links import is_curved
from fpcovariate.inference.subjects.calibration import calibration
from fpcovariate.output import path_text
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.results.summary import summarise
from fpcovariate.storage.files import write_model

_MOST_LEVELS = 50


def save(
    model: FittedModel | FittedResponses, path: str | os.PathLike[str], remove_data: bool
) -> None:
    """See `FPCAResults.save`."""
    name = path_text(path)
    if not isinstance(remove_data, bool | np.bool_):
        raise FPCAError(f"remove_data={remove_data!r} is not allowed. Use True or False.")

    def stored(own: FittedModel) -> FittedModel:
        return _without_data(own.with_llf()) if remove_data else own.with_llf()

    if isinstance(model, FittedResponses):
        write_model(replace(model, models=tuple(map(stored, model.models))), name)
    else:
        write_model(stored(model), name)


def _without_data(model: FittedModel) -> FittedModel:
    """With a cache of all that the summary, the bands and the groups' means need from the data."""
    if model.training is None:
        return model
    summarise(model)
    report(model)
    for names in [(), *((item.name,) for item in model.design.variables)]:
        attendance(model, names)
    quartiles(model)
    confounded(model)
    kept: list[Standardised] = []
    try:
        calibration(model)
        if model.mixture is not None:
            calibration(within(model))
            class_errors(model)
        with single_threaded_blas():
            for scale in _scales(model):
                kept += _standardised(scale)
    except FPCAError as error:
        warn(f"The saved model will lack some of its bands. {error}")
    return replace(model, training=None, cache=model.cache | {"standardised": tuple(kept)})


def _scales(model: FittedModel) -> Iterator[Scale]:
    yield Scale(model, False)
    # A left side may have no inverse.
    with suppress(FPCAError):
        if is_curved(model, "response"):
            yield Scale(model, True)


def _standardised(scale: Scale) -> Iterator[Standardised]:
    """The means that are averages over the subjects: everyone's, and by each one covariate."""
    model, variables = scale.model, scale.model.design.variables * scale.model.adjusted
    names = [item.name for item in variables if len(item.levels or ()) <= _MOST_LEVELS]
    for by in [None, *names]:
        for group in questions.means(model, by).groups:
            if group.is_average(scale):
                yield group.standardised(scale)
