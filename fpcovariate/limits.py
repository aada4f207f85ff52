"""Size limits, set well above real use and checked before memory is allocated."""

from fpcovariate.errors import FPCAError

MAX_GRID = 501
MAX_BASIS_SIZE = 200
MAX_LEVELS = 100
MAX_VISITS = 30
MAX_RESPONSES = 12
MAX_TERMS = 30
MAX_COVARIATE_COLUMNS = 200
MAX_COEFFICIENTS = 6_000
MAX_FORMULA_LENGTH = 2_000
MAX_FORMULA_NESTING = 20
MAX_UNPACKED_BYTES = 2 * 1024**3
MAX_MODEL_BYTES = 2 * 1024**3
# Hidden classes, and the subjects that each needs.
MAX_CLASSES, LEAST_MEMBERS = 10, 5


def check_coefficients(least: int) -> None:
    """Refuse a model that is known to need at least this many coefficients."""
    if least > MAX_COEFFICIENTS:
        raise FPCAError(
            f"This model needs at least {least:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer terms or factor levels, or a smaller k."
        )
