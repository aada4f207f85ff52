"""The engine's tuning constants, each with its reason. `docs/methods.md` has them in the objective.

Time is on [0, 1], and a *unit* is the typical size of a residual from the mean alone. The priors
are mild: they steady a study of twenty subjects, and vanish in one of a thousand. Their values
were set on the real studies of `benchmarks/studies.py`.
"""

# Bases.
# The mean takes the next of these sizes in time while it uses more than this share of its basis.
TIME_SIZES, SATURATED = (12, 20, 32, 50, 80), 0.75
# Factors start on this many of the smoothest time modes, as a wide basis overfits small studies.
# Rougher shapes are left to the remainder, unless they gain this much deviance for each mode.
FACTOR_MODES, ROUGHER_GAIN = 6, 20.0
# B-splines for log σ² and log a.
SHAPE_SIZE = 6
# B-splines for a group's curve, unless the mean has more.
GROUP_SIZE = 16

# Priors.
# The marginal likelihood leaves two things too rough: the factors, and the mean along a covariate,
# where it mimics the subjects' own curves. Their degrees of freedom count this many times, as with
# mgcv's gamma.
GAMMA = 2.0
# Precisions: on the first differences of log σ and log a; and on a covariate's effect on log σ².
SHAPE_PRECISION, NOISE_EFFECT_PRECISION = 8.0, 10.0
# The remainder's (smooth, rough) ranges, and the variance of each part and of the noise in squared
# units. Sparse visits hardly tell a long range from a factor, or a short one from noise.
RANGES, RANGE_PRECISION = (0.4, 0.3), 1.5
SHARE, VARIANCE_PRECISION = 0.2, 0.25
# Where subjects lie far apart and change little, that squared unit is at most this many times the
# variance from one visit to the next.
LOCAL = 30.0
# Where all subjects are equal at some time, σ² stays above this share of a squared unit.
NOISE_FLOOR = 0.005
# With several responses, the precision of a joint loading about its value in the separate fits,
# where a response loads one on its own sources of variation and zero on the others'.
JOINT_PRECISION = 4.0
# γ for what joins two responses. More would protect unrelated ones, but weaken true correlations.
JOINT_GAMMA = 1.4
# A row keeps this share of its noise to itself, or two equal responses' likelihood had no bound.
LEAST_OWN_NOISE = 0.02

# The search.
# Studies of fewer subjects and rows predict better with a remainder, even one they cannot prove.
TESTED_SUBJECTS, TESTED_ROWS = 500, 20_000
# Of curves in groups, a level must prove itself if it has less than this share of the variance.
FAINT = 0.15
# Counts leave the log link only for a gain of this much in AIC.
LINK_EVIDENCE = 10.0
# Converged: Newton's step promises less deviance than this for each degree of freedom.
TOLERANCE = 0.004
# The limits on the steps of one search, and on the halvings of one step.
MOST_STEPS, RETRIES = 200, 8

# Large data. The model's form is chosen on a pilot sample, and up to KEPT_ROWS the designs are
# kept from one step to the next.
PILOT_SUBJECTS, PILOT_ROWS = 1_000, 20_000
KEPT_ROWS = 150_000
# A joint model's form is given, so its pilot only has to bring the first steps near.
JOINT_PILOT_ROWS = 5_000
