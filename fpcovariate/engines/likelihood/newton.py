"""Damped Newton steps on the objective of `docs/methods.md`. No term or family is named here."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.cholesky import Cholesky
from fpcovariate.engines.likelihood.likelihood import Likelihood
from fpcovariate.engines.likelihood.mean_step import MeanStep
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.records import SubjectRecords


class Newton(MeanStep):
    """The state of the iteration.

    Attributes
    ----------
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
        self.likelihood, self.working, self.steps = likelihood, working, 0
        self.restart(model, information)

    def restart(self, model: Model, information: Array | None = None) -> None:
        """Go on from another model. A given `information` is reused for as long as it serves."""
        self._given, self._curved = information, information is None
        self._damping, self._pace, self.stuck = 1.0, 1.0, False
        self._last: tuple[Array, Array] | None = None
        self._secant = np.zeros((len(model.vector),) * 2)
        super().__init__(self.likelihood, model, self.working)
        self._update_terms(None)

    def loss(self, other: Model) -> float:
        """The rise in deviance under `other` terms, with the mean fitted again."""
        return float(self._evaluate(other)[1].deviance - self._mean_fit.deviance)

    def _update_terms(self, step: Array | None) -> None:
        """Their slopes and smoothing parameters, after `step`."""
        self.found.centre(self.model)
        self._update_slopes(step)
        self._update_smoothing()
        self.remaining -= float(self.score @ self._direction(self._metric, 0.0))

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
        variances = Cholesky(self.curvature, model.precision).variances()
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
    def aic(self) -> float:
        """Up to a constant."""
        deviance = self._mean_fit.deviance - self.model.mean.cost - self._mean_fit.log_det
        spent = self.posterior.freedom.sum() + self.freedom.sum()
        return float(deviance - 2 * self._correction + 2 * spent)

    @property
    def tolerance(self) -> float:
        """A fall in deviance far below both the sampling error and any effect on a prediction."""
        return float(control.TOLERANCE * (self.freedom.sum() + 20) + self._negligible)

    def step(self, canonical: bool = False) -> None:
        """One step downhill, which may end with each term put in its `canonical` position.

        If there is none to be found, `stuck` becomes true.
        """
        model, self.steps = self.model, self.steps + 1
        before = self._mean_fit.deviance + model.precision @ model.offcentre**2
        direction = self._damped()
        if not canonical:
            self._set_pace(direction)
        for retry in range(control.RETRIES):
            step = direction * self._pace / 2**retry
            proposal = model.at(model.vector + step)
            cost = model.precision @ proposal.offcentre**2
            if canonical:
                proposal = proposal.having(*(term.canonical() for term in proposal.terms))
            with suppress(np.linalg.LinAlgError):
                found, fit = self._evaluate(proposal)
                if fit.deviance + cost < before + 1e-3:
                    break
            self._damping *= 4
            direction = self._damped()
        else:
            self.stuck = self._given is None
            return None if self.stuck else self.restart(model)
        self._damping = max(self._damping / (1 if retry else 3), 1.0)
        self.model, promised = proposal, self.remaining
        self._update_mean(found, fit)
        self._update_terms(None if canonical else step)
        if self.remaining > promised / 5:
            self._given, self._curved = None, True
