"""What `fit` and `predict` do: read files, call the library, write files."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import fpcovariate
from fpcovariate.errors import FPCAError, suggestion
from fpcovariate.inputs.files.request import Conventions
from fpcovariate.inputs.files.table import read_file, request_for
from fpcovariate.inputs.formula import parse
from fpcovariate.inputs.frames.ids import zeros_matter
from fpcovariate.inputs.frames.values import NUMBER, plain
from fpcovariate.inputs.responses import by_response, together
from fpcovariate.output import atomic_write, csv_bytes, write_table
from fpcovariate.results.results import FPCAResults

_FIT_OPTIONS = "method engine n_components n_classes remainder noise family link trials weights"
_FIT_FILES = "report scores classes save means contrasts centiles"
# With several responses these may be given as y1=this,y2=that.
_BY_RESPONSE = ("family", "link", "trials", "weights")
# Flags that would do nothing without one of some others.
_NEEDS = {
    "remove_data": ("save",),
    "classes": ("n_classes",),
    "by": ("means", "contrasts", "centiles"),
    "contrasts": ("by",),
    "reference": ("contrasts",),
    "measure": ("contrasts",),
    "scale": ("means", "contrasts", "centiles"),
}


def fit(arguments: Namespace) -> str:
    """Fit, write the files, and return the summary."""
    for name, others in _NEEDS.items():
        if _given(arguments, name) and not _given(arguments, " ".join(others)):
            flags = " or ".join(f"--{other.replace('_', '-')}" for other in others)
            raise FPCAError(f"--{name.replace('_', '-')} does nothing alone. Add {flags}.")
    _check_outputs(_given(arguments, _FIT_FILES), [arguments.data])
    formula = parse(arguments.formula)
    by = _by(arguments.by or (), formula.covariates)
    if arguments.reference is not None and arguments.reference.count(",") < len(by) - 1:
        raise FPCAError("--reference needs a value for each --by. Join them with commas.")
    options = _given(arguments, _FIT_OPTIONS)
    for name in _BY_RESPONSE:
        if formula.parts and "=" in options.get(name, ""):
            pairs = (word.rpartition("=") for word in options[name].split(","))
            options[name] = {key.strip(): value.strip() for key, _, value in pairs}
    sizes = [
        own for name in _BY_RESPONSE[2:] for own in by_response(formula, name, options.get(name))
    ]
    data = read_file(arguments.data, request_for(formula, "fit", sizes), _conventions(arguments))
    result = fpcovariate.cafpca(arguments.formula, data, **options)
    # The model comes first: neither a wrong --by nor a closed pipe must cost the user their fit.
    if arguments.save:
        result.save(arguments.save, remove_data=bool(arguments.remove_data))
    if arguments.scores:
        write_table(result.scores, arguments.scores)
    if arguments.classes:
        chances = result.class_probabilities.add_prefix("probability_")
        write_table(pd.concat([result.classes, chances], axis=1), arguments.classes)
    if arguments.report:
        result.to_html(arguments.report)
    tables = {name: _curves(own, by, arguments) for name, own in _each(result).items()}
    for flag, first in next(iter(tables.values())).items():
        stacked = {name: own[flag] for name, own in tables.items()}
        table = pd.concat(stacked, names=["response"]) if formula.parts else first
        write_table(table, getattr(arguments, flag))
    return f"{result.summary()}\n"


def predict(arguments: Namespace) -> bytes:
    """The predictions as CSV, unless they were written to a file."""
    inputs = [arguments.model, arguments.data, arguments.history]
    _check_outputs(_given(arguments, "output"), inputs)
    result = fpcovariate.load(arguments.model)
    fits, conventions = list(_each(result).values()), _conventions(arguments)
    design = fits[0]._model.design
    member = fits[0]._model.member
    designs = member.designs if member else [design]
    formula = together([own.parsed for own in designs])
    # A column that was a quantity stays one, even if each of its values here has a label.
    numbers = [item.name for item in design.variables if item.levels is None]

    def read(path: Path, purpose: str) -> pd.DataFrame:
        sizes = [name for own in designs for name in (own.trials_name, own.weights_name)]
        return read_file(path, request_for(formula, purpose, numbers + sizes), conventions)

    rows = read(arguments.data, "predict")
    history = arguments.history and read(arguments.history, "history")
    _align_ids(fits[0], [own for own in (rows, history) if own is not None], design.parsed.subject)
    predicted = result.predict(rows, history=history, **_given(arguments, "level scale"))
    table = (
        predicted.to_frame("predicted")
        if predicted.ndim == 1
        else predicted.add_prefix("predicted ")
    )
    for name, values in table.items():
        rows.insert(rows.shape[1], name, values.to_numpy(), allow_duplicates=True)
    if not arguments.output:
        return csv_bytes(rows)
    atomic_write(arguments.output, csv_bytes(rows))
    return b""


def _each(result: Any) -> dict[str, FPCAResults]:
    """The fit of each response."""
    return (
        {"": result} if isinstance(result, FPCAResults) else {name: result[name] for name in result}
    )


def _given(arguments: Namespace, names: str) -> dict[str, Any]:
    """Those of these options that the user gave; the library has the defaults of the rest."""
    return {name: own for name in names.split() if (own := getattr(arguments, name)) is not None}


def _by(words: Sequence[str], covariates: Sequence[str]) -> dict[str, list[str]]:
    """Each --by's column, with the values that it lists."""
    by = {}
    for word in words:
        name, _, values = (word, "", "") if word in covariates else word.partition("=")
        if name not in covariates:
            raise FPCAError(
                f"--by {name} is not a covariate's column.{suggestion(name, covariates)} Add it "
                "to the formula."
            )
        by[name] = [value.strip() for value in values.split(",")] if values else []
    return by


def _curves(
    result: FPCAResults, by: Mapping[str, list[str]], arguments: Namespace
) -> dict[str, pd.DataFrame]:
    """The table for each of the flags that ask for curves."""
    variables = {item.name: item for item in result._model.design.variables}

    def typed(word: str, name: str) -> Any:
        spelled = {str(level): level for level in variables[name].levels or ()}
        return spelled.get(word, plain(float(word)) if NUMBER.fullmatch(word) else word)

    values = {
        name: [typed(word, name) for word in words]
        or list(
            variables[name].levels or dict.fromkeys((variables[name].quantiles or ())[25:76:25])
        )
        for name, words in by.items()
    }
    groups = values if len(by) > 1 or any(by.values()) else next(iter(by), None)
    scale, found = _given(arguments, "scale"), {}
    if arguments.means:
        found["means"] = result.means(groups, **scale).summary_frame()
    if arguments.contrasts:
        if (reference := arguments.reference) is not None:
            words = reference.split(",", len(by) - 1)
            reference = {name: typed(w.strip(), name) for name, w in zip(by, words, strict=True)}
        curves = result.contrasts(groups, reference=reference, **_given(arguments, "scale measure"))
        found["contrasts"] = curves.summary_frame()
    if arguments.centiles:
        tables = {
            key: result.centiles(at=dict(zip(values, key, strict=True)) or None, **scale)
            for key in product(*values.values())
        }
        found["centiles"] = pd.concat(tables, names=list(values)) if values else tables[()]
    return found


def _align_ids(fit: FPCAResults, tables: Sequence[pd.DataFrame], key: Sequence[str]) -> None:
    """Where "7" and "007" are two subjects, a file that has only 7 means the first."""
    training = fit._model.training
    for name in key:
        holders = [table for table in tables if name in table]
        sides = [table[name] for table in holders]
        if training is not None:
            sides.append(training.everyone.ids.get_level_values(name))
        if any(map(zeros_matter, sides)):
            for table in holders:
                table[name] = table[name].astype("string")


def _conventions(arguments: Namespace) -> Conventions:
    return Conventions(
        arguments.encoding, arguments.decimal, arguments.date_order, arguments.sheet, arguments.na
    )


def _check_outputs(outputs: Mapping[str, Path], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy data."""
    taken = [(path, "an input") for path in inputs if path]
    for name, path in outputs.items():
        flag = f"--{name}"
        if path.is_dir():
            raise FPCAError(f"{flag} {path} is a folder. Give a file's name.")
        if not path.parent.is_dir():
            raise FPCAError(f"{flag} {path}: there is no folder {path.parent}. Create it first.")
        for other, role in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise FPCAError(f"{flag} {path} would overwrite {role}. Choose another name.")
        taken.append((path, f"the file for {flag}"))
