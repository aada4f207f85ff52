"""What a fit leaves out of the curves, measured on subjects that it has not seen.

Dropped components and smoothing bias hide in σ², but unlike noise they are correlated in time.
So the held-out residuals are given a richer covariance than the fitted one: the components in
use, the next few, a slow and a quick smooth departure, and noise, each with its own variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.process.nested import Products, lower_gram
from fpcovariate.process.process import LEAST_NOISE, Process
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import SplineBasis

_SPARE = 4
_SLOW = 4
_QUICK = 12
_MOST_STEPS = 60
# In log-likelihood. A smaller gain moves no band visibly.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Misfit:
    """Variances of the richer model.

    Attributes
    ----------
    used, spare
        Multiples of the eigenvalues of the components in use, and of the next few.
    slow, quick
        Variances of the two smooth departures.
    noise
        What is left of σ².
    """

    used: float
    spare: float
    slow: float
    quick: float
    noise: float

    def deviations(self, n_components: int) -> Array:
        """The standard deviation that goes with each column of `directions`."""
        variances = [self.used, self.spare, self.slow, self.quick]
        return np.sqrt(variances)[_groups(n_components)]

    def damped(self, share: float) -> Misfit:
        """With only `share` of the variance that lies beyond the components in use."""
        return replace(
            self, spare=share * self.spare, slow=share * self.slow, quick=share * self.quick
        )


def _groups(n_components: int) -> Array:
    return np.repeat(np.arange(4), [n_components, _SPARE, _SLOW, _QUICK])


@cache
def _departures() -> tuple[SplineBasis, Array]:
    """A basis, and the coefficients of the slow departure's shapes and then the quick one's."""
    basis, points = SplineBasis.on(np.linspace(0, 1, _QUICK - 2)), np.linspace(0, 1, _QUICK)
    slow = np.polynomial.legendre.legvander(2 * points - 1, _SLOW - 1)
    return basis, np.hstack([basis.interpolate(points, slow), np.eye(_QUICK)])


class Directions:
    """The functions that the richer model combines: loadings first, then the departures.

    Components that the spectrum lacks are zero, so all refits have the same columns.
    """

    def __init__(self, process: Process, n_components: int) -> None:
        self._decomposition, self._n_components = process, n_components
        self._longer = process.spectrum.first(n_components + _SPARE)

    def __call__(self, records: SubjectRecords) -> Array:
        """(rows, columns) values. Call it chunk by chunk."""
        where, used = (records.time, records.covariates, records.subject), self._decomposition
        loadings = np.zeros((records.n_rows, self._n_components + _SPARE))
        if self._longer.rank > used.n_components:
            loadings[:, : self._longer.rank] = self._longer.loadings(*where)
        loadings[:, : used.n_components] = used.components.loadings(*where)
        basis, shapes = _departures()
        return np.hstack([loadings, basis.design(records.time, continued=True) @ shapes])


def held_out_products(process: Process, held: SubjectRecords, n_components: int) -> Products:
    """The cross-products of `Directions` and the residuals, for the subjects of `held`."""
    directions, grams = Directions(process, n_components), []
    for chunk in held.chunks():
        where = chunk.time, chunk.covariates, chunk.subject
        residuals = chunk.response - process.mean.at_rows(*where)[:, 0]
        columns = np.column_stack([directions(chunk), residuals])
        columns *= np.sqrt(process.noise / process.noise_at(*where))[:, None]
        grams.append(lower_gram(columns, chunk))
    return Products(np.concatenate(grams, axis=2), held.counts, np.zeros(held.n_subjects))


def estimate_misfit(parts: Sequence[Products], process: Process) -> Misfit:
    """Maximise the likelihood of `held_out_products` by MacKay's fixed-point steps."""
    gram = np.concatenate([part.gram for part in parts], axis=2)
    counts = np.concatenate([part.counts for part in parts])
    groups, noise = _groups(process.n_components), process.noise
    variances, best = np.array([1.0, 0.5, 0.1 * noise, 0.1 * noise]), -np.inf
    for _ in range(_MOST_STEPS):
        scale = np.append(np.sqrt(variances)[groups], 1.0)
        products = Products(gram * np.outer(scale, scale)[..., None], counts, np.zeros(len(counts)))
        given = products.solve(noise, spread=True)
        if abs(given.log_likelihood.sum() - best) < _TOLERANCE:
            break
        best = given.log_likelihood.sum()
        # Each variance is its squared estimates over the degrees of freedom that they use.
        freedom = np.bincount(groups, (1 - (given.spread**2).sum(axis=2)).sum(axis=0))
        squares = np.bincount(groups, (given.weights**2).sum(axis=0))
        variances *= squares / np.maximum(freedom, 1e-9)
        # The richer model only adds to the fitted one.
        variances[0] = max(variances[0], 1.0)
        left = max(counts.sum() - freedom.sum(), 1e-9)
        noise = max(products.residual_square(given.weights) / left, LEAST_NOISE)
    used, spare, slow, quick = map(float, variances)
    return Misfit(used, spare, slow, quick, float(noise))
