"""Damped Newton steps on the penalised likelihood, with penalties and sites updated as it goes."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import lapack

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.likelihood import Evaluation, Likelihood
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.penalty import Penalised
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.sites import Sites, reshaped
from fpcovariate.splines.expansion import Posterior

_RETRIES = 8
# Damping this many times the least says that the curvature is far too small in some direction.
# What failed steps then teach fades by this factor a step.
_HEAVY_DAMPING, _FADING = 16.0, 0.8


class _Factor:
    """The Cholesky factor of a matrix plus a diagonal, with a jitter if rounding demands one."""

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
    """The best mean under one penalty, and the deviance there.

    If `restricted`, the steady coefficients are integrated out, as in REML.
    """

    def __init__(self, found: Evaluation, mean: Penalised, steady: int, restricted: bool) -> None:
        precision, self._steady = mean.precision[0], steady * restricted
        self.factor = _Factor(found.gram, precision)
        score = found.score - precision * mean.values[0]
        self.shift = self.factor.solve(score)
        self.gain = float(score @ self.shift)
        self.mean = mean.at(mean.values[0] + self.shift)
        self.log_det = 2 * np.log(np.diag(self.factor.lower)[: self._steady]).sum()
        self.deviance = found.deviance + mean.cost - self.gain + self.log_det

    def steady_covariance(self) -> Array | None:
        if not self._steady:
            return None
        root = self.factor.inverse_root()[: self._steady, : self._steady]
        return root.T @ root


def principal_axes(factors: Array) -> Array:
    """The factors rotated to be orthogonal on average over subjects, largest first."""
    return np.linalg.eigh(factors @ factors.T)[1][:, ::-1].T @ factors


def _without_rotations(information: Array, factors: Array) -> Array:
    """The likelihood is blind to rotations of the factors, so those directions are made stiff."""
    pairs, size = list(combinations(range(len(factors)), 2)), factors.size
    turns = np.zeros((len(pairs), *factors.shape))
    for turn, (k, m) in zip(turns, pairs, strict=True):
        turn[k], turn[m] = factors[m], -factors[k]
    turns = turns.reshape(len(pairs), size)
    turns /= np.linalg.norm(turns, axis=1, keepdims=True) + 1e-30
    stiff = information.copy()
    stiff[:size, :size] += 100 * np.diag(information)[:size].max(initial=0) * (turns.T @ turns)
    return stiff


def _with_shortfall(information: Array, excess: Array, model: Model) -> Array:
    """Add the curvature BᵀWB in the factors, where it is positive.

    The average information leaves it out, which is right on average. But where the residuals
    vary far less than the model says, as at a time when all subjects are equal, it is nearly all.
    """
    bases, depth = model.bases.factors, model.bases.factors.depths[0]
    values, vectors = np.linalg.eigh((excess[1] - excess[0])[:depth, :depth])
    block = (vectors * np.maximum(values, 0)) @ vectors.T
    block = block[np.ix_(bases.mode, bases.mode)] * (bases.feature == bases.feature[:, None])
    whole = information.copy()
    for start in range(0, model.factors.size, bases.size):
        whole[start : start + bases.size, start : start + bases.size] += block
    return whole


class Scoring:
    """The state of the iteration.

    `remaining` is the fall in deviance that Newton's step from here promises: zero at a
    stationary point of the parameters, the penalties and the sites.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        model: Model,
        working: SubjectRecords,
        steps: int = 0,
        information: Array | None = None,
    ) -> None:
        self.likelihood, self.working, self.steps, self.correction = likelihood, working, steps, 0.0
        features = 1 + model.bases.mean.features.steady
        subjects = likelihood.records.n_subjects
        self._restricted = likelihood.is_small and subjects < max(500, 5 * features**2)
        self.restart(model, information)

    def restart(self, model: Model, information: Array | None = None) -> None:
        """Go on from another model, perhaps with other parts."""
        self.model, self._information, self._inherited = model, information, information is not None
        self._damping, self._pace, self.stuck = self._least_damping, 1.0, False
        self._last: tuple[Array, Array] | None = None
        self._learnt = np.zeros((len(model.vector),) * 2)
        self._settle(self._evaluate(model))

    def _evaluate(self, model: Model) -> Evaluation:
        return Evaluation(self.likelihood, model, self.working, not self._inherited)

    def _fit_mean(self, found: Evaluation, mean: Penalised) -> _MeanFit:
        return _MeanFit(found, mean, self.model.bases.mean.steady_size, self._restricted)

    @property
    def _least_damping(self) -> float:
        """Rotations that change with the covariates make a narrow, curved valley in fFPCA."""
        varies = self.model.bases.factors.features.size > 0
        return max(1.0, varies * self.likelihood.records.n_subjects / 100)

    def _settle(self, found: Evaluation) -> None:
        """Update the mean, the sites and the penalties at the current covariance."""
        fit = self._fit_mean(found, self.model.mean)
        variances = (fit.factor.inverse_root() ** 2).sum(axis=0)
        mean = self.model.mean.reweighted(fit.mean.values, variances, self._pace)
        # On large data the slopes were taken before the mean moved at all.
        before, fit = fit.shift * self.likelihood.is_small, self._fit_mean(found, mean)
        self.remaining = float(np.sum(((fit.shift - before) @ fit.factor.lower) ** 2))
        found.centre(fit.shift, fit.steady_covariance())
        self.model = replace(self.model, mean=fit.mean)
        if not self.model.family.exact:
            self._update_sites(found)
            found = self._evaluate(self.model)
            fit = self._fit_mean(found, self.model.mean)
            found.centre(fit.shift, fit.steady_covariance())
            self.model = replace(self.model, mean=fit.mean)
        self._mean_fit, self.slopes = fit, found.slopes(not self._inherited)
        if self.slopes.information is not None:
            self._information = self.slopes.information
        self._stiff = _without_rotations(self.information, self.model.factors)
        self._curvature = _with_shortfall(self._stiff, self.slopes.excess, self.model)
        self._learnt *= _FADING
        self._update_penalties()
        self.remaining -= float(self._score @ self._newton(self._least_damping, False))

    @property
    def information(self) -> Array:
        assert self._information is not None
        return self._information

    def _update_sites(self, found: Evaluation) -> None:
        records, family, cavities = self.likelihood.records, self.model.family, found.cavities()
        sites = Sites.match(family, records, self.working, cavities)
        family, gain = reshaped(family, records, self.working, cavities, sites)
        self.remaining += gain + float(sites.change(self.working, cavities).sum())
        self.correction = float(sites.correction(self.working, cavities).sum())
        self.model = replace(self.model, family=family)
        self.working = sites.blended(self.working, 0.5 + 0.3 * self._pace)

    @property
    def _score(self) -> Array:
        return self.slopes.gradient + self.model.precision * self.model.vector

    def _update_penalties(self) -> None:
        model, factor = self.model, _Factor(self._stiff, self.model.precision)
        variances = (factor.inverse_root() ** 2).sum(axis=0)
        self.part_freedom = model.split(np.clip(1 - model.precision * variances, 0, 1))
        if "noise" in model.parts:
            # Subjects differ in noisiness, which any grouping of them seems to explain.
            level = model.factors.size
            dispersion = max(1.0, self.slopes.scatter / (self.information[level, level] + 1e-300))
            caution = control.NOISE_CAUTION * dispersion
            model = model.having(noise=replace(model.parts["noise"], caution=caution))
        ahead = model.split(model.vector + self._pace * self._newton(self._damping))
        parts = {
            name: model.parts[name].reweighted(ahead[name], own, self._pace)
            for name, own in model.split(variances).items()
        }
        self.model = model.having(**parts)

    def _newton(self, damping: float, bounded: bool = True) -> Array:
        """Damping bounds relative changes, and spares well-determined directions."""
        factors, scales = self.model.factors, np.full(len(self.model.vector), 0.3)
        sizes = (factors**2).sum(axis=1) + 1e-12 * self.model.unit**2
        scales[: factors.size] = np.repeat(1 / sizes, factors.shape[1])
        score, diagonal = self._score, self.model.precision + damping * scales
        if not bounded:
            return -_Factor(self._curvature, diagonal).solve(score)
        diagonal[factors.size :] += np.abs(score[factors.size :]) * 0.3
        return -_Factor(self._curvature + self._learnt, diagonal).solve(score)

    @property
    def posterior(self) -> Posterior:
        mean, root = self.model.mean, self._mean_fit.factor.inverse_root()
        return Posterior(self.model.bases.mean, mean.values[0], mean.precision[0], root.T @ root)

    @property
    def covariance_freedom(self) -> float:
        return float(sum(part.sum() for part in self.part_freedom.values()))

    @property
    def remainder_evidence(self) -> float:
        """The remainder's size in standard errors, after one Newton step in that size itself.

        The factors and the noise step along. At a tiny remainder this is the score test for one,
        and at a fitted remainder it is Wald's.
        """
        model, both = self.model, slice(-4, -2)
        rest = slice(len(model.without_remainder().vector))
        others = _Factor(self._stiff[rest, rest], model.precision[rest])
        cross = self.information[rest, both].sum(axis=1)
        along = others.solve(cross)
        curvature = max(self.information[both, both].sum() - cross @ along, 1e-300)
        slope = self.slopes.gradient[both].sum() - self._score[rest] @ along
        return float((curvature - slope) / np.sqrt(curvature))

    @property
    def deviance(self) -> float:
        """The penalised deviance of the working records."""
        return self._mean_fit.deviance + sum(part.cost for part in self.model.parts.values())

    @property
    def criterion(self) -> float:
        """AIC, up to a constant."""
        fit, spent = self._mean_fit, self.posterior.freedom.sum() + self.covariance_freedom
        return float(fit.deviance - fit.mean.cost - fit.log_det - 2 * self.correction + 2 * spent)

    def _set_pace(self, step: Array) -> None:
        """Shorten the steps if they swing to and fro, by Aitken's rule; else let them recover."""
        if self._last is not None:
            last, weighted = self._last
            repeated = float(step @ weighted / (last @ weighted + 1e-300))
            self._pace = float(np.clip(self._pace / max(1 - repeated, 0.8), 0.1, 1.0))
        self._last = step, self.information @ step

    def _learn(self, step: Array, found: Evaluation, fit: _MeanFit) -> bool:
        """Add any further curvature that a failed `step` met, by a symmetric rank-one update.

        The average information misses most of it in the remainder's amplitude when there is
        almost no noise. Damping alone would then slow every other parameter too.
        """
        found.centre(fit.shift, fit.steady_covariance())
        change = found.slopes(False).gradient - self.slopes.gradient
        missed = change - (self._curvature + self._learnt) @ step
        if further := bool(missed @ step > 0):
            self._learnt += np.outer(missed, missed) / (missed @ step)
        return further

    def step(self, rotate: bool = False) -> None:
        """One step downhill. If there is none to be found, `stuck` becomes true."""
        model, before, length = self.model, self.deviance, 1.0
        self.steps += 1
        for _ in range(_RETRIES):
            step = self._newton(self._damping)
            if length == 1 and not rotate:
                self._set_pace(step)
            logs = step[model.factors.size :]
            step /= max(1.0, np.abs(logs).max(initial=0) / 2)
            proposal = model.at(model.vector + length * self._pace * step)
            cost = sum(part.cost for part in proposal.parts.values())
            if rotate:
                proposal = proposal.with_factors(principal_axes(proposal.factors))
            try:
                found = self._evaluate(proposal)
                fit = self._fit_mean(found, model.mean)
                after = fit.deviance + cost
            except np.linalg.LinAlgError:
                after = np.inf
            if after < before + 1e-3:
                self._damping = max(self._damping / (3 if length == 1 else 1), self._least_damping)
                self.model, promised = proposal, self.remaining
                self._settle(found)
                self._inherited &= self.remaining < promised / 5
                return
            heavy = self._damping >= _HEAVY_DAMPING * self._least_damping
            teaches = heavy and not rotate and np.isfinite(after)
            if not (teaches and self._learn(proposal.vector - model.vector, found, fit)):
                self._damping *= 4
            length /= 2
        self.stuck = not self._inherited
        if self._inherited:
            self.restart(model)
