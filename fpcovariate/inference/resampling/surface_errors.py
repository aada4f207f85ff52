"""Standard errors of the kernel engine's mean and covariance surfaces."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.kernels import KERNELS
from fpcovariate.engines.kernel.smoothing.local import (
    Bandwidth,
    LocalFit,
    LocalPolynomial,
    pair_bandwidth,
)
from fpcovariate.engines.kernel.smoothing.smoothers import GridSmoother, totals
from fpcovariate.fitted.model import FittedModel
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.solver.conditional import residuals_of
from fpcovariate.splines.basis import TANGENT_REACH

# More subjects than this are clustered in random groups, which costs 4% noise in the result.
MOST_CLUSTERS = 300


def smoother_errors(
    model: FittedModel, times: Array, covariates: Array, kind: str, pairs: bool
) -> Array:
    """Of the mean, or with `pairs` of the covariance, on the internal scales."""
    settings, process = model.settings, model.process
    records, surface = model.require_data("`mean_se`").sample.records, process.mean
    if pairs or kind == "plugin":
        records = residuals_of(process.mean, records)
    if pairs:
        assert process.smoothed is not None
        surface = process.smoothed
    # The surface interpolates between the smoother's values at one or two nodes of z.
    shares, nodes = surface.features(covariates)[0], None
    if surface.varies:
        nodes = surface.blocks[0].margins[0].basis.knots[1:-1][shares > 0]
    polynomial = LocalPolynomial(KERNELS[settings.kernel], settings.degree)
    times = np.clip(times, -TANGENT_REACH, 1 + TANGENT_REACH)
    smoother = GridSmoother(polynomial, records, times, nodes)
    bandwidth = process.diagnostics.smoothers["cov" if pairs else "mean"].bandwidth

    def mixed(values: Array) -> Array:
        return np.tensordot(shares[shares > 0], values if pairs else values.T, 1)

    with single_threaded_blas():
        if kind == "plugin":
            return mixed(_plugin(smoother, bandwidth, pairs))
        clusters = records.folds(MOST_CLUSTERS, settings.seed)
        estimates = _left_out(smoother, bandwidth, pairs, clusters)
        return np.sqrt(jackknife_variance(map(mixed, estimates)))


def jackknife_variance(estimates: Iterable[Array]) -> Array:
    """From the estimates without each cluster. They may be large, so only running sums are kept."""
    count, mean, squares = 0, np.zeros(()), np.zeros(())
    for count, values in enumerate(estimates, start=1):
        shift = values - mean
        mean, squares = mean + shift / count, squares + shift**2 * (count - 1) / count
    return squares * (count - 1) / count


def _plugin(smoother: GridSmoother, bandwidth: Bandwidth, pairs: bool) -> Array:
    """Theorems 3.1 to 3.5, with Nadaraya–Watson estimates of the variance and the density.

    With d directions, and the window's sum of weights S for the density, each theorem's
    variance is v·(∫K² / ∫K)ᵈ / S. Local linear and Nadaraya–Watson share it.
    """
    kernel, residuals = smoother.polynomial.kernel, smoother.records
    plain = replace(smoother, polynomial=LocalPolynomial(kernel, 0))
    squares = replace(plain, records=residuals.with_response(residuals.response**2))
    roughness = (kernel.square_area / kernel.area) ** (len(bandwidth) + pairs)

    def fit(bandwidth: Bandwidth) -> LocalFit:
        variance, weight = squares.fit_pairs(bandwidth) if pairs else squares.fit_rows(bandwidth)
        if pairs:
            variance = variance - plain.fit_pairs(bandwidth)[0] ** 2
        return np.sqrt(roughness * np.maximum(variance, 0) / np.maximum(weight, 1e-9)), weight

    count, total = totals(squares.records, pairs)
    return smoother.widen(fit, bandwidth, np.sqrt(total) / count, pairs)[0]


def _left_out(
    smoother: GridSmoother, bandwidth: Bandwidth, pairs: bool, clusters: Array
) -> Iterator[Array]:
    """The estimate without each cluster. The jackknife is the sandwich with leverages (CR3).

    Each comes from everyone's moments less the cluster's own, so the cost is linear in the rows,
    and thin windows are widened just as in the fit.
    """
    moments = GridSmoother.pair_moments if pairs else GridSmoother.row_moments
    everyone, whole = cache(partial(moments, smoother)), totals(smoother.records, pairs)

    def without(cluster: GridSmoother, bandwidth: Bandwidth) -> LocalFit:
        own = moments(cluster, bandwidth)
        rest = {key: moment - own[key] for key, moment in everyone(bandwidth).items()}
        return smoother.polynomial.solve(rest, pair_bandwidth(bandwidth) if pairs else bandwidth)

    for number in range(clusters.max() + 1):
        own = smoother.records.take(np.flatnonzero(clusters == number))
        cluster, (count, total) = replace(smoother, records=own), whole - totals(own, pairs)
        yield smoother.widen(partial(without, cluster), bandwidth, total / max(count, 1), pairs)[0]
