"""`Clock`: times in the user's own type, as distances from an origin and back."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.frames.values import DAY, Values

_FIXED_ZONE = re.compile(r"UTC(?:([+-])([01][0-9]|2[0-3]):([0-5][0-9]))?")
_WORDS = {"number": "numbers", "date": "dates", "duration": "time deltas"}


@dataclass(frozen=True)
class Clock:
    """The type of a column of times and the point from which they are measured.

    Attributes
    ----------
    kind
        "number", "date" or "duration".
    origin
        In nanoseconds for dates and durations. Whole origins are subtracted as integers, so
        that epoch values lose no digit.
    zone
        The name of the dates' time zone, if they have one.
    """

    kind: str = "number"
    origin: int | float = 0
    zone: str | None = None

    @classmethod
    def of(cls, values: Values) -> Clock:
        """The clock of this column's type, with its origin at zero."""
        return cls(values.kind, 0, None if values.zone is None else _zone_name(values.zone))

    def check(self, values: Values, name: str) -> None:
        """Refuse values of another type than the fitted ones."""
        if values.missing.all():
            return
        if values.kind != self.kind:
            raise FPCAError(
                f"`{name}` is given as {_WORDS[values.kind]}, but the fitted data have "
                f"{_WORDS[self.kind]}. Convert it to {_WORDS[self.kind]}."
            )
        if (values.zone is None) != (self.zone is None):
            fitted = f"are in {self.zone}" if self.zone else "have none"
            raise FPCAError(
                f"`{name}` has {'no' if self.zone else 'a'} time zone, but the fitted times "
                f"{fitted}. Use .tz_localize({self.zone!r})."
            )

    def elapsed(self, values: Values) -> Array:
        """Distance from the origin, in days for dates and durations; NaN where missing."""
        elapsed: Array
        whole, rest = divmod(self.origin, values.tick)
        if values.data.dtype.kind == "i" and abs(whole) < 2**63:
            exact = values.data - np.int64(whole)
            if abs(whole) >= 2**61 or np.abs(exact).max(initial=0) >= 2**62:
                # Integers this far apart may have wrapped around, and do not need every digit.
                rough = values.data - float(whole)
                elapsed = np.where(np.abs(rough) < 2.0**62, exact, rough) - rest
            else:
                elapsed = exact - float(rest)
        else:
            elapsed = values.data - self.origin / values.tick
        if self.kind != "number":
            elapsed = elapsed * values.tick / DAY
        return np.where(values.missing, np.nan, elapsed) if values.missing.any() else elapsed

    def times(self, elapsed: Array, span: float) -> pd.Index:
        """The inverse of `elapsed`. `span`, the domain's length, sets the resolution."""
        if self.kind == "number":
            if isinstance(self.origin, int) and abs(self.origin) > 2**53:
                return pd.Index(self.origin + np.round(elapsed).astype(np.int64))
            return pd.Index(self.origin + elapsed)
        # A double counts the nanoseconds of a few months only; beyond that they are noise.
        fine = (span < 1 or self.origin % 1000 != 0) and abs(self.origin) + span * DAY < 2**63
        unit, tick = ("ns", 1) if fine else ("us", 1000)
        ticks = int(self.origin) // tick + np.round(elapsed * (DAY // tick)).astype(np.int64)
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.view(f"m8[{unit}]"))
        dates = pd.DatetimeIndex(ticks.view(f"M8[{unit}]"))
        return dates.tz_localize("UTC").tz_convert(time_zone(self.zone)) if self.zone else dates


def time_zone(name: str) -> datetime.tzinfo:
    """The zone with this IANA name, or the fixed offset spelled like "UTC+05:30"."""
    if fixed := _FIXED_ZONE.fullmatch(name):
        offset = datetime.timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return datetime.timezone(-offset if fixed[1] == "-" else offset)
    try:
        # pandas 2 and 3 take zones from different libraries, and the user's will be pandas' own.
        zone: datetime.tzinfo = pd.Timestamp(0, tz=zoneinfo.ZoneInfo(name).key).tz
        return zone
    except (KeyError, ValueError, OSError) as error:
        raise FPCAError(f"The time zone {name!r} is unknown here. Update tzdata.") from error


def _zone_name(zone: datetime.tzinfo) -> str:
    """The name that zoneinfo, pytz or dateutil knows; a nameless zone is reported as UTC."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        name = str(datetime.timezone(offset))
        return name if _FIXED_ZONE.fullmatch(name) else "UTC"
    name = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    return name if name in zoneinfo.available_timezones() else "UTC"
