"""How good predictions of held-out visits are."""

import time

import numpy as np
from scipy.special import xlogy

from benchmarks.common import FORMULA
from fpcovariate import cafpca, datasets

ALPHA = 0.05


def error(split, predicted):
    """The mean Poisson deviance of counts. Otherwise the mean squared error, or Brier score."""
    y, predicted = split.test["y"].to_numpy(), np.asarray(predicted, float)
    if split.family == "negativebinomial":
        return float(2 * np.mean(xlogy(y, y) - xlogy(y, predicted) - y + predicted))
    return float(np.mean((y - predicted) ** 2))


def intervals(split, lower, upper):
    """The coverage of 95% intervals, and their mean score of Gneiting and Raftery (2007)."""
    y, lower, upper = split.test["y"].to_numpy(), np.asarray(lower), np.asarray(upper)
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {
        "coverage": float(np.mean(outside == 0)),
        "interval_score": float(np.mean(upper - lower + 2 / ALPHA * outside)),
    }


def warm_up():
    """A first fit imports modules, which no timed fit should pay for."""
    cafpca(FORMULA, datasets.simulate().data).predict()


def timed_fit(split, **options):
    """The fit to the training rows, its predictions of the test rows, and the seconds of both."""
    if split.family != "gaussian":
        options["family"] = split.family
    formula, train, test = split.formula, split.train, split.test
    start = time.perf_counter()
    fit = cafpca(formula, train, **options)
    predicted = fit.predict(test)
    return fit, predicted, time.perf_counter() - start


def our_scores(split, auto=False, **options):
    """Error, seconds, coverage and interval score, as far as they go before any `failure`.

    With `auto`, also the error and seconds of `method="auto"`.
    """
    found = {}
    try:
        fit, predicted, found["seconds"] = timed_fit(split, **options)
        found["error"] = error(split, predicted)
        bands = fit.get_prediction(split.test).summary_frame()
        found |= intervals(split, bands["obs_ci_lower"], bands["obs_ci_upper"])
        if auto:
            _, predicted, found["auto_seconds"] = timed_fit(split, **options | {"method": "auto"})
            found["auto_error"] = error(split, predicted)
        if not np.isfinite(list(found.values())).all():
            found["failure"] = "a score is not finite"
    except Exception as problem:  # One failure is a result, and must not hide the other cases.
        found["failure"] = f"{type(problem).__name__}: {problem}"
    return found
