"""Small fits that the tests of the figures, the summary and the page share."""

import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np

from fpcovariate import FPCAWarning, cafpca, datasets, load
from tests.inputs.frame_kinds import FORMULA, clean, zoned

DATA = datasets.simulate(60).data.assign(
    arm=lambda frame: frame.id.mod(2).map({0: "drug", 1: "placebo"}), site="north"
)
_RNG = np.random.default_rng(0)
# Simulated too: a covariate that changes, an exposure, counts, and two labels.
DATA = DATA.assign(dose=_RNG.random(len(DATA)), days=_RNG.integers(5, 15, len(DATA)))
DATA = DATA.assign(
    count=_RNG.poisson(DATA.days * np.exp(DATA.y + DATA.dose - 1)),
    state=np.where(_RNG.logistic(size=len(DATA)) < 3 * (DATA.y - DATA.y.mean()), "well", "ill"),
)
# Markup in HTML, LaTeX, matplotlib and spreadsheets.
RESPONSE, TIME, COVARIATE = "<b>y_1 & $\\bad$ 5% é", 't, "day"', "=z^{2}"

_RECIPES = {
    "mean": (FORMULA, DATA, {"n_components": 2}),
    "kernel": (FORMULA, DATA, {"engine": "kernel", "n_components": 2}),
    "whole": ("y ~ s(t) + arm | id", DATA, {}),
    "counts": (
        "count ~ s(t) + arm + tv(dose) + offset(log(days)) | id",
        DATA,
        {"family": "negativebinomial"},
    ),
    "binary": ("state ~ s(t) + s(z) | id", DATA, {"family": "binomial"}),
    "robust": ("y ~ s(t) + tv(dose) | id", DATA, {"family": "t", "weights": "days"}),
    "full": (FORMULA, DATA, {"method": "fFPCA", "n_components": 2}),
    "plain": ("y ~ s(t) | site:id", DATA, {"method": "rFPCA", "n_components": 1}),
    "rich": ("y ~ s(t) + s(z)*C(arm) | id", DATA, {"n_components": 2}),
    "factor": ("y ~ s(t) + arm | id", DATA, {"method": "fFPCA", "n_components": 2}),
    "dates": (FORMULA, zoned(clean()), {"method": "eFPCA", "noise": "varying"}),
    "auto": (FORMULA, DATA, {"method": "auto"}),
    "names": (
        f"`{RESPONSE}` ~ s(`{TIME}`) + s(`{COVARIATE}`) | id",
        DATA.assign(id="<script>$\\" + DATA.id.astype(str) + "$").rename(
            columns={"y": RESPONSE, "t": TIME, "z": COVARIATE}
        ),
        {"method": "fFPCA", "engine": "kernel", "n_components": 2},
    ),
}


@functools.cache
def fitted(name):
    if name == "no data":
        with tempfile.TemporaryDirectory() as folder:
            fitted("rich").save(Path(folder, "model"), remove_data=True)
            return load(Path(folder, "model"))
    formula, data, options = _RECIPES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FPCAWarning)
        return cafpca(formula, data, **options)


def table(fit, title):
    return next(own for own in fit.summary().tables if own.title == title)


def rows(fit, title):
    return table(fit, title).data


def notes(fit):
    return " ".join(
        row[1] for own in fit.summary().tables if own.title == "Notes" for row in own.data
    )
