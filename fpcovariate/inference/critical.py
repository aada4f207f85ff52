"""Critical values for pointwise and simultaneous bands."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError

_TABLE_POINTS = 4_000


def check_alpha(alpha: Any) -> float:
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise FPCAError(
            f"alpha={alpha!r} is not allowed. Give a number between 0 and 1, such as 0.05 for "
            "95% intervals."
        )
    return float(alpha)


def path_length(factors: Array) -> Array:
    """How far the standardised error turns along each curve, for (curves, times, sources).

    It is the sum of the angles whose cosines are the correlations of neighbouring times.
    """
    norms = np.linalg.norm(factors, axis=2, keepdims=True)
    chords = np.linalg.norm(np.diff(factors / np.maximum(norms, 1e-300), axis=1), axis=2)
    angles = 2 * np.arcsin(np.minimum(chords / 2, 1.0))
    # A two-sided band does not see a change of sign.
    return np.minimum(angles, np.pi - angles).sum(axis=1)


def angle_turned(covariances: Array) -> Array:
    """`path_length`, from the errors' (curves, times, times) covariances."""
    variances, linked = (np.diagonal(covariances, k, 1, 2) for k in (0, 1))
    scale = np.sqrt(np.maximum(variances[:, 1:] * variances[:, :-1], 1e-300))
    return np.arccos(np.minimum(np.abs(linked) / scale, 1.0)).sum(axis=1)


def critical_value(alpha: float, length: Array | float, freedom: int | None = None) -> Array:
    """The c that a standardised error of this `path_length` exceeds with chance at most `alpha`.

    By the tube formula that chance is at most P(|Z| > c) + (length / π)·exp(−c² / 2), or the
    like for a t process with `freedom` degrees. Length 0 gives the pointwise value. The formula
    is explicit in the length, so it is inverted through a table.
    """
    least = -ndtri(alpha / 2) if freedom is None else -stdtrit(freedom, alpha / 2)
    # The table runs to where a path of length 10,000 would cross with chance alpha.
    exponent = 2 * np.log(1e4 / alpha)
    most = np.sqrt(exponent if freedom is None else freedom * np.expm1(exponent / freedom))
    values = np.geomspace(least, most, _TABLE_POINTS)
    if freedom is None:
        tail, crossing = 2 * ndtr(-values), np.exp(-(values**2) / 2)
    else:
        tail, crossing = 2 * stdtr(freedom, -values), (1 + values**2 / freedom) ** (-freedom / 2)
    lengths = np.append(0.0, np.pi * (alpha - tail[1:]) / crossing[1:])
    return np.asarray(np.interp(length, lengths, values))
