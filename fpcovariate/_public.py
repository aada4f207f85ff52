"""The public names. One module imports them all, so that threads wait for it and for no part."""

import fpcovariate.datasets as datasets
from fpcovariate.api import cafpca
from fpcovariate.inputs.files.table import read_table
from fpcovariate.output import write_table
from fpcovariate.results.comparison import compare
from fpcovariate.results.curves import Curves
from fpcovariate.results.multivariate import MultivariateResults, load
from fpcovariate.results.results import FPCAResults

__all__ = [
    "Curves",
    "FPCAResults",
    "MultivariateResults",
    "cafpca",
    "compare",
    "datasets",
    "load",
    "read_table",
    "write_table",
]
