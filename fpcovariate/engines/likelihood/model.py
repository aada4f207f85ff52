"""The model being fitted: a family, a mean, and terms whose parameters are free."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.likelihood.derivatives import Derivatives
from fpcovariate.engines.likelihood.priors import Penalised
from fpcovariate.engines.likelihood.visits import Visits
from fpcovariate.model.families import Family
from fpcovariate.model.structure import Structure
from fpcovariate.model.terms.base import RandomTerm
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.expansion import Expansion
from fpcovariate.splines.kronecker import Kronecker
from fpcovariate.splines.modes import NO_FEATURES, Features

Term = TypeVar("Term", bound="FreeTerm")


@dataclass(frozen=True, eq=False)
class FreeTerm(ABC):
    """A source of variation while it is estimated. The defaults suit parameters that are logs."""

    parameters: Penalised

    name: ClassVar[str]
    shared: ClassVar[bool] = False

    @abstractmethod
    def at(self, visits: Visits) -> tuple[Structure, Derivatives]:
        """Its covariance, which is zero on padding, and that covariance's derivatives."""

    @abstractmethod
    def fitted(self, records: SubjectRecords) -> RandomTerm:
        """The term that predicts, draws and is saved."""

    def moved(self: Term, values: Array) -> Term:
        return replace(self, parameters=self.parameters.at(values))

    @property
    def layout(self) -> tuple[Features, Array, Array]:
        """Each parameter's column of the derivatives and its feature, as `Kronecker` has them."""
        column = np.arange(self.parameters.values.size)
        return NO_FEATURES, column, 0 * column

    @property
    def metric(self) -> Array:
        """For each parameter, one over the square of a change that would be large."""
        return np.full(self.parameters.values.size, 0.3)

    @property
    def symmetries(self) -> Array:
        """(n, parameters) unit directions in which the covariance does not change."""
        return np.empty((0, self.parameters.values.size))

    def second_order(self, moments: Array, subjects: int) -> Array | float:
        """Curvature that the average information lacks, given an `Evaluation`'s `moments`."""
        return 0.0

    def canonical(self: Term) -> Term:
        """The term moved along its `symmetries` to a standard position."""
        return self


@dataclass(frozen=True, eq=False)
class Model:
    """One point of the search.

    `mean` holds the coefficients of `expansion`, and `covariance` is theirs, once it is known.
    If `mean_is_precise`, that covariance's share of the gradient is too small to be worth its cost.
    """

    family: Family
    expansion: Expansion
    mean: Penalised
    terms: tuple[FreeTerm, ...]
    covariance: Array | None = None
    mean_is_precise: bool = False

    def term(self, kind: type[Term]) -> Term | None:
        return next((term for term in self.terms if type(term) is kind), None)

    def having(self, *terms: FreeTerm) -> Model:
        """With these terms, each in the place of any of its name."""
        by_name = {term.name: term for term in (*self.terms, *terms)}
        return replace(self, terms=tuple(by_name.values()))

    def without(self, term: FreeTerm) -> Model:
        return replace(self, terms=tuple(own for own in self.terms if own.name != term.name))

    @cached_property
    def vector(self) -> Array:
        """The terms' parameters, end to end."""
        return np.concatenate([term.parameters.values.ravel() for term in self.terms])

    @cached_property
    def precision(self) -> Array:
        return np.concatenate([term.parameters.precision.ravel() for term in self.terms])

    @cached_property
    def offcentre(self) -> Array:
        """`vector`, less the priors' centres."""
        parts = [term.parameters.values - term.parameters.centre for term in self.terms]
        return np.concatenate(parts, axis=None)

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each term is in `vector`."""
        ends = np.cumsum([0] + [term.parameters.values.size for term in self.terms])
        return {term.name: slice(*ends[k : k + 2]) for k, term in enumerate(self.terms)}

    def at(self, vector: Array) -> Model:
        return self.having(*(term.moved(vector[self.places[term.name]]) for term in self.terms))

    @cached_property
    def layout(self) -> tuple[list[Features], Kronecker]:
        """That of all the terms' derivatives, side by side."""
        features, columns, numbers, width, count = [], [], [], 0, 0
        for own, column, feature in (term.layout for term in self.terms):
            features.append(own)
            columns.append(column + width)
            numbers.append(feature + count * (feature > 0))
            width, count = width + (feature == 0).sum(), count + own.size
        return features, Kronecker(np.concatenate(columns), np.concatenate(numbers))
