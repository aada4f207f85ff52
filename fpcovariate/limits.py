"""Size limits, set well above real use and checked before memory is allocated."""

MAX_GRID = 501
MAX_LEVELS = 100
MAX_TERMS = 30
MAX_COVARIATE_COLUMNS = 200
MAX_COEFFICIENTS = 6_000
MAX_FORMULA_LENGTH = 2_000
MAX_FORMULA_NESTING = 20
MAX_MODEL_BYTES = 2 * 1024**3
