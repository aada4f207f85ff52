"""The `fpcovariate` command: read files, call the library, write files."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from fpcovariate._version import __version__
from fpcovariate.errors import FPCAError

if TYPE_CHECKING:
    import pandas as pd

    from fpcovariate.inputs.files.request import Conventions
    from fpcovariate.results.results import FPCAResults

_PROGRAM = "fpcovariate"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _tell("error", f"{message}. See `{self.prog} --help`.")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks σ or an accent should still get the summary.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left; Python must not flush to it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _tell("error", "Interrupted.")
        return 130
    except (FPCAError, OSError) as error:
        _tell("error", error)
        return 1
    except MemoryError:
        _tell("error", "Out of memory. Use fewer subjects or a larger machine.")
        return 1
    except Exception as error:
        _tell("error", f"Unexpected {type(error).__name__}: {error}. Please report this as a bug.")
        return 70
    return 0


def _tell(kind: str, message: object) -> None:
    """One line on standard error, without control characters from the user's files."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(str(message).split()))
    print(f"{_PROGRAM}: {kind}: {line}", file=sys.stderr)


def _text(argument: str) -> str:
    """Under an ASCII locale, Python leaves the UTF-8 bytes of an argument undecoded."""
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=_PROGRAM,
        description="Covariate-adjusted functional principal component analysis.",
        epilog=f'Example: {_PROGRAM} fit visits.csv "y ~ s(t) + s(z) | id" --report fit.html',
    )
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    about = "fit a model and print its summary"
    fit = commands.add_parser("fit", help=about, description=about, allow_abbrev=False)
    fit.set_defaults(run=_fit)
    add = fit.add_argument
    add("data", metavar="DATA", type=Path, help="CSV, TSV, xlsx, Parquet or Stata; a row a visit")
    add("formula", metavar="FORMULA", type=_text, help='in quotes, such as "y ~ s(t) + s(z) | id"')
    add("--method", help="uFPCA, mFPCA, fFPCA, eFPCA, rFPCA, gFPCA or auto (default: by formula)")
    add("--engine", help="kernel or likelihood (default: kernel where the formula allows it)")
    add("--report", metavar="FILE", type=Path, help="write a self-contained HTML report")
    add("--scores", metavar="FILE", type=Path, help="write the subjects' scores as CSV")
    add("--save", metavar="FILE", type=Path, help="write the model, for `predict`")
    add("--remove-data", action="store_true", help="keep rows, ids and scores out of the model")

    about = "predict from a saved model and write CSV"
    predict = commands.add_parser("predict", help=about, description=about, allow_abbrev=False)
    predict.set_defaults(run=_predict)
    add = predict.add_argument
    add("model", metavar="MODEL", type=Path, help="a file written by `fit --save`")
    add("data", metavar="DATA", type=Path, help="the subjects, times and covariates to predict at")
    add("--history", metavar="FILE", type=Path, help="observed visits to condition the curves on")
    add("--output", metavar="FILE", type=Path, help="write here, not to standard output")

    for command in (fit, predict):
        add = command.add_argument_group("reading files").add_argument
        add("--encoding", metavar="NAME", help="code page of text that is not Unicode, as cp1252")
        add("--decimal", metavar="MARK", choices=(".", ","), help="decimal mark, . or ,")
        add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/03")
        add("--sheet", metavar="NAME", help="the sheet of a workbook")
        add("--na", metavar="TEXT", action="append", help="a code for missing; may be repeated")
    return parser


def _fit(arguments: argparse.Namespace) -> None:
    from fpcovariate import cafpca
    from fpcovariate.inputs.files.table import read_table
    from fpcovariate.inputs.formula import parse
    from fpcovariate.output import atomic_write

    if arguments.remove_data and not arguments.save:
        raise FPCAError("--remove-data applies to the saved model. Add --save FILE.")
    outputs = {"--report": arguments.report, "--scores": arguments.scores, "--save": arguments.save}
    _check_outputs(outputs, [arguments.data])
    data = read_table(arguments.data, parse(arguments.formula), "fit", _conventions(arguments))
    fit = cafpca(arguments.formula, data, arguments.method, engine=arguments.engine)
    # Files first: a reader that closes the pipe early must not cost the user their model.
    if arguments.save:
        fit.save(arguments.save, remove_data=arguments.remove_data)
    if arguments.scores:
        atomic_write(arguments.scores, _csv(fit.scores.reset_index(allow_duplicates=True)))
    if arguments.report:
        fit.to_html(arguments.report)
    print(fit.summary())


def _predict(arguments: argparse.Namespace) -> None:
    from fpcovariate import load
    from fpcovariate.inputs.files.table import read_table
    from fpcovariate.inputs.formula import parse
    from fpcovariate.output import atomic_write

    _check_outputs(
        {"--output": arguments.output}, [arguments.model, arguments.data, arguments.history]
    )
    fit = load(arguments.model)
    formula, conventions = parse(fit.formula), _conventions(arguments)
    rows = read_table(arguments.data, formula, "predict", conventions)
    history = arguments.history and read_table(arguments.history, formula, "history", conventions)
    _align_ids(fit, [table for table in (rows, history) if table is not None], formula.subject)
    predicted = fit.predict(rows, history=history).to_numpy()
    rows.insert(rows.shape[1], "predicted", predicted, allow_duplicates=True)
    if arguments.output:
        atomic_write(arguments.output, _csv(rows))
    else:
        sys.stdout.buffer.write(_csv(rows))


def _align_ids(fit: FPCAResults, tables: Sequence[pd.DataFrame], key: Sequence[str]) -> None:
    """Where "7" and "007" are two subjects, a file that has only 7 means the first."""
    from fpcovariate.inputs.frames.ids import zeros_matter

    training = fit._model.training
    for name in key:
        holders = [table for table in tables if name in table]
        sides = [table[name] for table in holders]
        if training is not None:
            sides.append(training.sample.ids.get_level_values(name))
        if any(map(zeros_matter, sides)):
            for table in holders:
                table[name] = table[name].astype("string")


def _conventions(arguments: argparse.Namespace) -> Conventions:
    from fpcovariate.inputs.files.request import Conventions

    return Conventions(
        arguments.encoding, arguments.decimal, arguments.date_order, arguments.sheet, arguments.na
    )


def _check_outputs(outputs: Mapping[str, Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy data."""
    taken = [(path, "an input") for path in inputs if path]
    for flag, path in outputs.items():
        if path is None:
            continue
        if path.is_dir():
            raise FPCAError(f"{flag} {path} is a folder. Give a file's name.")
        if not path.parent.is_dir():
            raise FPCAError(f"{flag} {path}: there is no folder {path.parent}. Create it first.")
        for other, role in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise FPCAError(f"{flag} {path} would overwrite {role}. Choose another name.")
        taken.append((path, f"the file for {flag}"))


def _csv(table: pd.DataFrame) -> bytes:
    """UTF-8 CSV in which no text can become a spreadsheet formula."""
    from fpcovariate.output import csv_safe

    def guarded(cell: Any) -> Any:
        return csv_safe(cell) if isinstance(cell, str) else cell

    header = [csv_safe(str(name)) for name in table.columns]
    table = table.set_axis(range(table.shape[1]), axis=1)
    for column in table:
        if table[column].dtype.kind in "OU":
            table[column] = table[column].astype(object).map(guarded)
    return table.to_csv(header=header, index=False, lineterminator="\n").encode()
