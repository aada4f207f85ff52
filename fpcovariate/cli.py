"""The `fpcovariate` command: its flags, its streams and its exit status.

Nothing slow is imported here, so that --help is quick and Ctrl-C is answered from the start.
"""

from __future__ import annotations

import argparse
import errno
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any, NoReturn, TextIO

from fpcovariate._version import __version__
from fpcovariate.errors import FPCAError

_PROGRAM = "fpcovariate"
_SCALES = ("link", "response")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _tell("error", f"{message}. See `{self.prog} --help`.")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    try:
        try:
            # argparse would hide a failure to write its help.
            with redirect_stdout(io.StringIO()) as said:
                arguments = _parser().parse_args(argv)
        except SystemExit:
            _emit(said.getvalue())
            raise
        run = getattr(_commands(), arguments.command)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            _emit(run(arguments))
    except KeyboardInterrupt:
        return 130
    except (FPCAError, OSError) as error:
        if isinstance(error.__cause__, BrokenPipeError):
            return 141
        _tell("error", error)
        return 1
    except MemoryError:
        _tell("error", "Out of memory. Use fewer subjects or a larger machine.")
        return 1
    except Exception as error:
        _tell("error", f"Unexpected {type(error).__name__}: {error}. Please report this as a bug.")
        return 70
    return 0


def _commands() -> Any:
    """Import the library. Extension modules turn Ctrl-C into other errors, so it ends at once."""
    own = threading.current_thread() is threading.main_thread()
    if own := own and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    try:
        from fpcovariate import _public, commands  # noqa: F401
    finally:
        if own:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    return commands


def _emit(output: str | bytes) -> None:
    """Write all of this to standard output, or raise."""
    stream = sys.stdout
    if not output:
        return
    if stream is None:
        raise FPCAError("Standard output is closed. Send it to a file or a pipe.")
    if not hasattr(stream, "buffer"):
        stream.write(output if isinstance(output, str) else output.decode())
        return
    if isinstance(output, str):
        # A terminal that lacks σ or an accent should still get the summary.
        output = output.replace("\n", os.linesep).encode(stream.encoding, "backslashreplace")
    try:
        stream.flush()
        rest = memoryview(output)
        while rest:
            # An unbuffered stream may take only a part, and says so only by this count.
            if not (count := stream.buffer.write(rest)):
                raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
            rest = rest[count:]
        stream.flush()
    except OSError as error:
        _abandon(stream)
        raise FPCAError(
            f"The output is incomplete: {error.strerror}. Check the free space where it goes."
        ) from error


def _abandon(stream: TextIO) -> None:
    """Keep Python from flushing to a failed stream again on exit."""
    with suppress(OSError), open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), stream.fileno())


def _tell(kind: str, message: object) -> None:
    """One line on standard error, without control characters from the user's files."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(str(message).split()))
    if sys.stderr is not None:
        try:
            print(f"{_PROGRAM}: {kind}: {line}", file=sys.stderr, flush=True)
        except OSError:
            _abandon(sys.stderr)


def _text(argument: str) -> str:
    """Under an ASCII locale, Python leaves the UTF-8 bytes of an argument undecoded."""
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def _count(argument: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(argument)
    return argument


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
    fit.set_defaults(command="fit")
    add = fit.add_argument
    add("data", metavar="DATA", type=Path, help="a file with a row for each visit")
    add("formula", metavar="FORMULA", type=_text, help='in quotes, such as "y ~ s(t) + s(z) | id"')
    add("--method", help="uFPCA, mFPCA, fFPCA, eFPCA, rFPCA, gFPCA or auto (default: by formula)")
    add("--engine", help="likelihood (the default) or kernel, the paper's estimator")
    add("--n-components", metavar="K", type=_count, help="a number, a share of variance or aic")
    add("--n-classes", metavar="N", type=_count, help="hidden classes of curves: a number or bic")
    about = "fit a serial remainder beside the components (default: where the data show one)"
    add("--remainder", action=argparse.BooleanOptionalAction, help=about)
    add("--noise", metavar="KIND", help="constant, for one noise variance at all times")
    about = "gaussian (the default), t, poisson, negativebinomial or binomial"
    add("--family", type=_text, help=f"{about}; with several responses, also as y1=t,y2=binomial")
    add("--link", help="sqrt or probit, in place of the family's own")
    add("--trials", metavar="COLUMN", type=_text, help="a binomial row's number of trials")
    add("--weights", metavar="COLUMN", type=_text, help="each row's precision")
    add = fit.add_argument_group("writing files").add_argument
    add("--report", metavar="FILE", type=Path, help="write a self-contained HTML report")
    add("--scores", metavar="FILE", type=Path, help="write the subjects' scores as CSV")
    add("--classes", metavar="FILE", type=Path, help="write their classes and chances as CSV")
    add("--save", metavar="FILE", type=Path, help="write the model, for `predict`")
    about = "keep rows, ids and scores out of the model"
    add("--remove-data", action="store_true", default=None, help=about)
    add("--means", metavar="FILE", type=Path, help="write mean curves with intervals as CSV")
    add("--contrasts", metavar="FILE", type=Path, help="write their differences as CSV")
    add("--centiles", metavar="FILE", type=Path, help="write centiles of a new observation as CSV")
    about = "a curve for each of a covariate's values, as arm or age=40,60; may be repeated"
    add("--by", metavar="COLUMN", type=_text, action="append", help=about)
    add("--reference", metavar="VALUE", type=_text, help="contrast the others with this one")
    about = "how --contrasts compares the means (default: difference)"
    add("--measure", choices=("difference", "ratio", "odds_ratio"), help=about)
    add("--scale", choices=_SCALES, help="of those curves (default: the formula's left side)")

    about = "predict from a saved model and write CSV"
    predict = commands.add_parser("predict", help=about, description=about, allow_abbrev=False)
    predict.set_defaults(command="predict")
    add = predict.add_argument
    add("model", metavar="MODEL", type=Path, help="a file written by `fit --save`")
    add("data", metavar="DATA", type=Path, help="the subjects, times and covariates to predict at")
    add("--history", metavar="FILE", type=Path, help="observed visits to condition the curves on")
    add("--output", metavar="FILE", type=Path, help="write here, not to standard output")
    add("--level", type=_text, help="subject (the default), population, or the groups' column")
    add("--scale", choices=_SCALES, help="of the predictions (default: the formula's left side)")

    for command in (fit, predict):
        add = command.add_argument_group("reading files").add_argument
        add("--encoding", metavar="NAME", help="code page of text that is not Unicode, as cp1252")
        add("--decimal", metavar="MARK", choices=(".", ","), help="decimal mark, . or ,")
        add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/03")
        add("--sheet", metavar="NAME", type=_text, help="a sheet, a file in a zip or an R frame")
        add("--na", metavar="TEXT", type=_text, action="append", help="a missing code; repeatable")
    return parser
