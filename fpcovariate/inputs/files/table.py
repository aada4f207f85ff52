"""`read_table`: a formula's columns from a file of any supported format."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd

from fpcovariate.errors import FPCAError, one_of
from fpcovariate.inputs.files.arrow import read_arrow
from fpcovariate.inputs.files.calendars import as_shown
from fpcovariate.inputs.files.cells import interpret
from fpcovariate.inputs.files.dates import ORDERS
from fpcovariate.inputs.files.decoding import check_encoding
from fpcovariate.inputs.files.delimited import read_delimited
from fpcovariate.inputs.files.formats import READABLE, contents, unpacked
from fpcovariate.inputs.files.r_frames import read_r
from fpcovariate.inputs.files.request import Conventions, Request
from fpcovariate.inputs.files.statistical import read_spss_or_sas, read_stata
from fpcovariate.inputs.files.workbook import read_workbook
from fpcovariate.inputs.formula import Formula, parse
from fpcovariate.output import path_text

Purpose = Literal["fit", "history", "predict"]

_TYPED = {
    **dict.fromkeys(("Parquet", "Feather", "Arrow stream"), read_arrow),
    **dict.fromkeys(("SPSS", "SPSS portable", "SAS", "SAS transport"), read_spss_or_sas),
    "Stata": read_stata,
    "R": read_r,
}
_FLAG = re.compile(r"--(encoding|decimal|date-order|sheet|na)\b")


def read_table(
    path: str | os.PathLike[str],
    formula: str,
    *,
    purpose: Purpose = "fit",
    trials: str | None = None,
    weights: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    na: str | float | Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read the columns that a formula uses from a file, as the command line does.

    Where a file can be read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
        Text such as CSV, or an xlsx, Parquet, Feather, Stata, SPSS, SAS or R file. It may be
        compressed with gzip, bzip2, xz or zip.
    formula : str
        As for `cafpca`. It tells the header from a title, and ids from numbers.
    purpose : {"fit", "history", "predict"}
        "history" may lack the covariates. "predict" needs only time, and skips the response.
    trials, weights : str, optional
        The names of these columns, to read them too.
    encoding : str, optional
        The code page of text that is not Unicode, such as "cp1252", if the file records none.
    decimal : {".", ","}, optional
    date_order : {"dmy", "mdy", "ymd"}, optional
    sheet : str, optional
        The sheet of a workbook, the file in a zip archive, or the data frame in an R file.
    na : str, number or list of them, optional
        Codes for a missing value. In ids and factors they replace "NA", "#N/A" and ".".

    Returns
    -------
    DataFrame
        The columns under the formula's names for them, indexed by the file's row numbers.

    Examples
    --------
    >>> read_table("visits.sav", "y ~ s(t) + C(arm) | id", na=-99)  # doctest: +SKIP
    """
    if na is not None:
        na = [
            str(code)
            for code in (na if isinstance(na, Iterable) and not isinstance(na, str) else [na])
        ]
    conventions = Conventions(
        encoding,
        None if decimal is None else one_of("decimal", decimal, ".,"),
        None if date_order is None else one_of("date_order", date_order, ORDERS),
        sheet,
        na,  # type: ignore[arg-type]
    )
    one_of("purpose", purpose, ("fit", "history", "predict"))
    request = request_for(parse(formula), purpose, [trials, weights])
    try:
        return read_file(Path(path_text(path)), request, conventions)
    except FPCAError as error:
        if not (flag := _FLAG.search(str(error))):
            raise
        keyword = flag[1].replace("-", "_")
        raise FPCAError(f"{error} In read_table, {flag[0]} is `{keyword}=`.") from error.__cause__


def request_for(formula: Formula, purpose: str, numbers: Iterable[str | None] = ()) -> Request:
    """The columns to read. `numbers` are further ones, or ones known to be quantities."""
    response = () if purpose == "predict" else formula.response.columns
    wanted = [*formula.subject, *formula.time.columns, *formula.covariates, *formula.offset_columns]
    roles = {name: formula.roles.get(name, set()) for name in (*wanted, *response)}
    for role, names in (
        ("id", formula.subject),
        ("time", formula.time.columns),
        ("response", response),
        ("number", filter(None, numbers)),
    ):
        for name in names:
            roles.setdefault(name, set()).add(role)
    # A history may hold any of several responses.
    needed = (*formula.subject, *formula.time.columns, *response * (not formula.parts))
    required = {"fit": tuple(roles), "history": needed, "predict": formula.time.columns}
    return Request(roles, required[purpose], repeats=purpose == "fit")


def read_file(path: Path, request: Request, rules: Conventions) -> pd.DataFrame:
    try:
        check_encoding(rules.encoding)
        kind, data, sheet = unpacked(contents(path), path.name, rules.sheet)
        if kind == "text":
            return read_delimited(data, request, rules)
        if kind == "xlsx":
            table = read_workbook(data, request, sheet)
            return interpret(table, request.roles, rules, point=False)
        if kind not in _TYPED:
            raise FPCAError(f"This is {kind}, a format that is not read. Save it as {READABLE}.")
        columns = _TYPED[kind](kind, data, request, replace(rules, sheet=sheet))
        table = pd.DataFrame(
            {name: as_shown(own, name, request.roles[name], rules) for name, own in columns.items()}
        )
        return interpret(table.set_axis(pd.RangeIndex(1, len(table) + 1)), request.roles, rules)
    except OSError as error:
        raise FPCAError(f"{path}: {error.strerror}. Check the file's name.") from error
    except MemoryError as error:
        raise FPCAError(
            f"{path}: There is not enough memory to read this file. Export only the rows and "
            "columns that you need, or use a larger machine."
        ) from error
    except FPCAError as error:
        raise FPCAError(f"{path}: {error}") from error
