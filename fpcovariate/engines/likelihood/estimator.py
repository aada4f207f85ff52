"""The likelihood engine: uFPCA, mFPCA and fFPCA as one penalised model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control, search
from fpcovariate.engines.likelihood.likelihood import Likelihood
from fpcovariate.engines.likelihood.model import Bases, Model
from fpcovariate.engines.likelihood.outcome import as_process
from fpcovariate.engines.likelihood.scoring import Scoring
from fpcovariate.model.families import Poisson, family_of
from fpcovariate.model.process import Process
from fpcovariate.model.terms.factors import Factors
from fpcovariate.model.terms.noise import VaryingNoise
from fpcovariate.model.terms.remainder import Remainder
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import working
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.surfaces import Surface


def fit(records: SubjectRecords, settings: Settings, like: Process | None = None) -> Process:
    """Fit with automatic smoothness, rank and basis size, or with the rank and bases of `like`."""
    if like is not None and like.posterior is not None:
        return as_process(search.converge(_resumed(records, settings, like)), settings)
    pilot, *later = _stages(records, settings.seed)
    scoring = _explore(pilot, Bases.of(records, settings), settings, rough=bool(later))
    for stage in [pilot, *later]:
        rough = stage is not records
        if stage is not pilot:
            scoring = _enlarged(scoring, stage, settings)
        shared = not scoring.model.bases.factors.features.size
        if shared and (scoring.likelihood.is_small or stage is pilot):
            scoring = search.complete(scoring, settings, rough, tested=stage is pilot)
        if shared and settings.method == "fFPCA":
            scoring = _varying(scoring, records, stage is pilot, rough)
        search.converge(scoring, rough)
    return as_process(scoring, settings)


def _varying(scoring: Scoring, records: SubjectRecords, first: bool, rough: bool) -> Scoring:
    """With factors that depend on the covariates, once that is worth its cost at this stage."""
    bases, subjects = scoring.model.bases.varying(records), scoring.working.n_subjects
    rival = search.richer(scoring, bases, rough) if first else None
    due = not rough or subjects > control.PILOT_SUBJECTS
    if rival is None:
        return search.moved(scoring, bases) if due else scoring

    def bic(each: Scoring) -> float:
        return float(each.criterion + (np.log(subjects) - 2) * each.covariance_freedom)

    own = search.converge(search.moved(scoring, bases), rough)
    return rival if bic(rival) < bic(own) else own if due else scoring


def _stages(records: SubjectRecords, seed: int) -> list[SubjectRecords]:
    """Everyone, after the samples of subjects that save work."""
    visits = records.n_rows / records.n_subjects
    pilot = int(np.clip(control.PILOT_ROWS / visits, 200, control.PILOT_SUBJECTS))
    kept = int(0.9 * control.KEPT_ROWS / visits)
    sizes = [pilot] + [kept] * (kept > 3 * pilot)
    return [records.sample(n, seed) for n in sizes if records.n_subjects > 3 * n] + [records]


def _explore(records: SubjectRecords, bases: Bases, settings: Settings, rough: bool) -> Scoring:
    """The first fit, under each link that is open."""
    family = family_of(settings.family, settings.link)
    scoring = search.explore(records, bases, family, settings, rough)
    # An offset is an exposure, which only the log link turns into a rate.
    if settings.link is None and isinstance(family, Poisson) and records.shift is None:
        other = search.explore(records, bases, replace(family, link="sqrt"), settings, rough)
        if other.criterion < scoring.criterion - control.LINK_EVIDENCE:
            return other
    return scoring


def _enlarged(scoring: Scoring, records: SubjectRecords, settings: Settings) -> Scoring:
    """The iteration carried on with more subjects, whose curvature is at first the sample's."""
    sites = records
    if scoring.model.family.name != "gaussian":
        sites = working(as_process(scoring, settings), records)[1]
    information = scoring.information * (records.n_subjects / scoring.working.n_subjects)
    likelihood = Likelihood(records, scoring.model.bases)
    return Scoring(likelihood, scoring.model, sites, scoring.steps, information)


def _resumed(records: SubjectRecords, settings: Settings, like: Process) -> Scoring:
    """The iteration on other records, starting where `like` ended."""
    known, noise, remainder = like.term(Factors), like.term(VaryingNoise), like.term(Remainder)
    assert like.posterior is not None and known is not None
    mean, tuning = like.posterior.expansion, like.diagnostics.tuning
    bases = Bases.of(records, settings, mean)
    whole = np.abs(_projected(known.loadings, bases.deeper().factors, records))
    if whole[:, bases.factors.size :].sum() > 1e-6 * whole.sum():
        bases = bases.deeper()
    bases = bases.varying(records) if settings.method == "fFPCA" else bases
    model = Model.start(bases, like.family, *tuning["scales"])
    factors = _projected(known.loadings, bases.factors, records)
    model = replace(
        model, mean=model.mean.continuing(tuning["mean"], like.posterior.coefficients[None])
    ).having(factors=model.parts["factors"].continuing(tuning["factors"], factors))
    if "noise" in model.parts:
        model = model.with_noise(like.noise)
    if noise is not None:
        logs = _projected(noise.log_variance, bases.noise, records)
        model = model.having(noise=model.parts["noise"].at(logs)).with_noise(np.exp(logs[0, 0]))
    if remainder is not None:
        logs = _projected(remainder.log_amplitude, bases.amplitude, records)[0]
        variances = remainder.deviations**2 * np.exp(2 * logs[0])
        model = model.with_remainder(variances, remainder.ranges)
        model = model.having(amplitude=model.parts["amplitude"].at(logs[1:]))
    return Scoring(Likelihood(records, bases), model, working(like, records)[1])


def _projected(surface: Surface, expansion: Expansion, records: SubjectRecords) -> Array:
    """The (K, size) coefficients nearest to `surface`, over time and some of the subjects."""
    covariates = records.covariates[:: 1 + records.n_subjects // 2_000]
    features = np.column_stack([np.ones(len(covariates)), expansion.features(covariates)])
    mixing = np.linalg.lstsq(features, surface.features(covariates), 1e-6)[0]
    modes = expansion.time.nearest(surface.time_basis)
    table = (mixing @ np.tensordot(modes, surface.coefficients, 1)).transpose(2, 1, 0)
    return table[:, expansion.feature, expansion.mode]
