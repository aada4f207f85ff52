"""`Level`: the components of the groups, or of the curves inside them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from fpcovariate.errors import FPCAError
from fpcovariate.fitted import functions, levels
from fpcovariate.fitted.model import FittedModel
from fpcovariate.parallel import single_threaded_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Level:
    """One level of a fit, as `FPCAResults.levels` holds it.

    Its members are those of the fit, for this level's part of the curve. It reports enough
    components to explain 95% of its variance. A level with no variation has none.
    """

    def __init__(self, model: FittedModel, name: str) -> None:
        self._model, self._name, self._shared = model, name, levels.levels_of(model)[name]
        self._own = levels.level_model(model, self._shared)
        self._shown = self._own or model

    def __repr__(self) -> str:
        return f"<Level: {self._name}, K = {self.n_components}>"

    @property
    def n_components(self) -> int:
        """The number of components reported."""
        return 0 if self._own is None else self._own.process.n_components

    def eigenvalues(self, at: Any = None) -> pd.Series:
        """The variances of the scores, by component."""
        return functions.eigenvalues(self._shown, at).iloc[: self.n_components]

    def eigenfunctions(self, t: Any = None, at: Any = None) -> pd.DataFrame:
        """The eigenfunctions, by time and component. Each has ∫φ² dt = 1."""
        return functions.eigenfunctions(self._shown, t, at).iloc[:, : self.n_components]

    def fve(self, at: Any = None) -> pd.Series:
        """The cumulative fraction of this level's variance explained, by component."""
        return functions.fve(self._shown, at).iloc[: self.n_components]

    def covariance(self, t: Any = None, at: Any = None) -> pd.DataFrame:
        """This level's covariance, by time and time. The levels' add up to the fit's."""
        return functions.covariance(self._shown, t, at) * (self._own is not None)

    @property
    def scores(self) -> pd.DataFrame:
        """Conditional scores, with a row for each group or for each curve."""
        with single_threaded_blas():
            return levels.level_scores(self._model, self._shared)

    def plot_eigen(
        self, components: int | Sequence[int] | None = None, *, at: Any = None, ax: Any = None
    ) -> Figure:
        """Draw this level's eigenfunctions. The arguments are those of the fit's `plot_eigen`."""
        from fpcovariate.plots.levels import plot_level

        if self._own is None and components is not None:
            raise FPCAError(
                f"`{self._name}` shows no variation, so it has no components to choose."
            )
        return plot_level(self._model, self._name, components, at, ax)
