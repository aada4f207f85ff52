"""How often 95% bands and intervals cover the truth, and how wide they are.

Targets, for mFPCA and fFPCA on both engines. On the paper's simulation, pointwise bands cover
92% to 98% of the curves' values, simultaneous bands at least 90% of whole curves, and the mean's
bands at least 92% of its values, on the harder simulation too. On the real splits,
intervals cover 93% to 97% of the test rows.

    python -m benchmarks.coverage [--runs 100] [--jobs 1]
"""

import time
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import (
    EFFECTS,
    FORMULA,
    NOISE_VARIANCE,
    all_knowing,
    arguments,
    real_split,
    repeat,
    simulate_effect,
    true_covariance,
    true_loadings,
    true_mean,
)
from fpcovariate import FPCAWarning, cafpca, datasets

FITS = [(method, engine) for engine in ("kernel", "likelihood") for method in ("mFPCA", "fFPCA")]
NORMAL = 1.959964
# Of each sample, the first 100 subjects are fitted and the rest are new.
FITTED, SCORED, NEW = 100, 20, 10
OTHER_NOISE = 0.3

TIMES, AT = np.array([0.05, 0.3, 0.5, 0.7, 0.95]), 0.5
BANDWIDTHS = {"mean": (0.2, 0.35), "cov": (0.25, 0.45)}
# Degree and visits; None is the paper's 2 to 10.
SMOOTHERS = {"local linear": (1, None), "Nadaraya-Watson": (0, None), "30 visits": (1, 30)}


def covered(frame, values, kind="mean"):
    return values.between(frame[f"{kind}_ci_lower"], frame[f"{kind}_ci_upper"])


def width(frame, kind="mean"):
    return frame[f"{kind}_ci_upper"] - frame[f"{kind}_ci_lower"]


def score_bands(sample, mean, noise, seed):
    """For each fit and kind of band, its coverage, its width, and 3.92 times its r.m.s. error."""
    ids = np.unique(sample.data["id"])
    data = sample.data[sample.data["id"].isin(ids[:FITTED])]
    groups = {"curve": ids[:SCORED], "one visit": ids[-NEW:], "no visit": ids[-2 * NEW : -NEW]}
    rows = sample.truth[sample.truth["id"].isin(np.concatenate(list(groups.values())))]
    history = sample.data[sample.data["id"].isin(groups["one visit"])]
    history = history.groupby("id").sample(random_state=seed)
    own = rows[rows["id"].isin(groups["curve"])]
    observed = own["y"] + np.random.default_rng([seed, 1]).normal(0, noise, len(own))
    shape = (SCORED, -1)
    slopes = np.gradient(own["y"].to_numpy().reshape(shape), own["t"][:51], axis=1, edge_order=2)
    for method, engine in FITS:
        fit = cafpca(FORMULA, data, method, engine=engine)
        curves = fit.get_prediction(rows, history=history)
        pointwise, whole = curves.summary_frame(), curves.summary_frame(simultaneous=True)
        found = {name: (pointwise, rows["y"][rows["id"].isin(own)]) for name, own in groups.items()}
        found["whole curve"] = whole, own["y"]
        found["mean"] = fit.get_prediction(rows, level="population").summary_frame(), mean(rows)
        slope = fit.get_prediction(own, deriv=1).summary_frame()
        found["slope"] = slope, pd.Series(slopes.ravel(), own.index)
        found["observation"] = pointwise, observed
        for band, (frame, values) in found.items():
            frame, kind = frame.loc[values.index], "obs" if band == "observation" else "mean"
            hits = covered(frame, values, kind)
            yield {
                "band": band,
                "fit": f"{method}, {engine}",
                "coverage": (hits.groupby(own["id"]).all() if "whole" in band else hits).mean(),
                "width": width(frame, kind).mean(),
                "square": ((frame["mean"] - values) ** 2).mean(),
            }


def paper_run(seed):
    sample = datasets.simulate(FITTED + 2 * NEW, seed)
    mean, spread = (part[: SCORED * 51] for part in all_knowing(sample))
    errors = mean - sample.truth["y"][: SCORED * 51]
    best = {"coverage": (abs(errors) < NORMAL * spread).mean(), "width": 2 * NORMAL * spread.mean()}
    best |= {"band": "curve", "fit": "all-knowing", "square": (errors**2).mean()}
    noise = np.sqrt(NOISE_VARIANCE)
    return [*score_bands(sample, lambda rows: true_mean(rows["t"], rows["z"]), noise, seed), best]


def other_run(seed):
    """The four designs of `simulate_effect` in turn."""
    effect = EFFECTS[seed % len(EFFECTS)]

    def mean(rows):
        t, z = rows["t"], rows["z"]
        return np.sin(2 * np.pi * t) + t + (effect != "nothing") * 2 * np.sin(2 * z) * np.cos(2 * t)

    sample = simulate_effect(effect, FITTED + 2 * NEW, seed, OTHER_NOISE)
    return list(score_bands(sample, mean, OTHER_NOISE, seed))


def band_table(found):
    groups = found.groupby(["band", "fit"], sort=False)
    table = pd.DataFrame({"coverage": percent(groups["coverage"].mean(), groups["coverage"].sem())})
    table["width"] = groups["width"].mean().round(3)
    table["3.92 rmse"] = (2 * NORMAL * np.sqrt(groups["square"].mean())).round(3)
    return table.loc[list(found["band"].unique())].to_string()


def percent(rates, errors):
    return rates.map("{:.1%}".format) + errors.map(" ± {:.1%}".format)


def real_table(name):
    """Observation intervals at the test rows; the error is clustered by subject."""
    if (split := real_split(name)) is None:
        return "The data are absent."
    (train, test), rows = split, {}
    for method, engine in FITS:
        start = time.process_time()
        fit = cafpca(FORMULA, train, method, engine=engine)
        fitted = time.process_time()
        frame = fit.get_prediction(test).summary_frame()
        cost = (time.process_time() - fitted) / (fitted - start)
        hits = covered(frame, test["y"], "obs")
        error = np.sqrt(((hits - hits.mean()).groupby(test["id"]).sum() ** 2).sum()) / len(hits)
        rows[f"{method}, {engine}"] = {
            "coverage": f"{hits.mean():.1%} ± {error:.1%}",
            "width": f"{width(frame, 'obs').mean():.3g}",
            "3.92 rmse": f"{2 * NORMAL * np.sqrt(((frame['mean'] - test['y']) ** 2).mean()):.3g}",
            "CPU time over the fit's": f"{cost:.1f}",
        }
    return pd.DataFrame(rows).T.to_string()


def remainder_run(seed):
    """Curves with a level, a slope and a rough remainder, of which a fifth is seen with noise."""
    rng, times, rows = np.random.default_rng(seed), np.linspace(0, 1, 30), []
    covariance = 1 + np.outer(times, times) + np.exp(-abs(times[:, None] - times) / 0.2) / 2
    for count in (25, FITTED):
        curves = rng.multivariate_normal(np.sin(5 * times), covariance, count).ravel()
        truth = pd.DataFrame({"id": np.arange(len(curves)) // 30, "t": np.tile(times, count)})
        data = truth.assign(y=rng.normal(curves, 0.4)).sample(frac=0.2, random_state=seed)
        frame = cafpca("y ~ s(t) | id", data, domain=(0, 1)).get_prediction(truth).summary_frame()
        rows.append(
            {
                "band": "curve",
                "fit": f"{count} subjects",
                "coverage": covered(frame, pd.Series(curves)).mean(),
                "width": width(frame).mean(),
                "square": ((frame["mean"] - curves) ** 2).mean(),
            }
        )
    return rows


def many_visits(visits, seed):
    """The paper's curves, each seen at `visits` uniform times."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(FITTED), visits)
    t, z = rng.uniform(size=len(subject)), rng.uniform(size=FITTED)[subject]
    own = (true_loadings(t, z) * rng.normal(size=(FITTED, 2))[subject]).sum(axis=1)
    y = true_mean(t, z) + own + rng.normal(0, np.sqrt(NOISE_VARIANCE), len(t))
    return pd.DataFrame({"id": subject, "t": t, "z": z, "y": y})


def surface_run(seed):
    """The kernel surfaces and both standard errors at `TIMES`, with fixed bandwidths."""
    rows = []
    for name, (degree, visits) in SMOOTHERS.items():
        data = many_visits(visits, seed) if visits else datasets.simulate(FITTED, seed).data
        shared, varying = (
            cafpca(FORMULA, data, method, degree=degree, n_components=2, grid=21, bandwidth=widths)
            for method, widths in (("mFPCA", BANDWIDTHS | {"cov": 0.25}), ("fFPCA", BANDWIDTHS))
        )
        surfaces = {
            "mean": (shared.mean, shared.mean_se, true_mean(TIMES, AT)),
            "mFPCA covariance": (shared.covariance, shared.covariance_se, true_covariance(TIMES)),
            "fFPCA covariance": (
                varying.covariance,
                varying.covariance_se,
                true_covariance(TIMES, AT),
            ),
        }
        for surface, (estimate, errors, truth) in surfaces.items():
            error = np.ravel(estimate(TIMES, AT) - truth)
            for kind in ("sandwich", "plugin"):
                se = np.ravel(errors(TIMES, AT, kind=kind))
                rows.append({"key": (name, surface, kind), "error": error, "se": se})
    return rows


def surface_table(found):
    """Coverage of the estimator's own average, which has no smoothing bias, and of the truth."""
    rows = {}
    for key, group in found.groupby("key", sort=False):
        error, se = np.stack(group["error"]), np.stack(group["se"])
        rows[key] = {"se / s.d.": f"{np.mean(np.sqrt((se**2).mean(0)) / error.std(0, ddof=1)):.2f}"}
        for name, miss in (("own average", error - error.mean(axis=0)), ("truth", error)):
            rates = pd.Series((abs(miss) < NORMAL * se).mean(axis=1))
            rows[key][name] = f"{rates.mean():.1%} ± {rates.sem():.1%}"
    return pd.DataFrame(rows).T.to_string()


def main():
    options = arguments(__doc__.splitlines()[0], runs=100)
    runs, fewer = options.runs, max(options.runs // 2, 2)
    warnings.simplefilter("ignore", FPCAWarning)
    print("Nominal level 95%; ± is one Monte Carlo error, or on real data one standard error.")
    for name in ("medfly", "pbc"):
        print(f"\nTest rows of {name}\n{real_table(name)}", flush=True)
    sections = [
        ("The paper's simulation", paper_run, fewer, band_table),
        ("Standard errors of the kernel surfaces", surface_run, runs, surface_table),
        ("Three components, four kinds of effect", other_run, runs, band_table),
        ("A rough remainder", remainder_run, fewer, band_table),
    ]
    for title, run, count, table in sections:
        print(f"\n{title}, {count} runs\n{table(repeat(run, count, options.jobs))}", flush=True)


if __name__ == "__main__":
    main()
