"""The model files that releases wrote, and the questions whose answers are kept beside them."""

from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("version1/*.fpca"))
EVERY_VERSION = sorted(HERE.glob("version*/*.fpca"))
OLDER = sorted(HERE.glob("version[12]/*.fpca"))


def visits(version="version1"):
    """Simulated visits of new subjects."""
    return pd.read_csv(HERE / version / "visits.csv", parse_dates=["day"])


def answers(fit, has_data, version):
    """Everything that follows from the file alone, with no refitting."""
    new = visits(version)
    if "visit(" in fit.formula:
        new = new.drop_duplicates(["id", "week"])
    found = {
        "facts": [fit.nobs, fit.n_subjects, fit.n_components, fit.sigma2, fit.llf, fit.bic],
        "predict": fit.predict(new, history=new[::2]),
        "velocity": fit.predict(new, level="population", deriv=1),
        "transform": fit.transform(new),
        "mean": fit.mean(),
        "covariance": fit.covariance().iloc[::5, ::5],
        "eigenfunctions": fit.eigenfunctions().iloc[::2],
        "eigenvalues": fit.eigenvalues(),
        "noise_variance": fit.noise_variance(),
        "report": fit.report(),
    }
    if version == "version2":
        found |= _in_version_2(fit, new, has_data)
    if version == "version3":
        found |= _in_version_3(fit, new)
    if has_data:
        return {**found, "scores": fit.scores[:5], "resid": fit.resid[:10]}
    return {**found, "bands": fit.get_prediction(new, history=new[::2]).summary_frame()}


def _in_version_3(fit, new):
    found = {
        "means": fit.means().table().drop(columns="n"),
        "contrasts": fit.contrasts("z").table().drop(columns="n"),
        "anova": fit.anova()["pvalue"],
        "params": [*fit.params, *fit.bse, fit.df_model],
        "centiles": fit.centiles(),
    }
    if "/" in fit.formula:
        found["levels"] = fit.variance_shares()
        found["groups"] = fit.predict(new, history=new[::2], level="site")
    if "mixed" in fit.formula:
        found["classes"] = fit.classify(new)
        found["class_means"] = fit.class_means().summary_frame()
    return found


def _in_version_2(fit, new, has_data):
    found = {"df_model": [fit.df_model], "link": fit.predict(new, history=new[::2], scale="link")}
    if has_data:
        return found
    gaps = fit.contrasts({"z": [0.3, 0.7]}, t=[0.2, 0.5, 0.8], at=_others(fit))
    return found | {
        "response": fit.predict(new, history=new[::2], scale="response"),
        "contrasts": gaps.summary_frame(simultaneous=True),
        "anova": fit.anova(),
        "centiles": fit.centiles(t=[0.2, 0.5, 0.8]),
        "zscores": fit.zscores(new[1::2], history=new[::2]),
    }


def _others(fit):
    return {name: value for name, value in {"arm": "a", "dose": 0}.items() if name in fit.formula}
