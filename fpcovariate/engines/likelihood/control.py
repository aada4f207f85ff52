"""The engine's tuning constants. Time is on [0, 1], and "unit" is the residuals' size."""

import os


def _e(name, default):
    return type(default)(eval(os.environ[name])) if name in os.environ else default


TIME_SIZES = _e("TIME_SIZES", (12, 20, 32, 50, 80))
SATURATED = _e("SATURATED", 0.75)
FACTOR_DEPTH = _e("FACTOR_DEPTH", 12)
SHAPE_SIZE = _e("SHAPE_SIZE", 6)
SHAPE_PRECISION = _e("SHAPE_PRECISION", 8.0)
SHAPE_LEARN = _e("SHAPE_LEARN", 0)
NOISE_EFFECT = _e("NOISE_EFFECT", 10.0)
RANGES = _e("RANGES", (0.4, 0.3))
RANGE_PRECISION = _e("RANGE_PRECISION", 0.5)
SHARE = _e("SHARE", 0.1)
VARIANCE_PRECISION = _e("VARIANCE_PRECISION", 0.05)
FIRST_RANK = _e("FIRST_RANK", 3)
PRICE = _e("PRICE", 2.0)
PRICE_LOG = _e("PRICE_LOG", 1.0)
NOISE_FLOOR = _e("NOISE_FLOOR", 1e-5)
KEEP = _e("KEEP", 0.0)
TOL = _e("TOL", 0.004)
VERBOSE = _e("VERBOSE", 0)
X1 = _e("X1", 0.0)
X2 = _e("X2", 0.0)
X3 = _e("X3", 0.0)
X4 = _e("X4", 0.0)
KEPT_ROWS = 150_000
PILOT_SUBJECTS, PILOT_ROWS = 1_000, 20_000
LINK_EVIDENCE = 10.0
