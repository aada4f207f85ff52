"""Half of a pass: the mean, its smoothing and the sites move, while the terms stand still."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpcovariate.engines.likelihood.cholesky import Cholesky
from fpcovariate.engines.likelihood.likelihood import Evaluation, Likelihood
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.priors import Penalised
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.sites import Sites, reshaped
from fpcovariate.splines.expansion import Posterior


class MeanFit:
    """The best mean under one prior, and the deviance with the mean integrated out, as in REML."""

    def __init__(self, found: Evaluation, mean: Penalised) -> None:
        self.factor = Cholesky(found.gram, mean.precision[0])
        score = found.score - mean.precision[0] * mean.values[0]
        self.shift = self.factor.solve(score)
        self.values = mean.values + self.shift
        self.log_det = 2 * np.log(self.factor.lower.diagonal()).sum()
        self.deviance = found.deviance + mean.cost - score @ self.shift + self.log_det


class MeanStep:
    """The state after such a move.

    Attributes
    ----------
    working
        The records, or for a family that is not Gaussian their sites.
    found
        Their evaluation under the terms of `model`.
    remaining
        The fall in deviance that a step from here promises: zero at a stationary point.
    """

    # Whether evaluations are to give the curvature; and the share of a full move that is made.
    _curved, _pace = False, 1.0

    def __init__(self, likelihood: Likelihood, model: Model, working: SubjectRecords) -> None:
        self.likelihood, self.model, self.working = likelihood, model, working
        self._correction = 0.0
        self._update_mean(*self._evaluate(model))

    def _evaluate(self, model: Model) -> tuple[Evaluation, MeanFit]:
        found = Evaluation(self.likelihood, model, self.working, self._curved)
        return found, MeanFit(found, model.mean)

    def _update_mean(self, found: Evaluation, fit: MeanFit) -> None:
        mean = self.model.mean.resmoothed(fit.values, fit.factor.variances(), self._pace)
        # On large data the slopes were taken before the mean moved at all.
        before, fit = fit.shift * self.likelihood.is_small, MeanFit(found, mean)
        self.remaining = float(np.sum(((fit.shift - before) @ fit.factor.lower) ** 2))
        self._accept(found, fit, mean)
        if not self.model.family.exact:
            self._update_sites()
            self._accept(*self._evaluate(self.model), self.model.mean)

    def _accept(self, found: Evaluation, fit: MeanFit, mean: Penalised) -> None:
        self.model = replace(self.model, mean=mean.at(fit.values), covariance=fit.factor.inverse())
        # With p degrees of freedom in the mean and n subjects, REML's term in the gradient is worth
        # a deviance of p²/2n at most.
        worth = self.posterior.freedom.sum() ** 2 / (2 * self.working.n_counted)
        self.model = replace(self.model, mean_is_precise=worth < self._negligible)
        self.found, self._mean_fit = found, fit

    def _update_sites(self) -> None:
        self.found.centre(self.model)
        records, cavities = self.likelihood.records, self.found.cavities()
        sites = Sites.match(self.model.family, records, self.working, cavities)
        family, gain = reshaped(self.model.family, records, self.working, cavities, sites)
        self.remaining += gain + float(sites.change(self.working, cavities).sum())
        self._correction = float(sites.correction(self.working, cavities).sum())
        self.model = replace(self.model, family=family)
        # All sites move at once, and would overshoot if each went the whole way.
        self.working = sites.blended(self.working, 0.5 + 0.3 * self._pace)

    @property
    def posterior(self) -> Posterior:
        mean, covariance = self.model.mean, self.model.covariance
        assert covariance is not None
        return Posterior(self.model.expansion, mean.values[0], mean.precision[0], covariance)

    @property
    def _negligible(self) -> float:
        """A fall in deviance that is too small to matter, and grows with the data."""
        return 5e-6 * self.working.n_rows
