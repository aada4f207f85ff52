"""What `FPCAResults.save` writes: the model, or what can be answered without its data."""

import os
from dataclasses import replace

import numpy as np

from fpcovariate.errors import FPCAError, warn
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.report import report
from fpcovariate.inference.groups.coefficients import coefficients
from fpcovariate.inference.subjects.calibration import calibration
from fpcovariate.output import path_text
from fpcovariate.results.summary import summarise
from fpcovariate.storage.files import write_model


def save(model: FittedModel, path: str | os.PathLike[str], remove_data: bool) -> None:
    """See `FPCAResults.save`."""
    name = path_text(path)
    if not isinstance(remove_data, bool | np.bool_):
        raise FPCAError(f"remove_data={remove_data!r} is not allowed. Use True or False.")
    if remove_data and model.training is not None:
        _prepare_to_forget(model)
        model = replace(model, training=None)
    write_model(model, name)


def _prepare_to_forget(model: FittedModel) -> None:
    """Fill the cache with all that the summary and the bands need from the data."""
    summarise(model)
    report(model)
    try:
        calibration(model)
        coefficients(model)
    except FPCAError as error:
        warn(f"The saved model will predict, but give no bands. {error}")
