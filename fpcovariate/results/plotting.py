"""The methods of `FPCAResults` that draw figures. matplotlib loads on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fpcovariate.fitted.model import FittedModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotMethods:
    _model: FittedModel

    def plot_surface(
        self, which: str = "mean", kind: str = "surface", *, at: Any = None, ax: Any = None
    ) -> Figure:
        """Draw the mean over time and a covariate, or the covariance over pairs of times.

        Parameters
        ----------
        which : {"mean", "covariance", "cov"}
            With no continuous covariate the mean is a curve, or one for each level of a factor.
            For counts and binary responses the mean is the expected response, and the covariance
            is on the link scale.
        kind : {"surface", "contour"}
            Three-dimensional, or filled contours.
        at : value or mapping, optional
            Covariates to hold still. The mean is drawn over the first covariate not named here,
            with the others at their typical values.
        ax : Axes, optional
            A two-dimensional Axes gets contours, whatever `kind` is.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> figure = fit.plot_surface("mean", kind="contour")
        >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
        ('t', 'z')
        >>> plt.close(figure)
        """
        from fpcovariate.plots.surface import plot_surface

        return plot_surface(self._model, which, kind, at, ax)

    def plot_eigen(
        self,
        components: int | Sequence[int] | None = None,
        *,
        at: Any = None,
        bands: Any = False,
        ax: Any = None,
    ) -> Figure:
        """Draw the eigenfunctions; where they vary, one line for each of five covariate values.

        For curves inside groups, each level gets a panel beside the whole curve's, unless `bands`
        or `ax` is given.

        Parameters
        ----------
        components : int or list of int, optional
            Which ones, numbered from 1. The default is all in use, up to six.
        at : value or mapping, optional
            Covariates to hold still. The first that is not named here is shown at its 10th,
            30th, 50th, 70th and 90th percentiles, or at its levels.
        bands : bool or result of `bootstrap`
            Draw 95% pointwise bootstrap bands, at one value of the covariates. True runs
            `bootstrap` with its defaults, which refits the model 200 times.
        ax : Axes or list of Axes, optional
            One for all components, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.levels import plot_levels

        return plot_levels(self._model, components, at, bands, ax)

    def plot_scree(self, *, at: Any = None, ax: Any = None) -> Figure:
        """Draw the variance explained by the components in use, and by the next few.

        Parameters
        ----------
        at : value or mapping, optional
            The covariates, where the eigenvalues depend on them.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.components import plot_scree

        return plot_scree(self._model, at, ax)

    def plot_modes(
        self,
        components: int | Sequence[int] | None = None,
        *,
        at: Any = None,
        mean: bool = True,
        ax: Any = None,
    ) -> Figure:
        """Draw the modes of variation, μ(t) ± 2√λₖ·φₖ(t), a panel for each component.

        For counts and binary responses the curves are put on the response's scale.

        Parameters
        ----------
        components : int or list of int, optional
            Which ones, numbered from 1. The default is all in use, up to six.
        at : value or mapping, optional
            The covariates. The default is the median subject.
        mean : bool
            False leaves μ(t) out, which helps where growth hides the modes. Each panel then has
            its own scale, and counts and binary responses stay on the link scale.
        ax : Axes or list of Axes, optional
            One for each component. A single Axes shows the first by default.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.components import plot_modes

        return plot_modes(self._model, components, at, mean, ax)

    def plot_trajectories(
        self, subjects: Any = None, bands: bool = True, *, ax: Any = None
    ) -> Figure:
        """Draw subjects' visits and predicted curves, beside the mean at their covariates.

        With ``tv()`` or ``offset()`` terms a curve is known only at the subject's visits, and is
        drawn through those. Binomial responses are drawn as proportions. A curve inside a group is
        drawn beside its group's curve too.

        Parameters
        ----------
        subjects : id or list of ids, optional
            Up to 16 get a panel each, and up to 1,000 share one. A compound id is a tuple. The
            default is six subjects, spread evenly through the ranks of the first score.
        bands : bool
            Draw 95% pointwise bands for the curves. More than eight subjects in one panel are
            drawn as curves alone.
        ax : Axes or list of Axes, optional
            One for all subjects (by default three), or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.trajectories import plot_trajectories

        return plot_trajectories(self._model, subjects, bands, ax)

    def plot_centiles(
        self,
        q: Any = (3, 10, 50, 90, 97),
        *,
        at: Any = None,
        scale: Any = None,
        data: bool = True,
        ax: Any = None,
    ) -> Figure:
        """Draw `centiles` as a growth chart, with a panel for each level of the first factor.

        Parameters
        ----------
        q, scale
            As in `centiles`. For ``log(y)``, ``scale="response"`` draws y itself.
        at : value or mapping, optional
            Covariates to hold still; a factor named here gets no panels. The others are typical.
        data : bool
            Draw the visits that the chart describes: those at its levels, and within 20 percentile
            points of its numeric covariates. There are none if the model has an offset or trials,
            or was saved without its data.
        ax : Axes or list of Axes, optional
            One for each level. A single Axes shows the most common level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.centiles import plot_centiles

        return plot_centiles(self._model, q, at, scale, data, ax)

    def plot_scores(
        self, components: int | Sequence[int] | None = None, *, ax: Any = None
    ) -> Figure:
        """Draw one score against another, coloured by the leading covariate.

        Beyond 5,000 subjects, a random 5,000 are drawn.

        Parameters
        ----------
        components : int or pair of int, optional
            Numbered from 1; by default the first two. A single score is drawn against the
            covariate, or as a histogram if there is none.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.scores import plot_scores

        return plot_scores(self._model, components, ax)

    def plot_design(self, *, ax: Any = None) -> Figure:
        """Draw where the data are: pairs of times within subjects, and visits by covariate.

        In a blank region of the first panel, the covariance is not observed.

        Parameters
        ----------
        ax : Axes or list of two Axes, optional
            A single Axes shows the pairs.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.design import plot_design

        return plot_design(self._model, ax)

    def plot_diagnostics(self, *, ax: Any = None) -> Figure:
        """Draw residuals by time and by covariate, their normal quantiles, and their variogram.

        On the likelihood engine each visit is judged against what the subject's other visits
        predict, so that under a right model the residuals are standard normal. For counts and
        binary responses these are randomised quantile residuals, drawn with the fit's seed. Other
        engines show `resid`, and the curves by which they were tuned. In a small sample the
        covariance's bandwidth need not be at its curve's minimum: near-ties are settled by held-out
        likelihood.

        The variogram is half the mean squared difference between two of a subject's departures
        from the mean, by the time between them. The model's line and 95% range come from 39
        simulated copies of the study. Points below the range at short lags mean that neighbouring
        visits are more alike than the model says. At long lags they can also mean that the subjects
        who drift furthest drop out.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for each panel. A single Axes shows the residuals by time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self._model, ax)

    def plot_effects(self, *, ax: Any = None) -> Figure:
        """Draw each term's effect over time, as in `effects`, with 95% pointwise intervals.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for all terms, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpcovariate.plots.effects import plot_effects

        return plot_effects(self._model, ax)
