"""Kenward and Roger's (1997) errors for a `visit()` fit, in the linear form that SAS uses.

All is in the units of `Restricted.root`, in which the coefficients' plain covariance is I.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from fpcovariate.arrays import Array, flip
from fpcovariate.engines.mmrm.patterns import Patterns
from fpcovariate.engines.mmrm.reml import Restricted
from fpcovariate.model.process import Process
from fpcovariate.records import SubjectRecords


class KenwardRoger:
    """For the fitted `process` of these `records`.

    Attributes
    ----------
    adjusted : (p, p) array
        The coefficients' covariance, allowing for the error of Σ.
    changes : (parameters, p, p) array
        How their plain covariance moves with independent standard errors of Σ.
    """

    def __init__(self, process: Process, records: SubjectRecords) -> None:
        assert process.posterior is not None
        self._expansion = expansion = process.posterior.expansion
        visits = expansion.time.basis.centres
        covariance = process.covariance(visits, records.covariates[:1])
        covariance = covariance + process.noise * np.eye(len(visits))
        self.state = state = Restricted(Patterns.of(records, expansion), covariance)
        # A fit that stopped short of a maximum has said so, and has only the expected information.
        information = state.observed if state.is_concave else state.fisher
        mixing = np.linalg.inv(np.linalg.cholesky(information))
        self.changes, units = (np.tensordot(mixing, x, 1) for x in (state.changes, state.units))
        middle = np.tensordot(state.inverses, np.tensordot(units, units, (0, 0)), ((1, 2), (1, 2)))
        second = np.tensordot(
            state.design, middle[state.patterns.pattern] @ state.design, ((0, 1), (0, 1))
        )
        square = np.tensordot(self.changes, self.changes, ((0, 1), (0, 1)))
        self.adjusted = np.eye(len(second)) + 2 * (second - square)

    def sources(self) -> tuple[Array, Array]:
        """The coefficients' loadings on independent sources, and `Regression.forms` for those."""
        lower = np.linalg.cholesky(self.adjusted)
        back, plain = np.linalg.inv(lower), np.eye(len(lower))[None]
        return (self.state.root @ lower).T, back @ np.vstack([plain, self.changes]) @ back.T

    def tests(self) -> Array:
        """`Regression.tests`: the two p-values, then each test's F and its denominator's df."""
        owner, mode, rows = self._expansion.owner, self._expansion.mode, []
        for term in np.unique(owner[owner >= 0]):
            whole, changing = (self._test((owner == term) & (mode >= k)) for k in (0, 1))
            rows.append([whole[0], changing[0], *whole[1:], *changing[1:]])
        return np.reshape(rows, (-1, 6))

    def _test(self, tested: Array) -> tuple[float, float, float]:
        """That these coefficients are zero. The names are those of the paper's section 4."""
        if not (count := int(tested.sum())):
            return np.nan, np.nan, np.nan
        basis, upper = np.linalg.qr(self.state.root[tested].T)
        own, value = basis.T @ self.changes @ basis, self.state.coefficients[tested]
        value = np.linalg.solve(upper.T, value)
        statistic = value @ np.linalg.solve(basis.T @ self.adjusted @ basis, value) / count
        a1, a2 = (np.einsum("kaa->k", own) ** 2).sum(), (own * flip(own)).sum()
        freedom = 2 / a2
        if count > 1:
            b, g = (a1 + 6 * a2) / (2 * count), ((count + 1) * a1 / a2 - count - 4) / (count + 2)
            c1, c2, c3 = np.array([g, count - g, count + 2 - g]) * b / (3 * count + 2 * (1 - g))
            shrunk = 1 - a2 / count
            freedom = 4 + (count + 2) / (shrunk**2 * (1 + c1) / (1 - c2) ** 2 / (1 - c3) - 1)
            statistic *= shrunk * freedom / (freedom - 2)
        return float(special.fdtrc(count, freedom, statistic)), float(statistic), freedom
