"""What a covariate test compares: the terms under test, and the features of subjects they give."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.errors import FPCAError, suggestion
from fpcovariate.inputs.design import Design
from fpcovariate.records import SubjectRecords, Term
from fpcovariate.splines.modes import Features


def split_terms(design: Design, term: Any) -> tuple[list[Term], list[Term]]:
    """The terms under test and the others. A term is tested with the interactions that hold it."""
    if not design.terms:
        raise FPCAError(
            'The formula has no covariate to test. Add one, as in "y ~ s(t) + s(z) | id".'
        )
    if term is None:
        return list(design.terms), []
    parts = {item.name: _factors(item.name) for item in design.terms}
    asked = _factors(term) if isinstance(term, str) else set()
    named = [asked] if asked in parts.values() else []
    if not named:
        # "z" stands for s(z), and "arm" for C(arm).
        named = [
            _factors(factor.label)
            for factor in design.parsed.factors
            if asked in map(_factors, (factor.expression.label, *factor.expression.columns))
        ]
    tested = [item for item in design.terms if any(own <= parts[item.name] for own in named)]
    if not tested:
        listed = ", ".join(f"`{name}`" for name in parts)
        raise FPCAError(
            f"term={term!r} is not in the formula.{suggestion(term, parts)} Give one of {listed}, "
            "or a covariate's column."
        )
    return tested, [item for item in design.terms if item not in tested]


def _factors(name: str) -> set[str]:
    return set("".join(name.split()).replace("`", "").split(":"))


def orthonormal(columns: Array, against: Array) -> tuple[Array, Array]:
    """Gram–Schmidt on `columns` in order, beyond the orthonormal `against`; mean squares are one.

    Returns the new columns and their positions, passing over any that earlier ones determine.
    """
    count, known = against.shape
    basis, kept = np.vstack([against.T, np.empty(columns.shape[::-1])]), list[int]()
    for position, column in enumerate(columns.T):
        earlier, rest = basis[: known + len(kept)], column
        for _ in range(2):  # The second pass removes the rounding error of the first.
            rest = rest - earlier @ rest @ earlier / count
        if (length := np.linalg.norm(rest)) > 1e-6 * np.linalg.norm(column):
            basis[known + len(kept)] = rest * np.sqrt(count) / length
            kept.append(position)
    return basis[known : known + len(kept)].T, np.array(kept, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Columns:
    """Orthonormal features: (subjects, a) `steady` ones, and (rows, b) `changing` ones.

    `degrees` has the polynomial degree of each tested feature, the steady ones first.
    """

    steady: Array
    changing: Array
    degrees: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def by_row(self, records: SubjectRecords) -> Array:
        """Orthonormal columns that span both kinds, at every row."""
        both = np.hstack([self.steady[records.subject], self.changing])
        return orthonormal(both, both[:, :0])[0]


def adjusting_features(records: SubjectRecords, terms: Sequence[Term]) -> Columns:
    """The constant, and flexible forms of `terms`."""
    count = records.n_subjects
    smooths = sum(max(len(term.linear), 1) for term in terms if term.smooth)
    # About eight subjects a column, and splines that grow slowly with the sample.
    size = int(np.clip(min(1.6 * count**0.25, 1 + count / 8 / max(smooths, 1)), 2, 12))
    features = Features.of(records, [replace(term, constant=False) for term in terms], size)
    steady = np.column_stack([np.ones(count), features(records.covariates)[:, : features.steady]])
    found = Columns(orthonormal(steady, steady[:, :0])[0], np.empty((records.n_rows, 0)))
    if features.steady == features.size:
        return found
    changing = features(records.places[1])[:, features.steady :]
    return replace(found, changing=orthonormal(changing, found.by_row(records))[0])


def tested_features(
    records: SubjectRecords, terms: Sequence[Term], adjusting: Columns, most_degree: int
) -> Columns:
    """The features of `terms` that lie beyond `adjusting`."""
    steady, changing = ([term for term in terms if term.changes == kind] for kind in (False, True))
    found, degrees = _polynomials(records.covariates, steady, adjusting.steady, most_degree)
    if not changing:
        return Columns(found, np.empty((records.n_rows, 0)), degrees)
    by_row, more = _polynomials(records.places[1], changing, adjusting.by_row(records), most_degree)
    return Columns(found, by_row, np.append(degrees, more))


def _polynomials(
    covariates: Array, terms: Sequence[Term], adjusting: Array, most_degree: int
) -> tuple[Array, Array]:
    """Orthonormal columns beyond `adjusting`, and their ascending degrees.

    A smooth covariate enters by polynomials in its ranks, so that no outlier dominates.
    """
    count = len(covariates)
    blocks, degrees = [np.empty((count, 0))], [np.zeros(0, dtype=np.intp)]
    for term in terms:
        block = covariates[:, term.linear] if term.linear else np.ones((count, 1))
        degree = np.zeros(block.shape[1], dtype=np.intp)
        own = np.arange(0 if term.linear else 1, most_degree + 1)
        for column in term.smooth:
            ranks = (2 * pd.Series(covariates[:, column]).rank().to_numpy() - 1) / count - 1
            block = row_kronecker(block, np.polynomial.legendre.legvander(ranks, own[-1])[:, own])
            degree = np.add.outer(degree, own).ravel()
            block, degree = block[:, degree <= most_degree], degree[degree <= most_degree]
        blocks.append(block)
        degrees.append(np.maximum(degree - max(len(term.smooth) - 1, 0), 1))
    degree = np.concatenate(degrees)
    order = np.argsort(degree, kind="stable")
    features, kept = orthonormal(np.hstack(blocks)[:, order], adjusting)
    return features, degree[order][kept]
