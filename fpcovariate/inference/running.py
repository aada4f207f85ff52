"""The options that all resampling shares."""

from dataclasses import replace
from typing import Any

from fpcovariate.errors import FPCAError, whole_number
from fpcovariate.model.fitted import FittedModel
from fpcovariate.options import worker_count
from fpcovariate.settings import Settings


def resampling_settings(model: FittedModel, seed: Any, n_jobs: Any, progress: Any) -> Settings:
    """The fit's settings, with those of the three options that are not None."""
    if progress not in (None, True, False):
        raise FPCAError(f"progress={progress!r} is not allowed. Use True, False or None.")
    own = model.settings
    return replace(
        own,
        seed=own.seed if seed is None else whole_number("seed", seed, 0),
        n_jobs=own.n_jobs if n_jobs is None else worker_count(n_jobs),
        progress=own.progress if progress is None else progress,
    )
