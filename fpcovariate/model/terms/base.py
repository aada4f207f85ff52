"""What every term is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from fpcovariate.model.structure import Structure
from fpcovariate.records import SubjectRecords


class RandomTerm(ABC):
    """One source of variation about the mean, independent of the others and between units.

    Attributes
    ----------
    name
        Its line in the summary. A model has one term of each name.
    is_noise
        Whether its structure is noise alone. Otherwise it has none, and is part of the curve.
    shared
        Whether the curves of a group have it in common. Its structure is then loadings alone.
    kind, entries
        What a model file calls it; and the attributes stored there, which are the arguments of its
        constructor, each with its type: `float`, `np.ndarray`, `Surface` or `Components`.
    """

    name: ClassVar[str]
    is_noise: ClassVar[bool] = False
    shared: ClassVar[bool] = False
    kind: ClassVar[str]
    entries: ClassVar[dict[str, object]]

    @abstractmethod
    def at(self, rows: SubjectRecords) -> Structure:
        """Its covariance at these rows, from which its variances and draws follow."""

    def is_sound(self) -> bool:
        """Whether the entries of a loaded term, each valid for its type, make sense."""
        return True
