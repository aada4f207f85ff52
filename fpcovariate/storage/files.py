"""Saving and loading a `FittedModel`."""

import os
from dataclasses import replace

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.responses import FittedResponses
from fpcovariate.output import atomic_write, path_text
from fpcovariate.storage.archive import Archive, Unreadable, pack
from fpcovariate.storage.old_errors import OLD_ERRORS, restore
from fpcovariate.storage.recovery import recover_variables
from fpcovariate.storage.responses import RESPONSES
from fpcovariate.storage.schema import MODEL
from fpcovariate.storage.upgrade import Upgraded
from fpcovariate.storage.validation import validate


def write_model(model: FittedModel | FittedResponses, path: str | os.PathLike[str]) -> None:
    """Write all that `model` holds."""
    arrays: list[Array] = []

    def put(values: Array) -> int:
        arrays.append(values)
        return len(arrays) - 1

    kind = MODEL if isinstance(model, FittedModel) else RESPONSES
    atomic_write(path_text(path), pack(kind.write(model, put), arrays))


def read_model(path: str | os.PathLike[str]) -> FittedModel | FittedResponses:
    """See `load`."""
    name = path_text(path)
    try:
        stream = open(name, "rb")  # noqa: SIM115  (only opening is a matter of the path)
    except OSError as error:
        raise FPCAError(f"Cannot read `{name}`: {error.strerror}. Check the path.") from error
    try:
        with stream:
            archive = Archive(stream)
            current = Upgraded(archive)
            several = "responses" in current.content
            found = (RESPONSES if several else MODEL).read(current.content, current.get, "model")
            old = OLD_ERRORS.read(current.old_errors, current.get, "model")
        for model in found.models if several else [found]:
            validate(model)
            if restore(model, old):
                validate(model)
        # This comes last, because the checks above can say what is wrong.
        archive.verify()
    except Unreadable as error:
        raise FPCAError(f"`{name}` {error}") from None
    except MemoryError as error:
        raise FPCAError(f"`{name}` does not fit in memory. Load it on a larger machine.") from error
    except FPCAError as error:
        raise FPCAError(f"`{name}` cannot be loaded. {error}") from error
    except Exception as error:
        # zipfile, zlib, json, NumPy and pandas each have their own errors for bad input.
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise FPCAError(
            f"`{name}` is damaged ({cause:.200}). Copy it again, or save the model again."
        ) from error
    if archive.version == 1 and model.training is not None:
        sample = model.training.sample
        sample.variables.update(recover_variables(model.design, sample.records.covariates))
    if not several:
        return _for_this_machine(model)
    return FittedResponses(found.formula, tuple(map(_for_this_machine, found.models)))


def _for_this_machine(model: FittedModel) -> FittedModel:
    """A file from a larger machine must not start more workers than this one has cores."""
    workers = min(model.settings.n_jobs, os.cpu_count() or 1)
    return replace(model, settings=replace(model.settings, n_jobs=workers))
