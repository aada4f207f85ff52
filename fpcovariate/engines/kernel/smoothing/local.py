"""Local polynomial fits from their moments, and the widening of thin windows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from fpcovariate.arrays import Array, snap
from fpcovariate.engines.kernel.smoothing.kernels import Kernel
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.knots import bulk

Bandwidth = tuple[float, ...]
# Σ K·δᵖ over the observations, keyed by (whether it is weighted by the response, p), where p
# has one exponent for each direction.
MomentKey = tuple[bool, tuple[int, ...]]
Moments = dict[MomentKey, Array]
# An estimate, and its support: the number of observations at the target that it is worth.
LocalFit = tuple[Array, Array]


@dataclass(frozen=True)
class LocalPolynomial:
    """A product kernel with degree 1 (local linear) or 0 (Nadaraya–Watson)."""

    kernel: Kernel
    degree: int

    def powers(self, points: Array, targets: Array, bandwidth: float) -> Array:
        """Every power of one direction that the moments need; see `Kernel.powers`."""
        return self.kernel.powers(points, targets, bandwidth, 2 * self.degree + 1)

    def keys(self, directions: int) -> tuple[MomentKey, ...]:
        """The moments in the normal equations."""
        return _keys(self.degree, directions)

    def solve(self, moments: Moments, bandwidth: Bandwidth) -> LocalFit:
        """The intercept at every target, by eliminating the slopes; one bandwidth a direction.

        The support is the pivot that remains, 1 / (S⁻¹)₀₀. It is small both where the window
        holds few points and where they lie to one side, so that the fit extrapolates.
        """
        terms = _terms(self.degree, len(bandwidth))
        rows = [
            [moments[False, _add(a, b)] for b in terms[k:]] + [moments[True, a]]
            for k, a in enumerate(terms)
        ]
        for k, width in enumerate(bandwidth[: len(terms) - 1]):
            # The ridge settles a slope that the window leaves undetermined.
            ridge = 1e-11 * (np.abs(moments[False, _add(terms[k], terms[k])]) + min(width, 1) ** 2)
            pivot = np.maximum(rows[k][0], 0) + ridge
            for a in range(1, len(terms) - k):
                ratio = rows[k][a] / pivot
                below = zip(rows[k + a], rows[k][a:], strict=True)
                rows[k + a] = [entry - ratio * top for entry, top in below]
        support, weighted = rows[-1]
        support = np.maximum(support, 0)
        return weighted / np.maximum(support, 1e-9), support


@cache
def _terms(degree: int, directions: int) -> tuple[tuple[int, ...], ...]:
    slopes = [tuple(int(a == b) for b in range(directions)) for a in range(directions)]
    return (*slopes[: directions * degree], (0,) * directions)


@cache
def _keys(degree: int, directions: int) -> tuple[MomentKey, ...]:
    terms = _terms(degree, directions)
    pairs = combinations_with_replacement(terms, 2)
    return (*((False, _add(a, b)) for a, b in pairs), *((True, a) for a in terms))


@cache
def _add(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(x + y for x, y in zip(a, b, strict=True))


def pair_bandwidth(bandwidth: Bandwidth) -> Bandwidth:
    """One bandwidth for each direction of a covariance: t, s and perhaps z."""
    return (bandwidth[0], *bandwidth)


@dataclass(eq=False)
class Smoothing:
    """Of `records.response`, at `times` and, unless None, at `nodes` of the covariate.

    A bandwidth is (time,) without nodes and (time, covariate) with them.
    """

    polynomial: LocalPolynomial
    records: SubjectRecords
    times: Array
    nodes: Array | None

    @property
    def depth(self) -> int:
        """The length of the covariate's axis in any result."""
        return 1 if self.nodes is None else len(self.nodes)

    @cached_property
    def extent(self) -> Bandwidth:
        """How far time, and with nodes the bulk of the covariate, extend."""
        if self.nodes is None:
            return (1.0,)
        low, high = bulk(self.records.covariates[:, 0])
        return (1.0, high - low)

    def nearest_node(self, records: SubjectRecords) -> Array:
        """Each subject's position on the covariate's axis."""
        if self.nodes is None:
            return np.zeros(records.n_subjects, dtype=np.intp)
        return snap(records.covariates[:, 0], self.nodes)

    def widen(
        self,
        fit: Callable[[Bandwidth], LocalFit],
        bandwidth: Bandwidth,
        overall: float | Array,
        pairs: bool = False,
    ) -> tuple[Array, Array]:
        """The estimate with thin windows widened, and where they were thin.

        A window is thin if its support s is below `least`: two observations, or on dense curves
        about what two subjects put in half a window. It keeps the share s / least. The rest goes to
        the fit at twice the bandwidth, and so on until the windows span the data; what then remains
        goes to the `overall` average. Filled windows are untouched, and the surface is continuous.
        """
        counts, half = self.records.counts, min(1.0, bandwidth[0] * self.polynomial.kernel.area / 2)
        load = np.mean(counts * (counts - 1.0)) * half**2 if pairs else np.mean(counts) * half
        least = 2 * max(1.0, float(load))
        estimate, support = fit(bandwidth)
        thin = support < least
        if not thin.any():
            return estimate, thin
        owed = np.maximum(1 - support / least, 0)
        estimate = estimate * (1 - owed)
        while owed.any() and (np.divide(bandwidth, self.extent) < 1.999).any():
            bandwidth = tuple(2 * h for h in bandwidth)
            wider, support = fit(bandwidth)
            share = np.minimum(support / least, owed)
            estimate, owed = estimate + share * wider, owed - share
        return estimate + owed * overall, thin
