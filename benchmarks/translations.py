"""Run each line of docs/mixed-models.md here and in R, and compare the answers.

python -m benchmarks.translations

It needs R with mgcv, nlme and lme4. The data are simulated, to suit each line. A gap is the root
mean square difference of the two answers, over the standard deviation of R's, or over R's answer
if that is one number. The lines for the mean compare population curves, and those for options
compare subjects' curves on the link scale, or for the remainder one subject's variogram.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from fpcovariate import cafpca

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "mixed-models.md").read_text("utf-8")
SETUP = re.search(r"```r\n(.*?)```", PAGE, re.DOTALL)[1].splitlines()
MODELS = dict(zip(("mgcv", "lme4", "nlme"), SETUP[2:], strict=True))
VARIOGRAM = '{v <- getVarCov(n, 1, "marginal")[[1]]; outer(diag(v), diag(v), "+") / 2 - v}'
SUBJECTS, VISITS = 60, 12


def lines(heading):
    """The code in each cell of the table under `heading`."""
    rows = re.findall(r"^\| (`.*)\|$", PAGE.split(f"## {heading}\n")[1].split("\n## ")[0], re.M)
    return [[re.findall(r"`(.*?)`", cell) for cell in row.split("|")] for row in rows]


def simulated(line):
    """Visits with each effect, and the kind of response, that `line` names."""
    rng, rows = np.random.default_rng(0), SUBJECTS * VISITS
    own = np.repeat(np.arange(SUBJECTS), VISITS)
    z, age, sex, level, slope = rng.uniform(-1, 1, (5, SUBJECTS))[:, own]
    t, dose, w = rng.uniform(0, 1, rows), rng.normal(size=rows), rng.uniform(0.2, 5, rows)
    effects = {"s(z)": np.sin(2 * z) * t, "age": age * t, "sex": np.sign(sex) * t, "dose": dose * t}
    curve = 2 * np.sin(3 * t) + sum(2 * x for name, x in effects.items() if name in line)
    curve += level + slope * t
    serial = (own[:, None] == own) * np.exp(-np.abs(t[:, None] - t) / 0.05)
    responses = {
        "poisson": rng.poisson(np.exp(curve)),
        "negativebinomial": rng.poisson(np.exp(curve) * rng.gamma(5, 0.2, rows)),
        '"binomial': rng.binomial(1, expit(3 * curve - 4)),
        '"t"': curve + 0.3 * rng.standard_t(4, rows),
        "weights": curve + 0.3 * rng.normal(size=rows) / np.sqrt(w),
        "noise": curve + 0.15 * rng.normal(size=rows) * np.exp(t),
        "remainder": curve + 0.2 * np.linalg.cholesky(serial) @ rng.normal(size=rows),
        "": curve + 0.3 * rng.normal(size=rows),
    }
    y = next(values for name, values in responses.items() if name in line)
    columns = {"id": own, "t": t, "z": z, "age": age, "dose": dose, "w": w, "y": y}
    return pd.DataFrame(columns).assign(sex=np.where(sex > 0, "f", "m"))


def in_r(df, model, question):
    with tempfile.TemporaryDirectory() as folder:
        df.to_csv(Path(folder, "df.csv"), index=False)
        script = ['df <- read.csv("df.csv")', *SETUP[:2], "new <- df", model]
        script.append(f'write(as.numeric({question}), "answer.txt", 1)')
        done = subprocess.run(
            ["Rscript", "-e", "\n".join(script)], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"R failed on {model}\n{done.stderr}")
        return np.loadtxt(Path(folder, "answer.txt"))


def with_options(model, code):
    """`model` with the cell's function, if it names one, and its arguments."""
    for part in code:
        model = f"{model[:-1]}, {part})" if "=" in part else model.replace("lmer", part)
    return model


def cases():
    """Each line, its data, our answer, and each peer's model and question."""
    results = lines("Results")
    subject, population = ([cell[0] for cell in row[1:]] for row in results[:2])
    for (here,), (smooth,), (linear,) in lines("The mean"):
        df = simulated(here)
        ours = cafpca(f"y ~ {here} | id", df).predict(df, level="population")
        models = [MODELS["mgcv"].replace("s(t)", smooth)]
        models += [MODELS[peer].replace("ns(t, 4)", linear) for peer in ("lme4", "nlme")]
        yield here, df, ours, models, population
    for (here,), *cells in lines("Options"):
        df = simulated(here)
        fit = cafpca("y ~ s(t) | id", df, **eval(f"dict({here})"))
        pairs = zip(MODELS.values(), cells, strict=True)
        models = [code and with_options(model, code) for model, code in pairs]
        if "remainder" in here:
            times = df.t[:VISITS]
            whole = fit.covariance(times).to_numpy() + np.diag(fit.noise_variance(times))
            variogram = np.add.outer(whole.diagonal(), whole.diagonal()) / 2 - whole
            yield here, df, variogram.ravel(), models, [VARIOGRAM] * 3
        else:
            yield here, df, fit.predict(df, scale="link"), models, subject
    df = simulated("")
    names = {"fit": cafpca("y ~ s(t) | id", df), "new": df}
    for (here,), *cells in results:
        yield here, df, eval(here, names), MODELS.values(), [cell[0] for cell in cells]


def main():
    for line, df, ours, models, questions in cases():
        gaps = {}
        for peer, model, question in zip(MODELS, models, questions, strict=True):
            if model:
                theirs = in_r(df, model, question)
                gaps[peer] = np.sqrt(np.mean((ours - theirs) ** 2)) / (theirs.std() or theirs)
        print(f"{line:40}", *(f"{peer} {gap:.3f}" for peer, gap in gaps.items()), flush=True)


if __name__ == "__main__":
    main()
