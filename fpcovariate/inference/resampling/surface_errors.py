"""Standard errors of the kernel engine's mean and covariance surfaces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.kernels import KERNELS
from fpcovariate.engines.kernel.smoothing.local import (
    Bandwidth,
    LocalFit,
    LocalPolynomial,
    Moments,
    widen,
)
from fpcovariate.engines.kernel.smoothing.smoothers import (
    GridSmoother,
    extent,
    pair_bandwidth,
    pair_totals,
)
from fpcovariate.fitted.model import FittedModel
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import residuals_of
from fpcovariate.splines.basis import TANGENT_REACH
from fpcovariate.splines.surfaces import Surface

# More subjects than this are clustered in random groups, which costs 4% noise in the result.
MOST_CLUSTERS = 300
_CHUNK_ROWS = 4_096


def smoother_errors(
    model: FittedModel,
    name: str,
    surface: Surface,
    records: SubjectRecords,
    times: Array,
    covariates: Array,
    kind: str,
) -> Array:
    """Of the "mean" or "cov" `surface`, which smooths `records`, on the internal scales."""
    settings = model.settings
    # The surface interpolates between the smoother's values at one or two nodes of z.
    shares, nodes = surface.features(covariates)[0], None
    if surface.varies:
        nodes = surface.blocks[0].margins[0].basis.knots[1:-1][shares > 0]
    smoothing = _Smoothing(
        LocalPolynomial(KERNELS[settings.kernel], settings.degree),
        model.process.diagnostics.smoothers[name].bandwidth,
        np.clip(times, -TANGENT_REACH, 1 + TANGENT_REACH),
        nodes,
        shares[shares > 0],
        pairs=name == "cov",
    )
    with single_threaded_blas():
        if kind == "sandwich":
            return smoothing.sandwich(records, settings.seed)
        return smoothing.plugin(records if smoothing.pairs else residuals_of(surface, records))


@dataclass(frozen=True, eq=False)
class _Smoothing:
    """A smoother of rows or of `pairs`, at `times` and at `nodes` that are mixed by `shares`.

    Its arrays are (nodes, times), or (nodes, times, times) for pairs.
    """

    polynomial: LocalPolynomial
    bandwidth: Bandwidth
    times: Array
    nodes: Array | None
    shares: Array
    pairs: bool

    def plugin(self, residuals: SubjectRecords) -> Array:
        """Theorems 3.1 to 3.5, with Nadaraya–Watson estimates of the variance and the density.

        With d directions, and the window's sum of weights S for the density, each theorem's
        variance is v·(∫K² / ∫K)ᵈ / S. Local linear and Nadaraya–Watson share it.
        """
        kernel = self.polynomial.kernel
        average = LocalPolynomial(kernel, 0)
        plain = GridSmoother(average, residuals, self.times, self.nodes)
        squared = residuals.with_response(residuals.response**2)
        squares = GridSmoother(average, squared, self.times, self.nodes)
        roughness = (kernel.square_area / kernel.area) ** len(self._widths(self.bandwidth))

        def fit(bandwidth: Bandwidth) -> LocalFit:
            if self.pairs:
                variance, weight = squares.fit_pairs(bandwidth)
                variance = variance - plain.fit_pairs(bandwidth)[0] ** 2
            else:
                variance, weight = (part.T for part in squares.fit_rows(bandwidth))
            return np.sqrt(roughness * np.maximum(variance, 0) / np.maximum(weight, 1e-9)), weight

        count, total = self._totals(squared)
        errors = widen(fit, self.bandwidth, *self._limits(residuals), np.sqrt(total) / count)[0]
        return np.tensordot(self.shares, errors, 1)

    def sandwich(self, records: SubjectRecords, seed: int) -> Array:
        """The clustered sandwich with its leverage correction, which is the jackknife (CR3).

        Each cluster's estimate comes from everyone's moments less its own, so the cost is
        linear in the rows, and thin windows are widened just as in the fit.
        """
        everyone = cache(partial(self._moments, records))
        limits, (count, total) = self._limits(records), self._totals(records)

        def without(cluster: SubjectRecords) -> Array:
            def fit(bandwidth: Bandwidth) -> LocalFit:
                own = self._moments(cluster, bandwidth)
                rest = {key: moment - own[key] for key, moment in everyone(bandwidth).items()}
                return self.polynomial.solve(rest, self._widths(bandwidth))

            own_count, own_total = self._totals(cluster)
            overall = (total - own_total) / max(count - own_count, 1)
            return np.tensordot(self.shares, widen(fit, self.bandwidth, *limits, overall)[0], 1)

        clusters = records.folds(MOST_CLUSTERS, seed)
        size = int(clusters.max()) + 1
        centre = without(records.take(np.arange(0)))
        sums, squares = np.zeros((2, *centre.shape))
        for cluster in range(size):
            shift = without(records.take(np.flatnonzero(clusters == cluster))) - centre
            sums += shift
            squares += shift**2
        return np.sqrt((size - 1) / size * np.maximum(squares - sums**2 / size, 0))

    def _widths(self, bandwidth: Bandwidth) -> Bandwidth:
        return pair_bandwidth(bandwidth) if self.pairs else bandwidth

    def _limits(self, records: SubjectRecords) -> tuple[float, Bandwidth]:
        """When a window is thin, and how far it may be widened."""
        least = self.polynomial.least_support(records.counts, self.bandwidth[0], self.pairs)
        return least, extent(records, len(self.bandwidth))

    def _totals(self, records: SubjectRecords) -> tuple[float, float]:
        """The number of values that are smoothed, and their sum."""
        counts, sums = pair_totals(records) if self.pairs else (records.counts, records.response)
        return float(counts.sum()), float(sums.sum())

    def _moments(self, records: SubjectRecords, bandwidth: Bandwidth) -> Moments:
        keys = self.polynomial.keys(len(self._widths(bandwidth)))
        shape = (len(self.shares), *[len(self.times)] * (1 + self.pairs))
        moments = {key: np.zeros(shape) for key in keys}
        for chunk in records.chunks(_CHUNK_ROWS):
            in_time = self.polynomial.powers(chunk.time, self.times, bandwidth[0])
            in_z = np.ones((1, chunk.n_subjects, 1))
            if self.nodes is not None:
                in_z = self.polynomial.powers(chunk.covariates[:, 0], self.nodes, bandwidth[1])
            terms = in_time, in_time * chunk.response[:, None]
            if not self.pairs:
                for weighted, p in keys:
                    moments[weighted, p] += (
                        in_z[sum(p[1:])][chunk.subject].T @ terms[weighted][p[0]]
                    )
                continue
            # The sum over j ≠ k is (Σⱼ)(Σₖ) less the terms j = k: one product of stacked rows.
            stacked = [np.concatenate([_by_subject(part, chunk), part], axis=1) for part in terms]
            signed = np.concatenate([in_z, -in_z[:, chunk.subject]], axis=1)
            for weighted, p in keys:
                left = stacked[weighted][p[0]].T * signed[sum(p[2:])].T[:, None, :]
                moments[weighted, p] += left @ stacked[weighted][p[1]]
        return moments


def _by_subject(values: Array, records: SubjectRecords) -> Array:
    """Sums over axis 1, which runs over the rows. Every training subject has a row."""
    return np.add.reduceat(values, records.offsets[:-1], axis=1)
