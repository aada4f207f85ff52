"""The number of components K, and the noise variance that goes with it."""

from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.model.process import Process
from fpcovariate.model.terms.factors import Eigenpairs
from fpcovariate.model.terms.noise import Residual
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import working
from fpcovariate.solver.nested import Products, noise_profile, polish

CRITERIA = ("bic", "aic", "bic_conditional", "aic_conditional")
MOST_BY_CRITERION = 20
_FIRST_TRIED = 5
# Components too weak to show among this many subjects do not matter to a prediction.
_RANK_SUBJECTS = 2_000
_NOISE_SUBJECTS = 20_000


def select(
    model: Process, records: SubjectRecords, rule: str | int | float | None, seed: int
) -> Process:
    """`model` with K chosen by `rule`: a criterion, a fraction of variance, or K itself.

    With None, BIC chooses how many components are reported, and predictions are not truncated.
    """
    guess = None
    if rule is None or isinstance(rule, str):
        count, guess = _by_criterion(model, records, rule or "bic", seed)
    elif isinstance(rule, float):
        count = _by_fraction(model, records.sample(_RANK_SUBJECTS, seed).covariates, rule)
    elif (count := rule) > model.spectrum.rank:
        raise FPCAError(
            f"n_components={count}, but the estimated covariance has only {model.spectrum.rank} "
            "positive eigenvalues. Ask for no more than that."
        )
    if rule is None:
        return replace(model, n_components=count, projection=None)
    return with_rank(model, records, count, seed, guess)


def with_rank(
    model: Process, records: SubjectRecords, count: int, seed: int, guess: float | None = None
) -> Process:
    """`model`, predicting with `count` components.

    If its noise is a `Residual` they become its only other term, and σ² is searched from `guess`.
    Otherwise their scores are conditioned on the whole model, as in the paper.
    """
    kept = kept_pairs(model, count)
    if (residual := model.term(Residual)) is None:
        return replace(model, n_components=count, projection=kept)
    noise = residual.least
    if not noise or count < model.spectrum.rank:
        products = Products.of(model, kept.components, records.sample(_NOISE_SUBJECTS, seed))
        noise = max(noise, polish(products, guess or float(noise_profile(products)[0][-1])))
    terms = kept, replace(residual, variance=noise)
    return replace(model, terms=terms, n_components=count, projection=kept)


def kept_pairs(model: Process, count: int) -> Eigenpairs:
    """The part of the curve that is predicted with `count` components."""
    cut = model.spectrum.first if model.term(Residual) else model.spectrum.leading
    return Eigenpairs(cut(count))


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
    if model.posterior is not None:
        # The paper counts one parameter a component; this engine knows how many it spent.
        penalty *= max(model.diagnostics.freedom.get("component", 1.0), 1.0)
        sample = working(model, sample)[1]
    conditional = criterion.endswith("conditional")
    residual = model.term(Residual)
    fixed = residual is None and model.posterior is None
    tried = most if conditional or fixed else tried
    while True:
        components = model.spectrum if fixed else model.spectrum.first(tried)
        products = Products.of(model, components, sample)
        if fixed:
            noises, deviances = np.full(tried, model.noise), np.add(*products.nested(model.noise))
        else:
            noises, deviances = noise_profile(products)
        if conditional:
            noises = np.maximum(noises, residual.least if residual else 0.0)
            deviances = _conditional_deviances(products, noises, fixed)
        best = int(np.argmin(deviances[:tried] + penalty * np.arange(tried)))
        if best + 1 < tried or tried == most:
            return best + 1, float(noises[best])
        tried = min(2 * tried, most)


def _conditional_deviances(products: Products, noises: Array, on_all: bool) -> Array:
    """−2 log-likelihood of the residuals given the scores (Yao, Müller and Wang 2005)."""
    shared = products.scores(noises[0]) if on_all else None
    squares = [
        products.residual_square(
            products.first(count).scores(noise) if shared is None else shared[:, :count]
        )
        for count, noise in enumerate(noises, start=1)
    ]
    return products.n_rows * np.log(noises) + np.array(squares) / noises
