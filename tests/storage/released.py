"""The model files that releases wrote, and the questions whose answers are kept beside them."""

from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parent / "version1"
FILES = sorted(FOLDER.glob("*.fpca"))


def visits():
    """Simulated visits of new subjects."""
    return pd.read_csv(FOLDER / "visits.csv", parse_dates=["day"])


def answers(fit, has_data):
    """Everything that follows from the file alone, with no refitting."""
    new = visits()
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
    if has_data:
        return {**found, "scores": fit.scores[:5], "resid": fit.resid[:10]}
    return {**found, "bands": fit.get_prediction(new, history=new[::2]).summary_frame()}
