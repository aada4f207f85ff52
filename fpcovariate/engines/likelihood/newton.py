"""Damped Newton steps on the objective of `docs/methods.md`. No term or family is named here."""

from __future__ import annotations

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
        self.mean = mean.at(mean.values[0] + self.shift)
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
    freedom
        Each of those parameters' effective degrees of freedom.
    """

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
        self.model, self._given = model, information
        self._damping, self._pace, self.stuck = 1.0, 1.0, False
        self._last: tuple[Array, Array] | None = None
        self._secant = np.zeros((len(model.vector),) * 2)
        self._settle(self._evaluate(model))

    def _evaluate(self, model: Model) -> Evaluation:
        return Evaluation(self.likelihood, model, self.working, curved=self._given is None)

    def _centre(self, found: Evaluation, fit: _MeanFit) -> None:
        root = fit.factor.inverse_root()
        self.model = replace(self.model, mean=fit.mean, covariance=root.T @ root)
        self.found, self._mean_fit = found, fit
        found.centre(self.model)

    def _settle(self, found: Evaluation, step: Array | None = None) -> None:
        """Update the mean, the sites and the smoothing parameters at the current covariance."""
        fit = _MeanFit(found, self.model.mean)
        variances = (fit.factor.inverse_root() ** 2).sum(axis=0)
        mean = self.model.mean.resmoothed(fit.mean.values, variances, self._pace)
        # On large data the slopes were taken before the mean moved at all.
        before, fit = fit.shift * self.likelihood.is_small, _MeanFit(found, mean)
        self.remaining = float(np.sum(((fit.shift - before) @ fit.factor.lower) ** 2))
        self._centre(found, fit)
        if not self.model.family.exact:
            self._update_sites()
            found = self._evaluate(self.model)
            self._centre(found, _MeanFit(found, self.model.mean))
        gradient, information = found.slopes()
        self.information = information if self._given is None else self._given
        self.curvature = self.information.copy()
        for term in self.model.terms:
            # The likelihood is blind to these directions, so they are made stiff.
            own, turns = self.model.places[term.name], term.symmetries
            stiffness = 100 * np.diag(self.information)[own].max(initial=0)
            self.curvature[own, own] += stiffness * turns.T @ turns
        if control.SHORT:
            from fpcovariate.engines.likelihood.growth import score_moments, factors_of
            f = factors_of(self.model); b = f.expansion; d = b.depths[0]
            ex = score_moments(self) * self.working.n_subjects if control.SHORT == 1 else np.zeros((2,d,d))
            va, ve = np.linalg.eigh((ex[1] - ex[0])[:d, :d])
            block = ((ve * np.maximum(va, 0)) @ ve.T)[np.ix_(b.mode, b.mode)] * (b.feature == b.feature[:, None])
            self._extra = np.zeros_like(self.curvature)
            for k in range(f.rank):
                self._extra[k*b.size:(k+1)*b.size, k*b.size:(k+1)*b.size] += block * (control.SHORT == 1)
            if b.features.size:
                n = f.parameters.values.size
                self._extra[:n, :n] += np.diag(f.damping) * self.working.n_subjects * control.VALLEY
        else:
            self._extra = 0
        self._secant *= control.FADING
        if step is not None and control.SECANT:
            missed = gradient - self.gradient - (self.curvature + self._extra + self._secant) @ step
            if (
                missed @ step
                > control.SECANT
                * step
                @ (self.curvature + self._extra + self._secant + np.diag(self.model.precision))
                @ step
            ):
                self._secant += np.outer(missed, missed) / (missed @ step)
        self.gradient = gradient
        self._scales = np.concatenate([term.damping for term in self.model.terms])
        self._update_smoothing()
        self.remaining -= float(self.score @ self._direction(1.0, False))

    def _update_sites(self) -> None:
        records, family, cavities = (
            self.likelihood.records,
            self.model.family,
            self.found.cavities(),
        )
        sites = Sites.match(family, records, self.working, cavities)
        family, gain = reshaped(family, records, self.working, cavities, sites)
        self.remaining += gain + float(sites.change(self.working, cavities).sum())
        self._correction = float(sites.correction(self.working, cavities).sum())
        self.model = replace(self.model, family=family)
        self.working = sites.blended(self.working, 0.5 + 0.3 * self._pace)

    def _update_smoothing(self) -> None:
        model = self.model
        variances = (Cholesky(self.curvature, model.precision).inverse_root() ** 2).sum(axis=0)
        self.freedom = np.clip(1 - model.precision * variances, 0, 1)
        ahead = model.vector + self._pace * self._direction(self._damping)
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

    def _direction(self, damping: float, bounded=True) -> Array:
        """Damping bounds relative changes, and spares well-determined directions."""
        diagonal = self.model.precision + damping * self._scales
        if bounded:
            diagonal += control.GRAD * np.abs(self.score) * np.sqrt(self._scales)
        return -Cholesky(self.curvature + self._extra + self._secant, diagonal).solve(self.score)

    @property
    def posterior(self) -> Posterior:
        model = self.model
        assert model.covariance is not None
        return Posterior(
            model.expansion, model.mean.values[0], model.mean.precision[0], model.covariance
        )

    @property
    def aic(self) -> float:
        """Up to a constant."""
        fit, spent = self._mean_fit, self.posterior.freedom.sum() + self.freedom.sum()
        return float(fit.deviance - fit.mean.cost - fit.log_det - 2 * self._correction + 2 * spent)

    @property
    def tolerance(self) -> float:
        """A fall in deviance far below both the sampling error and any effect on a prediction."""
        return float(control.TOLERANCE * (self.freedom.sum() + 20) + 5e-6 * self.working.n_rows)

    def _set_pace(self, step: Array) -> None:
        """Shorten the steps if they swing to and fro, by Aitken's rule; else let them recover."""
        if self._last is not None:
            last, weighted = self._last
            repeated = float(step @ weighted / (last @ weighted + 1e-300))
            self._pace = float(np.clip(self._pace / max(1 - repeated, 0.8), 0.1, 1.0))
        self._last = step, self.information @ step

    def step(self, canonical: bool = False) -> None:
        """One step downhill, which may end with each term put in its `canonical` position.

        If there is none to be found, `stuck` becomes true.
        """
        model, self.steps = self.model, self.steps + 1
        before = self._mean_fit.deviance + model.precision @ model.offcentre**2
        for retry in range(control.RETRIES):
            step = self._direction(self._damping)
            if not retry and not canonical and control.PACE:
                self._set_pace(step)
            largest = max((self._scales * step**2)[own].sum() for own in model.places.values())
            step *= self._pace / 2**retry / max(1.0, np.sqrt(largest) / control.CAP)
            proposal = model.at(model.vector + step)
            cost = model.precision @ proposal.offcentre**2
            if canonical:
                proposal = proposal.having(*(term.canonical() for term in proposal.terms))
            try:
                found = self._evaluate(proposal)
                after = _MeanFit(found, model.mean).deviance + cost
            except np.linalg.LinAlgError:
                after = np.inf
            if after < before + 1e-3:
                self._damping = max(self._damping / (1 if retry else 3), 1.0)
                self.model, promised = proposal, self.remaining
                self._settle(found, None if canonical else step)
                if self.remaining > promised / 5:
                    self._given = None
                return
            self._damping *= 4
        self.stuck = self._given is None
        if not self.stuck:
            self.restart(model)
