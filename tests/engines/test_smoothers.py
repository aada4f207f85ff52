"""The pair-free smoothers against literal weighted least squares."""

from itertools import product

import numpy as np
import pytest

from fpcovariate.engines.kernel.smoothing.collapse import Collapse
from fpcovariate.engines.kernel.smoothing.kernels import KERNELS
from fpcovariate.engines.kernel.smoothing.local import LocalPolynomial
from fpcovariate.engines.kernel.smoothing.smoothers import GridSmoother
from tests.twins import local_fit, random_records, raw_covariances

TIMES, NODES = np.linspace(0, 1, 5), np.array([0.0, 0.45, 1.0])
# One design for each path: a table of few times, all distinct times, and Lagrange nodes.
DESIGNS = {
    "few times": lambda: random_records(200, times=np.linspace(0, 1, 7)),
    "distinct times": lambda: random_records(150),
    "many times": lambda: random_records(600),
}
CASES = pytest.mark.parametrize(
    ("design", "kernel", "degree", "adjusted"),
    list(product(DESIGNS, KERNELS, (0, 1), (False, True))),
)


def smoother(records, kernel="epanechnikov", degree=1, nodes=NODES):
    return GridSmoother(LocalPolynomial(KERNELS[kernel], degree), records, TIMES, nodes)


@CASES
def test_mean_is_equation_3_1_or_3_2(design, kernel, degree, adjusted):
    records, size = DESIGNS[design](), 1 + adjusted
    nodes, bandwidth = NODES if adjusted else None, (0.37, 0.52)[:size]
    found, thin = smoother(records, kernel, degree, nodes).rows(bandwidth)
    points = np.column_stack([records.time, records.covariates[records.subject]])[:, :size]
    expected = [
        local_fit(points, records.response, target[:size], bandwidth, kernel, degree)
        for target in product(TIMES, NODES if adjusted else [0])
    ]
    assert not thin.any()
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-8, rtol=0)


@CASES
def test_covariance_is_equation_2_6_2_8_or_3_3(design, kernel, degree, adjusted):
    records, size = DESIGNS[design](), 2 + adjusted
    nodes, bandwidth = NODES if adjusted else None, (0.57, 0.57, 0.8)[:size]
    found, thin = smoother(records, kernel, degree, nodes).pairs(bandwidth[1:])
    z = records.covariates[records.subject, 0]
    points, values, _ = raw_covariances(records.subject, records.time, z, records.response)
    expected = [
        local_fit(points[:, :size], values, (t, s, at)[:size], bandwidth, kernel, degree)
        for at, t, s in product(NODES if adjusted else [0], TIMES, TIMES)
    ]
    assert thin.mean() < 0.1
    filled = ~thin.ravel()
    np.testing.assert_allclose(found.ravel()[filled], np.array(expected)[filled], atol=1e-8, rtol=0)


@pytest.mark.parametrize("kernel", KERNELS)
def test_many_times_are_collapsed_to_fewer_nodes(kernel):
    times = DESIGNS["many times"]().distinct_times
    assert len(Collapse.exact(times, TIMES, KERNELS[kernel], 0.37).nodes) < len(times) / 5


def test_an_outlying_covariate_widens_only_its_own_windows():
    records = random_records(300)
    records.covariates[0] = 6.0
    found, thin = smoother(records, nodes=np.array([0.5, 3.0, 6.0])).rows((0.3, 0.3))
    points = np.column_stack([records.time, records.covariates[records.subject]])
    expected = [local_fit(points, records.response, (t, 0.5), (0.3, 0.3)) for t in TIMES]
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-8)
    assert not thin[:, 0].any() and thin[:, 1].all()
    assert np.abs(found).max() < 2 * np.abs(records.response).max()


def test_widening_keeps_the_surface_continuous_across_a_gap():
    records = random_records(300)
    records = records.keep_rows(np.abs(records.time - 0.5) > 0.2)
    polynomial = LocalPolynomial(KERNELS["epanechnikov"], 1)

    def largest_step(count):
        found, thin = GridSmoother(polynomial, records, np.linspace(0, 1, count), None).rows((0.1,))
        assert thin.any()
        return np.abs(np.diff(found[:, 0])).max()

    assert largest_step(8001) < largest_step(501) / 5


@pytest.mark.parametrize("bandwidth", [(0.2, 0.9), (0.45, 0.8)], ids=["narrow", "wide"])
@pytest.mark.parametrize(("design", "kernel"), list(product(DESIGNS, KERNELS)))
def test_a_fine_grid_in_tiles_is_equation_2_8(design, kernel, bandwidth):
    # Three tiles a side. The wide windows outspan a tile, so they take the running sums.
    records, times = DESIGNS[design](), np.linspace(0, 1, 151)
    polynomial = LocalPolynomial(KERNELS[kernel], 1)
    found, thin = GridSmoother(polynomial, records, times, NODES[1:2]).pairs(bandwidth)
    z = records.covariates[records.subject, 0]
    points, values, _ = raw_covariances(records.subject, records.time, z, records.response)
    cells = [cell for cell in product([0, 31, 50, 51, 93, 150], repeat=2) if not thin[0][cell]]
    widths = (bandwidth[0], *bandwidth)
    expected = [
        local_fit(points, values, (times[a], times[b], NODES[1]), widths, kernel) for a, b in cells
    ]
    assert len(cells) > 20
    np.testing.assert_allclose([found[0][cell] for cell in cells], expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("bandwidth", [(0.05, 0.3), (0.34, 0.1)])
def test_tiles_widen_thin_windows_as_one_piece_does(bandwidth):
    records = random_records(150)
    records = records.keep_rows(np.abs(records.time - records.covariates[records.subject, 0]) < 0.2)
    polynomial, times = LocalPolynomial(KERNELS["epanechnikov"], 1), np.linspace(0, 1, 151)
    fine, thin = GridSmoother(polynomial, records, times, NODES).pairs(bandwidth)
    coarse, _ = GridSmoother(polynomial, records, times[::5], NODES).pairs(bandwidth)
    assert thin.mean() > 0.5
    np.testing.assert_allclose(fine[:, ::5, ::5], coarse, atol=1e-4, rtol=0)
