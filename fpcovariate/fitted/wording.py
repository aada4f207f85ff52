"""Labels that the figures and the summary share."""

import math

import numpy as np
import pandas as pd

from fpcovariate.inputs.design import Design
from fpcovariate.model.families import Family

SURFACES = {"mean": "Mean", "cov": "Covariance", "var": "Variance"}
_DURATIONS = (("days", 86_400), ("hours", 3_600), ("minutes", 60), ("seconds", 1))


def spell(values: pd.Index) -> list[str]:
    """Short labels that still tell the values apart, whatever their type and offset."""
    if values.dtype.kind in "Mm":
        span = values.max() - values.min()
        daily = span >= pd.Timedelta(days=10) or bool((values == _floor_days(values)).all())
        if values.dtype.kind == "m":
            return [f"{v.days} days" if daily else str(v.round("s")) for v in values]
        return [value.strftime("%Y-%m-%d" if daily else "%Y-%m-%d %H:%M:%S") for value in values]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    size, span = float(np.abs(values).max()), float(np.ptp(values.to_numpy()))
    digits = 3 + (max(0, int(np.log10(size / span))) if span else 1)
    # Whole digits are kept: 1234 reads better than 1.23e+03.
    whole = len(f"{size:.0f}") if size < 1e7 else 0
    return [f"{v:.{max(digits, whole if abs(v) >= 1000 else 0)}g}" for v in values]


def _floor_days(values: pd.Index) -> pd.Index:
    return values.floor("D") if values.dtype.kind == "m" else values.normalize()


def number(value: float, like: float | None = None, digits: int = 4) -> str:
    """So many significant digits, or as many decimals as they take in `like`.

    There is an exponent only for the very large or small.
    """
    size = abs(float(f"{value if like is None else like:.{digits}g}"))
    if not size:
        return "0"
    if not 1e-4 <= size < 1e7:
        return f"{value:.3e}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(size)))}f}"


def duration(length: float | pd.Timedelta) -> str:
    """A length of time to two significant digits, a duration in the unit that suits it.

    Examples
    --------
    >>> duration(5.749), duration(1234.0), duration(pd.Timedelta(hours=30))
    ('5.7', '1200', '30 hours')
    """
    if not isinstance(length, pd.Timedelta):
        return f"{float(f'{length:.2g}'):g}"
    name, seconds = unit_for(length)
    return f"{duration(length / pd.Timedelta(seconds=seconds))} {name}"


def unit_for(length: pd.Timedelta) -> tuple[str, int]:
    """The name and seconds of the longest unit, up to a day, that goes into `length` twice."""
    return next((u for u in _DURATIONS if length.total_seconds() >= 2 * u[1]), _DURATIONS[-1])


def percent(share: float, decimals: int = 1) -> str:
    """A share in per cent. One that is not zero is never rounded to it.

    Examples
    --------
    >>> percent(0.256), percent(0.0001), percent(0.0)
    ('25.6%', '<0.1%', '0.0%')
    """
    least = 10.0 ** -(decimals + 2)
    return f"<{least:.{decimals}%}" if 0 < share <= least / 2 else f"{share:.{decimals}%}"


def on_link(family: Family, name: str) -> str:
    """The label of a quantity that belongs to the linear predictor."""
    return f"{name} ({family.link} scale)" if family.discrete else name


def expected_name(design: Design, offset: bool = False) -> str:
    """The label of the response's expected value, which may or may not hold its `offset`."""
    name = design.response_name
    if not design.response.kind.bounded:
        return name + " at offset 0" * bool(design.parsed.offset and not offset)
    if design.trials_name:
        return f"{name} / {design.trials_name}"
    return f"probability of {name}" + (f" = {design.event}" if design.event is not None else "")


def bandwidth_names(design: Design) -> list[str]:
    """Time and the covariate columns, with the unit of a bandwidth where it is not their own."""
    names = [design.parsed.time.label + (f" ({design.time.unit})" if design.time.unit else "")]
    for column in design.columns:
        clock = design.clocks.get(column.label)
        names.append(column.label + (" (days)" if clock and clock.kind != "number" else ""))
    return names
