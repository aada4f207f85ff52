"""What a user must be told of a mixture: it may have invented its classes."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from fpcovariate.engines.classes.estimator import Solution
from fpcovariate.limits import LEAST_MEMBERS
from fpcovariate.model.mixture import Mixture
from fpcovariate.records import SubjectRecords, on_grid
from fpcovariate.solver.conditional import mean_at

# The usual least values of the entropy, and of the average chance of a class's members.
_ENTROPY, _CERTAINTY = 0.6, 0.7
# Two curves are parallel if under this share of their mean squared gap changes with time.
_PARALLEL = 0.1


def caveats(mixture: Mixture, solution: Solution, records: SubjectRecords) -> Iterator[str]:
    members = np.array(solution.members)
    if not mixture.within.diagnostics.converged:
        yield "The fit of the classes did not converge, so it may not be the best. Try fewer."
    least = np.min(solution.certainty, where=members > 0, initial=1)
    if solution.entropy < _ENTROPY or least < _CERTAINTY:
        yield (
            f"The classes are poorly separated: the entropy is {solution.entropy:.2f}, and the "
            f"members of the least clear class have an average chance of {least:.0%}. Many "
            "subjects could be in another class. Use `class_probabilities`, or fewer classes."
        )
    if pairs := [f"{a + 1} and {b + 1}" for a, b in _parallel(mixture, records)]:
        others = f" So do {len(pairs) - 1} more of the pairs." * (len(pairs) > 1)
        yield (
            f"Classes {pairs[0]} differ only in level: their curves are nearly parallel.{others} "
            "One population with skewed levels gives such classes too. Try a transform of the "
            "response, or fewer classes."
        )
    for small in np.flatnonzero(members < LEAST_MEMBERS):
        yield (
            f"Class {small + 1} has under five members ({members[small]}), so its curve may be "
            "that of a few outliers. Check their data, or try fewer classes."
        )


def _parallel(mixture: Mixture, records: SubjectRecords) -> list[tuple[int, int]]:
    """The pairs of classes whose gap hardly changes over the times of the visits."""
    rows = on_grid(records.covariates[:1], np.quantile(records.time, np.linspace(0, 1, 101)))
    curves = [mean_at(mixture.within.mean, mixture.given(rows, k)) for k in range(mixture.size)]
    gaps = {(a, b): curves[a] - curves[b] for a, b in combinations(range(mixture.size), 2)}
    return [pair for pair, gap in gaps.items() if gap.var() < _PARALLEL * np.mean(gap**2)]
