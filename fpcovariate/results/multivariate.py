"""`MultivariateResults`: the public face of a fit to several responses."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from fpcovariate.errors import FPCAError, suggestion
from fpcovariate.fitted.prediction import subjects_in
from fpcovariate.fitted.responses import FittedResponses
from fpcovariate.results.results import FPCAResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fpcovariate.results.summary import Summary


class UnknownResponse(FPCAError, KeyError):
    """Raised by ``fit[name]``."""

    __str__ = FPCAError.__str__


class MultivariateResults:
    """A fit to several responses, as `cafpca` returns it for ``y1 + y2 ~ …``.

    ``fit["y1"]`` is an `FPCAResults`. Its subjects' predictions, intervals and scores use every
    response. Its mean, components and comparisons of groups come from that response alone.

    The joint components describe the median subject's curves on the link scale, after each response
    is scaled so that its variance integrates to one (Happ and Greven 2018).

    Examples
    --------
    >>> from fpcovariate import cafpca, datasets
    >>> data = datasets.simulate(n_subjects=40).data
    >>> data["w"] = (data["y"] + datasets.simulate(n_subjects=40, seed=1).data["y"])[::2]
    >>> fit = cafpca("y + w ~ s(t) + s(z) | id", data)
    >>> list(fit.predict(data)), list(fit.correlation())
    (['y', 'w'], ['y, w'])
    """

    def __init__(self, fitted: FittedResponses) -> None:
        self._fitted = fitted
        self._fits = dict(zip(fitted.names, map(FPCAResults, fitted.models), strict=True))

    def __repr__(self) -> str:
        return f"<MultivariateResults: {self.formula!r}, K = {self.n_components}>"

    def __getitem__(self, name: str) -> FPCAResults:
        """One response's fit, by its label in the formula, or by the column that it transforms."""
        own = [fit for fit in self._fits.values() if fit._model.design.response_column == name]
        if name in self._fits or len(own) == 1:
            return self._fits.get(name) or own[0]
        raise UnknownResponse(
            f"{name!r} is not a response.{suggestion(name, self._fits)} Use one of {list(self)}."
        )

    def __iter__(self) -> Iterator[str]:
        """The responses' labels, in the formula's order."""
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._fitted.formula.text

    @property
    def n_components(self) -> int:
        """The number of joint components: as asked for, or the fewest that explain 90%."""
        return len(self._fitted.spectrum.values)

    @property
    def converged(self) -> bool:
        """Whether the fit of each response converged, and the joint one too."""
        return self._fitted.joint.converged and all(fit.converged for fit in self._fits.values())

    def predict(
        self,
        newdata: Any = None,
        history: Any = None,
        *,
        level: str = "subject",
        deriv: int = 0,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """`FPCAResults.predict`, with a column for each response.

        `history` may hold any of the responses. Give it, or `newdata`, or both.
        """
        if newdata is None and history is None:
            raise FPCAError(
                "The responses were fitted to different rows, so `predict` needs `newdata`. Give "
                'the data, or use fit["name"].predict() for the rows of one response.'
            )
        found = [
            fit.predict(newdata, history=history, level=level, deriv=deriv, scale=scale)
            for fit in self._fits.values()
        ]
        columns = {name: own.to_numpy() for name, own in zip(self, found, strict=True)}
        return pd.DataFrame(columns, found[0].index)

    def correlation(self, t: Any = None, s: Any = None, *, at: Any = None) -> pd.DataFrame:
        """The correlation between the responses' noise-free curves, on the link scale.

        Column ``"y1, y2"`` is that of y1 at time `t` with y2 at time `s`, which is by default `t`
        too. Give as many times in `s` as in `t`, or only one in either. The covariates' effects are
        removed, and `at` matters only for fFPCA.
        """
        return self._fitted.correlation(t, s, at)

    def eigenvalues(self) -> pd.Series:
        """The variances of the joint scores. All of them would sum to the number of responses."""
        fitted = self._fitted
        return pd.Series(
            fitted.spectrum.values, fitted.component_names, name="eigenvalue", copy=True
        )

    def fve(self) -> pd.Series:
        """The cumulative fraction of variance explained, by joint component."""
        return (self.eigenvalues().cumsum() / len(self)).clip(upper=1).rename("FVE")

    def eigenfunctions(self, t: Any = None) -> pd.DataFrame:
        """By response and time, and joint component. Summed over the responses, ∫ψ² dt = 1."""
        return self._fitted.eigenfunctions(t)

    @cached_property
    def _scores(self) -> pd.DataFrame:
        everyone = self._fitted.models[0].require_data("`scores`").everyone
        return self._fitted.scores(everyone.records, everyone.ids)

    @property
    def scores(self) -> pd.DataFrame:
        """The joint scores of all subjects who have any response."""
        return self._scores.copy()

    def transform(self, history: Any) -> pd.DataFrame:
        """The joint scores of the subjects in `history`, from the responses that it has."""
        return self._fitted.scores(*subjects_in(self._fitted.models[0], history))

    def plot_correlation(self, *, ax: Any = None) -> Figure:
        """Draw each pair's `correlation` over time."""
        from fpcovariate.plots.responses import plot_correlation

        return plot_correlation(self._fitted, ax)

    def plot_eigen(
        self, components: int | Sequence[int] | None = None, *, ax: Any = None
    ) -> Figure:
        """Draw the joint eigenfunctions: a panel for each of `components`, numbered from 1."""
        from fpcovariate.plots.responses import plot_joint_eigen

        return plot_joint_eigen(self._fitted, components, ax)

    def summary(self) -> Summary:
        """The responses side by side, their correlation, the joint components and the effects."""
        from fpcovariate.results.joint_summary import summarise

        return summarise(self._fitted)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write a model file that `load` reads, as `FPCAResults.save` does."""
        from fpcovariate.results.saving import save

        save(self._fitted, path, remove_data)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page with the summary, tables and figures."""
        from fpcovariate.results.page import write_page

        write_page(self._fitted, path)


def load(path: str | os.PathLike[str]) -> FPCAResults | Any:
    """Read a model written by `save`: an `FPCAResults` or a `MultivariateResults`.

    Nothing in the file is run as code.
    """
    from fpcovariate.storage.files import read_model

    found = read_model(path)
    return MultivariateResults(found) if isinstance(found, FittedResponses) else FPCAResults(found)
