"""Local polynomial fits from their moments, and the widening of thin windows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.kernels import Kernel

Bandwidth = tuple[float, ...]
# Σ K·δᵖ over the observations, keyed by (whether it is weighted by the response, p), where p
# has one exponent for each direction.
MomentKey = tuple[bool, tuple[int, ...]]
Moments = dict[MomentKey, Array]
# An estimate, and its support: the number of observations at the target that it is worth.
LocalFit = tuple[Array, Array]

_RIDGE = 1e-11
_LEAST_SUPPORT = 2.0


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
            ridge = _RIDGE * (np.abs(moments[False, _add(terms[k], terms[k])]) + min(width, 1) ** 2)
            pivot = np.maximum(rows[k][0], 0) + ridge
            for a in range(1, len(terms) - k):
                ratio = rows[k][a] / pivot
                below = zip(rows[k + a], rows[k][a:], strict=True)
                rows[k + a] = [entry - ratio * top for entry, top in below]
        support, weighted = rows[-1]
        support = np.maximum(support, 0)
        return weighted / np.maximum(support, 1e-9), support

    def least_support(self, counts: Array, time_bandwidth: float, pairs: bool) -> float:
        """The support below which a window is thin.

        It is two observations, or on dense curves about what two subjects put in half a window.
        """
        share = min(1.0, time_bandwidth * self.kernel.area / 2)
        load = np.mean(counts * (counts - 1.0)) * share**2 if pairs else np.mean(counts) * share
        return _LEAST_SUPPORT * max(1.0, float(load))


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


def widen(
    fit: Callable[[Bandwidth], LocalFit],
    bandwidth: Bandwidth,
    least: float,
    extent: Bandwidth,
    overall: float | Array,
) -> tuple[Array, Array]:
    """The estimate with thin windows widened, and where they were thin.

    A window with support s below `least` keeps the share s / least. The rest goes to the fit
    at twice the bandwidth, and so on until the windows span `extent`; what then remains goes to
    the `overall` average. Filled windows are untouched, and the surface stays continuous.
    """
    estimate, support = fit(bandwidth)
    thin = support < least
    if not thin.any():
        return estimate, thin
    owed = np.maximum(1 - support / least, 0)
    estimate = estimate * (1 - owed)
    while owed.any() and any(h < 1.999 * span for h, span in zip(bandwidth, extent, strict=True)):
        bandwidth = tuple(2 * h for h in bandwidth)
        wider, support = fit(bandwidth)
        share = np.minimum(support / least, owed)
        estimate, owed = estimate + share * wider, owed - share
    return estimate + owed * overall, thin
