"""Writing files safely: whole or not at all, and with no text that a spreadsheet would run."""

import os
import re
import secrets
import stat
from contextlib import suppress
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError

# Spreadsheets skip leading blanks, and some accept the full-width forms of these signs.
_FORMULA = re.compile(r"[\t\r]|[\s\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r" *[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?%?|inf) *")


def csv_safe(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would take it for a formula.

    Examples
    --------
    >>> csv_safe("=1+1"), csv_safe("-1.5"), csv_safe("height")
    ("'=1+1", '-1.5', 'height')
    """
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write_table(table: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 CSV in which text stays text, as the command line does.

    A spreadsheet runs a label such as ``=1+1`` from `DataFrame.to_csv` as a formula. Here such
    text gets a leading apostrophe. An older file is replaced only once the new one is complete.

    Parameters
    ----------
    table : DataFrame or Series
        Its index is written in the first columns, unless it only counts the rows from 0.
    path : str or path

    Examples
    --------
    >>> write_table(fit.contrasts("arm").summary_frame(), "gaps.csv")  # doctest: +SKIP
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise FPCAError(
            f"`table` must be a pandas frame or series, not {type(table).__name__}. For curves, "
            "give their summary_frame()."
        )
    table = pd.DataFrame(table)
    if table.index.name is not None or not table.index.equals(pd.RangeIndex(len(table))):
        table = table.reset_index(allow_duplicates=True)
    atomic_write(path, csv_bytes(table))


def csv_bytes(table: pd.DataFrame) -> bytes:
    """The columns as UTF-8 CSV in which no text can become a spreadsheet formula."""

    def guarded(cell: Any) -> Any:
        return csv_safe(cell) if isinstance(cell, str) else cell

    names = (name if isinstance(name, tuple) else (name,) for name in table.columns)
    header = [csv_safe(" ".join(str(part) for part in name if part != "")) for name in names]
    table = table.set_axis(range(table.shape[1]), axis=1)
    for column in table:
        if table[column].dtype.kind in "OU":
            table[column] = table[column].astype(object).map(guarded)
    return table.to_csv(header=header, index=False, lineterminator="\n").encode()


def path_text(path: object) -> str:
    """A path as text, with `~` expanded, or an error if `path` is not one."""
    text = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not text or "\0" in text:
        raise FPCAError(f"{path!r:.80} is not a file name. Give a string or a pathlib.Path.")
    return os.path.expanduser(text)


def atomic_write(path: str | os.PathLike[str], data: bytes) -> None:
    """Write `data` to `path`, so that a failure leaves an older file whole and no litter.

    A symbolic link is followed, and an existing file keeps its permissions.
    """
    name = path_text(path)
    try:
        _write(name, data)
    except OSError as error:
        remedies: dict[type, str] = {
            FileNotFoundError: "Create its folder first.",
            IsADirectoryError: "Name a file inside it.",
            PermissionError: "Choose a file that you may write and no other program holds open.",
        }
        remedy = remedies.get(type(error), "Check the path and the free space.")
        raise FPCAError(f"Cannot write `{name}`: {error.strerror or error}. {remedy}") from error


def _write(name: str, data: bytes) -> None:
    try:
        mode = os.stat(name).st_mode
    except FileNotFoundError:
        mode = None
    if name.endswith(("/", os.sep)) or (mode is not None and not stat.S_ISREG(mode)):
        # A pipe or a device must be written to, not replaced; a folder is refused here.
        with open(name, "wb") as stream:
            stream.write(data)
        return
    target = os.path.realpath(name)
    if mode is not None:
        # A rename would ignore the file's own write protection.
        os.close(os.open(target, os.O_WRONLY))
    temporary = os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.tmp")
    try:
        # Unlike `tempfile`, `open` gives the permissions that the user's umask asks for.
        with open(temporary, "xb") as stream:
            if mode is not None:
                os.chmod(temporary, stat.S_IMODE(mode))
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
