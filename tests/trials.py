"""Simulated two-arm trials with scheduled visits."""

import numpy as np
import pandas as pd
from scipy.special import expit


def schedule(count, times, treated=0.5):
    """Every subject at every time. The first subjects are in arm b."""
    subject = np.repeat(np.arange(count), len(times))
    arm = np.where(subject < treated * count, "b", "a")
    return pd.DataFrame({"id": subject, "t": np.tile(np.array(times, float), count), "arm": arm})


def trial(seed, count, times=(1, 2, 4, 8), treated=0.5, spread=1.0, leaving=0.0, sicker=0.0):
    """Arm b gains 0.5 at the last visit. A high value makes a subject likelier to leave.

    `spread` is arm b's standard deviation over arm a's. With `sicker`, subjects with a high
    baseline both vary more and gain more, and the average gain stays the same.
    """
    rng, data = np.random.default_rng(seed), schedule(count, times, treated)
    base, level, slope = rng.normal(size=(3, count))[:, data["id"]]
    in_b, share = data["arm"] == "b", data["t"] / max(times)
    own = 0.7 * level + 0.6 * slope * share + 0.5 * rng.normal(size=len(data))
    own *= np.where(in_b, spread, 1) * np.exp(0.4 * sicker * base)
    data = data.assign(base=base, y=0.6 * base + in_b * 0.5 * share * (1 + sicker * base) + own)
    leaves = pd.Series(rng.random(len(data)) < 2 * leaving * expit(1.5 * data["y"]))
    return data[leaves.groupby(data["id"]).cumsum() == leaves]
