"""Damped Newton steps on the objective of `docs/methods.md`. No term or family is named here."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.likelihood import Evaluation, Likelihood
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.priors import Penalised
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.sites import Sites, reshaped
from fpcovariate.splines.expansion import Posterior


class Cholesky:
    """The factor of a matrix plus a diagonal, with a jitter if rounding demands one."""

    def __init__(self, matrix: Array, diagonal: Array) -> None:
        matrix, jitter = matrix + np.diag(diagonal), 1e-12
        while True:
            self.lower, failed = lapack.dpotrf(matrix, lower=True)
            if not failed:
                return
            if jitter > 1e3:
                raise np.linalg.LinAlgError("The matrix is far from positive definite.")
            matrix[np.diag_indices_from(matrix)] += jitter * np.abs(np.diag(matrix))
            jitter *= 100

    def solve(self, vector: Array) -> Array:
        return lapack.dpotrs(self.lower, vector, lower=True)[0] if len(vector) else vector

    def inverse_root(self) -> Array:
        """R, such that RᵀR is the inverse."""
        return lapack.dtrtri(self.lower, lower=True)[0] if self.lower.size else self.lower


class _MeanFit:
    """The best mean under one prior, and the deviance with the mean integrated out, as in REML."""

    def __init__(self, found: Evaluation, mean: Penalised) -> None:
        self.factor = Cholesky(found.gram, mean.precision[0])
        score = found.score - mean.precision[0] * mean.values[0]
        self.shift = self.factor.solve(score)
        self.values = mean.values + self.shift
        self.log_det = 2 * np.log(np.diag(self.factor.lower)).sum()
        self.deviance = found.deviance + mean.cost - score @ self.shift + self.log_det


class Newton:
    """The state of the iteration.

    Attributes
    ----------
    remaining
        The fall in deviance that a step from here promises: zero at a stationary point of the
        parameters, the smoothing parameters and the sites.
    gradient, information
        Half the slope and curvature of the deviance in `model.vector`, without the prior.
    curvature
        `information`, made stiff along the terms' symmetries.
    freedom
        Each of those parameters' effective degrees of freedom.
    """

    gradient: Array

    def __init__(
        self,
        likelihood: Likelihood,
        model: Model,
        working: SubjectRecords,
        information: Array | None = None,
    ) -> None:
        self.likelihood, self.working, self.steps, self._correction = likelihood, working, 0, 0.0
        self.restart(model, information)

    def restart(self, model: Model, information: Array | None = None) -> None:
        """Go on from another model. A given `information` is reused for as long as it serves."""
        self.model, self._given, self._damping, self.stuck = model, information, 1.0, False
        self._last: tuple[Array, Array] | None = None
        self._pace, self._secant = 1.0, np.zeros((len(model.vector),) * 2)
        self._settle(*self._evaluate(model))

    def _evaluate(self, model: Model) -> tuple[Evaluation, _MeanFit]:
        found = Evaluation(self.likelihood, model, self.working, curved=self._given is None)
        return found, _MeanFit(found, model.mean)

    def loss(self, other: Model) -> float:
        """The rise in deviance under `other` terms, with the mean fitted again."""
        return float(self._evaluate(other)[1].deviance - self._mean_fit.deviance)

    def _settle(self, found: Evaluation, fit: _MeanFit, step: Array | None = None) -> None:
        """Update the mean, the sites and the smoothing parameters, after `step` in the rest."""
        mean = self.model.mean.resmoothed(
            fit.values, (fit.factor.inverse_root() ** 2).sum(axis=0), self._pace
        )
        # On large data the slopes were taken before the mean moved at all.
        before, fit = fit.shift * self.likelihood.is_small, _MeanFit(found, mean)
        self.remaining = float(np.sum(((fit.shift - before) @ fit.factor.lower) ** 2))
        self._centre(found, fit, mean)
        if not self.model.family.exact:
            self._update_sites()
            self._centre(*self._evaluate(self.model), self.model.mean)
        self._update_slopes(step)
        self._update_smoothing()
        self.remaining -= float(self.score @ self._direction(self._metric, 0.0))

    def _centre(self, found: Evaluation, fit: _MeanFit, mean: Penalised) -> None:
        root = fit.factor.inverse_root()
        self.model = replace(self.model, mean=mean.at(fit.values), covariance=root.T @ root)
        # With p degrees of freedom in the mean and n subjects, REML's term in the gradient is worth
        # a deviance of p²/2n at most.
        worth = self.posterior.freedom.sum() ** 2 / (2 * self.working.n_counted)
        self.model = replace(self.model, mean_is_precise=worth < self._negligible)
        self.found, self._mean_fit = found, fit
        found.centre(self.model)

    def _update_sites(self) -> None:
        records, cavities = self.likelihood.records, self.found.cavities()
        sites = Sites.match(self.model.family, records, self.working, cavities)
        family, gain = reshaped(self.model.family, records, self.working, cavities, sites)
        self.remaining += gain + float(sites.change(self.working, cavities).sum())
        self._correction = float(sites.correction(self.working, cavities).sum())
        self.model = replace(self.model, family=family)
        # All sites move at once, and would overshoot if each went the whole way.
        self.working = sites.blended(self.working, 0.5 + 0.3 * self._pace)

    def _update_slopes(self, step: Array | None) -> None:
        gradient, information = self.found.slopes()
        self.information = information if self._given is None else self._given
        self.curvature, model = self.information.copy(), self.model
        self._added = np.zeros_like(self.curvature)
        for term, own in zip(model.terms, model.places.values(), strict=True):
            # The likelihood is blind to these directions, so they are made stiff.
            turns, stiffness = term.symmetries, self.information.diagonal()[own].max(initial=0)
            self.curvature[own, own] += 100 * stiffness * turns.T @ turns
            self._added[own, own] = term.second_order(*self.found.moments_of(term))
        self._metric = np.concatenate([term.metric for term in model.terms])
        # The average information is far too small where the residuals vary much less than the
        # model says, as with little noise. A symmetric rank-one update adds what a step has met.
        self._secant *= 0.8
        if step is not None:
            expected = (self.curvature + self._added + self._secant) @ step
            missed = gradient - self.gradient - expected
            if missed @ step > 0.3 * (expected + model.precision * step) @ step:
                self._secant += np.outer(missed, missed) / (missed @ step)
        self.gradient = gradient

    def _update_smoothing(self) -> None:
        model = self.model
        variances = (Cholesky(self.curvature, model.precision).inverse_root() ** 2).sum(axis=0)
        self.freedom = np.clip(1 - model.precision * variances, 0, 1)
        ahead = model.vector + self._pace * self._damped()
        terms = [
            replace(
                term, parameters=term.parameters.resmoothed(ahead[own], variances[own], self._pace)
            )
            for term, own in zip(model.terms, model.places.values(), strict=True)
        ]
        self.model = model.having(*terms)

    @property
    def score(self) -> Array:
        """`gradient`, with the prior's."""
        return self.gradient + self.model.precision * self.model.offcentre

    def _direction(self, damping: Array, secant: Array | float) -> Array:
        matrix = self.curvature + self._added + secant
        return -Cholesky(matrix, self.model.precision + damping).solve(self.score)

    def _damped(self) -> Array:
        """Damping spares well-determined directions. It grows with the slope, to bound a change."""
        squares, places = self.score**2 * self._metric, self.model.places
        pooled = [term.parameters.pooled(squares[places[term.name]]) for term in self.model.terms]
        bound = np.sqrt(np.concatenate(pooled, axis=None)) / 2
        return self._direction(self._damping * self._metric + bound, self._secant)

    def _set_pace(self, step: Array) -> None:
        """Shorten the steps if they swing to and fro, by Aitken's rule; else let them recover."""
        if self._last is not None:
            last, weighted = self._last
            repeated = float(step @ weighted / (last @ weighted + 1e-300))
            self._pace = float(np.clip(self._pace / max(1 - repeated, 0.8), 0.1, 1.0))
        self._last = step, self.information @ step

    @property
    def posterior(self) -> Posterior:
        mean, covariance = self.model.mean, self.model.covariance
        assert covariance is not None
        return Posterior(self.model.expansion, mean.values[0], mean.precision[0], covariance)

    @property
    def aic(self) -> float:
        """Up to a constant."""
        deviance = self._mean_fit.deviance - self.model.mean.cost - self._mean_fit.log_det
        spent = self.posterior.freedom.sum() + self.freedom.sum()
        return float(deviance - 2 * self._correction + 2 * spent)

    @property
    def tolerance(self) -> float:
        """A fall in deviance far below both the sampling error and any effect on a prediction."""
        return float(control.TOLERANCE * (self.freedom.sum() + 20) + self._negligible)

    @property
    def _negligible(self) -> float:
        """The part of `tolerance` that grows with the data."""
        return 5e-6 * self.working.n_rows

    def step(self, canonical: bool = False) -> None:
        """One step downhill, which may end with each term put in its `canonical` position.

        If there is none to be found, `stuck` becomes true.
        """
        model, self.steps = self.model, self.steps + 1
        before = self._mean_fit.deviance + model.precision @ model.offcentre**2
        if not canonical:
            self._set_pace(self._damped())
        for retry in range(control.RETRIES):
            step = self._damped() * self._pace / 2**retry
            proposal = model.at(model.vector + step)
            cost = model.precision @ proposal.offcentre**2
            if canonical:
                proposal = proposal.having(*(term.canonical() for term in proposal.terms))
            with suppress(np.linalg.LinAlgError):
                found, fit = self._evaluate(proposal)
                if fit.deviance + cost < before + 1e-3:
                    break
            self._damping *= 4
        else:
            self.stuck = self._given is None
            return None if self.stuck else self.restart(model)
        self._damping = max(self._damping / (1 if retry else 3), 1.0)
        self.model, promised = proposal, self.remaining
        self._settle(found, fit, None if canonical else step)
        if self.remaining > promised / 5:
            self._given = None
