"""`FittedResponses`: several responses' fits, their correlation and their joint components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError
from fpcovariate.fitted.functions import component_names, resolve_at, resolve_times
from fpcovariate.fitted.member import Member
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inputs.formula import Formula
from fpcovariate.inputs.sample import Stacked
from fpcovariate.model.joint import Joint
from fpcovariate.model.spectrum import LEAST_EIGENVALUE
from fpcovariate.model.structure import Structure
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.quadrature import trapezoid_weights
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver.conditional import sites_of
from fpcovariate.solver.forecast import departures

# Unless told otherwise, the joint components are the fewest that explain this much.
_EXPLAINED = 0.9
_CHUNK_ROWS = 4_096
NOT_CONVERGED = (
    "The joint model did not converge. It is usable but may not be the best. Fewer responses may "
    "help."
)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The joint eigen-pairs, after each response was divided by its scale.

    `scales` is (responses,), `values` (K,), and `functions` (responses, grid, K).
    """

    scales: Array
    values: Array
    functions: Array


@dataclass(frozen=True, eq=False)
class FittedResponses:
    """All the state behind `MultivariateResults`."""

    formula: Formula
    models: tuple[FittedModel, ...]

    @classmethod
    def of(
        cls, formula: Formula, alone: Sequence[FittedModel], joint: Joint, rows: Stacked | None
    ) -> FittedResponses:
        """From the separate fits, which become members of `joint`."""
        designs = tuple(model.design for model in alone)
        models = (
            replace(
                model,
                training=model.training and replace(model.training, stacked=rows),
                member=Member(joint, designs, code),
            )
            for code, model in enumerate(alone)
        )
        return cls(formula, tuple(models))

    @property
    def members(self) -> list[Member]:
        return [model.member for model in self.models if model.member]

    @property
    def joint(self) -> Joint:
        return self.members[0].joint

    @property
    def names(self) -> list[str]:
        return [model.design.response_name for model in self.models]

    def _curves(self, times: Array, covariates: Array) -> list[Structure]:
        rows = on_grid(covariates, times)
        return [self.joint.process(member.code).curve_at(rows) for member in self.members]

    def correlation(self, t: Any = None, s: Any = None, at: Any = None) -> pd.DataFrame:
        """See `MultivariateResults.correlation`."""
        first = self.models[0]
        left, covariates = resolve_times(first, t), resolve_at(first, at)
        right = left if s is None else resolve_times(first, s)
        n, m = len(left[0]), len(right[0])
        if n != m and 1 not in (n, m):
            raise FPCAError(f"`t` has {n} times and `s` has {m}. Give as many of each, or one.")
        # Each pair of times is a subject of its own, with one row.
        ones, others = (
            [curve.map(lambda rows: rows[:, None]) for curve in self._curves(times, covariates)]
            for times in np.broadcast_arrays(left[0], right[0])
        )
        columns = {
            f"{self.names[a]}, {self.names[b]}": ones[a].covariance(others[b])[:, 0, 0]
            / np.sqrt(np.maximum(ones[a].variance * others[b].variance, 1e-300))[:, 0]
            for a, b in combinations(range(len(ones)), 2)
        }
        return pd.DataFrame(columns, left[1] if n >= m else right[1])

    @cached_property
    def spectrum(self) -> Spectrum:
        """Those of the median subject, with the sign rule of one response applied to their sum."""
        first, count = self.models[0], len(self.models)
        grid, rule = first.settings.times, first.settings.n_components
        curves, weights = self._curves(grid, first.design.at()), trapezoid_weights(grid)
        scales = np.sqrt([weights @ curve.variance for curve in curves])
        root = np.outer(1 / scales, np.sqrt(weights)).ravel()
        covariance = np.block([[one.covariance(other) for other in curves] for one in curves])
        with single_threaded_blas():
            values, vectors = (
                own[..., ::-1] for own in np.linalg.eigh(covariance * np.outer(root, root))
            )
        share = rule if isinstance(rule, float) else _EXPLAINED
        kept = rule if isinstance(rule, int) else 1 + int((values.cumsum() < share * count).sum())
        functions = vectors[:, :kept].reshape(count, len(grid), -1) / np.sqrt(weights)[:, None]
        functions *= np.where((weights * (1 + grid)) @ functions.sum(axis=0) < 0, -1, 1)
        return Spectrum(scales, np.maximum(values[:kept], LEAST_EIGENVALUE), functions)

    @property
    def component_names(self) -> pd.Index:
        return component_names(len(self.spectrum.values))

    def eigenfunctions(self, t: Any = None) -> pd.DataFrame:
        """At any time, from the eigen-equation: ψ(t) = ∫Γ(t, s)ψ(s)ds / λ."""
        first, found = self.models[0], self.spectrum
        (times, labels), grid = resolve_times(first, t), first.settings.times
        asked, curves = (self._curves(own, first.design.at()) for own in (times, grid))
        tables = {}
        for name, one, scale in zip(self.names, asked, found.scales, strict=True):
            values = sum(
                one.covariance(other) @ own
                for other, own in zip(curves, self._integrals, strict=True)
            )
            values /= scale * found.values * np.sqrt(first.design.time.span)
            tables[name] = pd.DataFrame(values, labels, self.component_names)
        return pd.concat(tables, names=["response"])

    @property
    def _integrals(self) -> Array:
        """(responses, grid, K): what turns curves on the grid into scores."""
        found, weights = self.spectrum, trapezoid_weights(self.models[0].settings.times)
        return found.functions * weights[:, None] / found.scales[:, None, None]

    def scores(self, rows: SubjectRecords, ids: pd.Index) -> pd.DataFrame:
        grid = self.models[0].settings.times
        with single_threaded_blas():
            parts = [
                sum(
                    departures(*member.given_sites(chunk), grid) @ own
                    for member, own in zip(self.members, self._integrals, strict=True)
                )
                for chunk in sites_of(self.joint, rows).chunks(_CHUNK_ROWS)
            ]
        return pd.DataFrame(np.vstack(parts), ids, self.component_names)
