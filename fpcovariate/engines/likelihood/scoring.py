"""Fisher scoring on the penalised marginal likelihood, with the penalties updated as it goes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import lapack

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood.information import Information, Likelihood, Parameters
from fpcovariate.engines.likelihood.penalty import Penalty
from fpcovariate.process.process import LEAST_NOISE

_RETRIES = 8
_LEAST_PACE = 0.1
# The Fisher matrices are kept until the model has moved this far, in s.d. of a subject's data.
_STALE = 0.25


def _factorise(fisher: Array, precision: Array) -> Array:
    """The Cholesky factor of `fisher` plus a diagonal, with a jitter if rounding demands one."""
    matrix, jitter = fisher + np.diag(precision.ravel()), 1e-13
    while True:
        factor, failed = lapack.dpotrf(matrix, lower=True)
        if not failed or jitter > 1e3:
            return factor
        matrix[np.diag_indices_from(matrix)] += jitter * np.abs(np.diag(fisher)).max()
        jitter *= 100


def _newton(factor: Array, gradient: Array, precision: Array, current: Array) -> Array:
    """The step towards the penalised optimum."""
    if not current.size:
        return current
    step = lapack.dpotrs(factor, (gradient - precision * current).ravel(), lower=True)[0]
    return step.reshape(current.shape)


def _reweigh(
    penalty: Penalty, fisher: Array, gradient: Array, current: Array, pace: float
) -> tuple[Penalty, Array]:
    """The penalty's next weights, and each coefficient's effective degrees of freedom."""
    if not current.size:
        return penalty, current
    precision = penalty.precision
    factor = _factorise(fisher, precision)
    inverse = lapack.dtrtri(factor, lower=True)[0]
    variances = np.einsum("ij,ij->j", inverse, inverse).reshape(current.shape)
    if pace:
        ahead = current + pace * _newton(factor, gradient, precision, current)
        penalty = penalty.updated(ahead, variances, pace)
    return penalty, np.clip(1 - precision * variances, 0, 1)


def _without_rotations(fisher: Array, loadings: Array) -> Array:
    """The likelihood is blind to rotations of the factors, so those directions are made stiff."""
    pairs = list(combinations(range(len(loadings)), 2))
    turns = np.zeros((len(pairs), *loadings.shape))
    for turn, (k, m) in zip(turns, pairs, strict=True):
        turn[k], turn[m] = loadings[m], -loadings[k]
    turns = turns.reshape(len(pairs), loadings.size)
    turns /= np.linalg.norm(turns, axis=1, keepdims=True) + 1e-30
    return fisher + 100 * np.diag(fisher).max(initial=0) * (turns.T @ turns)


def principal_axes(loadings: Array) -> Array:
    """The factors rotated to be orthogonal on average over subjects, largest first."""
    flat = loadings.reshape(len(loadings), loadings.shape[1] * loadings.shape[2])
    return (np.linalg.eigh(flat @ flat.T)[1][:, ::-1].T @ flat).reshape(loadings.shape)


@dataclass
class Scoring:
    """The state of the iteration. With `adapt` false the penalties stay as they are."""

    likelihood: Likelihood
    parameters: Parameters
    mean_penalty: Penalty
    loading_penalty: Penalty
    adapt: bool = True
    steps: int = 0
    converged: bool = False

    def __post_init__(self) -> None:
        self.restart(self.parameters)

    def restart(self, parameters: Parameters) -> None:
        """Go on from other parameters, perhaps with another number of factors."""
        self.parameters, self.information = parameters, self.likelihood(parameters)
        self.loading_penalty = self.loading_penalty.resized(parameters.rank)
        self.mean_freedom = np.zeros(parameters.mean.shape)
        self.loading_freedom = np.zeros(parameters.loadings.shape)
        self._damping, self._pace, self._moved = self._least_damping, 1.0, 0.0
        self._last: tuple[Array, Array] | None = None

    @property
    def freedom(self) -> float:
        """The effective number of coefficients."""
        return float(self.mean_freedom.sum() + self.loading_freedom.sum())

    @property
    def _varies(self) -> bool:
        """Whether the factors depend on covariates.

        Rotations that change with the covariates then make a narrow, curved valley in the
        likelihood. Steps along it need fresh Fisher matrices, and damping that grows with the data.
        """
        return bool(self.parameters.loadings.shape[1] > 1)

    @property
    def _least_damping(self) -> float:
        return max(1.0, self._varies * self.likelihood.n_subjects / 100)

    def _set_pace(self, fisher: Array, turn: Array) -> None:
        """Shorten the steps if they swing to and fro, by Aitken's rule; else let them recover."""
        if self._last is not None:
            last, pushed = self._last
            echo = float(turn.ravel() @ pushed / (last @ pushed + 1e-300))
            self._pace = float(np.clip(self._pace / max(1 - echo, 0.8), _LEAST_PACE, 1.0))
        self._last = turn.ravel(), fisher @ turn.ravel()

    def step(self, rotate: bool = False) -> float:
        """One damped step. Returns the fall in penalised deviance that a full one promised."""
        now, found = self.parameters, self.information
        fisher = _without_rotations(found.loading_fisher, now.loadings)
        pace = self._pace * self.adapt
        self.mean_penalty, self.mean_freedom = _reweigh(
            self.mean_penalty, found.mean_fisher, found.mean_gradient, now.mean, pace
        )
        self.loading_penalty, self.loading_freedom = _reweigh(
            self.loading_penalty, fisher, found.loading_gradient, now.loadings, pace
        )
        on_mean, on_loadings = self.mean_penalty.precision, self.loading_penalty.precision

        # The coefficients use up residual degrees of freedom too, as in REML, but only their
        # share outside the span of the scores.
        rows = self.likelihood.n_rows
        left = max(rows - found.score_freedom, 1e-3)
        used = left * min(self.freedom / rows, 0.5)
        noise = max(found.residual_square / (left - used), LEAST_NOISE, now.noise / 30)

        def objective(parameters: Parameters, information: Information) -> float:
            penalties = (on_mean * parameters.mean**2).sum() + (
                on_loadings * parameters.loadings**2
            ).sum()
            return float(information.deviances[-1] + penalties - used * np.log(parameters.noise))

        factor = _factorise(found.mean_fisher, on_mean)
        shift = _newton(factor, found.mean_gradient, on_mean, now.mean)
        sizes = (now.loadings**2).sum(axis=(1, 2), keepdims=True) + 1e-12
        before, length = objective(now, found), 1.0
        self.steps += 1
        for _ in range(_RETRIES):
            # Damping bounds a factor's relative change, and spares well-determined directions.
            factor = _factorise(fisher, on_loadings + self._damping / sizes) if now.rank else factor
            turn = _newton(factor, found.loading_gradient, on_loadings, now.loadings)
            if length == 1 and not rotate:
                self._set_pace(found.loading_fisher, turn)
            proposal = Parameters(
                now.mean + length * shift,
                now.loadings + length * self._pace * turn,
                now.noise * (noise / now.noise) ** length,
            )
            turned = (
                replace(proposal, loadings=principal_axes(proposal.loadings))
                if rotate
                else proposal
            )
            change = (turned.loadings - now.loadings).ravel()
            distance = abs(change @ found.loading_fisher @ change) / self.likelihood.n_subjects
            moved = self._moved + np.sqrt(distance) + 2 * abs(np.log(proposal.noise / now.noise))
            fresh = rotate or self._varies or length < 1 or moved > _STALE
            information = self.likelihood(turned, None if fresh else found)
            if (fall := before - objective(proposal, information)) > -1e-3:
                self.parameters, self.information = turned, information
                self._moved = 0.0 if fresh else moved
                self._damping = max(self._damping / (2 if length == 1 else 1), self._least_damping)
                promised = ((found.loading_gradient - on_loadings * now.loadings) * turn).sum()
                return max(fall, float(promised))
            self._damping, length = 4 * self._damping, length / 2
        return 0.0
