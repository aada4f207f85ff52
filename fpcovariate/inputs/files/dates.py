"""Dates as people write them, turned into ISO 8601."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from itertools import pairwise, product

import pandas as pd

ORDERS = ("dmy", "mdy", "ymd")

_DATE = re.compile(
    r"""
    (?P<date>
        [0-9]{1,4} (?P<gap>[-/.]) [ ]? [0-9]{1,2} (?P=gap) [ ]? [0-9]{1,4}
      | [0-9]{1,4} [-/. ]{0,2} [a-z]{3,9} [-/., ]{0,2} [0-9]{2,4}
      | [a-z]{3,9} [-/. ]{1,2} [0-9]{1,2} [-/., ]{1,2} [0-9]{2,4}
    )
    (?:
        (?:T|,?[ ]+|:) (?P<hour>[0-9]{1,2}) (?P<rest>:[0-9]{2} (?::[0-9]{2} (?:\.[0-9]+)?)?)
        [ ]? (?P<half>[ap]m)? [ ]? (?P<zone>Z|UTC|[+-][0-9]{2}(?::?[0-9]{2})?)?
    )?
    """,
    re.VERBOSE | re.IGNORECASE,
)
# Planned visits may lie this far ahead.
_YEARS_AHEAD = 5
_FIELDS = {"d": ("%d",), "m": ("%m", "%b", "%B"), "y": ("%Y", "%y")}


def looks_like_date(word: str) -> bool:
    return bool(_DATE.fullmatch(word))


def iso_dates(words: Sequence[str], order: str) -> list[str | None]:
    """Each word in ISO 8601 if day, month and year come in this order; None if it is no date.

    A four-digit year in front, or a month's name, settles the order whatever `order` is.
    """
    matches = [_DATE.fullmatch(word) for word in words]
    days = [" ".join(re.findall("[0-9]+|[A-Za-z]+", m["date"])) if m else "" for m in matches]
    groups: dict[str, list[str]] = {}
    for day in set(days) - {""}:
        groups.setdefault(_own_order(day) or order, []).append(day)
    iso: dict[str, str] = {}
    for own, members in groups.items():
        for fields in product(*(_FIELDS[letter] for letter in own)):
            left = pd.Series([day for day in members if day not in iso], dtype=object)
            parsed = pd.to_datetime(left, format=" ".join(fields), errors="coerce").dropna()
            iso.update(zip(left[parsed.index], parsed.dt.strftime("%Y-%m-%d"), strict=True))
    return [
        iso[day] + _time_of_day(match) if match and day in iso else None
        for day, match in zip(days, matches, strict=True)
    ]


def in_past_century(words: Sequence[str], dates: Sequence[str]) -> list[str] | None:
    """`dates`, the readings of `words`, with two-digit years placed anew if one is in the future.

    The years are then taken to be as close together as they can, and to end by about now.
    """
    today = datetime.date.today()
    short = [
        date[:4] not in re.split("[ T][0-9]+:", word)[0]
        for word, date in zip(words, dates, strict=True)
    ]
    if not any(own and date[:10] > str(today) for own, date in zip(short, dates, strict=True)):
        return None
    years = sorted({int(date[2:4]) for own, date in zip(short, dates, strict=True) if own})
    last = max(pairwise([*years, years[0] + 100]), key=lambda pair: pair[1] - pair[0])[0]
    limit = today.year + _YEARS_AHEAD
    last = limit - (limit - last) % 100
    return [
        f"{last - (last - int(date[:4])) % 100}{date[4:]}" if own else date
        for own, date in zip(short, dates, strict=True)
    ]


def _own_order(day: str) -> str | None:
    first, second, _ = day.split()
    if first.isalpha():
        return "mdy"
    if len(first) == 4:
        return "ymd"
    return "dmy" if second.isalpha() else None


def _time_of_day(match: re.Match[str]) -> str:
    if not match["hour"]:
        return ""
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    return f"T{hour:02d}{match['rest']}{(match['zone'] or '').upper().replace('UTC', 'Z')}"
