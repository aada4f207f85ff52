"""The methods of `FPCAResults` that give bands and standard errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.prediction import OWN_CURVE

if TYPE_CHECKING:
    from fpcovariate.inference.subjects.prediction_results import PredictionResults


class UncertaintyMethods:
    _model: FittedModel

    def get_prediction(
        self,
        newdata: Any = None,
        *,
        history: Any = None,
        level: str = OWN_CURVE,
        deriv: int = 0,
        scale: str | None = None,
    ) -> PredictionResults:
        """Predictions with bands. The arguments are those of `predict`.

        The bands allow for what a subject's visits leave unknown, and for the estimation of the
        model. Intervals for observations also follow the skew and the tails of the errors. For
        counts and binary responses they hold possible values only.

        Returns
        -------
        PredictionResults
            With ``predicted_mean``, ``se_mean``, ``se_obs``, ``conf_int(obs=False, alpha=0.05)``
            and ``summary_frame(alpha=0.05, simultaneous=False)``.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> list(fit.get_prediction().summary_frame().columns)
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
        """
        from fpcovariate.inference.subjects.prediction_results import get_prediction

        return get_prediction(self._model, newdata, history, level, deriv, scale)

    def centiles(
        self,
        q: Any = (3, 10, 50, 90, 97),
        t: Any = None,
        at: Any = None,
        *,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Centiles of a new subject's observation, as in a growth chart.

        They follow the response's skew, also where it changes with time or the covariates. If
        subjects drop out, they describe those who are still seen.

        Parameters
        ----------
        q : number or list of numbers
            In per cent.
        at : optional
            A mapping may also give the columns of the offset, the trials and the weights. The
            defaults are an offset of zero, one trial and the typical weight.
        scale : {None, "response"}
            None is the scale of the formula's left side. "response" undoes its transform.

        Returns
        -------
        DataFrame
            By time and `q`.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> fit.centiles(t=[0.25, 0.5], at=0.8).shape
        (2, 5)
        """
        from fpcovariate.inference.subjects.centiles import centiles

        return centiles(self._model, q, t, at, scale)

    def zscores(self, newdata: Any = None, *, history: Any = None) -> pd.Series:
        """Each observation's normal score: 0 on the median, and 1.88 on the 97th centile.

        Scores are those of the formula's left side. A count stands in the middle of the centiles
        that it spans.

        Parameters
        ----------
        newdata : DataFrame, optional
            Rows with their responses. The default is the training rows.
        history : DataFrame, optional
            Other visits. A subject that has some is judged against its own forecast from them.
            All others are judged against `centiles`.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> round(float(fit.zscores().std()), 1)
        1.0
        """
        from fpcovariate.inference.subjects.centiles import zscores

        return zscores(self._model, newdata, history)

    def effects(self, t: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each covariate term's effect on the mean over time, with pointwise intervals.

        A numeric term's effect is per unit, and a level's is against the baseline. A smooth
        term's is its upper quartile against its lower, the other covariates being typical. An
        interaction's is a difference of such differences; as in a linear model, the terms it
        contains are then at the baseline or zero of their partner, or averaged over a smooth one.

        Returns
        -------
        DataFrame
            ``effect``, ``se``, ``ci_lower`` and ``ci_upper`` in the units of the formula's left
            side, or for counts and binary responses on the link scale. They are indexed by
            ``term`` and ``time``. The estimates and errors are those of `contrasts`.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> fit.effects(t=[0.25, 0.5]).shape
        (2, 4)
        """
        from fpcovariate.inference.groups.effects import effects

        return effects(self._model, t, alpha)

    def mean_se(self, t: Any = None, at: Any = None, *, kind: str = "sandwich") -> pd.Series:
        """The standard error of `mean`, by time.

        On the kernel engine it leaves out smoothing bias, which
        ``get_prediction(level="population")`` allows for.

        Parameters
        ----------
        kind : {"sandwich", "plugin"}
            "sandwich" clusters by subject, and holds even if the fitted covariance is wrong.
            "plugin" trusts the model. On the kernel engine it is the limit in Theorems 3.1 and 3.2
            of Jiang and Wang (2010), which is too small near the edges and when a window holds
            several visits of one subject.
        """
        from fpcovariate.inference.resampling.standard_errors import mean_se

        return mean_se(self._model, t, at, kind)

    def covariance_se(
        self, t: Any = None, at: Any = None, *, kind: str = "sandwich"
    ) -> pd.DataFrame:
        """The standard error of `covariance`, by time and time.

        It leaves out smoothing bias, and needs the training data.

        Parameters
        ----------
        kind : {"sandwich", "plugin"}
            "sandwich" is a jackknife over subjects, which off the kernel engine takes 30 refits.
            "plugin" is the limit in Theorems 3.3 to 3.5, or off the kernel engine the normal
            theory for known eigenfunctions. It is too small.
        """
        from fpcovariate.inference.resampling.standard_errors import covariance_se

        return covariance_se(self._model, t, at, kind)
