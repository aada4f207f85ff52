"""The error that choosing a term's smoothness adds to its estimate.

A weak effect is often smoothed to a constant or a line, and its posterior then admits no other
shape. So the prior's variance is raised by τ² times the spectrum of a random walk, and the
estimate's mean squared error is averaged over the posterior of τ, whose own prior is flat.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from fpcovariate.arrays import Array
from fpcovariate.splines.expansion import Expansion, Posterior

# In standard errors of a term's slope over time: from unnoticeable to no smoothing at all.
_SIZES = np.geomspace(0.25, 64, 9)
# The least information that counts, as a share of the term's most. No visit informs some modes.
_LEAST_UNIT = 1e-3


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix whose diagonal may span many orders of magnitude."""
    scale = np.diag(matrix) ** -0.5
    scale = np.outer(scale, scale)
    return np.linalg.inv(matrix * scale) * scale


def feature_ranks(expansion: Expansion) -> Array:
    """For the constant and each feature, its place by roughness in its term; 0 is the least."""
    features = expansion.features
    ranks = np.zeros(1 + features.size, dtype=np.intp)
    for term in np.unique(features.owner):
        own = features.owner == term
        ranks[1:][own] = np.unique(features.roughness[own], return_inverse=True)[1]
    return ranks


@dataclass(frozen=True, eq=False)
class Sums:
    """I, M and B of `fpcovariate.inference.groups.coefficients`, each (p, p)."""

    posterior: Posterior
    information: Array
    variance: Array
    bread: Array

    def profiled(self, own: Array) -> tuple[Array, Array, Array, Array]:
        """The score of the coefficients `own` at zero, with the others fitted.

        Also its variance under I and under M, and the (own, p) regression of all on these.
        """
        bread, scale = self.bread[own], np.diag(self.bread)[own, None] ** -0.5
        solved = scale * np.linalg.solve(
            scale * bread[:, own] * scale.T,
            scale * np.column_stack([self.posterior.coefficients[own], bread]),
        )
        score, mixing, prior = solved[:, 0], solved[:, 1:], self.posterior.precision.copy()
        prior[own] = 0.0
        bias = (mixing * prior) @ mixing.T
        expected, seen = (mixing @ m @ mixing.T + bias for m in (self.information, self.variance))
        return score, expected, seen, mixing


def smoothing_error(sums: Sums) -> Array:
    """What the covariance of the coefficients gains: (p, p)."""
    expansion, total = sums.posterior.expansion, np.zeros_like(sums.bread)
    ranks = feature_ranks(expansion)[expansion.feature]
    for term in np.unique(expansion.features.owner):
        own = np.flatnonzero(expansion.owner == term)
        mode, rank, precision = expansion.mode[own], ranks[own], sums.posterior.precision[own]
        score, expected, seen, mixing = sums.profiled(own)
        # A factor's contrasts share one unit, so that the baseline does not matter.
        kind = np.unique(rank * expansion.time.size + mode, return_inverse=True)[1]
        unit = (np.bincount(kind, np.diag(sums.information)[own]) / np.bincount(kind))[kind]
        unit = np.maximum(unit, _LEAST_UNIT * unit.max() + 1e-12)
        spectrum = 1 / (unit * (np.maximum(mode, 1) * (1 + rank)) ** 2)
        priors = [1 / (1 / precision + size**2 * spectrum) for size in (0.0, *_SIZES)]
        (fitted, usual, _), *others = (_posterior(score, expected, seen, p) for p in priors)
        chances = special.softmax([evidence for *_, evidence in others] + np.log(_SIZES))
        error = sum(
            chance * (spread + np.outer(mean - fitted, mean - fitted))
            for chance, (mean, spread, _) in zip(chances, others, strict=True)
        )
        values, vectors = np.linalg.eigh(error - usual)
        root = mixing.T @ (vectors * np.sqrt(np.maximum(values, 0)))
        total += root @ root.T
    return total


def _posterior(
    score: Array, expected: Array, seen: Array, prior: Array
) -> tuple[Array, Array, float]:
    """The mean, its sandwich covariance and the log evidence, under this prior precision."""
    bread = inverse(expected + np.diag(prior))
    mean, root = bread @ score, np.sqrt(prior)
    evidence = (score @ mean + np.linalg.slogdet(root[:, None] * bread * root)[1]) / 2
    return mean, bread @ (seen + np.diag(prior)) @ bread, float(evidence)
