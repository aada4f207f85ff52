"""One clean frame, and the same data in the shapes that analysts have it."""

import decimal
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

FORMULA = "y ~ s(t) + s(z) | id"
START = pd.Timestamp("2021-03-01")


def clean(n_subjects=40, visits=5, seed=0):
    """Whole days and dyadic covariates, so that every change of type is exact."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), visits)
    t = np.sort(rng.random((n_subjects, 101)).argsort(axis=1)[:, :visits], axis=1).ravel()
    z = (rng.permutation(256)[:n_subjects] / 64 + 1)[subject]
    curve = np.sin(t / 30) * z + rng.normal(size=n_subjects)[subject] * (1 + t / 100)
    return pd.DataFrame(
        {
            "id": subject + 10,
            "t": t,
            "y": np.round(64 * (10 + curve + 0.3 * rng.normal(size=len(t)))) / 64,
            "z": z,
            "age": rng.integers(20, 70, n_subjects)[subject],
            "sex": np.array(["m", "f"])[subject % 2],
            "arm": np.array(["b", "a", "c"])[subject // 2 % 3],
        }
    )


def days(frame):
    return pd.to_timedelta(frame.t, unit="D")


def dated(frame):
    return frame.assign(t=START + days(frame))


def zoned(frame, zone="Europe/Paris"):
    return frame.assign(t=(START + days(frame)).dt.tz_localize("UTC").dt.tz_convert(zone))


def _renamed(formula, **names):
    return formula, lambda frame: frame.rename(columns=names)


def _arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def _unused_levels(frame):
    return frame.assign(id=pd.Categorical(frame.id, categories=range(300, -1, -1)))


_CHANGES = {
    "duplicated index": lambda f: f.set_axis([7] * len(f)),
    "text index": lambda f: f.set_axis([f"row {-j}" for j in range(len(f))]),
    "id and time in the index": lambda f: f.set_index(["id", "t"]),
    "id in both index and columns": lambda f: f.set_index("id", drop=False),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow dtypes": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "narrow dtypes": lambda f: f.astype({"id": "uint16", "t": "int8", "z": "float32"}),
    "objects": lambda f: f.astype(object),
    "decimals": lambda f: f.assign(y=f.y.map(decimal.Decimal), id=f.id.map(decimal.Decimal)),
    "sparse": lambda f: f.assign(y=pd.arrays.SparseArray(f.y)),
    "unused levels": _unused_levels,
    "categorical numbers": lambda f: f.astype({"t": "category", "z": "category"}),
    "polars": pl.from_pandas,
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "polars dates": lambda f: pl.from_pandas(dated(f)).with_columns(pl.col("t").cast(pl.Date)),
    "polars time zone": lambda f: pl.from_pandas(zoned(f)),
    "polars durations": lambda f: pl.from_pandas(f.assign(t=days(f))),
    "arrow": _arrow,
    "arrow time zone": lambda f: _arrow(zoned(f)),
    "arrow dictionary": lambda f: _arrow(_unused_levels(f)),
    "mapping": lambda f: f.to_dict("list"),
    "text ids": lambda f: f.assign(id="S" + f.id.astype(str)),
    "float ids": lambda f: f.astype({"id": float}),
    "long ids": lambda f: f.assign(id=f.id + 2**62),
    "dates": dated,
    "dates in seconds": lambda f: dated(f).astype({"t": "M8[s]"}),
    "dates in nanoseconds": lambda f: dated(f).astype({"t": "M8[ns]"}),
    "dates before 1677": lambda f: f.assign(
        t=np.datetime64("1500-01-01", "s") + f.t.to_numpy().astype("m8[D]")
    ),
    "date objects": lambda f: f.assign(t=dated(f).t.dt.date),
    "arrow dates": lambda f: f.assign(t=dated(f).t.dt.date.astype(pd.ArrowDtype(pa.date32()))),
    "arrow timestamps": lambda f: zoned(f).convert_dtypes(dtype_backend="pyarrow"),
    "periods": lambda f: f.assign(t=dated(f).t.dt.to_period("D")),
    "time zone": zoned,
    "dates as text": lambda f: f.assign(t=dated(f).t.dt.strftime("%Y-%m-%d")),
    "offsets as text": lambda f: f.assign(t=zoned(f).t.astype(str)),
    "time deltas": lambda f: f.assign(t=days(f)),
    "epoch seconds": lambda f: f.assign(t=1_700_000_000 + 86_400 * f.t),
    "epoch nanoseconds": lambda f: f.assign(t=1_700_000_000_000_000_001 + f.t),
    "numbers as text": lambda f: f.astype(str),
    "padded text": lambda f: f.assign(y=" " + f.y.astype("string") + " "),
    "tiny": lambda f: f.assign(t=f.t * 1e-9, y=f.y * 1e-9, z=f.z * 1e-9),
    "huge": lambda f: f.assign(t=f.t * 1e9, y=f.y * 1e9, z=f.z * 1e9),
    "offset": lambda f: f.assign(t=f.t + 1e12, y=f.y + 1e9, z=f.z + 1e9),
    "covariate on the first row": lambda f: f.assign(z=f.z.mask(f.id.duplicated())),
}

# Each kind is a formula and a change of the clean frame that keeps the order of its rows.
KINDS = {name: (FORMULA, change) for name, change in _CHANGES.items()} | {
    "compound key": (
        "y ~ s(t) + s(z) | site:id",
        lambda f: f.assign(site=np.where(f.id < 30, "north", "south"), id=(f.id - 10) % 20),
    ),
    "spaces": _renamed("`a b` ~ s(`a-b`) + s(Q('a/b')) | id", y="a b", t="a-b", z="a/b"),
    "dots": _renamed("egg.count ~ s(day.no) + s(z) | id", y="egg.count", t="day.no"),
    "accents": _renamed(
        "größe ~ s(t) + s(âge) | 名前", y="größe", z=unicodedata.normalize("NFD", "âge"), id="名前"
    ),
    "keywords": _renamed(
        "yield ~ s(in) + s(lambda) | class", y="yield", t="in", z="lambda", id="class"
    ),
    "names of functions": _renamed("log ~ s(s) + s(C) | _c0", y="log", t="s", z="C", id="_c0"),
    "numbered columns": _renamed("`0` ~ s(`1`) + s(z) | id", y=0, t=1),
}
