"""The likelihood engine: uFPCA, mFPCA and fFPCA as one penalised model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.group_likelihood import GroupLikelihood
from fpcovariate.engines.likelihood.growth import Growth, factors_of
from fpcovariate.engines.likelihood.levels import resumed, with_levels
from fpcovariate.engines.likelihood.likelihood import Likelihood
from fpcovariate.engines.likelihood.mean_step import MeanStep
from fpcovariate.engines.likelihood.model import FreeTerm, Model
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.outcome import as_process
from fpcovariate.engines.likelihood.search import optimise
from fpcovariate.engines.likelihood.template import Template
from fpcovariate.engines.likelihood.terms import FreeRemainder
from fpcovariate.errors import FPCAError
from fpcovariate.model.families import Family, family_of
from fpcovariate.model.process import Process
from fpcovariate.model.terms import Factors, GroupFactors, Remainder, VaryingNoise
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import residuals_of, working
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.surfaces import Surface


def fit(records: SubjectRecords, settings: Settings, like: Process | None = None) -> Process:
    """Fit with automatic smoothness, rank and basis size, or with the rank and bases of `like`."""
    if (least := settings.fixed_rank or 1) >= records.n_subjects:
        raise FPCAError(
            f"n_components={least} needs more subjects than {records.n_subjects}. Ask for fewer."
        )
    if like is not None and like.posterior is not None:
        return _refit(records, settings, like)
    return as_process(*search(records, settings), settings)


def search(records: SubjectRecords, settings: Settings) -> tuple[Newton, Template]:
    """The iteration at its optimum, once the model's form has been chosen."""
    pilot, *later = stages(records, control.PILOT_ROWS, settings.seed)
    first, growth = with_levels(*_first_fit(pilot, Template.of(records, settings), settings))
    # The model's form may change for as long as the designs can be kept.
    state, kept = first, [stage for stage in later if stage.n_rows <= control.KEPT_ROWS]
    for stage in kept:
        state, growth = with_levels(optimise(_enlarged(state, stage, growth), growth), growth)
    if settings.method == "fFPCA" and factors_of(state.model).rank:
        if type(first.likelihood) is not type(state.likelihood):
            # The groups' level did not show in the pilot.
            first.likelihood = GroupLikelihood(pilot)
        # Factors that vary have a long way to go, which is cheapest on the pilot.
        first.restart(growth.varying(state))
        state = optimise(_enlarged(optimise(first), kept[-1], growth) if kept else first, growth)
    for stage in later[len(kept) :]:
        state = _enlarged(optimise(state), stage, growth)
    # Without a remainder, there are only as many components as factors.
    lacking = (settings.fixed_rank or 1) - factors_of(state.model).rank
    if lacking > 0 and not any(isinstance(term, FreeRemainder) for term in state.model.terms):
        state.restart(state.model.having(growth.more_factors(state, lacking)))
    return optimise(state), growth.template


def stages(records: SubjectRecords, pilot_rows: int, seed: int) -> list[SubjectRecords]:
    """Everyone, after the samples of subjects that save work."""
    visits = records.n_rows / records.n_subjects
    pilot = int(np.clip(pilot_rows / visits, 200, control.PILOT_SUBJECTS))
    kept = int(0.9 * control.KEPT_ROWS / visits)
    sizes = [pilot] + [kept] * (kept > 3 * pilot)
    return [records.sample(n, seed) for n in sizes if records.n_subjects > 3 * n] + [records]


def _first_fit(
    pilot: SubjectRecords, template: Template, settings: Settings
) -> tuple[Newton, Growth]:
    """Under the usual link, unless another that is open is clearly better."""
    least, family = settings.fixed_rank or 1, family_of(settings.family, settings.link)
    size = settings.time_size or max(control.TIME_SIZES[0], least + 2)
    mean = template.mean_expansion(size, least)
    links = [settings.link] if settings.link else family.candidate_links(pilot.shift is not None)
    fits: list[tuple[float, Newton, Growth]] = []
    likelihood = Likelihood(pilot)
    for link in links:
        state, growth = _start(likelihood, template, mean, replace(family, link=link), settings)
        optimise(state, growth)
        fits.append((state.aic + control.LINK_EVIDENCE * bool(fits), state, growth))
    return min(fits, key=lambda each: each[0])[1:]


def _start(
    likelihood: Likelihood, template: Template, mean: Expansion, family: Family, settings: Settings
) -> tuple[Newton, Growth]:
    """From a mean fitted under white noise, and factors in the residuals' main directions."""
    sites = family.first_sites(likelihood.records)
    level = sites.response if sites.shift is None else sites.response - sites.shift
    template = replace(template, size=max(1.0, float(np.median(np.abs(level)))))
    modes = max(control.FACTOR_MODES, settings.fixed_rank or 1)
    shapes = template.factor_expansion(mean.time, modes)

    def white(model: Model, template: Template, share: float = 1.0) -> Model:
        model = model.having(template.factors(shapes, np.empty((0, shapes.size))))
        return model if family.discrete else model.having(template.noise(share * template.local**2))

    model = Model(family, mean, template.mean(mean, np.zeros((1, mean.size))), ())
    first = MeanStep(likelihood, white(model, template), sites)
    residuals = residuals_of(mean.surface(first.model.mean.values), first.working)
    growth = Growth(template := template.scaled(residuals, family.discrete), settings)
    second = MeanStep(likelihood, white(first.model, template), first.working)
    # New factors need only the residuals' moments, and those owe nothing to REML's term.
    second.found.centre(replace(second.model, mean_is_precise=True))
    second.found.slopes()
    factors = growth.more_factors(second, min(2, growth.room(second, factors_of(second.model))))
    model = white(second.model, template, 1 / 4).having(factors)
    # A pilot of few subjects is a small study or one of long series. Both tend to need a remainder.
    few = sites.n_counted < control.TESTED_SUBJECTS
    if settings.remainder or (few and settings.remainder is None):
        model = model.having(template.remainder())
    return Newton(likelihood, model, second.working), growth


def _enlarged(state: Newton, records: SubjectRecords, growth: Growth) -> Newton:
    """The iteration carried on with more subjects, whose curvature is at first the sample's."""
    sites, ratio = records, records.n_subjects / state.working.n_subjects
    if not state.model.family.exact:
        sites = working(as_process(state, growth.template, growth.settings), records)[1]
    model = replace(state.model, covariance=state.posterior.covariance / ratio)
    # A sample of large groups may have all the groups, so their information is not in proportion.
    # That on a remainder is too uncertain in a pilot, and would cost more steps than it saves.
    in_pilot = state.working.n_subjects <= control.PILOT_SUBJECTS
    unsure = records.groups is not None or (in_pilot and state.model.term(FreeRemainder))
    known = None if unsure else state.information * ratio
    larger = Newton(type(state.likelihood)(records), model, sites, known)
    larger.steps = state.steps
    return larger


def _refit(records: SubjectRecords, settings: Settings, like: Process) -> Process:
    """The fit to other records, starting where `like` ended."""
    known, posterior, tuning = like.term(Factors), like.posterior, like.diagnostics.tuning
    assert posterior is not None and known is not None
    size, unit, local = tuning["scales"]
    template = replace(
        Template.of(records, settings, look=False), size=size, unit=unit, local=local
    )
    time, modes = posterior.expansion.time, max(control.FACTOR_MODES, settings.fixed_rank or 1)
    whole = np.abs(_projected(known.loadings, template.factor_expansion(time, time.size), records))
    modes = time.size if whole[:, modes:].sum() > 1e-6 * whole.sum() else modes
    shapes = template.factor_expansion(time, modes, varying=settings.method == "fFPCA")
    factors = template.factors(shapes, _projected(known.loadings, shapes, records))
    smoothed = factors.parameters.continuing(tuning["factors"])
    terms: list[FreeTerm] = [replace(factors, parameters=smoothed)]
    if not like.family.discrete:
        terms.append(template.noise(like.noise))
    if (noise := like.term(VaryingNoise)) is not None:
        terms[-1] = terms[-1].moved(_projected(noise.log_variance, template.log_noise, records))
    if (remainder := like.term(Remainder)) is not None:
        own = remainder.log_amplitude
        logs = template.log_noise.time.nearest(own.time_basis) @ own.coefficients[:, 0, 0]
        values = [2 * (np.log(remainder.deviations) + logs[0]), np.log(remainder.ranges), logs[1:]]
        terms.append(template.remainder().moved(np.concatenate(values)))
    if (shared := like.term(GroupFactors)) is not None:
        terms += resumed(template, shared, time.size, tuning)
    mean = template.mean(posterior.expansion, posterior.coefficients[None])
    mean = mean.continuing(tuning["mean"])
    model = Model(like.family, posterior.expansion, mean, tuple(terms), posterior.covariance)
    state = Newton(
        (GroupLikelihood if shared else Likelihood)(records), model, working(like, records)[1]
    )
    return as_process(optimise(state), template, settings)


def _projected(surface: Surface, expansion: Expansion, records: SubjectRecords) -> Array:
    """The (K, size) coefficients nearest to `surface`, over time and some of the subjects."""
    covariates = records.covariates[:: 1 + records.n_subjects // 2_000]
    features = np.column_stack([np.ones(len(covariates)), expansion.features(covariates)])
    mixing = np.linalg.lstsq(features, surface.features(covariates), 1e-6)[0]
    modes = expansion.time.nearest(surface.time_basis)
    table = (mixing @ np.tensordot(modes, surface.coefficients, 1)).transpose(2, 1, 0)
    return table[:, expansion.feature, expansion.mode]
