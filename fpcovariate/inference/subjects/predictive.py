"""`Predictive`: the law of the curve, and of a new observation, at the rows of a query."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.query import Query
from fpcovariate.inference.reference import reference
from fpcovariate.inference.subjects.calibration import calibration, regressors, scatter_of
from fpcovariate.model.error_law import ErrorLaw, Regressors
from fpcovariate.model.families import Discrete
from fpcovariate.model.process import Process
from fpcovariate.solver.conditional import condition, size_of
from fpcovariate.solver.forecast import draw
from fpcovariate.splines.basis import TANGENT_REACH

_PIECE_ROWS = 16_384


def extrapolation(process: Process, query: Query, deriv: int, subject: bool) -> Array | float:
    """Where predictions have gone level, the mean square of the rise or slope that they forgo."""
    time = query.targets.time
    beyond = np.maximum(np.abs(time - 0.5) - 0.5 - TANGENT_REACH, 0)
    if not beyond.any():
        return 0.0
    edge = query.at_times(np.clip(time, 0, 1)).forecast(process, 1)
    square = edge.mean**2 + edge.estimation + subject * edge.variance
    return square * (beyond > 0 if deriv else beyond**2)


class Predictive:
    """All on the internal scales, for the linear predictor or its slope.

    Attributes
    ----------
    process
        The `reference`, to which `mean` and the variances belong.
    reported
        The model's own prediction, which differs from `mean` if it is not that whole process.
    variance
        What the subject's visits leave unknown.
    estimation
        What estimating the mean adds, and extrapolating it.
    """

    def __init__(self, model: FittedModel, query: Query, deriv: int = 0) -> None:
        self.model, self.query, self.deriv = model, query, deriv
        self.process = process = reference(model)
        self.calibration = calibration(model)
        found = query.forecast(process, deriv)
        self.mean, self.variance = found.mean, found.variance
        self.estimation = found.estimation + extrapolation(process, query, deriv, subject=True)
        whole = model.process is process and not process.projection
        self.reported = found.mean if whole else query.evaluate(model.process, deriv)

    @cached_property
    def curve_variance(self) -> Array:
        """Of the subject's curve about `mean`, with all that is estimated.

        The error of the covariance adds a share of an observation's variance. The noise's part
        in that comes through the weights of the subject's visits, and is gone without them.
        """
        targets = self.query.targets
        prior, level = (
            np.concatenate([self.process.curve_at(c, deriv).variance for c in targets.chunks()])
            for deriv in (self.deriv, 0)
        )
        noise = 0.0 if self.process.family.discrete else self.process.noise * self.query.noise_ratio
        through = (prior - self.variance) * noise / np.maximum(level, noise + 1e-12)
        added = self.calibration.optimism * (self.variance + np.maximum(through, 0))
        return self.variance + self.estimation + added

    @cached_property
    def size(self) -> Array:
        """The `size` that the family's methods take."""
        return size_of(self.process, self.query.targets) * self.query.noise_ratio

    @cached_property
    def _regressors(self) -> Regressors:
        query, targets = self.query, self.query.targets
        scatter = scatter_of(condition(self.process, query.history).distance, query.history.counts)
        variance = self.variance + self.estimation + self.size
        variance *= 1 + self.calibration.optimism * query.has_history
        own = scatter[query.source[targets.subject]]
        return regressors(self.process, targets, self.mean, variance, own)

    def _laws(self) -> Iterator[tuple[ErrorLaw, Array]]:
        """A law, and some of the rows that follow it."""
        seen, laws = self.query.has_history, self.calibration
        for law, rows in ((laws.seen, np.flatnonzero(seen)), (laws.unseen, np.flatnonzero(~seen))):
            assert law is not None
            for start in range(0, len(rows), _PIECE_ROWS):
                yield law, rows[start : start + _PIECE_ROWS]

    def errors(self, scores: Array, estimated: bool = True) -> Array:
        """(rows, scores) quantiles of a continuous observation's difference from `mean`.

        The normal `scores` are common to the rows, or each row's own. Unless `estimated`, the law
        is taken as known.
        """
        out = np.empty((len(self.mean), scores.shape[-1]))
        for law, rows in self._laws():
            law = law if estimated else replace(law, freedom=np.inf)
            out[rows] = law.errors(
                self._regressors.take(rows), scores[rows] if scores.ndim > 1 else scores
            )
        return out

    def quantiles(self, scores: Array) -> Array:
        """(rows, scores) quantiles of an observation, at the probabilities of normal scores."""
        family = self.process.family
        if not isinstance(family, Discrete):
            return self.mean[:, None] + self.errors(scores)
        out = np.empty((len(self.mean), len(scores)))
        law = self.mean, self.curve_variance, self.size
        for start in range(0, len(out), _PIECE_ROWS):
            rows = slice(start, start + _PIECE_ROWS)
            for k, chance in enumerate(ndtr(scores)):
                out[rows, k] = family.marginal_quantile(chance, *(part[rows] for part in law))
        return out

    def cdf(self, y: Array) -> Array:
        """The chance that each row's observation is at most `y`."""
        if (family := self.process.family).discrete:
            return family.marginal_cdf(y, self.mean, self.curve_variance, self.size)
        return ndtr(self.normal_scores(y))

    def normal_scores(self, y: Array | None = None) -> Array:
        """Those of `y` or the rows' own responses. A count stands in the middle of its chance."""
        family, observed = self.process.family, self.query.targets.response if y is None else y
        if family.discrete:
            return family.normal_scores(observed, self.mean, self.curve_variance, self.size)
        out = np.empty(len(observed))
        for own, rows in self._laws():
            out[rows] = own.normal_scores(self._regressors.take(rows), (observed - self.mean)[rows])
        return out

    def draw(self, rng: np.random.Generator) -> Array:
        """Responses of subjects without history. Each row has the `quantiles` above.

        A subject's rows depend on each other through their normal scores, as the process says.
        """
        family, targets = self.process.family, self.query.targets
        eta = draw(self.process, targets, rng)
        if family.discrete:
            estimated = np.sqrt(np.maximum(self.curve_variance - self.variance, 0))
            eta += estimated * rng.normal(size=targets.n_subjects)[targets.subject]
            return family.draw(eta, self.size, rng)
        drawn = family.draw(eta, self.size, rng)
        scores = family.normal_scores(drawn, self.mean, self.variance, self.size)
        return self.mean + self.errors(scores[:, None])[:, 0]
