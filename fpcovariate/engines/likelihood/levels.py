"""From a fit that ignores the groups to one with the levels that the data show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.group_likelihood import GroupLikelihood
from fpcovariate.engines.likelihood.group_terms import FreeGroupFactors, FreeGroupRemainder
from fpcovariate.engines.likelihood.growth import Growth, factors_of
from fpcovariate.engines.likelihood.model import FreeTerm, Model
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.search import Change, optimise
from fpcovariate.engines.likelihood.template import Template
from fpcovariate.engines.likelihood.terms import FreeFactors, FreeRemainder
from fpcovariate.model.terms import GroupFactors, GroupRemainder
from fpcovariate.splines.modes import TimeModes
from fpcovariate.splines.surfaces import Surface


class LevelGrowth(Growth):
    """For a model whose groups have factors too."""

    def __call__(self, fit: Newton, cut: set[str]) -> Iterator[Change]:
        shared = fit.model.term(FreeGroupFactors)
        assert shared is not None
        yield from self._fewer(fit, shared)
        if factors_of(fit.model).rank:
            yield from super().__call__(fit, cut)
        yield from self._more(fit, shared)

    def _losses(self, fit: Newton, factors: FreeFactors) -> Array:
        """In groups a loss takes a pass over the data, so only the smallest factor is tried."""
        losses = np.full(factors.rank, np.inf)
        weakest = int(np.argmin((factors.parameters.values**2).sum(axis=1)))
        losses[weakest] = fit.loss(fit.model.having(factors.without(weakest)))
        return losses


def with_levels(state: Newton, growth: Growth) -> tuple[Newton, Growth]:
    """The fit and its rule of growth. A faint level is dropped if AIC is lower without it.

    A large level stays even if it is unproven, as it often is with ten groups.
    """
    if state.working.groups is None or isinstance(growth, LevelGrowth):
        return state, growth
    wider = LevelGrowth(growth.template, growth.settings)
    model = _halved(state.model, growth)
    both = optimise(Newton(GroupLikelihood(state.likelihood.records), model, state.working), wider)
    both.steps += state.steps
    groups, curves = _shares(both)
    if groups < control.FAINT and state.aic < both.aic:
        return state, growth
    if curves < control.FAINT:
        alone = optimise(Newton(both.likelihood, _groups_alone(both.model), both.working))
        if alone.aic < both.aic:
            alone.steps += both.steps
            return alone, wider
    return both, wider


def group_terms(
    template: Template, factors: Surface, time_size: int, remainder: bool
) -> list[FreeTerm]:
    """With loadings near those of `factors`, and if asked a remainder of half the usual size."""
    size = max(control.GROUP_SIZE, time_size)
    time = TimeModes.of(template.records, size, variance=template.variance)
    shapes = template.factor_expansion(time, control.FACTOR_MODES)
    values = (time.nearest(factors.time_basis) @ factors.coefficients[:, 0])[: shapes.size].T
    own, rest = template.factors(shapes, values), template.remainder(1 / 2)
    terms: list[FreeTerm] = [FreeGroupFactors(own.parameters, shapes)]
    return terms + [FreeGroupRemainder(rest.parameters, rest.shapes, time)] * remainder


def resumed(
    template: Template, known: GroupFactors, time_size: int, tuning: dict[str, Array]
) -> list[FreeTerm]:
    """A group's terms, starting where the fit with these factors and this `tuning` ended."""
    first, *rest = group_terms(template, known.loadings, time_size, GroupRemainder.name in tuning)
    terms = [replace(first, parameters=first.parameters.continuing(tuning[first.name]))]
    for term in rest:
        # A resample that lacks one of a few visits has a smaller basis for the amplitude.
        values = np.append(tuning[term.name], 0 * term.parameters.values)
        terms.append(term.moved(values[: term.parameters.values.size]))
    return terms


def _halved(model: Model, growth: Growth) -> Model:
    """The start, where the groups take half of the leading factors and of the remainder."""
    own, template = factors_of(model).canonical(), growth.template
    values, count = own.parameters.values.copy(), min(2, template.records.n_units - 1)
    values[:count] /= np.sqrt(2)
    leading, remainder = own.expansion.surface(values[:count]), growth.settings.remainder
    shared = group_terms(template, leading, model.expansion.time.size, remainder is not False)
    model = model.having(own.moved(values), *shared)
    if (rest := model.term(FreeRemainder)) is not None:
        halves = rest.parameters.values - np.log(2) * (np.arange(rest.parameters.values.size) < 2)
        model = model.having(rest.moved(halves), shared[-1].moved(halves))
    return model


def _groups_alone(model: Model) -> Model:
    own, rest = factors_of(model), model.term(FreeRemainder)
    none = replace(own, parameters=own.parameters.rows(np.zeros(own.rank, dtype=bool)))
    return (model if rest is None else model.without(rest)).having(none)


def _shares(fit: Newton) -> Array:
    """The groups' and the curves' shares of the variance.

    A discrete family's noise counts as one. Its own is so large that any level would look faint.
    """
    some = fit.working.sample(control.PILOT_SUBJECTS, 0)
    rows = [(term.shared, term.fitted(some).at(some)) for term in fit.model.terms]
    noise = np.mean(sum(own.noise for _, own in rows)) + fit.model.family.discrete
    levels = np.bincount(
        [not shared for shared, _ in rows], [own.variance.mean() for _, own in rows]
    )
    return levels / (levels.sum() + noise)
