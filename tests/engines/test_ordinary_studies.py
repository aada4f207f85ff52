"""The default call on kinds of study that a few components and one white noise get wrong.

All are simulated, but for those that come from `real_data`.
"""

import numpy as np
import pytest

from benchmarks.common import FORMULA, real_split
from fpcovariate import cafpca
from tests import real_data
from tests.engines.samples import PLAIN, Study, rmse

pytestmark = pytest.mark.filterwarnings("error::fpcovariate.FPCAWarning")


@pytest.mark.parametrize("direction", [1, -1])
def test_the_mean_is_everyones_when_subjects_leave_after_a_bad_value(direction):
    s = Study(350, np.arange(8))
    everyone = s.frame(s.score() + s.t * (0.2 + 0.3 * s.score()) + s.z + 0.5 * s.noise())
    bad = direction * (everyone["y"] - 0.2 * s.t - 0.5) > 1.2
    stayed = everyone[bad.groupby(s.id).cumsum() - bad == 0]
    right, naive = (data.query("t == 7")["y"].mean() for data in (everyone, stayed))
    found = cafpca(FORMULA, stayed).mean([7], at=0.5).item()
    assert abs(naive - right) > 1 and found == pytest.approx(right, abs=0.3)


@pytest.mark.parametrize("spread", [1, 30, 1000])
def test_changes_are_followed_however_far_apart_the_subjects_are(spread):
    s = Study(120)
    curves = spread * s.score() + s.score() * (2 * s.t - 1) + np.cos(5 * s.t)
    fit = cafpca(PLAIN, s.frame(curves + 0.4 * s.noise()))
    # A level and a slope from six visits leave √(2/6) of the noise.
    assert rmse(fit.fittedvalues, curves) < 1.1 * 0.4 * np.sqrt(2 / 6)
    assert fit.sigma2 == pytest.approx(0.16, rel=0.2)


@pytest.mark.parametrize("waves", [[0, 6, 24], [1, 2, 3], [0, 1, 2, 12]], ids=str)
def test_a_few_waves_give_the_variance_of_each(waves):
    s = Study(250, waves)
    curves = s.score() + s.score() * (2 * s.t / waves[-1] - 1)
    fit = cafpca(FORMULA, s.frame(curves + s.z + 0.3 * s.noise()))
    expected = curves.reshape(250, -1).var(axis=0)
    assert np.diag(fit.covariance(waves)) == pytest.approx(expected, rel=0.2)


def test_infants_whose_growth_slows_do_not_shrink():
    rng, months = np.random.default_rng(1), np.array([0, 1, 2, 3, 6, 9, 12, 15, 18, 24])
    s = Study(150, months * rng.uniform(0.93, 1.07, (150, 10)))
    spurt, pace = 17 + 2.5 * s.score(), 0.85 + 0.1 * s.score()
    lengths = 50 + 2 * s.score() + spurt * (1 - np.exp(-s.t / 4)) + pace * s.t
    data = s.frame(lengths + 0.4 * s.wander(4) + 0.7 * s.noise())
    velocity = cafpca(PLAIN, data).predict(data, deriv=1)
    assert velocity.min() > 0 and rmse(velocity, spurt / 4 * np.exp(-s.t / 4) + pace) < 0.25


@pytest.mark.parametrize("name", ["pigs", "smocc"])
def test_real_young_hardly_ever_shrink(name):
    data = real_data.complete(name).drop_duplicates()
    velocity = cafpca(PLAIN, data).predict(data, deriv=1)
    assert (velocity < 0).groupby(data["id"]).any().mean() <= 0.02


@pytest.mark.parametrize("shared", [0, -1])
def test_a_visit_at_which_all_are_equal_leaves_the_other_intervals_wide(shared):
    s = Study(500, np.sort(np.random.default_rng(1).uniform(0.05, 0.95, (500, 5))))
    visit = np.tile(np.arange(5), 500)
    s.t[visit == shared % 5] = -shared
    values = (2 * s.score() * s.t + s.noise()).reshape(500, 5)
    data = s.frame((values - values[:, [shared]]).ravel())
    held = visit == (shared + 1 + s.id % 4) % 5
    bands = cafpca(PLAIN, data[~held]).get_prediction(data[held]).summary_frame()
    covered = data["y"][held].between(bands["obs_ci_lower"], bands["obs_ci_upper"])
    assert 0.92 < covered.mean() < 0.985


def diaries():
    """Daily scores of 20 subjects for 400 days, rounded to a scale of seven points."""
    s = Study(20, np.arange(400))
    return s.frame(np.round(s.score() / 2 + s.wander(25) + 0.4 * s.noise()).clip(-3, 3))


def drifts():
    """Daily weights of 12 subjects, which drift like a random walk."""
    s = Study(12, np.arange(60))
    walks = 0.3 * s.noise().reshape(12, -1).cumsum(axis=1).ravel()
    return s.frame(85 + 14 * s.score() - 0.03 * s.t + walks + 0.3 * s.noise())


@pytest.mark.parametrize("study", [diaries, drifts])
def test_long_rough_series_are_filled_in_better_than_by_joining_the_dots(study):
    data = study()
    held = (data.index % 7 == 3) & data["t"].between(1, data["t"].max() - 1)
    joined = (data["y"].shift() + data["y"].shift(-1))[held] / 2
    predicted = cafpca(PLAIN, data[~held]).predict(data[held])
    assert rmse(predicted, data["y"][held]) < 1.02 * rmse(joined, data["y"][held])


def test_losing_a_few_rows_does_not_change_the_fit():
    data = drifts()
    fits = [cafpca(PLAIN, data.sample(frac=0.97, random_state=seed)) for seed in range(6)]
    assert [fit.sigma2 for fit in fits] == pytest.approx([0.09] * 6, rel=0.3)
    assert np.std([fit.predict(data) for fit in fits], axis=0).mean() < 0.05


def test_criteria_pay_for_a_random_factor_and_reward_a_real_one():
    s = Study(120)
    data = s.frame(np.sqrt(s.t) + s.score() + s.score() * s.t + 0.3 * s.noise())
    plain, groups = cafpca(PLAIN, data), "y ~ s(t) + C(z) | id"
    junk = [data.assign(z=s.rng.integers(5, size=120)[s.id]) for _ in range(6)]
    for fit in (cafpca(groups, sample) for sample in junk):
        # Four constants are never shrunk, but the other parts' freedom moves a little.
        assert fit.df_model > plain.df_model + 3.5 and fit.bic > plain.bic
    moved = junk[0].eval("y = y + z * t")
    assert cafpca(groups, moved).bic < cafpca(PLAIN, moved).bic


def test_a_group_that_pulls_ahead_late_is_followed():
    data = real_data.complete("chicks")
    fit, last = cafpca("y ~ s(t) + C(z) | id", data), data.query("t == 21").groupby("z")["y"]
    # No chick left the second or third diet, so their raw means are unbiased.
    for diet in last.size().index[1:3]:
        found = fit.mean([21], diet).item()
        assert found == pytest.approx(last.mean()[diet], abs=1.5 * last.sem()[diet])


def test_factors_with_a_sharp_rise_do_not_overfit_when_they_may_change():
    train, test = real_split("medfly") or pytest.skip("the medfly data are absent")
    shared, changing = (cafpca(FORMULA, train, method) for method in ("mFPCA", "fFPCA"))
    gains = (shared.predict(test) - test["y"]) ** 2 - (changing.predict(test) - test["y"]) ** 2
    by_fly = gains.groupby(test["id"]).sum()
    assert by_fly.mean() > -2 * by_fly.sem()
