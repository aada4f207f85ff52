"""What the tests of files share: three visits, and one more column to read back."""

from pathlib import Path

import pandas as pd

from fpcovariate import read_table

VISITS = pd.DataFrame({"id": [1, 1, 2], "t": [0, 1, 0], "y": [1.0, 2, 3]})
WRITTEN_BY_R = Path(__file__).parent / "written_by_r"


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def read(path, name="x", **options):
    """The cells of a column that is a bare covariate."""
    return cells(read_table(path, f"y ~ s(t) + {name} | id", **options)[name])
