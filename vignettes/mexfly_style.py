# %% [markdown]
# # Egg laying, Mexfly-style
#
# Do flies that lay many eggs early in life lay differently later? Jiang and Wang (2010, section 5)
# ask this of 567 Mexican fruit flies. This walkthrough follows their analysis.
#
# **The data here are simulated.** They imitate that study's size, design and noise level, since we
# know of no public copy of it. Nothing below is a finding about real flies.
#
# ## The data
#
# A row is one fly on one day. `early_eggs`, the covariate, is the fly's total by day 30. The
# *complete* table has all 50 days of every fly, and the *sparse* one keeps 2 to 10 of them.

# %%
import matplotlib.pyplot as plt

from fpcovariate import cafpca, compare, datasets

NAMES = {"id": "fly", "t": "day", "z": "early_eggs", "y": "eggs"}
sparse = datasets.mexfly(sparse=True).data.rename(columns=NAMES)
complete = datasets.mexfly(sparse=False).data.rename(columns=NAMES)
sparse.head()

# %% [markdown]
# ## A first fit
#
# The formula says that the mean of `eggs` is one smooth surface over `day` and `early_eggs`, and
# that the rows of a `fly` form one curve. mFPCA describes each fly as that mean plus a few shapes,
# the *eigenfunctions*, each multiplied by the fly's own *score*. Bandwidths and the number of
# shapes are chosen from the data.

# %%
FORMULA = "eggs ~ s(day) + s(early_eggs) | fly"
fit = cafpca(FORMULA, sparse, method="mFPCA")
print(fit.summary())

# %% [markdown]
# No fly has enough days to show its own curve, so the method pools pairs of days from all flies.
# The design plot checks that this can work: the pairs should fill the square. The diagonal is
# blank because a fly has one count a day.

# %%
fit.plot_design()

# %% [markdown]
# ## The mean surface
#
# This is the paper's Figure 3. Laying starts at maturity, peaks and declines, and flies with more
# early eggs lay more throughout. The sparse table, about an eighth of the rows, gives nearly the
# same surface as the complete one.

# %%
both = {"Sparse": fit, "Complete": cafpca(FORMULA, complete, method="mFPCA")}
figure, axes = plt.subplots(
    1, 2, figsize=(9, 4.2), layout="constrained", subplot_kw={"projection": "3d"}
)
for panel, (name, each) in zip(axes, both.items(), strict=True):
    each.plot_surface("mean", ax=panel)
    panel.set_title(f"{name} data (simulated)")

# %% [markdown]
# ## The covariance
#
# This is the paper's Figure 4: how a fly's departures from the mean on two days go together.
# Covariance is harder to estimate than a mean. The sparse data give the broad pattern, while the
# complete data support a smaller bandwidth, and show detail around maturity that the sparse data
# smooth away. The colour scales differ.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for panel, (name, each) in zip(axes, both.items(), strict=True):
    each.plot_surface("covariance", ax=panel)
    panel.set_title(f"{name} data (simulated)")

# %% [markdown]
# ## What the eigenfunctions mean
#
# The eigenfunctions are the main ways in which flies *with the same early total* differ. A mode
# of variation adds one to the mean, at two standard deviations of its score. With the total by day
# 30 held fixed, what is left is mostly timing: one fly lays early and stops, another starts slowly
# and goes on.

# %%
both["Complete"].plot_eigen([1, 2])

# %%
both["Complete"].plot_modes([1, 2])

# %% [markdown]
# The sparse data hold less information, so BIC keeps fewer components. Their first mode has the
# same reading.

# %%
fit.plot_modes(1)

# %% [markdown]
# ## Single flies
#
# A fly's predicted curve starts from the mean at its early total, and moves towards its own counts
# as far as they warrant. These counts are noisy, so it moves little. The band is for the curve of
# *expected* eggs, and daily counts scatter well outside it.

# %%
fit.plot_trajectories()

# %% [markdown]
# ## Does early reproduction matter?
#
# `effects` compares a fly at the upper quartile of `early_eggs` with one at the lower. Up to day
# 30 a difference is bound to appear, as the covariate is the sum of those days. What is informative
# is that it lasts beyond day 30.

# %%
fit.plot_effects()

# %% [markdown]
# Two tests ask whether the mean depends on the covariate (uFPCA against mFPCA), and whether the
# covariance does too (mFPCA against fFPCA). In this simulation both do: prolific flies vary more.

# %%
print(fit.test_mean())
print(fit.test_covariance())

# %% [markdown]
# ## Five methods compared
#
# This is the paper's Table 3. Every method is fitted to the sparse table. uFPCA, rFPCA and gFPCA
# ignore the covariate. `MSFE` is the error on the rows that were fitted, and `test MSFE` the error
# on the complete table; the paper prints the first in brackets after the second.

# %%
methods = ["mFPCA", "fFPCA", "uFPCA", "rFPCA", "gFPCA"]
fits = [cafpca(FORMULA, sparse, method) for method in methods]
table = compare(fits, test=complete)
table.round(1)

# %% [markdown]
# As in the paper, the two adjusted methods predict the complete curves best, and
# adjusting the covariance as well as the mean gains nothing in prediction, although the test
# above detects the dependence. A small `MSFE` is no recommendation: the unadjusted methods follow
# the fitted rows more closely, and predict worse. rFPCA and gFPCA agree because here they maximise
# the same likelihood.
#
# Most of `test MSFE` is noise that no method can predict. A simulation knows the noise-free
# curves, and the error against those shows the gain more plainly. The likelihood engine is
# added here. Its lead is slight, since little but the mean can be learned from counts this
# noisy.

# %%
truth = datasets.mexfly().truth.rename(columns=NAMES)
fits += [cafpca(FORMULA, sparse, method, engine="likelihood") for method in ["mFPCA", "fFPCA"]]
compare(fits, truth=truth)["BIC"].round(1)

# %% [markdown]
# ## Into a paper
#
# `compare` returns a pandas table, so pandas exports it, given the package Jinja2. The summary has
# `as_latex`, `as_html` and `as_csv` of its own, and `fit.to_html("report.html")` writes all tables
# and figures as one page.

# %%
print(table[["FVE 90%", "BIC"]].to_latex(float_format="%.1f", escape=True, multicolumn_format="c"))
