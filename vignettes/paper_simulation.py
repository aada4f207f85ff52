# %% [markdown]
# # The paper's simulation
#
# Does the package reproduce the published results of its method, and how much does the default
# engine gain over it? This repeats the simulation in section 4 of Jiang and Wang (2010),
# *Covariate adjusted functional principal components analysis for longitudinal data*,
# Ann. Statist. 38, and sets their Tables 1 and 2 beside ours. Like the paper it makes 100 runs,
# which take a few minutes. `RUNS` sets their number, and `JOBS` the number of processes:
#
# ```sh
# RUNS=100 JOBS=2 make vignettes NAMES=paper_simulation
# ```
#
# ## The design
#
# A run has 100 simulated subjects, each seen 2 to 10 times on $[0, 1]$ with noise of standard
# deviation 0.05. The covariate $z$ is uniform on $[0, 1]$, and everything depends on it:
#
# $$
# \begin{aligned}
# \mu(t, z) &= t + z \sin t + (1 - z) \cos t, \\
# \phi_1(t, z) &= -\sqrt{2} \cos \pi (t + z/2), & \lambda_1(z) &= z/9, \\
# \phi_2(t, z) &= \sqrt{2} \sin \pi (t + z/2), & \lambda_2(z) &= z/36.
# \end{aligned}
# $$
#
# Each method is fitted in three ways:
#
# | Recipe | Engine | Noise variance | AIC and BIC |
# |---|---|---|---|
# | paper's recipe | kernel | from the diagonal, equation 2.7 | given the estimated scores |
# | kernel | kernel | of greatest likelihood | marginal |
# | likelihood | likelihood, the default | of greatest likelihood | marginal |

# %%
import os
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from fpcovariate import cafpca, datasets

sys.path += [".", ".."]  # The true model is in the repository's benchmarks/common.py.
from benchmarks import common

RUNS, JOBS = int(os.environ.get("RUNS", 100)), int(os.environ.get("JOBS", 1))
METHODS = ["uFPCA", "mFPCA", "fFPCA"]
RECIPES = {
    "paper's recipe": {"engine": "kernel", "noise": "diagonal", "n_components": "bic_conditional"},
    "kernel": {"engine": "kernel"},
    "likelihood": {"engine": "likelihood"},
}
RULES = {"FVE 80%": "FVE", "AIC": "AIC", "BIC": "BIC"}
TIMES, COVARIATES = np.linspace(0, 1, 51), [0.1, 0.3, 0.5, 0.7, 0.9]
WEIGHTS = np.r_[0.5, np.ones(49), 0.5] / 50  # the trapezoid rule
pd.set_option("display.float_format", lambda x: f"{x:.5f}" if abs(x) < 0.001 else f"{x:.4f}")

# %% [markdown]
# A run records the errors of the predicted curves, and the estimated covariances. The
# *all-knowing* predictor uses the true mean, covariance and noise variance, and has only the
# scores to estimate. No method can have a lower expected MISE.


# %%
def run(seed):
    simulated = datasets.simulate(n_subjects=100, seed=seed)
    data, truth = simulated.data, simulated.truth
    rows = []
    for method in METHODS:
        for recipe, options in RECIPES.items():
            fit = cafpca(common.FORMULA, data, method, **options)
            report = fit.report(truth=truth).loc[list(RULES)].rename(RULES)
            row = {"method": method, "source": recipe, "sigma2": fit.sigma2}
            row["report"] = report[["MISE", "MSFE", "K"]].unstack()
            if method == "mFPCA":
                row["covariance"] = {None: fit.covariance(TIMES).to_numpy()}
            if method == "fFPCA":
                row["covariance"] = {z: fit.covariance(TIMES, z).to_numpy() for z in COVARIATES}
            rows.append(row)
    least = common.mise(common.all_knowing(simulated)[0], truth)
    return [row | {"all-knowing": least} for row in rows]


runs = common.repeat(run, RUNS, JOBS).set_index(["method", "source"])
reports = pd.DataFrame(runs["report"].tolist(), index=runs.index)
print(f"{RUNS} runs, with seeds 0 to {RUNS - 1}")

# %% [markdown]
# ## Table 2: errors of the predicted curves
#
# MISE is the mean integrated squared error against the true curves (equation 4.1), and MSFE the
# mean squared error against the observations (4.2). FVE takes the fewest components that explain
# 80% of the variance. The paper reports its averages with and without one outlying run. Ours keep
# every run, and fit on the observed time range, which is a little short of $[0, 1]$.

# %%
published = pd.DataFrame(
    [
        [0.0339, 0.0215, 0.0215, 0.0047, 0.0035, 0.0036],
        [0.0325, 0.0198, 0.0197, 0.0067, 0.0065, 0.0065],
        [0.1075, 0.0077, 0.0076, 0.0039, 0.0024, 0.0025],
        [0.0103, 0.0063, 0.0063, 0.0050, 0.0017, 0.0017],
        [0.0085, 0.0077, 0.0077, 0.0039, 0.0027, 0.0027],
        [0.0085, 0.0077, 0.0077, 0.0022, 0.0015, 0.0015],
    ],
    index=pd.MultiIndex.from_product([METHODS, ["published", "published, less a run"]]),
    columns=pd.MultiIndex.from_product([["MISE", "MSFE"], RULES.values()]),
)
by_fit = reports.groupby(["method", "source"], sort=False)
floor = runs["all-knowing"].mean()
print(f"The floor, the all-knowing predictor's MISE: {floor:.5f}")
pd.concat([published, by_fit.mean()[["MISE", "MSFE"]]]).loc[METHODS]

# %% [markdown]
# An average can hide a few bad runs. Here is the spread of MISE with BIC, beside the noise
# variance (truly 0.0025) and the share of runs that find the true two components.

# %%
bic = reports.xs("BIC", axis=1, level=1).assign(sigma2=runs["sigma2"].to_numpy())
columns = {
    "mean MISE": ("MISE", "mean"),
    "its s.e.": ("MISE", "sem"),
    "times the floor": ("MISE", lambda errors: f"{errors.mean() / floor:.2f}"),
    "median": ("MISE", "median"),
    "worst run": ("MISE", "max"),
    "mean σ²": ("sigma2", "mean"),
    "K = 2": ("K", lambda counts: f"{counts.eq(2).mean():.0%}"),
}
bic.groupby(["method", "source"], sort=False).agg(**columns)

# %% [markdown]
# ## Figure 1: mFPCA's eigenfunctions
#
# mFPCA estimates the covariance averaged over $z$. Its eigen-pairs, and those of the truth, are
# taken on $[0, 1]$ by the trapezoid rule. The noise variance plays no part, so both kernel recipes
# share these estimates.


# %%
def eigenpairs(covariance):
    """The two leading eigenvalues and eigenfunctions of (..., time, time) covariances."""
    root = np.sqrt(WEIGHTS)[:, None]
    values, vectors = np.linalg.eigh(root * covariance * root.T)
    return values[..., :-3:-1], vectors[..., :-3:-1] / root


def assess(method, recipe, z):
    """The true eigenfunctions, each run's with matching signs, and the errors over the runs."""
    truth = common.true_covariance(TIMES, z)
    found = np.array([each[z] for each in runs.xs(method)["covariance"].loc[[recipe]]])
    (true_values, true_functions), (values, functions) = eigenpairs(truth), eigenpairs(found)
    design = common.true_loadings(TIMES, 0.5 if z is None else z)
    true_functions *= np.sign(WEIGHTS @ (true_functions * design))
    functions *= np.sign(WEIGHTS @ (functions * true_functions))[:, None, :]
    squared = (WEIGHTS @ (functions - true_functions) ** 2).mean(axis=0)
    bias, deviation = values.mean(axis=0) - true_values, values.std(axis=0, ddof=1)
    errors = [(WEIGHTS @ (found - truth) ** 2 @ WEIGHTS).mean(), *squared]
    errors += [bias[0], deviation[0], bias[1], deviation[1]]
    return true_functions, functions, pd.Series(errors, index=MEASURES)


MEASURES = ["ISE of Γ", "ISE of φ₁", "ISE of φ₂"]
MEASURES += ["bias of λ₁", "s.d. of λ₁", "bias of λ₂", "s.d. of λ₂"]
ENGINES = ["kernel", "likelihood"]
averaged = {engine: assess("mFPCA", engine, None) for engine in ENGINES}

figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
for k, panel in enumerate(axes):
    for (engine, (_, found, _)), colour in zip(
        averaged.items(), ["#0072B2", "#D55E00"], strict=True
    ):
        panel.plot(TIMES, found[..., k].mean(axis=0), color=colour, label=engine)
        low, high = np.quantile(found[..., k], [0.05, 0.95], axis=0)
        panel.fill_between(TIMES, low, high, color=colour, alpha=0.15, lw=0)
    panel.plot(TIMES, averaged["kernel"][0][:, k], "k--", label="truth")
    panel.set(xlabel="t", title=f"Eigenfunction {k + 1}")
axes[0].legend(frameon=False)
figure.suptitle("mFPCA: mean of the runs, and their middle 90%")
plt.show()

# %%
errors = {"published": [0.00046, np.nan, np.nan, -0.0102, 0.0121, -0.0035, 0.0052]}
errors |= {engine: assessed[2] for engine, assessed in averaged.items()}
pd.DataFrame(errors, index=MEASURES).dropna()

# %% [markdown]
# ## Table 1 and Figure 2: fFPCA at five values of the covariate
#
# ISE is the integrated squared error, averaged over the runs. The kernel engine's errors in the
# covariance Γ and in the first eigenvalue are close to the published ones. Its errors in the
# eigenfunctions are several times as large; the next section asks why.

# %%
local = {engine: {z: assess("fFPCA", engine, z) for z in COVARIATES} for engine in ENGINES}
tables = {
    "published": pd.DataFrame(
        [
            [0.00015, 0.00025, 0.00071, 0.0014, 0.0030],
            [0.0294, 0.0076, 0.0071, 0.0074, 0.0112],
            [0.2720, 0.0305, 0.0242, 0.0179, 0.0300],
            [0.0047, -0.0041, -0.0113, -0.0202, -0.0242],
            [0.0073, 0.0106, 0.0181, 0.0205, 0.0333],
            [0.0034, 0.0001, 0.0005, -0.0002, -0.0037],
            [0.0045, 0.0039, 0.0057, 0.0077, 0.0094],
        ],
        index=MEASURES,
        columns=COVARIATES,
    )
}
for engine, assessed in local.items():
    tables[engine] = pd.DataFrame({z: assessed[z][2] for z in COVARIATES})
pd.concat(tables).swaplevel().loc[MEASURES].add_prefix("z = ")

# %%
figure, axes = plt.subplots(2, 2, figsize=(8, 5.6), sharex=True, sharey=True, layout="constrained")
colours = plt.cm.viridis(np.linspace(0, 0.85, len(COVARIATES)))
for panels, (engine, assessed) in zip(axes, local.items(), strict=True):
    for k, panel in enumerate(panels):
        for (z, (truth, found, _)), colour in zip(assessed.items(), colours, strict=True):
            panel.plot(TIMES, found[..., k].mean(axis=0), color=colour, label=f"z = {z}")
            panel.plot(TIMES, truth[:, k], "--", color=colour, lw=0.8)
        panel.set(title=f"Eigenfunction {k + 1}, {engine}")
figure.legend(*panel.get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.suptitle("fFPCA: mean of the runs (solid) and the truth (dashed)")
figure.supxlabel("t")
plt.show()

# %% [markdown]
# ## Two readings of Table 1's eigenfunction rows
#
# It is odd that covariances as accurate as the paper's should give far worse eigenfunctions. For
# scale, here is the error of a much easier problem: 100 complete curves without noise, all at the
# same $z$ and with a known mean. The published errors for φ₁ at the inner values of $z$, from
# sparse noisy curves spread over all $z$, are not much above it.

# %%
loadings = common.true_loadings(TIMES, 0.5)
exact = eigenpairs(loadings @ loadings.T)[1][:, 0]
scores = np.random.default_rng(0).normal(size=(1000, 100, 2))
sampled = eigenpairs(loadings @ (scores.swapaxes(1, 2) @ scores / 100) @ loadings.T)[1][..., 0]
sampled *= np.sign(sampled @ (WEIGHTS * exact))[:, None]
print(f"ISE of φ₁ from complete curves: {((sampled - exact) ** 2 @ WEIGHTS).mean():.4f}")

# %% [markdown]
# "Average integrated squared error" can be computed in two ways. The *average of the errors*,
# used above, says how far a typical run is from the truth. The *error of the average* first
# averages the estimates over the runs, as Figure 2 does. It measures little but bias, and so is
# smaller. Here are both for the kernel engine.

# %%
readings = {}
for k, measure in enumerate(["ISE of φ₁", "ISE of φ₂"]):
    readings[measure, "published"] = tables["published"].loc[measure].tolist()
    readings[measure, "error of the average"] = [
        WEIGHTS @ (found.mean(axis=0) - truth)[:, k] ** 2
        for truth, found, _ in local["kernel"].values()
    ]
    readings[measure, "average of the errors"] = tables["kernel"].loc[measure].tolist()
pd.DataFrame(readings, index=COVARIATES).T.add_prefix("z = ")

# %% [markdown]
# The average of the errors is two to eight times the published figure, in every cell. The error
# of the average is of the published size, above it in some cells and below it in others. It also
# gives the one large entry, φ₂ at $z = 0.1$. So a likely explanation is that these two rows
# report the error of the averaged estimate. It is not certain: the paper's caption speaks of
# average errors, single cells still differ by up to a factor of five, and our bandwidths need not
# be the authors'. For what to expect from one study, use the average of the errors.
#
# ## Conclusion
#
# - **The kernel engine reproduces the paper.** Its covariances and first eigenvalues are about
#   as accurate as the published ones. With the paper's recipe, MISE is below the published figure
#   in every cell of Table 2, though the fitting error of mFPCA and fFPCA is higher. The
#   eigenfunction rows of Table 1 come close only on the second reading.
# - **Adjusting for the covariate helps, but by less than published.** With the paper's recipe and
#   BIC, mFPCA lowers uFPCA's MISE by about a quarter, against two thirds in the paper, because
#   our uFPCA does much better than theirs. fFPCA predicts no better than mFPCA with BIC, so use it
#   when the question is how the covariance changes with $z$.
# - **The recipe's weak step is the noise variance.** The diagonal estimate is six to eight times
#   too large. Estimating it by likelihood, with the marginal BIC, lowers MISE by a quarter to a
#   third. That is what `engine="kernel"` does unless told otherwise.
# - **The default engine predicts best.** Its mFPCA and fFPCA come within about a fifth of the
#   floor, where the kernel engine has twice the floor or more, and they find the two components in
#   every run. Its fFPCA covariances and eigenfunctions are closer to the truth at every $z$. It is
#   not best at everything: up to $z = 0.5$, its first eigenvalue is more biased than the kernel
#   engine's.
