"""Formats whose columns have types: Parquet, Feather, Stata, SPSS, SAS and R."""

from __future__ import annotations

import datetime
import io
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.inputs.files.formats import check_size, chosen, reading
from fpcovariate.inputs.files.request import Request
from fpcovariate.inputs.frames.frame import arrow_factor

_READSTAT = {
    "SPSS": ("read_sav", "spss"),
    "SPSS portable": ("read_por", "spss"),
    "SAS": ("read_sas7bdat", "sas"),
    "SAS transport": ("read_xport", "sas"),
}
_R_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class Labelled:
    """A column's values, and the labels that the file gives to some, all or none of them."""

    values: Any
    labels: Mapping[Any, str] | None = None


Columns = dict[str, Labelled]


def read_arrow(kind: str, data: bytes, request: Request, sheet: str | None) -> Columns:
    with reading(kind, "parquet"):
        import pyarrow as pa
        from pyarrow import feather, parquet

        source = pa.BufferReader(data)
        if kind == "Parquet":
            file = parquet.ParquetFile(source)
            names = file.schema_arrow.names
            wanted = [names[j] for j in request.positions(names).values()]
            groups = [file.metadata.row_group(j) for j in range(file.num_row_groups)]
            chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
            sizes = [c.total_uncompressed_size for c in chunks if c.path_in_schema in wanted]
            check_size(max(sum(sizes), 8 * len(wanted) * file.metadata.num_rows))
            table = file.read(wanted)
        elif data.startswith(b"FEA1"):
            table = feather.read_table(source)
        else:
            stream = pa.ipc.open_file(source) if kind == "Feather" else pa.ipc.open_stream(source)
            batches, size = [], 0
            for batch in (
                map(stream.get_batch, range(stream.num_record_batches))
                if kind == "Feather"
                else stream
            ):
                check_size(size := size + batch.nbytes)
                batches.append(batch)
            table = pa.Table.from_batches(batches, stream.schema)
        columns = {}
        for name, j in request.positions(table.column_names).items():
            values = arrow_factor(table, table.column_names[j])
            if values is None:
                # By way of floats, long ids and epoch nanoseconds would be rounded.
                whole = pa.types.is_integer(table[j].type)
                values = table[j].to_pandas(types_mapper=pd.ArrowDtype if whole else None)
            columns[name] = Labelled(values)
        return columns


def read_stata(kind: str, data: bytes, request: Request, sheet: str | None) -> Columns:
    with (
        reading("a Stata file"),
        pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as file,
    ):
        # pandas has no public way to say which set of labels belongs to which column.
        table, labels, sets = file.read(), file.value_labels(), file._lbllist
    return {
        name: Labelled(table.iloc[:, j], labels.get(sets[j]))
        for name, j in request.positions(table.columns).items()
    }


def read_spss_or_sas(kind: str, data: bytes, request: Request, sheet: str | None) -> Columns:
    """Values that the file declares missing come back as missing."""
    function, extra = _READSTAT[kind]
    with reading(f"an {kind} file" if kind.startswith("SPSS") else f"a {kind} file", extra):
        import pyreadstat

        if kind == "SAS transport" and len(data) % 80:
            # The format does not record its rows, so nothing else would show that some are lost.
            raise ValueError("it is cut short")

        def read(**options: Any) -> Any:
            return getattr(pyreadstat, function)(io.BytesIO(data), **options)

        about = read(metadataonly=True)[1]
        names = {n: about.column_names[j] for n, j in request.positions(about.column_names).items()}
        check_size(8 * len(names) * (about.number_rows or 0))
        table, about = read(usecols=list(names.values()))
        for own in table:
            if any(isinstance(cell, datetime.time) for cell in table[own].dropna()[:1]):
                # As times of day, durations of over 24 hours would start again from zero.
                seconds = read(usecols=[own], disable_datetime_conversion=True)[0][own]
                table[own] = pd.to_timedelta(seconds, unit="s")
    labels = about.variable_value_labels
    return {name: Labelled(table[own], labels.get(own)) for name, own in names.items()}


@dataclass(frozen=True)
class _RObject:
    """An R value that has a class, left as it was stored."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in list(self.attributes["class"])


class _AnyClass(defaultdict):
    """rdata's table of constructors, with an entry for every class so that it warns of none."""

    def get(self, *_: Any) -> Any:  # type: ignore[override]
        return _RObject


def read_r(kind: str, data: bytes, request: Request, sheet: str | None) -> Columns:
    """An rds file's data frame, or one of an rda file's. No R code is run."""
    with reading("an R file", "r"):
        import rdata

        several = data.startswith(b"RD")
        parsed = rdata.parser.parse_data(data, extension=".rda" if several else ".rds")
        objects = _entries(parsed.object) if several else {"": parsed.object}

        # Only names and wanted columns are converted: a formula or a function cannot always be.
        def converted(item: Any) -> Any:
            own = replace(parsed, object=item)
            return rdata.conversion.convert(own, _AnyClass(), default_encoding="utf_8")

        about = {name: _entries(item.attributes) for name, item in objects.items()}
        frames = [name for name in objects if {"names", "row.names"} <= set(about[name])]
        headers = {
            name: list(converted(about[name]["names"]))
            for name in chosen(frames, sheet if several else None, "data frame")
        }
        best = request.only(headers, "data frames")
        return {
            name: _r_column(converted(objects[best].value[j]))
            for name, j in request.positions(headers[best]).items()
        }


def _entries(node: Any) -> dict[str, Any]:
    """The members of one of R's linked lists, by name."""
    entries = {}
    while node is not None and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        entries[symbol.value.value.decode(errors="replace")], node = node.value
    return entries


def _r_column(item: Any) -> Labelled:
    if not isinstance(item, _RObject):
        item = _RObject(item, {"class": ()})
    about, stored = item.attributes, np.asanyarray(item.value)
    # scale() leaves a matrix of one column.
    values = pd.Series(stored.reshape(len(stored)))
    if item.is_a("factor"):
        # addNA() makes a level of the missing value.
        levels = pd.Categorical(about["levels"], [x for x in about["levels"] if x is not None])
        values = levels.take(values.fillna(0).astype(int) - 1, allow_fill=True)
    elif item.is_a("Date") or item.is_a("POSIXct"):
        values = pd.to_datetime(values * (86_400.0 if item.is_a("Date") else 1), unit="s")
        if item.is_a("POSIXct"):
            values = values.dt.tz_localize("UTC").dt.tz_convert(
                str(about.get("tzone", [""])[0]) or "UTC"
            )
    elif item.is_a("difftime"):
        values = pd.to_timedelta(values * float(_R_SECONDS[about["units"][0]]), unit="s")
    elif item.is_a("integer64"):
        whole = stored.view(np.int64)
        values = pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    elif item.is_a("haven_labelled") and "labels" in about:
        declared = values.isin(about.get("na_values", ()))
        if "na_range" in about:
            declared |= values.between(*about["na_range"])
        names = about["labels"].coords[about["labels"].dims[0]].values.tolist()
        return Labelled(
            values.mask(declared), dict(zip(about["labels"].values, names, strict=True))
        )
    return Labelled(values)
