"""Whether numbers that carry labels, as in Stata and SPSS, are quantities or categories."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fpcovariate.errors import warn
from fpcovariate.inputs.files.cells import without_codes
from fpcovariate.inputs.files.request import Conventions
from fpcovariate.inputs.frames.values import factorize, plain


@dataclass(frozen=True)
class Stored:
    """A column's values, and the labels that the file gives to some, all or none of them.

    `format` is a program and its name for what the numbers stand for, such as Stata's "%td".
    """

    values: Any
    labels: Mapping[Any, str] | None = None
    format: tuple[str, str] = ("", "")
    zone: datetime.tzinfo | None = None


Columns = dict[str, Stored]


def with_labels(
    series: pd.Series, labels: Mapping[Any, str], name: str, roles: set[str], rules: Conventions
) -> pd.Series:
    """The column as a categorical in the order of its codes, or as the numbers that it stores.

    The formula decides. A bare covariate or an id takes its labels only if every value in use
    has one. A missing code may be named by its number or by its label.
    """
    if not labels:
        return series
    labels = {plain(code): text.strip() for code, text in labels.items() if text.strip()}
    series = without_codes(series, rules.na)
    series = series.mask(series.isin([c for c, text in labels.items() if text in (rules.na or ())]))
    codes, distinct = factorize(series, name)
    used = list(map(plain, distinct))
    named = [code for code in sorted(used) if code in labels]
    complete = len(named) == len(used)
    if not named:
        return series
    # SPSS labels text too, which is no quantity.
    categories = complete or roles & {"categorical", "text"} or isinstance(named[0], str)
    if "number" in roles or not categories:
        if not complete and "id" not in roles:
            listed = ", ".join(f"{code} = {labels[code]!r}" for code in named[:4])
            factor = f" For categories, write C({name})." if "bare" in roles else ""
            warn(
                f"`{name}` is read as numbers, though some have labels ({listed}). If one stands "
                f"for a missing value, name it with --na.{factor}"
            )
        return series
    texts = {code: labels.get(code, str(code)) for code in sorted(used)}
    if roles != {"text"}:
        # Two codes stay two categories, or two subjects, even under one label.
        uses = Counter((labels | texts).values())
        texts = {c: f"{text} ({c})" if uses[text] > 1 else text for c, text in texts.items()}
    levels = pd.Categorical([texts[code] for code in used], list(dict.fromkeys(texts.values())))
    return pd.Series(levels.take(codes, allow_fill=True), series.index)
