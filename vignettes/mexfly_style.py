# %% [markdown]
# # Egg laying, Mexfly-style
#
# Do flies that lay many eggs early in life lay differently later? Jiang and Wang (2010, section 5)
# ask this of 567 Mexican fruit flies. This walkthrough follows their analysis, and then fits the
# eggs as the counts that they are.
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
import pandas as pd

from fpcovariate import cafpca, compare, datasets

NAMES = {"id": "fly", "t": "day", "z": "early_eggs", "y": "eggs"}
sparse = datasets.mexfly(sparse=True).data.rename(columns=NAMES)
complete = datasets.mexfly(sparse=False).data.rename(columns=NAMES)
sparse.head()

# %% [markdown]
# ## The paper's analysis
#
# The formula says that the mean of `eggs` is one smooth surface over `day` and `early_eggs`, and
# that the rows of a `fly` form one curve. `engine="kernel"` is the paper's estimator.
#
# No fly has enough days to show its own curve, so the method pools pairs of days from all flies.
# The design plot checks that this can work: the pairs should fill the square. The diagonal is
# blank because a fly has one count a day.

# %%
FORMULA = "eggs ~ s(day) + s(early_eggs) | fly"
paper = cafpca(FORMULA, sparse, engine="kernel")
paper.plot_design()

# %% [markdown]
# ### The mean and the covariance
#
# These are the paper's Figures 3 and 4. Laying starts at maturity, peaks and declines, and flies
# with more early eggs lay more throughout. The sparse table, about an eighth of the rows, gives
# nearly the same mean as the complete one.

# %%
both = {"Sparse": paper, "Complete": cafpca(FORMULA, complete, engine="kernel")}
figure, axes = plt.subplots(
    1, 2, figsize=(9, 4.2), layout="constrained", subplot_kw={"projection": "3d"}
)
for panel, (name, each) in zip(axes, both.items(), strict=True):
    each.plot_surface("mean", ax=panel)
    panel.set_title(f"{name} data (simulated)")

# %% [markdown]
# The covariance says how a fly's departures from the mean on two days go together. It is harder to
# estimate: the sparse data give the broad pattern, and smooth away the detail around maturity. The
# colour scales differ.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for panel, (name, each) in zip(axes, both.items(), strict=True):
    each.plot_surface("covariance", ax=panel)
    panel.set_title(f"{name} data (simulated)")

# %% [markdown]
# Its eigenfunctions are the main ways in which flies *with the same early total* differ. With that
# total held fixed, what is left is mostly timing: one fly lays early and stops, another starts
# slowly and goes on.

# %%
both["Complete"].plot_modes([1, 2])

# %% [markdown]
# ### Five methods compared
#
# This is the paper's Table 3. Every method is fitted to the sparse table. mFPCA adjusts the mean
# for the covariate, fFPCA the covariance too, and the other three ignore it. `MSFE` is the mean
# squared error on the rows that were fitted, and `test MSFE` that on the complete table.

# %%
fits = [paper, *(cafpca(FORMULA, sparse, name, engine="kernel") for name in ["fFPCA", "uFPCA"])]
fits += [cafpca(FORMULA, sparse, name) for name in ["rFPCA", "gFPCA"]]
table = compare(fits, test=complete)[["FVE 90%", "BIC"]]
table.round(1)

# %% tags=["check"]
errors = table["BIC", "test MSFE"]
assert set(errors.nsmallest(2).index) == {"mFPCA", "fFPCA"}
assert errors["fFPCA"] > 0.99 * errors["mFPCA"]

# %% [markdown]
# As in the paper, the two adjusted methods predict the complete curves best, and adjusting the
# covariance as well as the mean gains next to nothing.
#
# ## The same flies, as counts
#
# That analysis treats a count as a measurement, which could be negative. But a young fly lays
# exactly nothing, and a fly at its peak varies by dozens of eggs. A negative binomial fit knows
# this.

# %%
counts = cafpca(FORMULA, sparse, family="negativebinomial")
print(counts.summary())

# %% [markdown]
# Here is one fly under that model and under the default Gaussian one, with 95% intervals for a
# day's count. The fits saw only the black points.

# %%
models = {"Gaussian": cafpca(FORMULA, sparse), "Counts": counts}
days, seen = complete.query("fly == 3"), sparse.query("fly == 3")
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
for panel, (name, each) in zip(axes, models.items(), strict=True):
    band = each.get_prediction(days).summary_frame()
    panel.fill_between(days.day, band.obs_ci_lower, band.obs_ci_upper, alpha=0.2)
    panel.plot(days.day, band["mean"])
    panel.plot(days.day, days.eggs, ".", color="grey")
    panel.plot(seen.day, seen.eggs, "ko")
    panel.set(title=f"{name} (simulated fly)", xlabel="day", ylabel="eggs")

# %% [markdown]
# The table scores the days that the fits did not see, for the first hundred flies. A simulation
# also knows each fly's expected count, so the last column is the error against that.

# %%
truth = datasets.mexfly().truth.rename(columns=NAMES)
keys = ["fly", "day"]
unseen = complete[~complete.set_index(keys).index.isin(sparse.set_index(keys).index)]
unseen = unseen.query("fly <= 100")
rows = {}
for name, each in models.items():
    band = each.get_prediction(unseen).summary_frame()
    rows[name] = {
        "Lower limits below zero, %": 100 * (band.obs_ci_lower < 0).mean(),
        "Counts covered, %": 100 * unseen.eggs.between(band.obs_ci_lower, band.obs_ci_upper).mean(),
        "Mean width": (band.obs_ci_upper - band.obs_ci_lower).mean(),
        "Squared error": ((band["mean"] - truth.eggs[unseen.index]) ** 2).mean(),
    }
scored = pd.DataFrame(rows).T
scored.round(1)

# %% [markdown]
# ## Do early layers lay more later?
#
# Up to day 30 a difference is bound to appear, since the covariate is the sum of those days. The
# question is whether it lasts. We compare flies at the upper and lower quartiles of `early_eggs`.

# %%
quartiles = sparse.groupby("fly").early_eggs.first().quantile([0.25, 0.75]).round()
gap = counts.contrasts({"early_eggs": quartiles.tolist()})
gap.plot()

# %%
late = gap.average(31, 50)
late.round(3)

# %% tags=["check"]
assert late.ci_lower.item() > 0 and abs(late.estimate.item() - 15) < 1
assert scored.iloc[0, 0] > 30 and scored.iloc[1, 0] == 0 and scored.iloc[1, 1] > 93
assert 0.9 < scored.iloc[1, 3] / scored.iloc[0, 3] < 1.1

# %% [markdown]
# ## Conclusion
#
# In these simulated flies, a heavy early layer goes on to lay about 15 more eggs a day than a light
# one. Knowing the early total improves the prediction of a fly's curve, as the paper found. The
# Gaussian and count models predict about equally well. But the first gives many days a lower limit
# below zero, while the second gives limits that a fly could lay.
