"""EM for hidden classes, and the choice of their number.

The M step is the likelihood engine's own search. It sees a copy of each subject in each class that
it may be in, which counts as much as its chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.special import entr, rel_entr

from fpcovariate.arrays import Array
from fpcovariate.engines.classes.starts import Sums, best_start
from fpcovariate.engines.likelihood.estimator import search
from fpcovariate.engines.likelihood.likelihood import Likelihood
from fpcovariate.engines.likelihood.newton import Newton
from fpcovariate.engines.likelihood.outcome import as_process
from fpcovariate.engines.likelihood.search import optimise
from fpcovariate.engines.registry import UNADJUSTED
from fpcovariate.errors import FPCAError
from fpcovariate.limits import LEAST_MEMBERS, MAX_CLASSES
from fpcovariate.model.mixture import Mixture, coded
from fpcovariate.model.process import Process
from fpcovariate.parallel import with_progress
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import log_likelihood, working
from fpcovariate.solver.membership import membership

# A subject has no copy in a class for which its chance is under this share of the greatest there.
_NEGLIGIBLE = 1e-3
_MOST_ROUNDS = 200
# BIC has stopped improving after this many numbers in a row bring no gain. One is too few: the
# covariance can stand in for classes that lie symmetrically, until there are enough for them all.
_PATIENCE = 2
# It keeps the log of a chance finite, as in a class that has emptied.
_TINY = 1e-12


@dataclass(frozen=True)
class Solution:
    """What a paper reports of one number of classes. It names no subject.

    Attributes
    ----------
    llf, freedom
        The log-likelihood on the internal scale, and the effective degrees of freedom.
    members, certainty
        For each class, the subjects whose likeliest it is, and their average chance of it.
    entropy
        One if every subject's class is certain, and zero if all are equally likely.
    """

    llf: float
    freedom: float
    members: tuple[int, ...]
    certainty: tuple[float, ...]
    entropy: float

    @classmethod
    def of(cls, chances: Array, llf: float, freedom: float) -> Solution:
        (subjects, count), likeliest = chances.shape, chances.argmax(axis=1)
        members = np.bincount(likeliest, minlength=count)
        certainty = np.bincount(likeliest, chances.max(axis=1), count) / np.maximum(members, 1)
        entropy = 1 - entr(chances).sum() / (subjects * np.log(max(count, 2)))
        return cls(llf, freedom, tuple(members.tolist()), tuple(certainty.tolist()), float(entropy))

    @property
    def bic(self) -> float:
        return float(self.freedom * np.log(sum(self.members)) - 2 * self.llf)


def find_classes(
    whole: Process, records: SubjectRecords, settings: Settings
) -> tuple[Mixture | None, tuple[Solution, ...]]:
    """The mixture, or None if BIC prefers the one-class fit `whole`; and each number tried."""
    asked, most = settings.n_classes, min(records.n_subjects // LEAST_MEMBERS, MAX_CLASSES)
    if isinstance(asked, int) and asked > most:
        raise FPCAError(
            f"n_classes={asked} needs at least {asked * LEAST_MEMBERS} subjects, {LEAST_MEMBERS} "
            f"for each class, but there are {records.n_subjects}. Ask for at most {max(most, 1)}."
        )
    # In this order neither ids nor row order matter, and the first subjects are a random sample.
    records = records.take(records.shuffled(settings.seed))
    records = replace(records, terms=()) if settings.method in UNADJUSTED else records
    settings = replace(settings, link=whole.family.link, n_components=None)
    sums, certain, chosen = Sums.of(whole, records), np.ones((records.n_subjects, 1)), None
    tried = [Solution.of(certain, log_likelihood(whole, records), whole.freedom or 0.0)]
    for count in [asked] if isinstance(asked, int) else range(2, most + 1):
        mixture, solution = _fit(records, settings, best_start(sums, count, settings))
        tried.append(solution)
        best = min(tried, key=lambda own: own.bic)
        if count == asked or best is solution:
            chosen = mixture
        elif count >= len(best.members) + _PATIENCE:
            break
    return chosen, tuple(tried)


def _fit(records: SubjectRecords, settings: Settings, start: Array) -> tuple[Mixture, Solution]:
    """EM from these (subjects, classes) chances. The classes end in order of falling size."""
    rounds = islice(_rounds(records, settings, start), _MOST_ROUNDS)
    for last in with_progress(rounds, settings, f"Fitting {start.shape[1]} classes"):
        mixture, chances, llf = last
    members = np.bincount(chances.argmax(axis=1), minlength=mixture.size)
    order = np.lexsort((-mixture.shares, -members))
    mixture = Mixture(mixture.within, mixture.shares[order], mixture.codes[order])
    return mixture, Solution.of(chances[:, order], llf, mixture.freedom)


def _rounds(
    records: SubjectRecords, settings: Settings, chances: Array
) -> Iterator[tuple[Mixture, Array, float]]:
    """Each round's mixture, chances and log-likelihood. The first chooses the model's form."""
    codes = np.eye(chances.shape[1])[:, 1:]
    state, template = search(_copies(records, chances, codes), settings)
    while True:
        within = as_process(state, template, settings)
        mixture = Mixture(within, chances.mean(axis=0) + _TINY, codes)
        before, (chances, llf) = chances, membership(mixture, records)
        # Twice the divergence of the chances is the fall in deviance that the E step brought.
        settled = 2 * rel_entr(before, chances + _TINY).sum() < state.tolerance
        found = replace(
            within.diagnostics, converged=bool(settled and within.diagnostics.converged)
        )
        yield replace(mixture, within=replace(within, diagnostics=found)), chances, llf
        if settled:
            return
        copies = _copies(records, chances, codes)
        state = optimise(Newton(Likelihood(copies), state.model, working(within, copies)[1]))


def _copies(records: SubjectRecords, chances: Array, codes: Array) -> SubjectRecords:
    subject, own = np.nonzero(chances >= _NEGLIGIBLE * chances.max(axis=0))
    weights = chances[subject, own] / np.bincount(subject, chances[subject, own])[subject]
    return replace(coded(records.take(subject), codes[own]), subject_weights=weights)
