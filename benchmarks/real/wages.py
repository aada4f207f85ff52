"""Five-fold error on the wages of the National Longitudinal Survey of young women.

The data are those of Sigrist (2023, arXiv 2307.02071), whose GPBoost has a mean squared error of
0.0830 on folds of its own. The folds are of rows, so most test rows belong to a fitted subject.
"""

import time

import pandas as pd

from benchmarks.common import REAL_DATA
from benchmarks.real.catalogue import Unavailable
from fpcovariate import cafpca

PATH = REAL_DATA / "wages.csv.gz"
FORMULA = (
    "ln_wage ~ s(year) + s(grade) + collgrad + C(race)"
    " + s(tv(age)) + s(tv(ttl_exp)) + s(tv(tenure)) + s(tv(hours))"
    " + tv(not_smsa) + tv(south) + tv(msp) + tv(nev_mar) + tv(c_city)"
    " + C(tv(industry)) + C(tv(occupation)) | idcode"
)


def five_fold(formula=FORMULA, **options):
    """A sentence with the mean squared error over all rows, each predicted from the other folds."""
    if not PATH.exists():
        raise Unavailable(f"../shared/data/{PATH.name} is absent")
    data, start = pd.read_csv(PATH), time.perf_counter()
    predicted = pd.concat(
        cafpca(formula, data.drop(test.index), **options).predict(test)
        for _, test in data.groupby("fold")
    )
    error = ((data["ln_wage"] - predicted) ** 2).mean(skipna=False)
    return (
        f"The mean squared error of {len(data):,} log wages, in five folds, is {error:.4f}. "
        f"The fits of `{formula}` took {time.perf_counter() - start:.3g} seconds in all."
    )
