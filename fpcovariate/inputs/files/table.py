"""`read_table`: a formula's columns from a file of any supported format."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.binary import read_parquet, read_stata, read_workbook
from fpcovariate.inputs.files.cells import interpret
from fpcovariate.inputs.files.delimited import read_delimited
from fpcovariate.inputs.files.request import Conventions, Request
from fpcovariate.inputs.formula import Formula

Purpose = Literal["fit", "history", "predict"]

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | Path,
    formula: Formula,
    purpose: Purpose = "fit",
    conventions: Conventions | None = None,
) -> pd.DataFrame:
    """The columns that `formula` uses, under its names for them, indexed by the file's row numbers.

    Parameters
    ----------
    purpose
        "fit" needs every column. "history" may lack the covariates. "predict" needs only
        time, and the response is not read.
    conventions
        The answers to whatever the file leaves ambiguous; without them that is an error.
    """
    path, conventions = Path(path), conventions or Conventions()
    request = _request(formula, purpose)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FPCAError(f"{path}: {error.strerror}. Check the file's name.") from error
    try:
        point = True
        if data.startswith(b"PK\x03\x04"):
            table = read_workbook(data, request, conventions.sheet)
        elif data.startswith(b"PAR1") and b"\0" in data:
            table = read_parquet(data, request)
        elif data.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            table = read_stata(data, request)
        elif data.startswith(_OLD_WORKBOOK):
            raise FPCAError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
        else:
            table, separator = read_delimited(data, request, conventions.encoding)
            point = separator in ", "
        return interpret(table, request.roles, conventions, point)
    except FPCAError as error:
        raise FPCAError(f"{path}: {error}") from error


def _request(formula: Formula, purpose: Purpose) -> Request:
    needed = (*formula.subject, *formula.time.columns, *formula.response.columns)
    wanted = [*formula.subject, *formula.time.columns, *formula.covariates]
    if purpose != "predict":
        wanted += formula.response.columns
    roles = {name: formula.roles.get(name, set()) for name in wanted}
    for name in formula.subject:
        roles[name].add("id")
    for name in formula.time.columns:
        roles[name].add("time")
    required = {"fit": tuple(roles), "history": needed, "predict": formula.time.columns}
    return Request(roles, required[purpose])
