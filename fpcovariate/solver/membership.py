"""Which hidden class each subject is in, given its rows."""

import numpy as np
from scipy.special import logsumexp

from fpcovariate.arrays import Array
from fpcovariate.model.mixture import Mixture
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import condition


def membership(mixture: Mixture, records: SubjectRecords) -> tuple[Array, float]:
    """The (subjects, classes) chances by Bayes's rule, and the log-likelihood of the records."""
    given = (condition(mixture.within, mixture.given(records, k)) for k in range(mixture.size))
    joint = np.column_stack([own.log_likelihood for own in given]) + np.log(mixture.shares)
    total = logsumexp(joint, axis=1, keepdims=True)
    return np.exp(joint - total), float(total.sum())


def drawn(chances: Array, rng: np.random.Generator) -> Array:
    """A random class for each subject, with these chances."""
    return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)
