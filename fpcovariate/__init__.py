"""Covariate-adjusted functional principal component analysis for sparse longitudinal data.

The names exported here, and the members of the objects they return, are the public interface.
Every submodule but `datasets` is private.
"""

from fpcovariate import datasets
from fpcovariate._version import __version__
from fpcovariate.api import cafpca
from fpcovariate.errors import FPCAError, FPCAWarning
from fpcovariate.results.comparison import compare
from fpcovariate.results.results import FPCAResults, load

__all__ = [
    "FPCAError",
    "FPCAResults",
    "FPCAWarning",
    "__version__",
    "cafpca",
    "compare",
    "datasets",
    "load",
]
