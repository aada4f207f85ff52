"""Small fits that the tests of the figures, the summary and the page share."""

import functools
import tempfile
import warnings
from pathlib import Path

from fpcovariate import FPCAWarning, cafpca, datasets, load
from tests.inputs.frame_kinds import FORMULA, clean, zoned

DATA = datasets.simulate(60).data.assign(
    arm=lambda frame: frame.id.mod(2).map({0: "drug", 1: "placebo"}), site="north"
)
# Markup in HTML, LaTeX, matplotlib and spreadsheets.
RESPONSE, TIME, COVARIATE = "<b>y_1 & $\\bad$ 5% é", 't, "day"', "=z^{2}"

_RECIPES = {
    "mean": (FORMULA, DATA, {"n_components": 2}),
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
        {"method": "fFPCA", "n_components": 2},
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
