import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from fpcovariate.arrays import locate
from fpcovariate.engines.comparators.projections import project
from fpcovariate.splines.basis import TANGENT_REACH, SplineBasis
from fpcovariate.splines.surfaces import Surface
from tests.twins import random_records

BASIS = SplineBasis.on(np.array([0, 0.1, 0.35, 0.8, 1]))
COEFFICIENTS = np.random.default_rng(0).normal(size=BASIS.size)
SPLINE = BSpline(BASIS.knots, COEFFICIENTS, 3)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("breaks", [[0, 1], [-2, -1.9999, 0.3, 0.31, 5]])
def test_values_are_scipys(breaks, degree):
    basis = SplineBasis.on(np.array(breaks, dtype=float), degree)
    t = np.append(breaks, np.linspace(-3, 6, 200))
    expected = BSpline(basis.knots, np.eye(basis.size), degree)(np.clip(t, breaks[0], breaks[-1]))
    np.testing.assert_allclose(basis.dense(t), expected, atol=1e-12)
    np.testing.assert_allclose(basis.design(t).toarray(), expected, atol=1e-12)


def test_functions_follow_their_tangents_and_then_stay_flat():
    t = np.linspace(-0.3, 1.3, 161)
    edge = np.clip(t, 0, 1)
    expected = SPLINE(edge) + SPLINE(edge, 1) * np.clip(t - edge, -TANGENT_REACH, TANGENT_REACH)
    np.testing.assert_allclose(BASIS.dense(t, continued=True) @ COEFFICIENTS, expected, atol=1e-12)


def test_mass_is_the_integral_of_products():
    middles = (np.arange(20_000) + 0.5) / 20_000
    assert COEFFICIENTS @ BASIS.mass @ COEFFICIENTS == pytest.approx(np.mean(SPLINE(middles) ** 2))


def test_only_straight_lines_have_no_roughness():
    t = np.linspace(0, 1, BASIS.size)
    assert np.abs(BASIS.roughness @ BASIS.interpolate(t, 2 - 3 * t)).max() < 1e-12
    assert np.linalg.matrix_rank(BASIS.roughness) == BASIS.size - 2


def test_projections_are_each_subjects_cross_products():
    records = random_records(20)
    (found,) = project(records, BASIS)
    for i in range(records.n_subjects):
        own = records.subject == i
        design, y = BASIS.dense(records.time[own]), records.response[own]
        np.testing.assert_allclose(found.gram()[i], design.T @ design, atol=1e-12)
        np.testing.assert_allclose(found.cross[i], design.T @ y, atol=1e-12)
        assert found.square[i] == pytest.approx(y @ y)


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=60))
def test_locate_is_a_binary_search(edges):
    edges = np.sort(edges)
    near = [edges, np.nextafter(edges, 9), np.nextafter(edges, -9)]
    values = np.concatenate([np.linspace(-6, 6, 3000), *near])
    np.testing.assert_array_equal(locate(edges, values), np.searchsorted(edges, values, "right"))


@pytest.mark.parametrize("visits", [(1, 9), (40, 50)])
def test_a_surface_reproduces_what_is_cubic_in_time_and_linear_in_the_covariate(visits):
    records, grid, nodes = (
        random_records(30, visits=visits),
        np.linspace(0, 1, 6),
        np.array([0, 0.3, 1]),
    )
    surface = Surface.through(grid, np.outer(grid**3 - grid, 1 + nodes)[:, :, None], nodes)
    t, z = records.time, records.covariates[records.subject, 0]
    found = surface.at_rows(t, records.covariates, records.subject)[:, 0]
    np.testing.assert_allclose(found, (t**3 - t) * (1 + z), atol=1e-12)
