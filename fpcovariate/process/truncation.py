"""The number of components K, and the noise variance that goes with it."""

from dataclasses import replace
from functools import cache

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.process.conditional import Products
from fpcovariate.process.process import LEAST_NOISE, Process
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.basis import SplineBasis

CRITERIA = ("bic", "aic", "bic_conditional", "aic_conditional")
MOST_BY_CRITERION = 20
_FIRST_TRIED = 5
# Components too weak to show among this many subjects do not matter to a prediction.
_RANK_SUBJECTS = 2_000
_NOISE_SUBJECTS = 20_000


def select(model: Process, records: SubjectRecords, rule: str | int | float, seed: int) -> Process:
    """`model` with K chosen by `rule`: a criterion, a fraction of variance, or K itself."""
    guess = None
    if isinstance(rule, str):
        count, guess = _by_criterion(model, records, rule, seed)
    elif isinstance(rule, float):
        count = _by_fraction(model, records.sample(_RANK_SUBJECTS, seed).covariates, rule)
    elif (count := rule) > model.spectrum.rank:
        raise FPCAError(
            f"n_components={count}, but the estimated covariance has only {model.spectrum.rank} "
            "positive eigenvalues. Ask for no more than that."
        )
    return with_rank(model, records, count, seed, guess)


def with_rank(
    model: Process, records: SubjectRecords, count: int, seed: int, guess: float | None = None
) -> Process:
    """`model` with `count` components and their σ², searched from `guess` if there is one."""
    noise = _settled_noise(model, count)
    if noise is None:
        sample = records.sample(_NOISE_SUBJECTS, seed)
        products = Products.of(model, model.spectrum.first(count), sample)
        noise = _polish(products, guess or float(noise_profile(products)[0][-1]))
        noise = max(noise, model.model_noise or 0.0)
    return replace(model, n_components=count, noise=noise)


def _settled_noise(model: Process, count: int) -> float | None:
    """σ² if it needs no search; see `Process.noise_rule`."""
    if model.noise_rule == "fixed":
        return model.noise
    return model.model_noise if count == model.spectrum.rank else None


def _by_fraction(model: Process, covariates: Array, fraction: float) -> int:
    """The least K that explains `fraction` of the variance for 90% of the subjects."""
    spectrum = model.spectrum
    explained = np.cumsum(spectrum.eigenvalues(covariates[: None if spectrum.varies else 1]), 1)
    own = 1 + (explained < fraction * explained[:, -1:]).sum(axis=1)
    return int(np.quantile(own, 0.9, method="inverted_cdf"))


def _by_criterion(
    model: Process, records: SubjectRecords, criterion: str, seed: int
) -> tuple[int, float | None]:
    most = min(model.spectrum.rank, MOST_BY_CRITERION)
    if most == 1:
        return 1, None
    penalty = 2.0 if criterion.startswith("aic") else np.log(records.n_subjects)
    sample, tried = records.sample(_RANK_SUBJECTS, seed), min(_FIRST_TRIED, most)
    conditional, fixed = criterion.endswith("conditional"), model.noise_rule == "fixed"
    tried = most if conditional or fixed else tried
    while True:
        components = model.spectrum if fixed else model.spectrum.first(tried)
        products = Products.of(model, components, sample)
        if fixed:
            noises, deviances = np.full(tried, model.noise), np.add(*products.nested(model.noise))
        else:
            noises, deviances = noise_profile(products)
        if conditional:
            noises = np.maximum(noises, model.model_noise or 0.0)
            deviances = _conditional_deviances(products, noises, fixed)
        best = int(np.argmin(deviances[:tried] + penalty * np.arange(tried)))
        if best + 1 < tried or tried == most:
            return best + 1, float(noises[best])
        tried = min(2 * tried, most)


def _conditional_deviances(products: Products, noises: Array, on_all: bool) -> Array:
    """−2 log-likelihood of the residuals given the scores (Yao, Müller and Wang 2005)."""
    shared = products.solve(noises[0]).weights if on_all else None
    squares = [
        products.residual_square(
            products.first(count).solve(noise).weights if shared is None else shared[:, :count]
        )
        for count, noise in enumerate(noises, start=1)
    ]
    return products.counts.sum() * np.log(noises) + np.array(squares) / noises


def noise_profile(products: Products) -> tuple[Array, Array]:
    """For K = 1, 2, …: roughly the σ² of greatest likelihood, and −2 log-likelihood there.

    Each σ² tried serves every K at once. The log determinant and the log of the quadratic form
    are nearly linear in log σ², so splines through a coarse ladder find all the minima.
    """
    floor = np.log(LEAST_NOISE)
    mean_square = products.gram[-1, -1].sum() / products.counts.sum()
    top = max(np.log(max(1.5 * mean_square, LEAST_NOISE)), floor + 3)
    logs: list[float] = []
    parts: list[Array] = []
    previous = np.full(products.rank, np.inf)
    for log_noise in np.arange(top, floor - 0.8, -0.8):
        log_det, quadratic = products.nested(float(np.exp(log_noise)))
        logs.insert(0, float(log_noise))
        parts.insert(0, np.stack([log_det, np.log(quadratic)]))
        if len(logs) > 3 and (log_det + quadratic > previous).all():
            break
        previous = log_det + quadratic
    refine = _refinement(len(logs))
    fine, between = np.linspace(logs[0], top, len(refine)), refine @ np.swapaxes(parts, 0, 1)
    deviances = np.where(fine[:, None] < floor, np.inf, between[0] + np.exp(between[1]))
    return np.exp(fine[deviances.argmin(axis=0)]), deviances.min(axis=0)


@cache
def _refinement(count: int) -> Array:
    """The matrix that interpolates `count` equally spaced values at a hundred times as many."""
    ladder = np.linspace(0, 1, count)
    basis = SplineBasis.through(ladder)
    return basis.dense(np.linspace(0, 1, 100 * count)) @ basis.interpolate(ladder, np.eye(count))


def _polish(products: Products, noise: float) -> float:
    """Newton steps in log σ² on the likelihood with all the products' components."""
    delta = 1e-3
    for _ in range(30):
        low, middle, high = (
            np.add(*products.nested(noise * np.exp(shift)))[-1] for shift in (-delta, 0, delta)
        )
        slope, bend = (high - low) / (2 * delta), (high - 2 * middle + low) / delta**2
        step = -slope / max(bend, abs(slope), 1e-9)
        previous, noise = noise, max(noise * float(np.exp(step)), LEAST_NOISE)
        if abs(np.log(noise / previous)) < 1e-3:
            break
    return noise
