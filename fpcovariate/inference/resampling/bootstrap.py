"""Subject-level bootstrap intervals for the eigen-pairs, the FVE and the noise variance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from fpcovariate.arrays import Array
from fpcovariate.engines.registry import refit
from fpcovariate.errors import FPCAError, warn, whole_number
from fpcovariate.fitted.functions import component_names, resolve_at, resolve_times
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.critical import check_alpha
from fpcovariate.model.process import Process
from fpcovariate.model.spectrum import LEAST_EIGENVALUE
from fpcovariate.parallel import run_tasks
from fpcovariate.quadrature import trapezoid_weights
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings

# As a share of the estimate. It keeps an interval finite where a replicate's variance is zero.
_LOG_OFFSET = 0.1


@dataclass(frozen=True, eq=False)
class Estimates:
    """One fit's (K,) `values` and `explained`, (K, grid) `functions` and (1,) `noise`.

    A component that a replicate lacks has the least eigenvalue, and NaN as its function.
    """

    values: Array
    functions: Array
    explained: Array
    noise: Array


class BootstrapResults:
    """Bootstrap intervals, as `FPCAResults.bootstrap` returns them.

    Every method gives a DataFrame with the columns ``estimate``, ``se``, ``ci_lower`` and
    ``ci_upper``, for pointwise 1 − `alpha` intervals. Those of the eigenvalues and the noise are
    symmetric on the log scale, and the others are percentiles.

    Attributes
    ----------
    n_boot : int
        The number of replicates behind the intervals.
    """

    def __init__(self, model: FittedModel, fit: Estimates, replicates: list[Estimates]) -> None:
        self.n_boot = len(replicates)
        self._fit, self._replicates, self._family = fit, replicates, model.process.family
        self._units = "groups" if model.design.parsed.group else "subjects"
        self._components = component_names(len(fit.values)).rename("component")
        self._times = resolve_times(model, None)[1]
        self._scales = {
            "values": model.eigenvalue_scale,
            "functions": model.design.time.span**-0.5,
            "explained": 1.0,
            "noise": model.variance_scale,
        }

    def eigenvalues(self, alpha: float = 0.05) -> pd.DataFrame:
        """The eigenvalues, by component."""
        return self._table("values", self._components, alpha)

    def eigenfunctions(self, alpha: float = 0.05) -> pd.DataFrame:
        """The eigenfunctions, by component and time."""
        index = pd.MultiIndex.from_product([self._components, self._times])
        return self._table("functions", index, alpha)

    def fve(self, alpha: float = 0.05) -> pd.DataFrame:
        """The cumulative fraction of variance explained, by component."""
        return self._table("explained", self._components, alpha)

    def sigma2(self, alpha: float = 0.05) -> pd.DataFrame:
        """The noise variance, in one row. Counts and binary responses have none."""
        if self._family.discrete:
            raise FPCAError(
                f'family="{self._family.name}" has no noise variance, since the scatter follows '
                "from the mean. Use `eigenvalues` for the variation between subjects."
            )
        return self._table("noise", pd.Index(["sigma2"]), alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Rows ``eigenvalue PC1`` and so on, ``FVE PC1`` and so on, and ``sigma2``."""
        values = self.eigenvalues(alpha).rename(index="eigenvalue {}".format)
        explained = self.fve(alpha).rename(index="FVE {}".format)
        noise = [] if self._family.discrete else [self.sigma2(alpha)]
        return pd.concat([values, explained, *noise]).rename_axis(None)

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(float_format="{:.4g}".format)
        return f"Bootstrap of {self._units}: {self.n_boot} replicates, 95% intervals\n{table}"

    def _table(self, name: str, index: pd.Index, alpha: float) -> pd.DataFrame:
        alpha, estimate = check_alpha(alpha), getattr(self._fit, name).ravel()
        draws = np.array([getattr(replicate, name).ravel() for replicate in self._replicates])
        if name in ("values", "noise"):
            lower, upper = variance_interval(estimate, draws, alpha)
        else:
            chances = [alpha / 2, 1 - alpha / 2]
            lower, upper = np.nanquantile(draws, chances, axis=0, method="weibull")
        spread = np.nanstd(draws, axis=0, ddof=1)
        table = {"estimate": estimate, "se": spread, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(table, index) * self._scales[name]


def variance_interval(estimate: Array, draws: Array, alpha: float) -> tuple[Array, Array]:
    """The symmetric bootstrap interval on the log scale, since a variance errs in proportion.

    Replicates are shrunk below the estimate as it is below the truth. Their percentiles would
    count that bias twice, whereas their distances from the estimate allow for it.
    """
    distances = np.abs(np.log((draws / estimate + _LOG_OFFSET) / (1 + _LOG_OFFSET)))
    half = np.quantile(distances, 1 - alpha, axis=0, method="weibull")
    lower, upper = estimate * ((1 + _LOG_OFFSET) * np.exp([-half, half]) - _LOG_OFFSET)
    return np.maximum(lower, 0), upper


def bootstrap(model: FittedModel, n_boot: Any, at: Any, settings: Settings) -> BootstrapResults:
    """See `FPCAResults.bootstrap`."""
    records = model.require_data("The bootstrap").sample.records
    n_boot = whole_number("n_boot", n_boot, 2, 100_000)
    full, covariates = model.process, resolve_at(model, at)
    fit = _estimates(full, settings.times, covariates)
    task = partial(_replicate, records, settings, full, covariates, fit.functions)
    outcomes = run_tasks(task, range(n_boot), settings, "Bootstrap")
    return BootstrapResults(model, fit, _usable(outcomes))


def _usable(outcomes: list[Estimates | str]) -> list[Estimates]:
    """The replicates that could be fitted, with a word on what is missing."""
    replicates = [outcome for outcome in outcomes if isinstance(outcome, Estimates)]
    if failures := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        lost = f"{len(failures)} of {len(outcomes)} bootstrap samples could not be fitted"
        if len(replicates) < max(2, len(failures)):
            raise FPCAError(f"{lost}: {failures[0]} Add subjects or simplify the model.")
        warn(f"{lost} and were left out. The first: {failures[0]}")
    lacking = np.isnan([replicate.functions[:, 0] for replicate in replicates]).sum(axis=0)
    if lacking.any():
        absent = f"PC{lacking.argmax() + 1} is absent from {lacking.max()} of {len(replicates)}"
        if len(replicates) - lacking.max() < 2:
            raise FPCAError(f"{absent} bootstrap fits. Lower n_components or raise n_boot.")
        warn(
            f"{absent} bootstrap fits. Its eigenvalue counts as zero there, and the intervals "
            "of its eigenfunction come from the others."
        )
    return replicates


def _estimates(fit: Process, times: Array, covariates: Array) -> Estimates:
    return Estimates(
        fit.components.eigenvalues(covariates)[0],
        fit.components.eigenfunctions(times, covariates)[0].T,
        fit.explained(covariates)[0],
        np.array([fit.noise]),
    )


def _replicate(
    records: SubjectRecords,
    settings: Settings,
    full: Process,
    covariates: Array,
    reference: Array,
    number: int,
) -> Estimates | str:
    """Replicate `number`, or why there is none. It has a random stream of its own."""
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(number,)))
    drawn = rng.choice(records.shuffled(settings.seed), records.n_units)
    try:
        fit = refit(records.take_units(drawn), settings, full)
    except FPCAError as error:
        return str(error)
    # A replicate may rank the last component in use below the next ones.
    wider = replace(fit, n_components=min(fit.n_components + 2, fit.spectrum.rank), projection=None)
    return align(_estimates(wider, settings.times, covariates), reference, settings.times)


def align(found: Estimates, reference: Array, times: Array) -> Estimates:
    """`found` with its eigen-pairs matched in order and sign to the (K, grid) `reference`."""
    inner = (reference * trapezoid_weights(times)) @ found.functions.T
    own, other = linear_sum_assignment(np.abs(inner), maximize=True)
    values, functions = np.full(len(reference), LEAST_EIGENVALUE), np.full(reference.shape, np.nan)
    values[own] = found.values[other]
    functions[own] = found.functions[other] * np.where(inner[own, other] < 0, -1, 1)[:, None]
    # The FVE is that of the k largest components, whichever they are.
    explained = found.explained[np.minimum(np.arange(len(reference)), len(found.explained) - 1)]
    return Estimates(values, functions, explained, found.noise)
