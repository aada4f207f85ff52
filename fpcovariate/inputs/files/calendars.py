"""The dates and times that Stata, SPSS, SAS and R store as numbers, by format or class."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.labels import Stored, with_labels
from fpcovariate.inputs.files.request import Conventions

_DAY = 86_400
_FIRST, _END = (np.datetime64(day, "s").astype(float) for day in ("0001-01-01", "10000-01-01"))
# The months that follow a leap second.
_LEAPS = np.array(
    [f"{y}-01" for y in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{y}-07" for y in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "M8[s]",
)
_MONTHS = dict(enumerate(pd.date_range("2023-01", periods=12, freq="MS").month_name(), 1))
_WEEKDAYS = dict(enumerate(pd.date_range("2023-01-01", periods=7).day_name(), 1))  # Sunday is 1.


@dataclass(frozen=True)
class _Format:
    """What a stored number stands for.

    Attributes
    ----------
    seconds
        Turns stored numbers into seconds, since 1970 for dates. None keeps the numbers.
    kind
        "date", "duration", or "clock", which shows only the time of day of either.
    part
        The one field of the date that is shown, such as its year.
    labels
        The names of that field's values, or else of the stored numbers.
    """

    seconds: Callable[[Array], Array] | None = None
    kind: str = "date"
    part: Callable[[pd.Series], pd.Series] | None = None
    labels: dict[int, str] = field(default_factory=dict)


def _since(origin: str, unit: float, whole_days: bool = False) -> _Format:
    start = np.datetime64(origin, "s").astype(float)
    step = _DAY / unit
    return _Format(lambda n: start + (n // step * _DAY if whole_days else n * unit))


def _periods(origin: int, a_year: int, unit: int = 1) -> _Format:
    """Each period as its first day, where a stored 1 is `unit` periods.

    Stata's 52nd week takes the days that are left.
    """

    def seconds(numbers: Array) -> Array:
        # A twelfth of a year is not stored exactly.
        count = np.floor((numbers * unit).clip(-1e9, 1e9).round(4)).astype(np.int64)
        years, rest = np.divmod(count, a_year)
        months = 12 * (years + origin - 1970) + rest * (12 // a_year)
        days = 7 * rest * (a_year == 52)
        return months.astype("M8[M]").astype("M8[s]").astype(float) + days * _DAY

    return _Format(seconds)


def _without_leaps(milliseconds: Array) -> Array:
    seconds = milliseconds / 1000 + np.datetime64("1960", "s").astype(float)
    leaps = np.sort(_LEAPS.astype(float)) + np.arange(len(_LEAPS))
    return seconds - leaps.searchsorted(seconds, "right")


def _duration(unit: float) -> _Format:
    return _Format(lambda n: n * unit, "duration")


def _year(dates: pd.Series) -> pd.Series:
    return dates.dt.year


def _month(dates: pd.Series) -> pd.Series:
    return dates.dt.month


def _weekday(dates: pd.Series) -> pd.Series:
    return (dates.dt.day_of_week + 1) % 7 + 1


_DAYS, _SECONDS = _since("1960", _DAY, whole_days=True), _since("1960", 1)
_MILLISECONDS = _since("1960", 1e-3)
_TIME_OF_DAY = r"([Hh][Hh]?|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[-_:., +]|!.)+"

# The first pattern that fits holds. Text in place of a format is the remedy for one not read.
# Any other format leaves the numbers as they are, as Stata's %ty and %tg must.
_FORMATS: dict[str, dict[str, _Format | str]] = {
    "Stata": {
        rf"%t[cC]{_TIME_OF_DAY}": replace(_MILLISECONDS, kind="clock"),
        r"%tc.*": _MILLISECONDS,
        r"%tC.*": _Format(_without_leaps),
        r"%t?d(CCYY|CY)": replace(_DAYS, part=_year),
        r"%t?d.*": _DAYS,
        r"%tw.*": _periods(1960, 52),
        r"%tm.*": _periods(1960, 12),
        r"%tq.*": _periods(1960, 4),
        r"%th.*": _periods(1960, 2),
        r"%tb.*": "Its business calendar is not in the file. Convert it with dofb() to %td.",
    },
    "SPSS": {
        "[AEJS]?DATE|QYR|MOYR|WKYR": _since("1582-10-14", 1, whole_days=True),
        "DATETIME|YMDHMS": _since("1582-10-14", 1),
        "[DM]?TIME": _duration(1),
        "WKDAY": _Format(labels=_WEEKDAYS),
        "MONTH": _Format(labels=_MONTHS),
    },
    "SAS": {
        "YEAR|NLDATEYR": replace(_DAYS, part=_year),
        "DTYEAR|NLDATMYR": replace(_SECONDS, part=_year),
        "QTRR?": replace(_DAYS, part=lambda dates: dates.dt.quarter),
        "MONTH": replace(_DAYS, part=_month),
        "MONNAME|NLDATEMN|...DFMN": replace(_DAYS, part=_month, labels=_MONTHS),
        "NLDATMMN": replace(_SECONDS, part=_month, labels=_MONTHS),
        "DAY": replace(_DAYS, part=lambda dates: dates.dt.day),
        "JULDAY": replace(_DAYS, part=lambda dates: dates.dt.day_of_year),
        "WEEKDAY": replace(_DAYS, part=_weekday),
        "DOWNAME|NLDATEWN|...DFDWN": replace(_DAYS, part=_weekday, labels=_WEEKDAYS),
        "NLDATMWN": replace(_SECONDS, part=_weekday, labels=_WEEKDAYS),
        "DT(DATE|MONYY|WKDATX|YYQC|WEEKV)|([BE]|IS)8601DN": _since("1960", 1, whole_days=True),
        "DATETIME|(DATE|MDY)AMPM|([BE]|IS)8601(D[TXZ]|LX)|NLDATM.*|...DFDT|JDATEYTW?": _SECONDS,
        "TOD|TIMEAMPM|NLTIM(E|AP)": replace(_SECONDS, kind="clock"),
        "TIME|HHMM|HOUR|MMSS|([BE]|IS)8601(T[MXZ]|LZ)|JTIME(H|HM|HMS|HW|MW|SW)": _duration(1),
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|MONYY|YYMON|JULIAN|PDJUL[GI]"
        "|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|([BE]|IS)8601DA|NLDATE.*|...DF(D[DEN]|MY|W[DK]X)"
        "|J?NENGOT?W?|MINGUO|H(EB)?DATE|JDATE(MDW?|MNW|MON|QRW|QTR|SEM|SMW|WK|YDW|YM[DW]?)": _DAYS,
    },
    # A difftime is named with its units.
    "R": {
        "Date|dates|year(month|week|quarter)": _since("1970", _DAY),
        "POSIXct": _since("1970", 1),
        "date": _DAYS,
        "yearmon": _periods(0, 12, unit=12),
        "yearqtr": _periods(0, 4, unit=4),
        "difftime secs|ITime|Duration": _duration(1),
        "difftime mins": _duration(60),
        "difftime hours": _duration(3600),
        "difftime days|times": _duration(_DAY),
        "difftime weeks": _duration(7 * _DAY),
        "Period|Interval": "Convert it with lubridate's as.duration().",
        "nano(time|duration|period|ival)|mondate|clock_.*": "Convert it to POSIXct or difftime.",
        "(double|integer|character|Date|datetime).item": "Convert it with as.data.frame().",
    },
}


def find(program: str, code: str) -> _Format | str | None:
    # Neither Stata's alignment nor the others' width changes the meaning.
    if program != "R":
        code = code.replace("%-", "%") if program == "Stata" else code.upper().rstrip("0123456789.")
    known = _FORMATS.get(program, {})
    return next((own for key, own in known.items() if re.fullmatch(key, code)), None)


def as_shown(column: Stored, name: str, roles: set[str], rules: Conventions) -> pd.Series:
    """The column as its program shows it, by its format and labels."""
    program, code = column.format
    found, stored, labels = find(program, code), pd.Series(column.values), column.labels or {}
    if isinstance(found, str):
        raise FPCAError(f"`{name}` is {program}'s {code}, which is not read. {found}")
    if found is None or stored.dtype.kind not in "iuf":
        return with_labels(stored, labels, name, roles, rules)
    if found.seconds is None:
        return with_labels(stored, {**found.labels, **labels}, name, roles, rules)
    # A code with a label such as "unknown" is no date.
    stored = with_labels(stored, labels, name, {"number"}, rules)
    numbers, missing = stored.to_numpy(float, na_value=0.0), stored.isna().to_numpy()
    seconds, kind = found.seconds(numbers.clip(-1e18, 1e18)), found.kind
    if kind == "clock":
        # Such a format may also hide the date of a timestamp, which is then kept.
        elapsed = seconds - found.seconds(np.zeros(1))
        if np.abs(elapsed).max(initial=0) < 366 * _DAY:
            seconds, kind = elapsed, "duration"
    if (wild := ~missing & ((seconds < _FIRST) | (seconds >= _END))).any():
        raise FPCAError(
            f"`{name}` has {numbers[wild][0]:g} in row {wild.argmax() + 1}, which as {program}'s "
            f"{code} lies outside the years 1 to 9999. Correct the value or its format."
        )
    whole, fraction = np.divmod(seconds, 1)
    ticks = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    values = pd.Series(ticks.view("m8[us]" if kind == "duration" else "M8[us]")).mask(missing)
    if found.part is None:
        return values.dt.tz_localize("UTC").dt.tz_convert(column.zone) if column.zone else values
    # The time keeps its whole dates if what is shown would merge visits or reorder them.
    steps = found.part(values.dropna().drop_duplicates().sort_values()).diff()
    if "time" in roles and (steps <= 0).any():
        return values
    return with_labels(found.part(values), found.labels, name, roles, rules)
