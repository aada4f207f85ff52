"""Simulated studies with several responses, whose true curves are known."""

import numpy as np
import pandas as pd


def study(seed=0, subjects=80, visits=6, count=2, related=0.9, kept=0.6):
    """Responses `y1`, … that are each seen at a share of the visits, and their curves `curve1`, ….

    Any two curves have the correlation `related` at every time, with the sign of y2 turned.
    """
    rng = np.random.default_rng(seed)
    t = np.sort(rng.random((subjects, visits)), axis=1)
    z, arm = rng.random((subjects, 1)), np.arange(subjects)[:, None] % 2
    shapes = np.stack([np.ones_like(t), 0.7 * np.cos(np.pi * t), 0.4 * np.sin(2 * np.pi * t)], 2)
    columns = {"id": np.arange(subjects)[:, None], "t": t, "z": z, "arm": np.array(["a", "b"])[arm]}
    common = rng.normal(size=(subjects, 1, 3))
    for k in range(1, count + 1):
        scores = related**0.5 * common + (1 - related) ** 0.5 * rng.normal(size=common.shape)
        curve = (
            np.sin(3 * t + k) + (z + 0.5 * arm) * t + (-1) ** (k == 2) * (shapes * scores).sum(2)
        )
        columns[f"curve{k}"] = curve
        columns[f"again{k}"], seen = curve + 0.4 * rng.normal(size=(2, *t.shape))
        columns[f"y{k}"] = np.where(rng.random(t.shape) < kept, seen, np.nan)
    return pd.DataFrame({name: np.broadcast_to(v, t.shape).ravel() for name, v in columns.items()})


def with_families(data, seed=0):
    """With a binary response `event` on the curve of y2, and a `count` on that of y1."""
    rng = np.random.default_rng(seed)
    event = rng.random(len(data)) < 1 / (1 + np.exp(-data["curve2"]))
    return data.assign(event=1.0 * event, count=rng.poisson(np.exp(0.5 * data["curve1"])))
