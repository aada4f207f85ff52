"""How an observation relates to the curve: one family a file, and their registry."""

from fpcovariate.model.families.binomial import Binomial
from fpcovariate.model.families.discrete import Discrete
from fpcovariate.model.families.gaussian import Family
from fpcovariate.model.families.negative_binomial import NegativeBinomial
from fpcovariate.model.families.poisson import Poisson
from fpcovariate.model.families.student import StudentT

__all__ = ["FAMILIES", "FOR_BINARY", "FOR_COUNTS", "Discrete", "Family", "Poisson", "family_of"]

FAMILIES: dict[str, type[Family]] = {
    Family.name: Family,
    StudentT.name: StudentT,
    Poisson.name: Poisson,
    NegativeBinomial.name: NegativeBinomial,
    Binomial.name: Binomial,
}
# The families that messages suggest for such a response.
FOR_BINARY, FOR_COUNTS = Binomial.name, NegativeBinomial.name


def family_of(name: str, link: str | None = None, shape: float | None = None) -> Family:
    """With the family's usual link and first guess at its shape, where these are not given."""
    kind = FAMILIES[name]
    return kind(link or next(iter(kind.links)), shape or (kind.shapes[0] if kind.shapes else None))
