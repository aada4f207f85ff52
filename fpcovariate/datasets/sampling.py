"""The sparse visit schedule that the simulators share."""

import numpy as np

from fpcovariate.arrays import Array

_FEWEST_VISITS, _MOST_VISITS = 2, 10


def draw_visits(rng: np.random.Generator, n_subjects: int, n_slots: int) -> tuple[Array, Array]:
    """Give each subject 2 to 10 of `n_slots` time slots, uniformly and without replacement.

    Returns
    -------
    subject, slot : (rows,) integer arrays
        Sorted by subject, then slot.
    """
    needed = rng.integers(_FEWEST_VISITS, _MOST_VISITS + 1, n_subjects)
    taken = np.empty((n_slots, n_subjects), dtype=bool)
    # Taking a slot with probability needed / left makes all subsets equally likely, and needs
    # neither a sort nor a table of random keys.
    for slot in range(n_slots):
        taken[slot] = rng.random(n_subjects) * (n_slots - slot) < needed
        needed -= taken[slot]
    return np.divmod(np.flatnonzero(taken.T), n_slots)
