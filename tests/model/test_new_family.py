"""A family that the package has never heard of needs one file and one line of the registry."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fpcovariate import FPCAError, cafpca, load
from fpcovariate.model import families

SUBJECTS, VISITS, LEVEL_VARIANCE = 300, 8, 0.5


def study(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(np.arange(SUBJECTS), VISITS)})
    frame["t"] = np.tile(np.linspace(0, 1, VISITS), SUBJECTS)
    eta = 1 + frame["t"] + rng.normal(0, np.sqrt(LEVEL_VARIANCE), SUBJECTS)[frame["id"]]
    frame["arm"] = frame["id"] % 2
    return frame.assign(y=rng.negative_binomial(1, 1 / (1 + np.exp(eta))))


@pytest.fixture(scope="module")
def fit():
    with pytest.MonkeyPatch.context() as patch:
        # The file is `geometric.py` beside this one, and the line is its name and its class.
        patch.setattr(families, "__path__", [*families.__path__, str(Path(__file__).parent)])
        for name, kind in families.registered("geometric:Geometric").items():
            patch.setitem(families.FAMILIES, name, kind)
        yield cafpca("y ~ s(t) + C(arm) | id", study(0), family="geometric")


def test_the_fit_finds_the_mean_and_the_variance_between_subjects(fit):
    # A subject's level is seen with a variance near 1.25 / VISITS. Bounds are 3 standard errors.
    total = LEVEL_VARIANCE + 1.25 / VISITS
    level = np.mean([fit.mean(at=arm) for arm in (0, 1)])
    assert level == pytest.approx(1.5, abs=3 * np.sqrt(total / SUBJECTS))
    assert fit.eigenvalues().iloc[0] == pytest.approx(
        LEVEL_VARIANCE, abs=3 * total * np.sqrt(2 / SUBJECTS)
    )
    assert "deviance" in fit.report()


def test_intervals_hold_new_counts(fit):
    new = study(1)
    last = new[new["t"] == 1]
    table = fit.get_prediction(last, history=new.drop(last.index)).summary_frame(alpha=0.2)
    above = np.mean(last["y"] > table["obs_ci_upper"])
    assert above == pytest.approx(0.1, abs=3 * np.sqrt(0.1 * 0.9 / SUBJECTS))


def test_simulated_counts_are_like_the_data(fit):
    zeros = [(frame["y"] == 0).groupby(frame["id"]).mean() for frame in (study(0), fit.simulate())]
    error = np.hypot(zeros[0].sem(), zeros[1].sem())
    assert zeros[1].mean() == pytest.approx(zeros[0].mean(), abs=3 * error)


def test_impossible_responses_are_refused_in_its_name(fit):
    with pytest.raises(FPCAError, match='family="geometric" needs whole numbers'):
        cafpca("y ~ s(t) | id", study(0).eval("y = y + 0.5"), family="geometric")


def test_group_means_are_the_raw_ones(fit):
    raw = study(0).groupby(["arm", "t"])["y"].mean()
    found = fit.means("arm", t=raw.index.levels[1]).summary_frame()
    # With no visit missing, only the slight penalty on a count's mean stands between them.
    assert (np.abs(found["estimate"].to_numpy() - raw.to_numpy()) < found["se"] / 10).all()


def test_the_summary_names_it(fit):
    assert "geometric" in str(fit.summary())


def test_it_is_saved_and_loaded(fit, tmp_path):
    fit.save(tmp_path / "fit.fpca")
    again, rows = load(tmp_path / "fit.fpca"), study(0).head(40)
    tables = [own.get_prediction(rows).summary_frame() for own in (fit, again)]
    assert_allclose(*tables, rtol=1e-12)
