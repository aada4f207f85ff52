"""The groups that curves are in. Sorted ids keep a group's curves together."""

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.inputs.checks import counted
from fpcovariate.inputs.formula import Formula


def groups_of(formula: Formula, ids: pd.Index) -> tuple[Array, pd.Index]:
    """Each of these ids' group as a position, and the groups' ids."""
    own = ids.droplevel(list(range(len(formula.group), ids.nlevels)))
    distinct = own.unique()
    return distinct.get_indexer(own), distinct


def group_codes(formula: Formula, ids: pd.Index | None) -> Array | None:
    """`SubjectRecords.groups`, for subjects with these sorted ids."""
    return groups_of(formula, ids)[0] if formula.group and ids is not None else None


def check_groups(formula: Formula, groups: Array | None) -> None:
    """The training data must be able to tell the two levels apart."""
    if groups is None:
        return
    (outer, inner), sizes = formula.level_names, np.bincount(groups)
    if len(sizes) < 3:
        raise FPCAError(
            f"`{outer}` has {counted(len(sizes), 'group')}, and at least three groups are needed "
            f"to estimate how groups vary. Write `| {outer}:{inner}`, and to compare them add "
            f"C({formula.group[-1]}) as a covariate."
        )
    if sizes.max() == 1:
        raise FPCAError(
            f"Every group of `{outer}` has one curve, so the two levels cannot be told apart. "
            f"Write `| {outer}`, or if each `{inner}` holds several of them, `| {inner}/{outer}`."
        )
