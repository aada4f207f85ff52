"""Labels that the figures and the summary share. It loads no matplotlib."""

import numpy as np
import pandas as pd

from fpcovariate.inputs.design import Design

SURFACES = {"mean": "Mean", "cov": "Covariance", "var": "Variance"}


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


def percent(share: float, decimals: int = 1) -> str:
    """A share in per cent. One that is not zero is never rounded to it.

    Examples
    --------
    >>> percent(0.256), percent(0.0001), percent(0.0)
    ('25.6%', '<0.1%', '0.0%')
    """
    least = 10.0 ** -(decimals + 2)
    return f"<{least:.{decimals}%}" if 0 < share <= least / 2 else f"{share:.{decimals}%}"


def bandwidth_names(design: Design) -> list[str]:
    """Time and the covariate columns, with the unit of a bandwidth where it is not their own."""
    names = [design.time_name + (f" ({design.time.unit})" if design.time.unit else "")]
    for column in design.columns:
        clock = design.clocks.get(column.label)
        names.append(column.label + (" (days)" if clock and clock.kind != "number" else ""))
    return names
