"""The error of the class curves when nobody's class is known, by Louis's (1982) identity.

    observed information = that if the classes were known − Σᵢ var(subject i's score)

The variance is over the subject's class. The parameters are the mean's coefficients, the log odds
of the shares, and a change of the covariance in the few shapes that could stand in for the classes.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

from fpcovariate.arrays import Array, row_kronecker
from fpcovariate.fitted.classes import class_chances
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.regression.sandwich import gaussian_form, subjects_of
from fpcovariate.solver.conditional import residuals_of
from fpcovariate.splines.expansion import Posterior

# Where the likelihood is flat, errors stop at ten times those of known classes.
_LEAST_OBSERVED = 0.01


def class_errors(model: FittedModel) -> Array:
    """(coefficients, sources): the loadings of their error on independent standard normals."""
    return model.remember("class_errors", lambda: _errors(model))


def _errors(model: FittedModel) -> Array:
    records, mixture = model.require_data("`class_means`").sample.records, model.mixture
    assert mixture is not None and mixture.within.posterior is not None
    posterior, count, shares = mixture.within.posterior, mixture.size, mixture.shares[1:]
    shapes, size, by_class = _shapes(posterior), posterior.expansion.size, []
    for k in range(count):
        gaussian, rows = gaussian_form(mixture.within, mixture.given(records, k))
        residuals = residuals_of(gaussian.mean, rows)
        by_class.append(subjects_of(gaussian, residuals, posterior.expansion))
    modes, width = shapes.shape
    of_mean, of_covariance = np.diag(posterior.precision), np.zeros((width**2,) * 2)
    missing = np.zeros((size + count - 1 + width**2,) * 2)
    for runs in zip(*by_class, strict=True):
        chances, scores = class_chances(model)[runs[0].positions].T, []
        for run, chance, odds in zip(runs, chances, np.eye(count)[:, 1:], strict=True):
            along = run.score[:, :modes] @ shapes
            inner = (shapes.T @ run.information[:, :modes, :modes] @ shapes).reshape(len(along), -1)
            spread = (row_kronecker(along, along) - inner) / 2
            scores.append(np.hstack([run.lift(run.score), np.tile(odds, (len(along), 1)), spread]))
            of_mean += run.total(run.information * chance[:, None, None])
            of_covariance += (inner.T * chance) @ inner / 2
        centred = np.array(scores) - np.einsum("kn,knp->np", chances, np.array(scores))
        centred = np.concatenate(centred * np.sqrt(chances)[:, :, None])
        missing += centred.T @ centred
    of_covariance = of_covariance.reshape((width,) * 4).swapaxes(1, 2).reshape(width**2, -1)
    # A few scheduled visits cannot tell all the shapes apart.
    of_covariance += 1e-9 * np.trace(of_covariance) * np.eye(width**2)
    of_shares = records.n_subjects * (np.diag(shares) - np.outer(shares, shares))
    lost, directions = eigh(missing, block_diag(of_mean, of_shares, of_covariance))
    return directions[:size] / np.sqrt(np.maximum(1 - lost, _LEAST_OBSERVED))


def _shapes(posterior: Posterior) -> Array:
    """Orthonormal columns of time modes that span a level, a line and the classes' differences."""
    expansion, owner = posterior.expansion, posterior.expansion.features.owner
    # The class is the last term.
    gaps = expansion.table(posterior.coefficients[None])[0, 1:][owner == owner.max()]
    return np.linalg.qr(np.vstack([np.eye(2, expansion.time.size), gaps]).T)[0]
