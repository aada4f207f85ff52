"""Checking the options of `cafpca`, and turning them into `Settings`."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.engines.kernel.smoothing.kernels import KERNELS
from fpcovariate.engines.registry import ESTIMATORS, UNADJUSTED
from fpcovariate.errors import FPCAError, one_of, whole_number
from fpcovariate.inputs.design import Design
from fpcovariate.limits import MAX_GRID
from fpcovariate.model.fitted import bandwidth_scales
from fpcovariate.process.truncation import CRITERIA
from fpcovariate.settings import Settings

_LEAST_GRID = 5
_KERNEL_OPTIONS = ("bandwidth", "kernel", "degree", "noise")
# From simplest to richest. rFPCA and gFPCA are slower forms of the likelihood engine's uFPCA.
_AUTO_METHODS = ("uFPCA", "mFPCA", "eFPCA", "fFPCA")


def worker_count(n_jobs: Any) -> int:
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool) and n_jobs != 0:
        return int(n_jobs)
    raise FPCAError(f"n_jobs={n_jobs!r} is not allowed. Give a number of workers, or -1 for all.")


def requested(method: Any, engine: Any, **options: Any) -> Settings:
    """The options that can be checked without the data. An open method or engine is ""."""
    if options["progress"] not in (None, True, False):
        raise FPCAError(
            f"progress={options['progress']!r} is not allowed. Use True, False or None."
        )
    return Settings(
        method="" if method is None else one_of("method", method, [*ESTIMATORS, "auto"]),
        engine="" if engine is None else one_of("engine", engine, ["kernel", "likelihood"]),
        n_components=_rank_rule(options["n_components"]),
        kernel=one_of("kernel", options["kernel"], KERNELS),
        degree=whole_number("degree", options["degree"], 0, 1),
        noise=one_of("noise", options["noise"], ["likelihood", "diagonal", "varying"]),
        grid=whole_number("grid", options["grid"], _LEAST_GRID, MAX_GRID),
        seed=whole_number("seed", options["seed"], 0),
        n_jobs=worker_count(options["n_jobs"]),
        progress=options["progress"],
    )


def candidates(settings: Settings, bandwidth: Any, design: Design) -> list[Settings]:
    """The one estimator that the options name, or all that "auto" should compare."""
    settings = replace(settings, bandwidth=_bandwidths(bandwidth, design))
    if settings.method != "auto":
        method = settings.method or ("mFPCA" if design.terms else "uFPCA")
        settings = replace(settings, method=method, engine=_engine(method, settings.engine, design))
        _check_applies(settings)
        return [settings]
    if settings.engine == "kernel":
        _engine("mFPCA" if design.terms else "uFPCA", "kernel", design)
    else:
        _refuse_kernel_options(settings, 'method="auto", which also tries the likelihood engine')
    return [
        replace(settings, method=method, engine=engine)
        for method in _AUTO_METHODS[: None if design.terms else 1]
        for engine in _suitable(method, design)
        if settings.engine in ("", engine)
    ]


def _rank_rule(rule: Any) -> str | int | float:
    if isinstance(rule, str):
        return one_of("n_components", rule, CRITERIA)
    if isinstance(rule, Integral):
        return whole_number("n_components", rule, 1)
    if isinstance(rule, Real) and 0 < float(rule) < 1:
        return float(rule)
    raise FPCAError(
        f"n_components={rule!r} is not allowed. Give a whole number, a fraction of variance "
        'strictly between 0 and 1, or a criterion such as "bic".'
    )


def _suitable(method: str, design: Design) -> list[str]:
    """The method's engines that can fit this formula, the default first."""
    simple = method in UNADJUSTED or [column.kind for column in design.columns] == ["smooth"]
    return [engine for engine in ESTIMATORS[method] if simple or engine != "kernel"]


def _engine(method: str, engine: str, design: Design) -> str:
    if method not in UNADJUSTED and not design.terms:
        raise FPCAError(
            f"{method} adjusts for a covariate, but the formula has none. Add one, as in "
            '"y ~ s(t) + s(z) | id", or use method="uFPCA".'
        )
    if engine and engine not in ESTIMATORS[method]:
        raise FPCAError(f'{method} does not run on engine="{engine}". Leave `engine` out.')
    suitable = [name for name in _suitable(method, design) if engine in ("", name)]
    if not suitable:
        terms = " + ".join(term.name for term in design.terms)
        raise FPCAError(
            f"The kernel engine takes one s() covariate, but the formula has `{terms}`. Use "
            'engine="likelihood" with method "mFPCA" or "fFPCA".'
        )
    return suitable[0]


def _refuse_kernel_options(settings: Settings, context: str) -> None:
    default = Settings("", "")
    for name in _KERNEL_OPTIONS:
        if getattr(settings, name) != getattr(default, name):
            raise FPCAError(
                f"`{name}` belongs to the kernel engine and does not apply to {context}. Leave "
                'it out, or use engine="kernel".'
            )


def _check_applies(settings: Settings) -> None:
    method = settings.method
    if settings.engine != "kernel":
        _refuse_kernel_options(settings, f"{method} on the likelihood engine")
    adjusted = {
        "mean": method not in UNADJUSTED,
        "cov": method in ("fFPCA", "eFPCA"),
        "var": method == "fFPCA" or (method not in UNADJUSTED and settings.noise == "varying"),
    }
    for name, value in settings.bandwidth.items():
        if len(value) == 2 and not adjusted[name]:
            raise FPCAError(
                f'bandwidth["{name}"] is a (time, covariate) pair, but in {method} that surface '
                "does not depend on the covariate. Give one number, for time."
            )


def _bandwidths(bandwidth: Any, design: Design) -> dict[str, tuple[float, ...]]:
    """The given bandwidths on the internal scales."""
    if bandwidth is None:
        return {}
    example = 'as in bandwidth={"mean": (0.25, 0.4), "cov": 0.3}'
    if not isinstance(bandwidth, Mapping):
        raise FPCAError(f"bandwidth={bandwidth!r} does not say for what. Give a dict, {example}.")
    scales, scaled = bandwidth_scales(design), {}
    for name, value in bandwidth.items():
        key = one_of("bandwidth key", name, ["mean", "cov", "var"])
        if value is None:
            continue
        parts = [_in_days(part) for part in (value if np.iterable(value) else [value])]
        sound = all(isinstance(part, Real) and 0 < float(part) < np.inf for part in parts)
        if not sound or not 1 <= len(parts) <= len(scales):
            pair = " or a (time, covariate) pair of them" * (len(scales) - 1)
            raise FPCAError(
                f'bandwidth["{key}"] is {value!r}. Give a positive number{pair}, in the units of '
                "the data."
            )
        scaled[key] = tuple(float(part) / scale for part, scale in zip(parts, scales, strict=False))
        if min(scaled[key]) < 1e-12 or max(scaled[key]) > 1e12:
            raise FPCAError(
                f'bandwidth["{key}"] is {value!r}, far from the scale of the data. Give it in the '
                "units of the data."
            )
    return scaled


def _in_days(part: Any) -> Any:
    if isinstance(part, timedelta | np.timedelta64):
        return pd.Timedelta(part) / pd.Timedelta(days=1)
    return part
