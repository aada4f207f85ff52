"""What reading a frame gives: `Sample` for training and `Rows` for new data."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.records import SubjectRecords


@dataclass(frozen=True, eq=False)
class Sample:
    """The training rows, and how they map back to the caller's frame.

    Attributes
    ----------
    records
        Subjects in the order of `ids`; their rows by time, and replicates by response.
    ids
        The sorted ids, one a subject. A compound key gives a MultiIndex.
    index
        The labels of the rows used, in the caller's order.
    order : (rows,) integer array
        Row j of `records` is the `order[j]`-th row used: `out[order] = values` aligns
        values with `index`.
    n_dropped
        Rows left out for missing values, a weight of zero or no trials.
    notes
        Sentences for the summary on how the data were read. They name no subject.
    variables
        The raw values of each covariate's data column, as `Design.at_many` takes them: one a
        subject, or one for each row of `records` if the column's `Variable.changes`.
    """

    records: SubjectRecords
    ids: pd.Index
    index: pd.Index
    order: Array
    n_dropped: int
    notes: tuple[str, ...]
    variables: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Stacked:
    """The training rows of several responses, with their codes, for all who have any of them."""

    records: SubjectRecords
    ids: pd.Index


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row of a new frame, in the caller's order and on the internal scales.

    Attributes
    ----------
    time, response : (rows,) array
        Not clipped, and NaN where missing. `response` is None if it was not asked for. It is
        also NaN in a row that cannot be conditioned on: one that lacks a tv() value, its offset,
        its weight or its trials, or whose weight or trials are zero.
    subject : (rows,) integer array
        Positions in `ids`, or -1 where the id is missing.
    ids
        The frame's sorted ids, or None if it has no id column.
    covariates : (rows, columns) array
        NaN in the columns that need a missing entry or an `absent` column.
    absent
        The covariates' data columns that the frame lacks. None is needed by a changing column.
    shift, weights, trials : (rows,) arrays or None
        As in `SubjectRecords`, and NaN where missing. None if the model or the frame has none.
    """

    index: pd.Index
    time: Array
    response: Array | None
    subject: Array
    ids: pd.Index | None
    covariates: Array
    absent: tuple[str, ...] = ()
    shift: Array | None = None
    weights: Array | None = None
    trials: Array | None = None
