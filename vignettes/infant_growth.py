# %% [markdown]
# # Infant growth
#
# Two hundred Dutch children born in 1988 and 1989 had their length measured about ten times in
# their first two years. How fast do infants grow, do small newborns catch up, and is a given child
# growing as it should?
#
# The data are from the SMOCC study: Herngreen, van Buuren, van Wieringen, Reerink,
# Verloove-Vanhorick and Ruys (1994), *Annals of Human Biology* 21, 449–463. They come with R's
# brokenstick package, and this line of R writes the file:
#
# ```r
# write.csv(brokenstick::smocc_200, "smocc.csv", row.names = FALSE)
# ```
#
# This page shows the software. Its charts are no clinical reference.
#
# ## The fit
#
# Growth is fastest just after birth, where the visits are closest too. `sqrt(months)` lets the
# curves bend most there. Results are still given by month.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import norm

from fpcovariate import cafpca

smocc = pd.read_csv("smocc.csv").rename(columns={"hgt": "length", "bw": "birth_weight"})
smocc = smocc.dropna(subset="length").drop_duplicates()
smocc = smocc.eval("months = 12 * age").query("months <= 26")
fit = cafpca("length ~ s(sqrt(months)) + s(birth_weight) + C(sex) | id", smocc)
fit.anova().map("{:.2g}".format)

# %% [markdown]
# Birth weight and sex both matter, and the effect of each changes with age.
#
# ## How fast do infants grow?
#
# `deriv=1` gives the slope of the mean, here in centimetres a month. These visits follow a
# schedule, so it is the rate between the visits on either side.

# %%
speed = fit.means("sex", t=[1, 3, 6, 12, 24], deriv=1).summary_frame()
speed.estimate.unstack("label").round(2)

# %% [markdown]
# ## Do small newborns catch up?
#
# We compare children born at 2,500 g with those born at 3,500 g.

# %%
weights = {"birth_weight": [2500, 3500]}
fit.contrasts(weights, reference=3500).plot()

# %%
ends = fit.contrasts(weights, t=[0, 12, 24], reference=3500).summary_frame()
ends.round(1)

# %% [markdown]
# ## A growth chart
#
# A chart for all children leaves birth weight out. About the right share of the measurements fall
# below each centile.

# %%
chart = cafpca("length ~ s(sqrt(months)) + C(sex) | id", smocc)
chart.plot_centiles()

# %%
z = chart.zscores()
below = pd.Series({q: 100 * (z < norm.ppf(q / 100)).mean() for q in [3, 10, 50, 90, 97]})
below.round(1).rename_axis("Centile").to_frame("Measurements below it, %")

# %% [markdown]
# ## Is this child growing as it should?
#
# An invented girl is long for her age for six months, and then measures 74 cm at twelve. On the
# chart that is ordinary. Against the forecast from her own earlier visits, it is not.

# %%
girl = {"id": 1, "sex": "female"}
earlier = pd.DataFrame({**girl, "months": [0, 1, 3, 6], "length": [53, 57, 63.5, 71]})
today = pd.DataFrame({**girl, "months": [12], "length": [74]})
on_chart, on_own = chart.zscores(today).item(), chart.zscores(today, history=earlier).item()
print(f"z-score on the chart: {on_chart:.1f}. Against her own forecast: {on_own:.1f}.")

# %%
ahead = pd.DataFrame({**girl, "months": np.linspace(6, 18, 25)})
band = chart.get_prediction(ahead, history=earlier).summary_frame()

figure, panel = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
chart.plot_centiles(at={"sex": "female"}, data=False, ax=panel)
panel.fill_between(
    ahead.months, band.obs_ci_lower, band.obs_ci_upper, fc="C1", alpha=0.4, label="Her 95% forecast"
)
panel.plot("months", "length", "ko", data=pd.concat([earlier, today]), label="Her visits")
panel.legend(frameon=False, loc="lower right")
plt.show()

# %% tags=["check"]
assert (fit.anova()[["pvalue", "pvalue_time"]] < 0.05).all(axis=None)
assert speed.estimate.xs(1, level="time").between(3, 4.5).all()
assert speed.estimate.xs(24, level="time").between(0.7, 1.2).all()
assert 0.2 < ends.estimate.iloc[1] / ends.estimate.iloc[0] < 0.5 and (ends.ci_upper[:2] < 0).all()
assert (abs(below - below.index) < 3).all() and abs(on_chart) < 1 and on_own < -2.5

# %% [markdown]
# ## Conclusion
#
# These infants grew more than 3 cm a month at one month, and about 1 cm a month at two years.
# Children born a kilogram lighter made up most of their shortfall in length in the first year,
# but were still a little shorter at its end. A child's own history reveals a slowing that a chart
# alone would pass.
