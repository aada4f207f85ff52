"""One view of pandas, Polars, Arrow and other tables, a column at a time."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import pandas as pd

from fpcovariate.errors import FPCAError, suggestion
from fpcovariate.inputs.frames.values import categorical


def _key(name: object) -> str:
    # An accent is one code point or two, depending on the system that wrote the name.
    return unicodedata.normalize("NFC", str(name))


def no_column(name: str, known: Sequence[str], by_visit: bool) -> str:
    """The end of a message about an unknown column. The time and the response are `by_visit`."""
    listed = ", ".join(f"`{item[:40]}`" for item in known[:12]) + ", …" * (len(known) > 12)
    text = f"no column `{name}`.{suggestion(name, known)} Its columns are: {listed or 'none'}."
    if by_visit and len(known) > 2:
        text += (
            " If each visit has a column of its own, the table is wide. Make it long, with a row "
            "for each visit, by pandas' melt, R's pivot_longer, or Stata's reshape long."
        )
    return text


class Frame:
    """The user's table, read-only. Named levels of a pandas index count as columns.

    Parameters
    ----------
    data
        A pandas DataFrame, a mapping of columns, or any table that narwhals reads.
    what
        The argument's name, for messages.
    """

    def __init__(self, data: Any, what: str) -> None:
        self.what = what
        self._table = _table(data, what)
        self._native = isinstance(self._table, pd.DataFrame)
        self.index = self._table.index if self._native else pd.RangeIndex(len(self._table))
        self._labels: dict[str, list[Any]] = {}
        for label in self._table.columns:
            self._labels.setdefault(_key(label), []).append(label)
        self._levels = {
            _key(name): level for level, name in enumerate(self.index.names) if name is not None
        }

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._labels or _key(name) in self._levels

    @property
    def names(self) -> list[str]:
        return [*self._labels, *self._levels]

    def column(self, name: str, by_visit: bool = False) -> pd.Series:
        """The column called `name`, or an error that names the nearest one."""
        if name not in self:
            raise FPCAError(f"`{self.what}` has {no_column(name, self.names, by_visit)}")
        labels = self._labels.get(_key(name))
        if labels is None:
            return pd.Series(self.index.get_level_values(self._levels[_key(name)]))
        if len(labels) > 1:
            raise FPCAError(
                f"`{self.what}` has {len(labels)} columns called `{name}`. Rename or drop all "
                "but one."
            )
        if self._native:
            return self._table[labels[0]]
        column = self._table.get_column(labels[0])
        if column.implementation.is_pyarrow() and column.dtype == nw.Categorical:
            return arrow_factor(self._table.to_native(), labels[0])
        if column.implementation.is_pyarrow() and column.dtype == nw.Unknown:
            # Such as pandas' periods, which would otherwise be counts.
            return column.to_native().to_pandas()
        return _to_pandas(column)


def arrow_factor(table: Any, name: str) -> pd.Series | None:
    """A column of an Arrow table as a categorical, if it is one or pandas wrote it from one."""
    column, notes = table[name], table.schema.pandas_metadata or {"columns": []}
    kinds = {own.get("field_name"): own["pandas_type"] for own in notes["columns"]}
    from_pandas = kinds.get(name) == "categorical"
    if hasattr(column.type, "ordered"):
        # Early releases of Polars mark an Enum only in a note.
        enum = b"ENUM" in (table.field(name).metadata or {}).values()
        return categorical(column, from_pandas or enum or b"r" in (table.schema.metadata or {}))
    # Parquet keeps a dictionary of text only.
    return categorical(column.dictionary_encode()) if from_pandas else None


def _table(data: Any, what: str) -> Any:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, Mapping):
        try:
            scalars = all(pd.api.types.is_scalar(value) for value in data.values())
            return pd.DataFrame([dict(data)] if scalars else dict(data))
        except (TypeError, ValueError) as error:
            raise FPCAError(
                f"`{what}` is not a table ({error}). Give each column one value a row."
            ) from error

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        return table.collect()
    if not isinstance(table, nw.DataFrame):
        raise FPCAError(
            f"`{what}` must be a pandas, Polars or Arrow table with one row a visit, not "
            f"{type(data).__name__}. For a file, use read_table first."
        )
    return table


def _to_pandas(column: Any) -> pd.Series:
    """A narwhals column as a Series, without the pyarrow that Polars' own conversion needs."""
    dtype = column.dtype
    if dtype in (nw.Int128, nw.UInt128) or (dtype.is_integer() and column.null_count()):
        # NumPy has no such integers. By way of floats, long ids and nanoseconds would be rounded.
        return pd.Series(pd.array(column.to_list()))
    if dtype == nw.Datetime and dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() or dtype.is_float() or dtype in (nw.Datetime, nw.Duration):
        return pd.Series(column.to_numpy())
    values = pd.Series(column.to_list(), dtype=object)
    if dtype == nw.Categorical:
        # Sorted, since only an Enum states an order.
        return values.astype("category")
    if dtype == nw.Enum:
        return values.astype(pd.CategoricalDtype(dtype.categories, ordered=True))
    return values
