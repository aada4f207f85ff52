"""How an observation relates to the curve: one family a file, and their registry."""

from pkgutil import resolve_name

from fpcovariate.model.families.discrete import Discrete
from fpcovariate.model.families.gaussian import Family

__all__ = ["FAMILIES", "FOR_BINARY", "FOR_COUNTS", "Discrete", "Family", "family_of"]


def registered(*lines: str) -> dict[str, type[Family]]:
    """The families by name, from lines that each give a file of this folder and its class."""
    return {kind.name: kind for kind in (resolve_name(f"{__name__}.{line}") for line in lines)}


FAMILIES = registered(
    "gaussian:Family",
    "student:StudentT",
    "poisson:Poisson",
    "negative_binomial:NegativeBinomial",
    "binomial:Binomial",
)
# The families that messages suggest for such a response.
FOR_BINARY, FOR_COUNTS = "binomial", "negativebinomial"


def family_of(name: str, link: str | None = None, shape: float | None = None) -> Family:
    """With the family's usual link and first guess at its shape, where these are not given."""
    kind = FAMILIES[name]
    return kind(link or next(iter(kind.links)), shape or (kind.shapes[0] if kind.shapes else None))
