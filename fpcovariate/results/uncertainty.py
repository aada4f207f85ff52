"""The methods of `FPCAResults` that give bands and standard errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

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
