"""`compare`: several fits' error tables as one."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from fpcovariate.errors import FPCAError, warn
from fpcovariate.results.results import FPCAResults


def compare(
    fits: Iterable[FPCAResults] | Mapping[str, FPCAResults], truth: Any = None, test: Any = None
) -> pd.DataFrame:
    """Set the reports of several fits side by side, as in the paper's Tables 2 and 3.

    Parameters
    ----------
    fits : list or dict of FPCAResults
        A dict's keys label the rows. Otherwise the methods do, with the engine where needed.
    truth, test : DataFrame, optional
        As in `FPCAResults.report`.

    Returns
    -------
    DataFrame
        A row a fit, and a column for each rule for K and each measure that all the fits have.
        ``Full`` is empty for a fit whose predictions are cut to K components.

    Examples
    --------
    >>> from fpcovariate import cafpca, compare, datasets
    >>> simulated = datasets.simulate()
    >>> fits = [cafpca("y ~ s(t) + s(z) | id", simulated.data, m) for m in ("uFPCA", "mFPCA")]
    >>> compare(fits, truth=simulated.truth)["BIC", "MISE"].idxmin()
    'mFPCA'
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    results = list(given) if isinstance(given, Iterable) else []
    if not results or not all(isinstance(fit, FPCAResults) for fit in results):
        raise FPCAError("`fits` must be a list or dict of results, as in compare([first, second]).")
    if len({(fit.nobs, fit._model.design.response_name) for fit in results}) > 1:
        warn("The fits differ in their rows or their response, so their errors are not comparable.")
    labels = list(fits) if isinstance(fits, Mapping) else _labels(results)
    reports = [fit.report(truth, test) for fit in results]
    rules, measures = max((r.index for r in reports), key=len), reports[0].columns
    measures = [name for name in measures if all(name in report for report in reports)]
    columns = {
        (rule, measure): [report[measure].get(rule, float("nan")) for report in reports]
        for rule in rules
        for measure in measures
    }
    return pd.DataFrame(columns, index=labels)


def _labels(fits: list[FPCAResults]) -> list[str]:
    methods = Counter(fit.method for fit in fits)
    labels = [f"{f.method} ({f.engine})" if methods[f.method] > 1 else f.method for f in fits]
    return [
        f"{label} {labels[:k].count(label) + 1}" if labels.count(label) > 1 else label
        for k, label in enumerate(labels)
    ]
