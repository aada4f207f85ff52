"""R's data frames: their columns' classes, labels and missing codes."""

from __future__ import annotations

import datetime
import zoneinfo
from contextlib import AbstractContextManager
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files import calendars
from fpcovariate.inputs.files.decoding import recognised
from fpcovariate.inputs.files.formats import chosen, reading
from fpcovariate.inputs.files.labels import Columns, Stored
from fpcovariate.inputs.files.r_objects import RObject, read_objects
from fpcovariate.inputs.files.request import Conventions, Request
from fpcovariate.inputs.frames.clock import time_zone


def read_r(kind: str, data: bytes, request: Request, rules: Conventions) -> Columns:
    """An rds file's data frame, or one of an rda file's."""
    with reading("an R file", "r", "Save the data frame alone with saveRDS()"):
        objects = read_objects(data, rules.encoding)
        frames = [
            name for name, own in objects.items() if {"names", "row.names"} <= set(own.attributes)
        ]
        headers = {
            name: [recognised(str(word), request) for word in objects[name].get("names")]
            for name in chosen(frames, None if "" in objects else rules.sheet, "data frame")
        }
        best = request.only(headers, "data frames")
    frame, columns = objects[best], {}
    for name, j in request.positions(headers[best]).items():
        with _reading(name):
            item = frame.members()[j]
            if "POSIXlt" in item.get("class"):
                columns[name] = Stored(_wall_clock(item, name))
            else:
                columns[name] = _column(item.values(name), item, name, _label_set(frame, j))
    return columns


def with_r_class(values: pd.Series, prototype: bytes, name: str) -> Stored:
    """A column that R's arrow wrote, with an empty vector of its class and attributes."""
    with _reading(name):
        return _column(values, read_objects(prototype, None)[""], name, None)


def _reading(name: str) -> AbstractContextManager[None]:
    remedy = f"In R, make `{name}` a plain column of numbers, dates or text"
    return reading("a table from R", "r", remedy)


def _column(values: pd.Series, item: RObject, name: str, labels: RObject | None) -> Stored:
    classes = item.get("class")
    # scale() leaves a matrix of one column.
    if np.prod(item.get("dim")[1:]) > 1:
        raise ValueError("it holds a matrix")
    if "factor" in classes:
        # addNA() makes a level of the missing value.
        levels = item.get("levels", name)
        present = list(dict.fromkeys(level for level in levels if level is not None))
        factor = pd.Categorical(levels, present, ordered="ordered" in classes)
        return Stored(factor.take(values.fillna(0).astype(int) - 1, allow_fill=True))
    if "integer64" in classes:
        whole = values.to_numpy().view(np.int64)
        values = pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    named = (f"{own} {item.get('units')[0]}" if own == "difftime" else own for own in classes)
    code = next((own for own in named if calendars.find("R", own)), "")
    if code == "dates" and (origin := item.get("origin")):
        month, day, year = map(int, origin)
        values = values + (pd.Timestamp(year, month, day) - pd.Timestamp(0)).days
    # haven's attribute, and that of foreign's read.spss.
    labels = item.attributes.get("labels") or item.attributes.get("value.labels") or labels
    zone = _zone(item, name) if code == "POSIXct" else None
    return Stored(
        _without_declared(values, item, name), _labels(values, labels, name), ("R", code), zone
    )


def _label_set(frame: RObject, j: int) -> RObject | None:
    """foreign and readstata13 keep a Stata file's labels with the frame."""
    sets, table = frame.get("val.labels"), frame.attributes.get("label.table")
    if table is None or j >= len(sets):
        return None
    return dict(zip(table.get("names"), table.members(), strict=False)).get(sets[j])


def _labels(values: pd.Series, labels: RObject | None, name: str) -> dict[Any, str]:
    if labels is None or "names" not in labels.attributes:
        return {}
    codes = labels.values(name)
    if values.dtype.kind in "iuf":
        codes = pd.to_numeric(codes, errors="coerce")
    pairs = zip(codes.tolist(), labels.get("names", name), strict=True)
    return {code: text for code, text in pairs if text and not pd.isna(code)}


def _without_declared(values: pd.Series, item: RObject, name: str) -> pd.Series:
    """With SPSS's missing codes, as haven keeps them, made missing."""
    # Its first versions flagged labels instead.
    flagged = compress(item.get("labels", name), item.get("is_na")) if item.get("is_na") else ()
    values = values.mask(values.isin([*item.get("na_values", name), *flagged]))
    if ends := item.get("na_range", name):
        present = values.dropna()
        values = present[~present.between(*ends)].reindex(values.index)
    return values


def _zone(item: RObject, name: str) -> datetime.tzinfo:
    """A time that R shows in the zone of whichever machine it runs on is given in UTC."""
    zone = next(iter(item.get("tzone")), "") or "UTC"
    # R also takes offsets such as "UTC+3", which to it is three hours behind UTC.
    if zone != "UTC" and zone not in zoneinfo.available_timezones():
        raise FPCAError(f"`{name}` is in the zone {zone!r}. In R, give it one of OlsonNames().")
    return time_zone(zone)


def _wall_clock(item: RObject, name: str) -> pd.Series:
    """A POSIXlt. After arithmetic on its fields, they may overflow or differ in length."""
    members = dict(zip(item.get("names"), item.members(), strict=True))
    fields = [
        members[key].values().to_numpy(float, na_value=np.nan)
        for key in ("year", "mon", "mday", "hour", "min", "sec", "isdst")
    ]
    fields = [np.resize(own, max(map(len, fields))) for own in fields]
    missing = ~np.isfinite(fields[:-1]).all(axis=0)
    year, month, day, hour, minute, second, summer = np.where(missing, 0, fields)
    months = (12 * (year - 70) + month).astype(np.int64).astype("M8[M]")
    ticks = np.round((((day - 1) * 24 + hour) * 3600 + minute * 60 + second) * 1e6)
    times = pd.Series(months + ticks.astype(np.int64).astype("m8[us]")).mask(missing)
    return times.dt.tz_localize(
        _zone(item, name), ambiguous=summer != 0, nonexistent="shift_forward"
    )
