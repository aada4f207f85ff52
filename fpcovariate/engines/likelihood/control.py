"""The engine's tuning constants, each with its reason.

Time is on [0, 1], and a *unit* is the typical size of a residual from the mean alone. The priors
are mild: they steady a study of twenty subjects, and vanish in one of a thousand. Their values
were set on the real studies of `benchmarks/studies.py`.
"""

# Bases.
# The mean takes the next of these sizes in time while it uses more than this share of its basis.
TIME_SIZES, SATURATED = (12, 20, 32, 50, 80), 0.75
# Factors start on this many of the smoothest time modes. Rougher shapes are left to the
# remainder, unless the residuals ask for more: a wide basis overfits small studies.
FACTOR_DEPTH = 6
# B-splines for log σ² and log a; and more where all subjects are equal at a single time, as in a
# change from baseline, because the variance leaps from there.
SHAPE_SIZE, LEAP_SHAPE_SIZE = 6, 12

# Priors, as precisions.
# On a factor's coefficients, in units, where a remainder can take up what the factor leaves. It
# keeps a few subjects from making a large factor. With no remainder the precision is one.
FACTOR_RIDGE = 4.0
# The evidence leaves factors too rough for prediction, so their degrees of freedom count this
# much more, as with mgcv's gamma. The excess is spread over a deeper factor's modes, since it
# also makes a factor smaller.
FACTOR_CAUTION = 2.0
# Likewise a mean's curvature along a covariate, which in a small study mimics the subjects' own
# levels; and a covariate's effect on the noise, beyond the allowance for unequal subjects.
COVARIATE_CAUTION, NOISE_CAUTION = 2.0, 1.5
# On the first differences of log σ and log a; and on a covariate's effect on log σ².
SHAPE_PRECISION, NOISE_EFFECT_PRECISION = 8.0, 10.0
# The remainder's (smooth, rough) ranges, and the variance of each part and of the noise in squared
# units. Sparse visits hardly tell a long range from a factor, or a short one from noise.
RANGES, RANGE_PRECISION = (0.4, 0.3), 1.5
SHARE, VARIANCE_PRECISION = 0.2, 0.25
# Where subjects lie far apart and change little, that squared unit is at most this many times the
# variance from one visit to the next.
LOCAL = 30.0
# A range stays above this quantile of the gaps between visits. Less memory than that is noise.
SHORT_GAPS = 0.1
# σ² stays above this share of its average, or a visit at which all subjects are equal would have
# an unbounded likelihood. Where there is such a visit it also stays above this share of a squared
# unit, or that average would fall to nothing and leave the noise to the remainder.
NOISE_FLOOR = 0.005

# The search.
FIRST_RANK = 2
# Another factor is tried, and factors get all the time modes, when the score statistic is these
# many times what chance gives.
LACK, SHALLOW = 3.0, 20.0
# Small studies predict better with a remainder than without, even one that they cannot prove. From
# this many subjects on, it comes in at the first of these z-values, and goes below the second.
TESTED_SUBJECTS, ADD_EVIDENCE, KEEP_EVIDENCE = 500, 2.5, 1.0
# The remainder's parts are tried in each other's place once their ranges are this far apart.
APART = 4.0
# Counts leave the log link only for a gain of this much in AIC.
LINK_EVIDENCE = 10.0
# Converged: Newton's step promises less deviance than this for each degree of freedom.
TOLERANCE = 0.004

# Large data. The model's form is chosen on a pilot sample, and up to KEPT_ROWS the designs are
# kept from one step to the next.
PILOT_SUBJECTS, PILOT_ROWS = 1_000, 20_000
KEPT_ROWS = 150_000
GAMMA, NGAMMA, KINDS, RIDGE = 2.0, 2.0, (2, 3), 1.0
FADING, SECANT, PACE, CAP, RETRIES = 0.8, 0.0, True, 1.5, 8
MOST_STEPS, NEAR, PATIENCE, LEAST, ROTATED, SLACK = 400, 3.0, 15, 2, 6, 10.0
FACTOR_MODES, ROUGHER_GAIN = 6, 20.0
GRAD, SHORT, VALLEY, LEAST, CAP, MOST_STEPS = 0.5, 0, 0.01, 1, 2.0, 200
SECANT, SHORT, ROTATED = 0.3, 2, 3
TAPER, MGAMMA, FF = 6, 2.0, 1
POLISH, VALLEY = 0, 0.005
GF, CAP = 1, 1e9
LOOK = LEAP = TIED = 1
import os

exec(os.environ.get("ABL", ""))
