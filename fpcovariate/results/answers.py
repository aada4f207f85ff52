"""The methods of `FPCAResults` that compare groups."""

from __future__ import annotations

from typing import Any

import pandas as pd

from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.groups import questions as groups
from fpcovariate.inference.groups.coefficients import coefficients
from fpcovariate.inference.groups.curves import Curves


class AnswerMethods:
    _model: FittedModel

    def means(
        self, by: Any = None, t: Any = None, *, at: Any = None, deriv: int = 0, scale: Any = None
    ) -> Curves:
        """A mean curve for each value of `by`, adjusted for the other covariates.

        Each is the mean that all the subjects would have if `by` had that value. An ``offset()``
        is taken as zero, so counts are per unit of exposure; a binomial mean is a probability.

        Parameters
        ----------
        by : str, list of str or mapping, optional
            A column, for a factor's levels or a number's quartiles; or a mapping from columns to
            values, such as ``{"dose": [0, 10]}``. Several columns give every combination.
        t : array-like, optional
            The times; by default the grid.
        at : value or mapping, optional
            Covariates to hold still. The others are averaged over the subjects.
        deriv : {0, 1}
            1 gives the slope per unit of time, or per day for dates.
        scale : {None, "link", "response"}
            By default the expected value of the formula's left side. "link" is the linear
            predictor. "response" is the expected value in the column's own units: for
            ``log(y)``, the mean of y and not its median.

        Returns
        -------
        Curves

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> fit.means({"z": [0.25, 0.75]}).labels
        ['0.25', '0.75']
        """
        return groups.means(self._model, by, t, at, deriv, scale)

    def contrasts(
        self,
        by: Any,
        t: Any = None,
        *,
        reference: Any = None,
        at: Any = None,
        deriv: int = 0,
        scale: Any = None,
    ) -> Curves:
        """The differences between the curves of `means`, whose arguments it shares.

        Parameters
        ----------
        reference : optional
            The value of `by` that each other one is compared with; with several columns, a
            mapping. By default every pair is compared, the later value less the earlier.

        Returns
        -------
        Curves
            With labels that read ``"b - a"``.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> fit.contrasts({"z": [0.25, 0.75]}).average().index.tolist()
        ['0.75 - 0.25']
        """
        return groups.contrasts(self._model, by, t, reference, at, deriv, scale)

    def anova(self) -> pd.DataFrame:
        """Test each term of the formula, adjusting for the others. Nothing is resampled.

        Where terms interact, a main effect is the average over its partner's levels. The tests are
        on the link scale, and hold when groups differ in variance.

        Returns
        -------
        DataFrame
            By ``term``: ``edf``, its effective degrees of freedom; ``pvalue``, for no effect at
            any time; and ``pvalue_time``, for an effect that is the same at all times.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> bool(fit.anova().loc["s(z)", "pvalue"] < 0.001)
        True
        """
        terms = pd.Index([term.name for term in self._model.design.terms], name="term")
        columns = ["edf", "pvalue", "pvalue_time"]
        if terms.empty:
            return pd.DataFrame(index=terms, columns=columns, dtype=float)
        groups.require_effects(self._model)
        groups.warn_of_lone_subjects(self._model)
        return pd.DataFrame(coefficients(self._model).tests, terms, columns, copy=True)
