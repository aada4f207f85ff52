"""The sources of variation that a model can have, one a file."""

from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.model.terms.factors import Eigenpairs, Factors, Unstructured
from fpcovariate.model.terms.noise import Noise, Residual, VaryingNoise
from fpcovariate.model.terms.remainder import Remainder

# Those that a model file can hold.
TERMS: dict[str, type[RandomTerm]] = {
    term.kind: term
    for term in (Factors, Unstructured, Eigenpairs, Remainder, Noise, VaryingNoise, Residual)
}
