"""The methods of `FPCAResults` that compare groups."""

from __future__ import annotations

from typing import Any

import pandas as pd

from fpcovariate.errors import warn
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.groups import caveats, effects, questions
from fpcovariate.results.curves import Curves, answer


class AnswerMethods:
    _model: FittedModel

    def means(
        self,
        by: Any = None,
        t: Any = None,
        *,
        at: Any = None,
        deriv: int = 0,
        scale: Any = None,
        since: Any = None,
    ) -> Curves:
        """A mean curve for each value of `by`, adjusted for the other covariates.

        Each is the mean that all the subjects would have if `by` had that value. With complete
        scheduled visits and no other covariate it is the group's raw mean; the model only fills
        the gaps. An ``offset()`` is taken as zero, so counts are per unit of exposure; a binomial
        mean is a probability.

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
        since : optional
            A time. The curves are then the changes from that time.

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
        return answer(
            questions.means(self._model, by, at=at, deriv=deriv, scale=scale, since=since), t
        )

    def contrasts(
        self,
        by: Any,
        t: Any = None,
        *,
        reference: Any = None,
        at: Any = None,
        deriv: int = 0,
        scale: Any = None,
        measure: str = "difference",
        custom: Any = None,
        since: Any = None,
    ) -> Curves:
        """The differences between the curves of `means`, whose arguments it shares.

        Parameters
        ----------
        reference : optional
            The value of `by` that each other one is compared with; with several columns, a
            mapping. By default every pair is compared, the later value less the earlier.
        measure : {"difference", "ratio", "odds_ratio"}
            A ratio is that of the groups' means or their odds, so it is the population's. With
            ``scale="link"`` a difference is a subject's own effect, which is often larger.
        custom : mapping, optional
            From labels to weights by level, as in
            ``{"doses - placebo": {"placebo": -1, "low": 0.5, "high": 0.5}}``. For a ratio, the
            weights apply to the logs.

        Returns
        -------
        Curves
            With labels that read ``"b - a"``, or ``"b / a"`` for a ratio.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> fit.contrasts({"z": [0.25, 0.75]}).average().index.tolist()
        ['0.75 - 0.25']
        """
        options = {"at": at, "deriv": deriv, "scale": scale, "since": since}
        return answer(
            questions.contrasts(self._model, by, reference, measure, custom, **options), t
        )

    def anova(self) -> pd.DataFrame:
        """Test each term of the formula, adjusting for the others. Nothing is resampled.

        Where terms interact, a main effect is the average over its partner's levels. The tests hold
        when groups differ in variance. For counts and binary responses they are about the
        population's expected response, and a constant effect is one on the link scale. A ``tv()``
        term that time determines has no p-values.

        Returns
        -------
        DataFrame
            By ``term``: ``edf``, its effective degrees of freedom; ``pvalue``, for no effect at
            any time; and ``pvalue_time``, for an effect that is the same at all times, which is
            NaN for a ``const()`` term. In a ``visit()`` fit these are Kenward and Roger's F tests,
            and ``F``, ``df``, ``F_time`` and ``df_time`` have the statistics and their
            denominators' degrees of freedom.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> bool(fit.anova().loc["s(z)", "pvalue"] < 0.001)
        True
        """
        model = self._model
        if not model.design.terms:
            columns = ["edf", "pvalue", "pvalue_time"]
            return pd.DataFrame(index=pd.Index([], name="term"), columns=columns, dtype=float)
        questions.require_effects(model)
        lone = caveats.lone_subjects(model, caveats.every_level(model))
        for text in (*lone, *caveats.confounded(model).values()):
            warn(text)
        return effects.anova(model)

    @property
    def params(self) -> pd.Series:
        """The coefficients of the ``const()`` terms, on the link scale. Others are curves."""
        return effects.constants(self._model)["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return effects.constants(self._model)["se"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `params`, from Student's t."""
        return effects.constants(self._model)["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits of `params`, in the columns 0 and 1."""
        limits = effects.constants(self._model, alpha)[["ci_lower", "ci_upper"]]
        return limits.set_axis([0, 1], axis=1)
