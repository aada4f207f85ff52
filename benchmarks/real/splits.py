"""Dividing a study's visits into those to fit and those to predict."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.common import FORMULA, REAL_DATA
from benchmarks.real.catalogue import STUDIES, Unavailable

FIXED_SPLITS = REAL_DATA.parent / "studies"
MOST_SUBJECTS = 400
FEWEST_SMOOTH_VALUES = 5


@dataclass(frozen=True)
class Split:
    """`rows` has the columns id, t, z, y and part, which is "train" or "test"."""

    rows: pd.DataFrame
    family: str

    @property
    def train(self):
        return self._part("train")

    @property
    def test(self):
        return self._part("test")

    @property
    def formula(self):
        smooth = self.train["z"].nunique() >= FEWEST_SMOOTH_VALUES
        return FORMULA if smooth else "y ~ s(t) + C(z) | id"

    def _part(self, name):
        return self.rows[self.rows["part"] == name].drop(columns="part").reset_index(drop=True)


def _fill(data, rng):
    """Holds out all but 2 to 10 random visits. A subject with two or more gives up at least one."""
    visits = np.bincount(data["id"])
    kept = np.minimum(rng.integers(2, 11, len(visits)), np.maximum(visits - 1, 1))
    draw = pd.Series(rng.random(len(data))).groupby(data["id"]).rank()
    return draw > kept[data["id"]]


def _forecast(data, rng):
    """Holds out the last third of the visits of every other subject, in a random order."""
    visits = np.bincount(data["id"])
    held = (rng.permutation(len(visits)) % 2 == 0) * (visits // 3)
    return data.groupby("id").cumcount(ascending=False) < held[data["id"]]


TASKS = {"fill": _fill, "forecast": _forecast}


def fresh(name, task, seed=0, most_subjects=MOST_SUBJECTS):
    """A split of at most `most_subjects` random subjects (None: all), which the seed decides.

    Test visits outside the range of the training times are left out: most tools refuse them.
    """
    study = STUDIES[name]
    data, rng = study.load(), np.random.default_rng([seed, *name.encode()])
    chosen = rng.permutation(data["id"].nunique())[:most_subjects]
    data = data[data["id"].isin(chosen)].reset_index(drop=True)
    data["id"] = pd.factorize(data["id"])[0]
    held = TASKS[task](data, rng)
    inside = data["t"].between(data["t"][~held].min(), data["t"][~held].max())
    rows = data.assign(part=np.where(held, "test", "train"))[inside]
    return Split(rows.reset_index(drop=True), study.family)


def fixed(name, task, folder=FIXED_SPLITS):
    """The split stored in `folder` as NAME-TASK.csv."""
    path = folder / f"{name}-{task}.csv"
    if not path.exists():
        raise Unavailable(f"there is no {path.name} in {folder}")
    return Split(pd.read_csv(path), STUDIES[name].family)
