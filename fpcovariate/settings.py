"""`Settings`: the validated options that an engine receives."""

from dataclasses import dataclass, field

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.model.families import Family


@dataclass(frozen=True)
class Settings:
    """The options of `cafpca`, on the scales of `SubjectRecords`.

    `bandwidth` maps "mean", "cov" or "var" to (time,) or (time, covariate). `time_size` is
    the formula's `k=` for time, and `scheduled` says whether time is in `visit()`.
    """

    method: str
    engine: str
    n_components: str | int | float | None = "bic"
    bandwidth: dict[str, tuple[float, ...]] = field(default_factory=dict)
    kernel: str = "epanechnikov"
    degree: int = 1
    noise: str = "likelihood"
    grid: int = 51
    seed: int = 0
    n_jobs: int = 1
    progress: bool | None = None
    remainder: bool | None = None
    family: str = Family.name
    link: str | None = None
    time_size: int | None = None
    scheduled: bool = False
    n_classes: int | str | None = None

    @property
    def times(self) -> Array:
        """The time grid."""
        return np.linspace(0.0, 1.0, self.grid)

    @property
    def seeks_classes(self) -> bool:
        return self.n_classes not in (None, 1)

    @property
    def fixed_rank(self) -> int | None:
        """K if the user fixed it."""
        return self.n_components if isinstance(self.n_components, int) else None
