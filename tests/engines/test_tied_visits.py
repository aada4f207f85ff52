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
