"""The likelihood engine: uFPCA, mFPCA and fFPCA as one penalised model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpcovariate.engines.likelihood import control, search
from fpcovariate.engines.likelihood.model import Bases, Model
from fpcovariate.engines.likelihood.outcome import as_process
from fpcovariate.engines.likelihood.scoring import Scoring
from fpcovariate.process.families import family_of
from fpcovariate.process.process import Process
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings


def fit(records: SubjectRecords, settings: Settings, like: Process | None = None) -> Process:
    """Fit with automatic smoothness, rank and basis size, or with those of `like`."""
    bases = Bases.of(records, settings)
    family = family_of(settings.family, settings.link)
    scoring = search.begin(records, bases, family, settings.remainder is not False)
    search.choose_rank(scoring, 1, explore=True)
    if settings.time_size is None:
        scoring = search.refine(scoring)
    if settings.method == "fFPCA":
        scoring = search.converge(search.moved(scoring, scoring.model.bases.varying(records)))
    return as_process(scoring, settings)
