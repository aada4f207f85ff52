"""The package's error and warning, and the checks of arguments that raise them."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class FPCAError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class FPCAWarning(UserWarning):
    """A result was computed, but something about it deserves attention."""


def warn(message: str) -> None:
    """Raise an `FPCAWarning` that points at the user's line, not at ours."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FPCAWarning, stacklevel=level)


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence naming the nearest of `known`, with a leading space; empty if none is near."""
    folded = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean `{folded[near[0]]}`?" if near else ""


def one_of(argument: str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` spells in any letter case, or an error that lists the choices."""
    known = {choice.casefold(): choice for choice in choices}
    if isinstance(value, str) and value.casefold() in known:
        return known[value.casefold()]
    listed = ", ".join(f'"{choice}"' for choice in known.values())
    raise FPCAError(
        f"Unknown {argument} {value!r}.{suggestion(value, known.values())} Use one of {listed}."
    )


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int, or an error that states the range."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if whole and least <= value <= (value if most is None else most):
        return int(value)
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise FPCAError(f"{name}={value!r} is not allowed. Give a whole number {span}.")
