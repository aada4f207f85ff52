"""The solver against dense matrices written straight from the model."""

from dataclasses import replace

import numpy as np
import pytest

from fpcovariate.model.structure import Structure
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.records import on_grid
from fpcovariate.solver.batches import batches
from fpcovariate.solver.solver import Solver
from fpcovariate.splines.basis import SplineBasis
from fpcovariate.splines.surfaces import Surface
from tests.twins import remainder_covariance as serial

LOG_AMPLITUDE = Surface(SplineBasis.on(np.array([0.0, 1.0]), 1), np.array([[[-0.3]], [[0.4]]]))
REMAINDER = Remainder(np.array([0.7, 0.4]), np.array([0.3, 0.1]), LOG_AMPLITUDE)
COUNTS = {"short": [1, 4, 2, 7] * 12, "long": [3, 40, 75, 33, 0], "few": [330, 170]}


def loadings(time):
    return np.stack([np.ones_like(time), np.sin(3 * time)], axis=-1)


def dense(remainder, s, t):
    return loadings(s) @ loadings(t).T + (0 if remainder is None else serial(remainder, s, t))


def structure(remainder, time):
    lasting = Structure.of(time, loadings(time))
    return lasting + remainder.at(on_grid(np.zeros((1, 0)), time)) if remainder else lasting


def cases(counts, remainder):
    """Each batch's solver and columns, with every subject's times, V and columns."""
    rng, offsets = np.random.default_rng(0), np.append(0, np.cumsum(counts))
    # Rounding ties many visits, and the jitter nearly ties others.
    drawn = [rng.uniform(size=n).round(2) + 1e-12 * rng.integers(2, size=n) for n in counts]
    time = np.concatenate([np.sort(times) for times in drawn])
    noise, columns = rng.uniform(0.01, 0.2, len(time)), rng.normal(size=(len(time), 2))
    for batch in batches(offsets):
        solver = Solver(batch.blocks, batch.structure(structure(remainder, time), noise))
        own = [slice(offsets[i], offsets[i + 1]) for i in batch.subjects]
        twins = [
            (time[r], dense(remainder, time[r], time[r]) + np.diag(noise[r]), columns[r])
            for r in own
        ]
        yield solver, batch.gather(columns), twins


def test_batches_hold_every_row_once():
    offsets = np.append(0, np.cumsum(np.random.default_rng(0).geometric(0.1, 3000) - 1))
    rows = np.concatenate([batch.seen_rows for batch in batches(offsets)])
    assert np.array_equal(np.sort(rows), np.arange(offsets[-1]))


@pytest.mark.parametrize("remainder", [None, REMAINDER], ids=["components", "remainder"])
@pytest.mark.parametrize("counts", COUNTS.values(), ids=COUNTS)
def test_solves_and_conditions_as_dense_algebra_does(counts, remainder):
    times = np.linspace(0, 1, 23)
    points = structure(remainder, times)
    for solver, columns, twins in cases(counts, remainder):
        solved = solver.solve(columns)
        for k, (time, matrix, own) in enumerate(twins):
            inverse, cross = np.linalg.inv(matrix), dense(remainder, times, time)
            assert solver.log_det[k] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)
            assert solved[k, : len(time)] == pytest.approx(inverse @ own, abs=1e-7)
            assert solver.diagonal[k, : len(time)] == pytest.approx(np.diag(inverse))
            means, explained = solver.regress(np.full(len(times), k), points, solved, True)
            assert means == pytest.approx(cross @ inverse @ own, abs=1e-7)
            assert explained == pytest.approx(np.diag(cross @ inverse @ cross.T))


def nudged(k, step):
    logs = np.log(np.append(REMAINDER.deviations**2, REMAINDER.ranges)) + step * np.eye(4)[k]
    return replace(REMAINDER, deviations=np.exp(logs[:2] / 2), ranges=np.exp(logs[2:]))


@pytest.mark.parametrize("counts", COUNTS.values(), ids=COUNTS)
def test_derivatives_match_differences(counts):
    for solver, columns, twins in cases(counts, REMAINDER):
        on_weights, on_ranges = solver.serial_gradients(columns, columns)
        traces = np.append(on_weights.sum(axis=(1, 2)) / 2, on_ranges.sum(axis=1))
        products = [*solver.serial.products(columns), *solver.serial.range_products(columns)]
        for k in range(4):
            total = 0.0
            for i, (time, matrix, own) in enumerate(twins):
                up, down = (serial(nudged(k, step), time, time) for step in (1e-5, -1e-5))
                slope = (up - down) / 2e-5
                total += ((np.linalg.inv(matrix) - own @ own.T) * slope).sum()
                assert products[k][i, : len(time)] == pytest.approx(slope @ own, abs=1e-7)
                if k < 2:
                    by_row = 2 * ((np.linalg.inv(matrix) - own @ own.T) * slope).sum(axis=1)
                    assert on_weights[k, i, : len(time)] == pytest.approx(by_row, 1e-6, 1e-6)
            assert traces[k] == pytest.approx(total, rel=1e-6)


def test_drawn_paths_have_the_covariance():
    time, count = np.array([0.0, 0.1, 0.1, 0.5]), 40_000
    offsets, rng = 4 * np.arange(count + 1), np.random.default_rng(0)
    paths = structure(REMAINDER, np.tile(time, count)).draw(offsets, rng).reshape(count, 4)
    # A sample covariance has a standard error of at most √(2 / count) of the greatest variance.
    expected = dense(REMAINDER, time, time)
    assert np.cov(paths.T) == pytest.approx(expected, abs=4 * np.sqrt(2 / count) * expected.max())
