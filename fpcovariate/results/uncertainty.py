"""The methods of `FPCAResults` that give bands and standard errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from fpcovariate.model.fitted import FittedModel

if TYPE_CHECKING:
    from fpcovariate.inference.bands import PredictionResults


class UncertaintyMethods:
    _model: FittedModel

    def get_prediction(
        self, newdata: Any = None, *, history: Any = None, level: str = "subject", deriv: int = 0
    ) -> PredictionResults:
        """Predictions with bands. The arguments are those of `predict`.

        The bands allow for what a subject's visits leave unknown, for the estimation of the
        model, and for what it misses on held-out subjects. The first call refits the model
        about twenty times without tuning; later calls cost time linear in the rows.

        Returns
        -------
        PredictionResults
            With ``predicted_mean``, ``se_mean`` and
            ``summary_frame(alpha=0.05, simultaneous=False)``.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> list(fit.get_prediction().summary_frame().columns)
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
        """
        from fpcovariate.inference.bands import get_prediction

        return get_prediction(self._model, newdata, history, level, deriv)

    def effects(self, t: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each covariate term's effect on the mean over time, with pointwise intervals.

        A numeric term's effect is per unit, and a level's is against the baseline. A smooth
        term's is its upper quartile against its lower, the other covariates being typical. An
        interaction's is a difference of such differences; as in a linear model, the terms it
        contains are then at the baseline or zero of their partner, or averaged over a smooth one.

        Returns
        -------
        DataFrame
            ``effect``, ``se``, ``ci_lower`` and ``ci_upper`` in the response's units, indexed by
            ``term`` and ``time``. The standard errors are those of `get_prediction`.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> fit.effects(t=[0.25, 0.5]).shape
        (2, 4)
        """
        from fpcovariate.inference.effects import effects

        return effects(self._model, t, alpha)

    def mean_se(self, t: Any = None, at: Any = None, *, kind: str = "sandwich") -> pd.Series:
        """The standard error of the kernel engine's `mean`, by time.

        It leaves out smoothing bias; ``get_prediction(level="population")`` allows for it.

        Parameters
        ----------
        kind : {"sandwich", "plugin"}
            "sandwich" clusters by subject, and holds for any number of visits. "plugin" is the
            limit in Theorems 3.1 and 3.2 of Jiang and Wang (2010), which is too small near the
            edges and when a window holds several visits of one subject.
        """
        from fpcovariate.inference.surface_errors import mean_se

        return mean_se(self._model, t, at, kind)

    def covariance_se(
        self, t: Any = None, at: Any = None, *, kind: str = "sandwich"
    ) -> pd.DataFrame:
        """The standard error of the kernel engine's `covariance`, by time and time.

        It treats the mean as known, and leaves out smoothing bias.

        Parameters
        ----------
        kind : {"sandwich", "plugin"}
            As in `mean_se`; "plugin" follows Theorems 3.3 to 3.5.
        """
        from fpcovariate.inference.surface_errors import covariance_se

        return covariance_se(self._model, t, at, kind)
