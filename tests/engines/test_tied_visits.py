"""Times at which all subjects are equal must not take the noise from the other times."""

import numpy as np
import pytest

from fpcovariate import cafpca
from tests.engines.samples import Study


@pytest.mark.parametrize("seed", [0, 1])
def test_days_before_any_response_leave_the_later_noise_in_place(seed):
    s = Study(150, np.arange(1, 21), seed)
    started = np.clip((s.t - 3) / 3, 0, 1)
    data = s.frame(started * (4 + s.score() + s.noise()))
    fit = cafpca("y ~ s(t) | id", data[s.rng.random(len(data)) < 0.4])
    assert fit.noise_variance([10, 15]).to_numpy() == pytest.approx(1, rel=0.5)


def test_a_change_from_baseline_keeps_honest_intervals_soon_after_it():
    covered = []
    for seed in range(4):
        later = np.sort(np.random.default_rng(seed).uniform(1, 24, (300, 6)))
        s = Study(300, np.column_stack([np.zeros(300), later]), seed)
        level = 0.3 * s.score() * s.t + 3 * s.noise()
        data = s.frame(level - level[::7].repeat(7))
        held = data[(s.t > 0) & (s.rng.random(len(data)) < 0.4)]
        fit = cafpca("y ~ s(t) | id", data.drop(held.index))
        early = held[held["t"] < 5]
        band = fit.get_prediction(early).summary_frame()
        covered += list(early["y"].between(band["obs_ci_lower"], band["obs_ci_upper"]))
    assert np.mean(covered) > 0.91
