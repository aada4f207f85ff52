"""`FPCAResults`: the public face of a fitted model. The work is done elsewhere."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from fpcovariate.fitted import functions, levels, prediction, reconstruction
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.report import report
from fpcovariate.results.answers import AnswerMethods
from fpcovariate.results.classes import ClassMethods
from fpcovariate.results.levels import Level
from fpcovariate.results.plotting import PlotMethods
from fpcovariate.results.resampling import ResamplingMethods
from fpcovariate.results.uncertainty import UncertaintyMethods

if TYPE_CHECKING:
    from fpcovariate.results.summary import Summary


class FPCAResults(AnswerMethods, ClassMethods, UncertaintyMethods, ResamplingMethods, PlotMethods):
    """A fitted model, as `cafpca` and `load` return it.

    In every method `t` is an array of times (default: the grid), and `at` is the covariate's
    value or a mapping from column to value (default: the median subject). Both are in the
    data's own types and units. Outside the fitted range there is a warning: curves keep their
    slope for 5% of the time range and are flat beyond, and s() covariates are held at the edge.
    """

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    def __repr__(self) -> str:
        return (
            f"<FPCAResults: {self.method} ({self.engine}), {self.formula!r}, "
            f"{self.n_subjects} subjects, K = {self.n_components}>"
        )

    @property
    def method(self) -> str:
        """The method fitted; after ``method="auto"``, the one chosen."""
        return self._model.settings.method

    @property
    def engine(self) -> str:
        """The engine used: "kernel" or "likelihood"."""
        return self._model.settings.engine

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._model.design.formula

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.facts.nobs

    @property
    def n_subjects(self) -> int:
        """The number of subjects used; with ``| school/child``, of children."""
        return self._model.facts.n_subjects

    @property
    def n_components(self) -> int:
        """K, the number of components in use."""
        return self._model.process.n_components

    @property
    def sigma2(self) -> float:
        """The noise variance, averaged over the rows, for a weight of one.

        Counts and binary responses have no noise parameter, and give 1.
        """
        return functions.sigma2(self._model)

    @property
    def bandwidths(self) -> dict[str, Any]:
        """The bandwidths, in the form that `cafpca` takes.

        On the likelihood engine they are those at which the kernel engine would spend as many
        degrees of freedom. They are empty for a method or formula that it cannot fit.
        """
        return functions.bandwidths(self._model)

    @property
    def llf(self) -> float:
        """The marginal log-likelihood: of K components, or the likelihood engine's whole model."""
        return self._model.llf

    @property
    def df_model(self) -> float:
        """The effective degrees of freedom of the mean, the covariance and the noise together.

        A model saved by release 0.1.0 counts K, as it did then.
        """
        return functions.freedom(self._model)

    @property
    def aic(self) -> float:
        """−2·llf + 2·df_model. It compares fits of one response to the same rows."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """−2·llf + df_model·log(subjects). It compares fits of one response to the same rows."""
        return -2 * self.llf + math.log(self.n_subjects) * self.df_model

    @property
    def converged(self) -> bool:
        """Whether the iteration converged; the kernel engine has none, so it is always true."""
        return bool(self._model.process.diagnostics.converged)

    @property
    def fittedvalues(self) -> pd.Series:
        """What `predict` gives at the training rows, on the index of the rows used."""
        expected = prediction.fitted_values(self._model)
        return functions.by_row(self._model, self._model.to_response(expected), "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        training = self._model.require_data("`resid`")
        errors = training.sample.records.response - prediction.fitted_values(self._model)
        return functions.by_row(self._model, errors * self._model.design.response_scale, "resid")

    @property
    def scores(self) -> pd.DataFrame:
        """Conditional scores: subjects by ``PC1``, ``PC2``, and so on."""
        return prediction.scores(self._model)

    @property
    def levels(self) -> dict[str, Level]:
        """Each level by name, as in ``levels["school"]``. The fit itself describes their sum."""
        return {name: Level(self._model, name) for name in levels.levels_of(self._model)}

    def variance_shares(self, t: Any = None, at: Any = None) -> pd.DataFrame:
        """How an observation's variance divides: by time and level, with ``noise`` last.

        Rows sum to one. Noise is that of a row of typical weight. For counts and binary responses
        the shares are on the link scale, where noise is the chance variation at the mean curve.
        """
        return levels.variance_shares(self._model, t, at)

    def mean(self, t: Any = None, at: Any = None, deriv: int = 0) -> pd.Series:
        """The mean μ(t, z) by time, or with ``deriv=1`` its slope.

        It is on the link scale, as the components are, and leaves out any offset. `means` and
        `predict` give expected counts and probabilities.
        """
        return functions.mean(self._model, t, at, deriv)

    def covariance(self, t: Any = None, at: Any = None) -> pd.DataFrame:
        """The covariance Γ(t, s, z) of the noise-free curves, by time and time.

        This is the estimate before it is cut to K components. For the kernel engine's uFPCA,
        mFPCA and fFPCA that is the smoothed surface, which can have small negative eigenvalues.
        """
        return functions.covariance(self._model, t, at)

    def eigenfunctions(self, t: Any = None, at: Any = None) -> pd.DataFrame:
        """The eigenfunctions, by time and component. Each has ∫φ² dt = 1."""
        return functions.eigenfunctions(self._model, t, at)

    def eigenvalues(self, at: Any = None) -> pd.Series:
        """The variances of the scores, by component."""
        return functions.eigenvalues(self._model, at)

    def fve(self, at: Any = None) -> pd.Series:
        """The cumulative fraction of variance explained, by component."""
        return functions.fve(self._model, at)

    def noise_variance(self, t: Any = None, at: Any = None) -> pd.Series:
        """σ² by time, in the sense of `sigma2`."""
        return functions.noise_variance(self._model, t, at)

    def predict(
        self,
        newdata: Any = None,
        *,
        history: Any = None,
        level: str = prediction.OWN_CURVE,
        deriv: int = 0,
        scale: str | None = None,
    ) -> pd.Series:
        """Predict subjects' curves, or the population's mean.

        Parameters
        ----------
        newdata : DataFrame, optional
            Rows to predict; it needs no response. The default is the rows of `history` if
            that is given, else the training rows. It must hold the columns of ``tv()`` and
            ``offset()``. Without the column of trials, a binomial row is one trial.
        history : DataFrame, optional
            Observed visits. A subject's curve is conditioned on its rows here, else on its
            training rows, else on nothing. So are the other curves of its group.
        level : str
            The default is each one's own curve. "population" is the mean alone, and
            needs no id column. With ``| school/child``, "school" is the group's curve, and needs
            no `child` column. A level's name comes first if it is one of those two words.
        deriv : {0, 1}
            1 gives the slope per unit of time, or per day for dates. It is NaN, with a warning,
            where the formula makes it infinite, as ``s(sqrt(t))`` does at 0.
        scale : {None, "link", "response"}
            None is the expected value of the formula's left side, so a count or a probability in
            the discrete families. "link" is the linear predictor. "response" is the expected
            value in the column's own units: for ``log(y)``, the mean of y and not its median.

        Returns
        -------
        Series
            Aligned with `newdata`. A row with a missing input is NaN, with a warning.

        Examples
        --------
        >>> import pandas as pd
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> visits = pd.DataFrame({"id": 900, "z": 0.5, "t": [0.1, 0.4], "y": [0.9, 1.1]})
        >>> later = pd.DataFrame({"id": 900, "z": 0.5, "t": [0.6, 0.9]})
        >>> fit.predict(later, history=visits).is_monotonic_increasing
        True
        """
        from fpcovariate.inference.subjects.scales import predict

        return predict(self._model, newdata, history, level, deriv, scale)

    def transform(self, history: Any) -> pd.DataFrame:
        """The scores of the subjects in `history`, from their rows there."""
        return prediction.transform(self._model, history)

    def inverse_transform(self, scores: Any, t: Any = None, at: Any = None) -> pd.DataFrame:
        """The curves that have these scores, by subject and time, on the link scale.

        Parameters
        ----------
        scores : DataFrame or array
            A row a subject, as in `scores`. Components that are left out count as zero.
        at : optional
            One value for everyone, or a DataFrame with a row for each row of `scores`.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> data = datasets.simulate().data
        >>> fit = cafpca("y ~ s(t) + s(z) | id", data)
        >>> fit.inverse_transform(fit.scores, at=data.groupby("id").first()).shape
        (100, 51)
        """
        return reconstruction.inverse_transform(self._model, scores, t, at)

    def simulate(self, design: Any = None, seed: int = 0) -> pd.DataFrame:
        """Draw responses for new subjects, from the distribution that `centiles` describes.

        Parameters
        ----------
        design : DataFrame, optional
            The rows to draw. The default is the training rows, with the columns that the model
            kept. An id only groups rows: nothing is taken from a training subject's responses.

        Returns
        -------
        DataFrame
            A copy of `design` with the simulated response, in its column's own units. A left
            side that cannot be turned back into one column gets a column of its own.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> list(fit.simulate(seed=1).columns)
        ['id', 't', 'z', 'y']
        """
        from fpcovariate.inference.subjects.simulation import simulate

        return simulate(self._model, design, seed)

    def report(self, truth: Any = None, test: Any = None) -> pd.DataFrame:
        """Errors for each way of choosing K: FVE 80%, FVE 90%, AIC and BIC.

        Where predictions use the whole model, a last row, ``Full``, has its errors and its rank.

        Parameters
        ----------
        truth : DataFrame, optional
            The noise-free curves, in the data's columns. It adds ``MISE``, equation 4.1: the
            squared error averaged over each subject's times by the trapezoid rule.
        test : DataFrame, optional
            Held-out visits of the same subjects. It adds ``test MSFE``.

        Returns
        -------
        DataFrame
            With ``K`` and ``MSFE``, equation 4.2: the mean over subjects of their mean squared
            residual. Counts also have the Poisson ``deviance``, and the binomial the ``Brier``
            score, averaged in the same way. AIC and BIC take the conditional form if the fit did.
        """
        return report(self._model, truth, test)

    def summary(self) -> Summary:
        """Tables of what was fitted and chosen, as text, HTML, LaTeX or CSV."""
        from fpcovariate.results.summary import summarise

        return summarise(self._model)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write a model file that `load` reads. A failed save leaves an older file whole.

        With `remove_data` the file holds no subject's rows, ids or scores, and still predicts
        from ``history``, with bands.
        """
        from fpcovariate.results.saving import save

        save(self._model, path, remove_data)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page with the summary, tables and figures."""
        from fpcovariate.results.page import write_page

        write_page(self._model, path)
