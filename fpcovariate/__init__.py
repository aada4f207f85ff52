"""Covariate-adjusted functional principal component analysis for sparse longitudinal data.

The names exported here, and the members of the objects they return, are the public interface.
Every submodule but `datasets` and `sklearn` is private.
"""

from typing import TYPE_CHECKING

from fpcovariate._version import __version__
from fpcovariate.errors import FPCAError, FPCAWarning

__all__ = [
    "Curves",
    "FPCAError",
    "FPCAResults",
    "FPCAWarning",
    "MultivariateResults",
    "__version__",
    "cafpca",
    "compare",
    "datasets",
    "load",
    "read_table",
    "write_table",
]

if TYPE_CHECKING:
    from fpcovariate._public import (
        Curves,
        FPCAResults,
        MultivariateResults,
        cafpca,
        compare,
        datasets,
        load,
        read_table,
        write_table,
    )
else:
    # NumPy and pandas load on first use, by when the command line can answer Ctrl-C.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'fpcovariate' has no attribute {name!r}")
        import fpcovariate._public as public

        return getattr(public, name)

    def __dir__() -> list[str]:
        return __all__
