"""What follows `|` in a formula: `id`, `site:id` or `school/child`."""

import re

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.formula.masking import Masked

_KEY = r"\s*_c[0-9]+\s*(:\s*_c[0-9]+\s*)*"


def subject_key(part: str, masked: Masked) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The columns of the group, if any; and those that tell curves apart, the group's first."""
    shown, levels = " ".join(masked.restore(part).split()), part.split("/")
    if not all(re.fullmatch(_KEY, level) for level in levels):
        crossed = "Crossed levels cannot be fitted. " * bool(re.search("[+*]", part))
        raise FPCAError(
            f"`{shown}` is not a subject key. {crossed}After `|` write one column, or several "
            "joined by `:`, as in `| site:id`, or for curves inside groups `| school/child`. "
            "Covariates go before the `|`, and a name with spaces between backticks."
        )
    *outer, inner = (
        tuple(dict.fromkeys(masked.restore(name.strip()) for name in level.split(":")))
        for level in levels
    )
    if len(outer) > 1:
        first, *rest = (level.strip() for level in shown.split("/"))
        raise FPCAError(
            f"`{shown}` has {len(levels)} levels, and a third level cannot be fitted. Keep two, as "
            f"in `| {first}/{':'.join(rest)}`, where the outer one is the independent unit."
        )
    group = outer[0] if outer else ()
    if set(inner) <= set(group):
        raise FPCAError(
            f"`{shown}` names the same column for both levels. After `/` write the column that "
            "tells a group's curves apart."
        )
    return group, tuple(dict.fromkeys(group + inner))
