"""The changes of form that a fit may ask for, and the statistics behind them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from fpcovariate.arrays import Array, flip
from fpcovariate.engines.likelihood import control
from fpcovariate.engines.likelihood.cholesky import Cholesky
from fpcovariate.engines.likelihood.likelihood import Evaluation, Solved
from fpcovariate.engines.likelihood.mean_step import MeanStep
from fpcovariate.engines.likelihood.model import Model
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.search import Change, is_worth
from fpcovariate.engines.likelihood.template import Template
from fpcovariate.engines.likelihood.terms import FreeFactors, FreeNoise, FreeRemainder
from fpcovariate.engines.truncation import MOST_BY_CRITERION
from fpcovariate.settings import Settings
from fpcovariate.splines.expansion import Expansion


def factors_of(model: Model) -> FreeFactors:
    factors = model.term(FreeFactors)
    assert factors is not None
    return factors


@dataclass(frozen=True, eq=False)
class Growth:
    """Which parts a model should gain or lose."""

    template: Template
    settings: Settings

    def __call__(self, fit: Newton, cut: set[str]) -> Iterator[Change]:
        """The changes that the fit asks for, in the order in which they are tried."""
        factors = factors_of(fit.model)
        yield from self._fewer(fit, factors)
        if factors.expansion.features.size:
            # Such factors near their optimum so slowly that a score test would take the way still
            # to go for a missing part.
            return
        # The remainder comes before new factors, which would otherwise take its place.
        if self._tests_remainder and "remainder" not in cut:
            yield from self._remainder(fit)
        yield from self._more(fit, factors)
        yield from self._bases(fit)

    def _fewer(self, fit: Newton, factors: FreeFactors) -> Iterator[Change]:
        freedom = fit.freedom[fit.model.places[factors.name]].reshape(factors.rank, -1).sum(axis=1)
        if (
            factors.rank > 1
            and not is_worth(fit, losses := self._losses(fit, factors), freedom).all()
        ):
            fewer = factors.without(int(np.argmin(losses - 2 * freedom)))
            yield Change(factors.name, False, fit.model.having(fewer))

    def _losses(self, fit: Newton, factors: FreeFactors) -> Array:
        return factor_losses(fit)

    def _more(self, fit: Newton, factors: FreeFactors) -> Iterator[Change]:
        if count := self._lacking(fit, factors):
            more = self.more_factors(fit, count, factors)
            yield Change(factors.name, True, fit.model.having(more))

    def _lacking(self, fit: Newton, factors: FreeFactors) -> int:
        """How many factors to add, by a score test of each direction in the residuals."""
        ratios, count = _excess(fit, factors)[0], fit.found.moments_of(factors)[1]
        gains = count * np.maximum(ratios - 1, 0) ** 2 / 2
        worthy = is_worth(fit, gains, factors.expansion.mode_counts[0]).sum()
        return int(min(worthy, self.room(fit, factors), max(1, factors.rank // 2)))

    def varying(self, fit: Newton) -> Model:
        """With factors that may depend on the covariates.

        Shapes that do so look like a remainder to factors that do not. So the factors that would
        be lacking without the remainder come in too, while it starts again from a small size.
        """
        model, modes = fit.model, factors_of(fit.model).expansion.mode_counts[0]
        if (remainder := model.term(FreeRemainder)) is not None:
            plain = Newton(fit.likelihood, model.without(remainder), fit.working)
            if count := self._lacking(plain, factors_of(model)):
                more = self.more_factors(plain, count)
                model = model.having(more, self.template.remainder(1 / 20))
        return self._factors_on(model, modes, varying=True)

    def _remainder(self, fit: Newton) -> Iterator[Change]:
        if (own := fit.model.term(FreeRemainder)) is not None:
            if not is_worth(fit, _remainder_gain(fit, fit.model, fit.gradient, fit.information), 1):
                yield Change("remainder", False, fit.model.without(own))
            return
        trial = fit.model.having(self.template.remainder(1e-8))
        found = Evaluation(fit.likelihood, trial, fit.working, curved=True, keep=False)
        if is_worth(fit, _remainder_gain(fit, trial, *found.slopes()), 1):
            # Until now the noise has stood in for the remainder, and it gives half of that back.
            noise = [own.halved() for own in fit.model.terms if isinstance(own, FreeNoise)]
            model = fit.model.having(*noise, self.template.remainder(1 / 2))
            yield Change("remainder", True, model)

    @property
    def _tests_remainder(self) -> bool:
        study = self.template.records
        large = study.n_counted >= control.TESTED_SUBJECTS or study.n_rows >= control.TESTED_ROWS
        return self.settings.remainder is None and large

    def _bases(self, fit: Newton) -> Iterator[Change]:
        """All time modes for factors that need them, and more for a function that fills them."""
        model, template, factors = fit.model, self.template, factors_of(fit.model)
        time, modes = model.expansion.time, factors.expansion.mode_counts[0]
        if modes < time.size and _rougher_modes_gain(fit) > control.ROUGHER_GAIN:
            yield Change("basis", True, self._factors_on(model, time.size))
        first = fit.freedom[model.places[factors.name]][:modes].sum()
        used = max(fit.posterior.freedom[: time.size].sum(), first)
        size = next((size for size in control.TIME_SIZES if size > time.size + 2), 0)
        free = self.settings.time_size is None and len(fit.working.distinct_times) > time.size
        if size and free and used > control.SATURATED * time.size:
            finer = template.mean_expansion(size, features=model.expansion.features)
            mean = template.mean(finer, finer.carry(model.mean.values, model.expansion))
            model = Model(model.family, finer, mean.continuing(model.mean.smoothing), model.terms)
            modes = finer.time.size if modes == time.size else modes
            if finer.time.size > time.size:
                yield Change("basis", True, self._factors_on(model, modes))

    def _factors_on(self, model: Model, modes: int, varying: bool = False) -> Model:
        """With the nearest factors on this many of the mean's time modes."""
        old = factors_of(model)
        new = self.template.factor_expansion(model.expansion.time, modes, varying)
        values = new.carry(old.parameters.values, old.expansion)
        return model.having(self._factors(old, new, values))

    def _factors(self, old: FreeFactors, expansion: Expansion, values: Array) -> FreeFactors:
        prior = self.template.factors(expansion, values).parameters
        return type(old)(prior.continuing(old.parameters.smoothing), expansion)

    @staticmethod
    def room(fit: MeanStep, factors: FreeFactors) -> int:
        """How many more of these factors the design can hold."""
        count = fit.found.moments_of(factors)[1]
        limits = factors.expansion.mode_counts[0], count - 1, len(fit.working.distinct_times)
        return max(0, max(1, min(*limits, MOST_BY_CRITERION)) - factors.rank)

    def more_factors(
        self, fit: MeanStep, count: int, old: FreeFactors | None = None
    ) -> FreeFactors:
        """With new ones in the directions where the residuals vary most beyond the model."""
        old = old or factors_of(fit.model)
        ratios, directions = _excess(fit, old)
        new, sizes = np.zeros((count, old.expansion.size)), np.maximum(ratios[:count] - 1, 0.3)
        new[:, : len(ratios)] = directions[:count] * np.sqrt(sizes)[:, None]
        return self._factors(old, old.expansion, np.vstack([old.parameters.values, new]))


def factor_losses(fit: Newton) -> Array:
    """The rise in deviance if each factor alone were dropped."""
    model, total = fit.model, np.zeros(())
    again = (part.centre(model) for part in fit.likelihood.solved(model, fit.working))
    for part in fit.found.kept or again:
        assert isinstance(part, Solved)
        loadings = factors_of(model).at(part.visits)[0].loadings
        known = np.einsum("svk,svk->sk", loadings, part.solver.solve(loadings))
        scores = (flip(part.residuals.alpha) @ loadings)[:, 0]
        unknown = np.maximum(1 - known, 1e-12)
        total = total + part.visits.weighted(np.log(unknown) + scores**2 / unknown).sum(axis=0)
    return total


def _excess(fit: MeanStep, factors: FreeFactors) -> tuple[Array, Array]:
    """The residuals' variance over the model's, descending, and its smooth directions."""
    expansion, (moments, count) = factors.expansion, fit.found.moments_of(factors)
    size = expansion.mode_counts[0]
    observed, expected = moments[:, :size, :size] / count
    smooth = np.diag(1e-4 * np.trace(expected) / size * (expansion.time.roughness[:size] + 1e-2))
    ratios, directions = eigh(observed, (expected + expected.T) / 2 + smooth)
    return ratios[::-1], directions[:, ::-1].T


def _rougher_modes_gain(fit: Newton) -> float:
    """The greatest score statistic of a factor for the time modes that it lacks, for each mode."""
    factors, (observed, expected) = factors_of(fit.model).parameters.values, fit.found.moments
    size = factors.shape[1]
    scores = (observed - expected)[size:, :size] @ factors.T
    known = np.sum(factors @ expected[:size, :size] * factors, axis=1)
    ridge = 1e-6 * np.trace(expected) * np.eye(len(expected))
    inverse = np.linalg.inv(expected + ridge)[size:, size:]
    statistics = fit.working.n_counted * np.sum(inverse @ scores * scores, 0) / (known + 1e-9)
    return float(statistics.max() / len(inverse))


def _remainder_gain(fit: Newton, model: Model, gradient: Array, information: Array) -> float:
    """The square of the remainder's size in standard errors, after a Newton step in that size.

    The other terms step along. `model` is the fit's, which makes this Wald's test; or the same
    with a tiny remainder as its last term, which makes it the score test for one.
    """
    own, everything = model.places[FreeRemainder.name], np.arange(len(model.vector))
    variances, rest = everything[own][:2], np.delete(everything, own)
    others = Cholesky(fit.curvature[np.ix_(rest, rest)], model.precision[rest])
    cross = information[:, variances].sum(axis=1)
    along = others.solve(cross[rest])
    curvature = max(cross[variances].sum() - cross[rest] @ along, 1e-300)
    slope = gradient[variances].sum() - fit.score[rest] @ along
    return float(max(curvature - slope, 0) ** 2 / curvature)
