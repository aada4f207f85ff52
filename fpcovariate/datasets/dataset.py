"""`Dataset`: what every simulator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array


@dataclass(frozen=True, eq=False)
class Dataset:
    """A simulated sample and the curves that it was drawn from.

    Attributes
    ----------
    data : DataFrame
        One row a visit, sorted by subject and time: the subject `id` (from 1), the time `t`,
        the subject's covariate `z` and the response `y`.
    truth : DataFrame
        The same columns on a regular time grid, `y` being the noise-free curve. It is built
        on first use.
    """

    data: pd.DataFrame
    _build_truth: Callable[[], pd.DataFrame] = field(repr=False)

    @cached_property
    def truth(self) -> pd.DataFrame:
        """Every subject's noise-free curve, in the columns of `data`."""
        return self._build_truth()


def long_frame(subject: Array, time: Array, covariate: Array, response: Array) -> pd.DataFrame:
    """The `id, t, z, y` table; `covariate` is (subjects,) and the other arrays are (rows,)."""
    columns = {"id": subject + 1, "t": time, "z": covariate[subject], "y": response}
    return pd.DataFrame(columns, copy=False)


def grid_frame(times: Array, covariate: Array, curves: Array) -> pd.DataFrame:
    """The table of (subjects, times) `curves`. It shares no memory with its arguments."""
    subject = np.repeat(np.arange(len(curves)), len(times))
    return long_frame(subject, np.tile(times, len(curves)), covariate, curves.flatten())
