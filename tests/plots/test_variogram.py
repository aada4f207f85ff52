"""The variogram of `plot_diagnostics`, on simulated data."""

from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from fpcovariate import cafpca
from fpcovariate.plots.variogram import draw_variogram
from tests.plots.fits import fitted
from tests.results.wandering import wandering


def drawn(fit):
    """The lags, the data's and the model's variograms, and where the data leave the band."""
    ax = Figure().add_subplot()
    draw_variogram(fit._model, fit._model.training.sample.records, ax)
    (lags, model), (_, data) = (line.get_data() for line in ax.lines)
    corners = ax.collections[0].get_paths()[0].vertices
    limits = np.array([np.sort(corners[corners[:, 0] == lag, 1])[[0, -1]] for lag in lags])
    return lags, data, model, (data < limits[:, 0]) | (data > limits[:, 1])


def test_it_is_half_the_mean_squared_difference_in_the_data_and_under_the_model():
    data = wandering(300).query("t < 8")
    fit = cafpca("y ~ s(t) | id", data)
    residuals = (data.y - fit.predict(level="population")).to_numpy().reshape(-1, 4)
    times = [0.0, 2.0, 4.0, 6.0]
    covariance = fit.covariance(times).to_numpy() + np.diag(fit.noise_variance(times))
    seen, expected = np.zeros((2, 3))
    for j, k in combinations(range(4), 2):
        share = 1 / (2 * (4 - (k - j)))
        seen[k - j - 1] += share * np.mean((residuals[:, j] - residuals[:, k]) ** 2)
        expected[k - j - 1] += share * (covariance[j, j] + covariance[k, k] - 2 * covariance[j, k])
    lags, found, model, _ = drawn(fit)
    assert_allclose([lags, found], [times[1:], seen])
    assert_allclose(model, expected, rtol=0.05)


def test_it_shows_a_missing_remainder():
    data = wandering(150)
    assert drawn(cafpca("y ~ s(t) | id", data))[3].mean() < 0.2
    assert drawn(cafpca("y ~ s(t) | id", data, engine="kernel", n_components=1))[3][0]


def test_other_families_stay_in_their_own_band():
    assert all(drawn(fitted(name))[3].mean() < 0.3 for name in ("counts", "binary", "robust"))
