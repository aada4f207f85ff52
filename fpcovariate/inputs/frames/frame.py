"""One view of pandas, Polars, Arrow and other tables, a column at a time."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError, suggestion


def _key(name: object) -> str:
    # An accent is one code point or two, depending on the system that wrote the name.
    return unicodedata.normalize("NFC", str(name))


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

    def column(self, name: str) -> pd.Series:
        """The column called `name`, or an error that names the nearest one."""
        if name not in self:
            known = [*self._labels, *self._levels]
            listed = ", ".join(f"`{item}`" for item in known[:12]) + ", …" * (len(known) > 12)
            raise FPCAError(
                f"`{self.what}` has no column `{name}`.{suggestion(name, known)} "
                f"Its columns are: {listed or 'none'}."
            )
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
        return _to_pandas(self._table.get_column(labels[0]))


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

    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        return table.collect()
    if not isinstance(table, nw.DataFrame):
        raise FPCAError(
            f"`{what}` must be a pandas, Polars or Arrow table with one row a visit, not "
            f"{type(data).__name__}. For a file, use pandas.read_csv first."
        )
    return table


def _to_pandas(column: Any) -> pd.Series:
    """A narwhals column as a Series, without the pyarrow that Polars' own conversion needs."""
    import narwhals as nw

    dtype = column.dtype
    if dtype.is_integer() and column.null_count():
        # By way of floats, long ids and epoch nanoseconds would be rounded.
        return pd.Series(pd.array(column.to_list()))
    if dtype == nw.Datetime and dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() or dtype.is_float() or dtype in (nw.Datetime, nw.Duration):
        return pd.Series(column.to_numpy())
    values = pd.Series(column.to_list(), dtype=object)
    # Only an Enum states an order; other categories are listed as the rows first show them.
    return values.astype(pd.CategoricalDtype(dtype.categories)) if dtype == nw.Enum else values
