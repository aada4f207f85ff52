"""Checking the options of `cafpca`, and turning them into `Settings`."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.engines.kernel.smoothing.kernels import KERNELS
from fpcovariate.engines.registry import COMPARATORS, ESTIMATORS, UNADJUSTED
from fpcovariate.engines.truncation import CRITERIA
from fpcovariate.errors import FPCAError, one_of, warn, whole_number
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.formula import Formula
from fpcovariate.limits import MAX_CLASSES, MAX_GRID
from fpcovariate.model.families import FAMILIES, FOR_COUNTS
from fpcovariate.settings import Settings


def worker_count(n_jobs: Any) -> int:
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool) and n_jobs != 0:
        return int(n_jobs)
    raise FPCAError(f"n_jobs={n_jobs!r} is not allowed. Give a number of workers, or -1 for all.")


def requested(method: Any, engine: Any, **options: Any) -> Settings:
    """The options that can be checked without the data. An open method or engine is ""."""
    for name in ("progress", "remainder"):
        if options[name] not in (None, True, False):
            raise FPCAError(f"{name}={options[name]!r} is not allowed. Use True, False or None.")
    family, link = _family(options["family"], options["link"])
    return Settings(
        method="" if method is None else one_of("method", method, [*ESTIMATORS, "auto"]),
        engine="" if engine is None else one_of("engine", engine, ["kernel", "likelihood"]),
        n_components=_rank_rule(options["n_components"]),
        kernel=one_of("kernel", options["kernel"], KERNELS),
        degree=whole_number("degree", options["degree"], 0, 1),
        noise=one_of("noise", options["noise"], ["likelihood", "constant", "diagonal", "varying"]),
        grid=whole_number("grid", options["grid"], 5, MAX_GRID),
        seed=whole_number("seed", options["seed"], 0),
        n_jobs=worker_count(options["n_jobs"]),
        progress=options["progress"],
        remainder=None if options["remainder"] is None else bool(options["remainder"]),
        family=family,
        link=link,
        n_classes=_class_rule(options["n_classes"]),
    )


def _family(family: Any, link: Any) -> tuple[str, str | None]:
    """From a name or a statsmodels family, which brings its own link."""
    if hasattr(family, "starting_mu"):
        family = family() if isinstance(family, type) else family
        own = type(family.link).__name__.casefold()
        if link is not None and str(link).casefold() != own:
            raise FPCAError(f'The family object has the link "{own}", but link={link!r}. Give one.')
        if getattr(family, "alpha", 1) != 1:
            warn(
                f"The family's alpha={family.alpha:g} is not used: the dispersion is estimated, "
                f'and the summary gives it. Write family="{FOR_COUNTS}".'
            )
        family, link = type(family).__name__, own
    name = one_of("family", family, FAMILIES)
    if not FAMILIES[name].discrete and str(link).casefold() not in ("none", "identity"):
        raise FPCAError(
            f'family="{name}" has only the identity link, not {link!r}. For counts or a yes/no '
            "response, name their `family`. For a measurement, transform the formula's left "
            "side, as in log(y)."
        )
    return name, None if link is None else one_of(f"{name} link", link, FAMILIES[name].links)


def candidates(settings: Settings, bandwidth: Any, design: Design) -> list[Settings]:
    """The one estimator that the options name, or all that "auto" should compare."""
    bandwidth = _bandwidths(bandwidth, design)
    settings = replace(settings, bandwidth=bandwidth, time_size=design.parsed.time_size)
    usual = "mFPCA" if design.terms else "uFPCA"
    if settings.seeks_classes and design.parsed.group:
        raise FPCAError(
            "`n_classes` cannot be combined with curves inside groups. Leave it out, or take the "
            f"curves as independent with `| {design.subject_name}`."
        )
    if design.parsed.scheduled:
        settings = _scheduled(settings, design)
    method = usual if settings.method in ("", "auto") else settings.method
    engine = _engine(replace(settings, method=method), design)
    if engine == "kernel" or method in COMPARATORS:
        _refuse_likelihood_options(settings, design, method if method in COMPARATORS else "")
        noise = "likelihood" if settings.noise == "constant" else settings.noise
        settings = replace(settings, n_components=settings.n_components or "bic", noise=noise)
    if settings.method != "auto":
        settings = replace(settings, method=method, engine=engine)
        _check_bandwidths(settings)
        return [settings]
    # From simplest to richest. rFPCA and gFPCA are slower forms of the likelihood engine's uFPCA.
    methods = ("uFPCA", "mFPCA", "eFPCA", "fFPCA") if design.terms else ("uFPCA",)
    return [replace(settings, method=m, engine=engine) for m in methods if engine in ESTIMATORS[m]]


def _first(used: Mapping[str, Any]) -> str:
    """The first name whose value is true, or ""."""
    return next((name for name, given in used.items() if given), "")


def _kernel_options(settings: Settings) -> dict[str, bool]:
    """Whether each option that only the kernel engine takes is given."""
    default = Settings("", "")
    return {
        f"`{name}`": getattr(settings, name) not in (getattr(default, name), "constant")
        for name in ("bandwidth", "kernel", "degree", "noise")
    }


def _scheduled(settings: Settings, design: Design) -> Settings:
    """`visit()` is one fixed analysis, so it refuses all that would make it another."""
    others = {
        f'family="{settings.family}"': not FAMILIES[settings.family].exact,
        f'method="{settings.method}"': settings.method not in ("", "uFPCA", "mFPCA"),
        'engine="kernel"': settings.engine == "kernel",
        **_kernel_options(settings),
        "`noise`": settings.noise != "likelihood",
        "`remainder`": settings.remainder,
        "curves inside groups": design.parsed.group,
        "`n_classes`": settings.seeks_classes,
    }
    if name := _first(others):
        raise FPCAError(
            f"visit() does not take {name}: it is the Gaussian model with an unstructured "
            f"covariance. Leave that out, or write s({design.parsed.time.label})."
        )
    return replace(settings, scheduled=True, grid=len(design.time.levels or settings.times))


def check_for_responses(settings: Settings, bandwidth: Any, formula: Formula) -> None:
    """Several responses are joined through the terms of the likelihood engine, and no others."""
    others = {
        "visit()": formula.scheduled,
        "curves inside groups": formula.group,
        "`n_classes`": settings.seeks_classes,
        f'method="{settings.method}"': settings.method not in ("", "uFPCA", "mFPCA", "fFPCA"),
        'engine="kernel"': settings.engine == "kernel",
        **_kernel_options(settings),
        "`bandwidth`": bandwidth is not None,
    }
    if name := _first(others):
        raise FPCAError(
            f"Several responses cannot be fitted with {name}. Leave that out, and use s(time) "
            'with uFPCA, mFPCA or fFPCA on engine="likelihood"; or fit one response at a time.'
        )


def _rank_rule(rule: Any) -> str | int | float | None:
    if rule is None:
        return None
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


def _class_rule(rule: Any) -> int | str | None:
    if isinstance(rule, str):
        return one_of("n_classes", rule, ["bic"])
    return None if rule is None else whole_number("n_classes", rule, 1, MAX_CLASSES)


def suits_kernel(method: str, design: Design) -> bool:
    """Whether the kernel engine can fit this method with the formula's covariates."""
    return method in UNADJUSTED or [column.kind for column in design.columns] == ["smooth"]


def _engine(settings: Settings, design: Design) -> str:
    """The engine that was named, or that the other options need, or else the method's first."""
    method, own = settings.method, _first(_kernel_options(settings))
    if method not in UNADJUSTED and not design.terms:
        raise FPCAError(
            f"{method} adjusts for a covariate, but the formula has none. Add one, as in "
            '"y ~ s(t) + s(z) | id", or use method="uFPCA".'
        )
    if settings.engine not in ("", *ESTIMATORS[method]):
        raise FPCAError(f'{method} does not run on engine="{settings.engine}". Leave `engine` out.')
    if own and (settings.engine == "likelihood" or "kernel" not in ESTIMATORS[method]):
        raise FPCAError(
            f"{own} belongs to the kernel engine and does not apply to {method} on the "
            'likelihood engine. Leave it out, or use engine="kernel".'
        )
    engine = settings.engine or ("kernel" if own else next(iter(ESTIMATORS[method])))
    if engine == "kernel" and not suits_kernel(method, design):
        terms = " + ".join(term.name for term in design.terms)
        raise FPCAError(
            f"The kernel engine takes one s() covariate, but the formula has `{terms}`. Use "
            'engine="likelihood" with method "mFPCA" or "fFPCA"'
            + (f", and leave out {own}, which belongs to the kernel engine." if own else ".")
        )
    return engine


def _refuse_likelihood_options(settings: Settings, design: Design, comparator: str) -> None:
    used = {
        f'family="{settings.family}"': not FAMILIES[settings.family].exact,
        "remainder=True": settings.remainder,
        "`n_classes`": settings.seeks_classes,
        "`weights`": design.weights_name is not None,
        "offset()": design.parsed.offset is not None,
        "tv()": any(term.changes for term in design.terms),
        "curves inside groups": design.parsed.group,
        "const()": any(term.constant for term in design.terms),
        "`k=`": settings.time_size or any(any(term.sizes) for term in design.terms),
    }
    if name := _first(used):
        raise FPCAError(
            f"{comparator or 'The kernel engine'} does not take {name}. Use uFPCA, mFPCA or fFPCA "
            'on engine="likelihood", without `bandwidth` or other kernel options.'
        )


def _check_bandwidths(settings: Settings) -> None:
    method = settings.method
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


def bandwidth_scales(design: Design) -> tuple[float, ...]:
    """An internal bandwidth of one in the data's units: for time, and a smooth covariate."""
    smooth = [column.scale for column in design.columns if column.kind == "smooth"]
    return (design.time.span, *smooth[:1])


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
