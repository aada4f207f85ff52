"""Parquet and Feather files and Arrow streams, through pyarrow."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.decoding import column_text
from fpcovariate.inputs.files.formats import check_shape, check_size, reading
from fpcovariate.inputs.files.labels import Columns, Stored
from fpcovariate.inputs.files.r_frames import with_r_class
from fpcovariate.inputs.files.request import Conventions, Request
from fpcovariate.inputs.frames.frame import arrow_factor


def read_arrow(kind: str, data: bytes, request: Request, rules: Conventions) -> Columns:
    with reading(kind, "parquet"):
        import pyarrow as pa
        from pyarrow import feather

        if kind == "Parquet":
            table = _parquet(data, request)
        elif data.startswith(b"FEA1"):
            table = feather.read_table(pa.BufferReader(data))
        else:
            table = _batches(data, request, kind == "Feather")
    columns = {}
    for name, j in request.positions(table.column_names).items():
        with reading(kind, remedy=f"Export `{name}` as plain numbers, dates or text"):
            columns[name] = _column(table, j, name, rules)
    return columns


def _wanted(names: Sequence[str], request: Request) -> list[int]:
    return sorted(set(request.positions(names).values()))


def _parquet(data: bytes, request: Request) -> Any:
    from pyarrow import BufferReader, parquet

    # As nanoseconds, Spark's and Impala's timestamps would wrap around outside 1677 to 2262.
    file = parquet.ParquetFile(BufferReader(data), coerce_int96_timestamp_unit="us")
    names = file.schema_arrow.names
    wanted = [names[j] for j in _wanted(names, request)]
    for leaf in file.schema:
        # pyarrow would give each as twelve bytes.
        if leaf.converted_type == "INTERVAL" and leaf.path in wanted:
            raise _no_fixed_length(leaf.path)
    groups = [file.metadata.row_group(j) for j in range(file.num_row_groups)]
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    check_shape(file.metadata.num_rows, len(wanted))
    check_size(sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in wanted))
    return file.read(wanted)


def _batches(data: bytes, request: Request, indexed: bool) -> Any:
    import pyarrow as pa
    from pyarrow import dataset

    opened = pa.ipc.open_file if indexed else pa.ipc.open_stream
    wanted = _wanted(opened(data).schema.names, request)
    if indexed:
        rows = dataset.IpcFileFormat().make_fragment(pa.py_buffer(data)).count_rows()
        check_shape(rows, len(wanted))
    stream = opened(data, options=pa.ipc.IpcReadOptions(included_fields=wanted))
    batches, size = [], 0
    for batch in map(stream.get_batch, range(stream.num_record_batches)) if indexed else stream:
        check_size(size := size + batch.get_total_buffer_size())
        batches.append(batch)
    return pa.Table.from_batches(batches, stream.schema)


def _column(table: Any, j: int, name: str, rules: Conventions) -> Stored:
    import pyarrow as pa

    column, types, notes = table[j], pa.types, table.field(j).metadata or {}
    extension, about = (notes.get(b"ARROW:extension:" + key, b"") for key in (b"name", b"metadata"))
    # pandas tells pyarrow of its periods only when it first reads or writes such a file itself.
    if extension == b"pandas.period":
        counts = column.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
        return Stored(pd.PeriodIndex.from_ordinals(counts, freq=json.loads(about)["freq"]))
    if _is_bytes(column):
        column = column.cast(pa.large_binary()).combine_chunks().dictionary_encode()
        words = [column_text(raw, [rules.encoding], name) for raw in column.dictionary.to_pylist()]
        column = pa.array(words, pa.large_string()).take(column.indices)
    elif (values := arrow_factor(table, table.column_names[j])) is not None:
        return Stored(values)
    if types.is_interval(column.type):
        raise _no_fixed_length(name)
    if types.is_time(column.type):
        whole = column.cast(pa.int64() if column.type.bit_width == 64 else pa.int32())
        column = whole.cast(pa.int64()).cast(pa.duration(column.type.unit))
    elif types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    # By way of floats, long ids and epoch nanoseconds would be rounded.
    values = column.to_pandas(types_mapper=pd.ArrowDtype if types.is_integer(column.type) else None)
    if extension == b"arrow.r.vctrs" and not types.is_nested(column.type):
        return with_r_class(values, about, name)
    return Stored(values)


def _is_bytes(column: Any) -> bool:
    """Some programs write text without saying that it is text, and some call any text UTF-8."""
    try:
        column.validate(full=True)
    except ValueError:
        return True
    return bool(re.match(r"(dictionary<values=)?(large_)?binary", str(column.type)))


def _no_fixed_length(name: str) -> FPCAError:
    return FPCAError(
        f"`{name}` holds intervals of months and days, which have no fixed length. Export it as a "
        "number of days or seconds."
    )
