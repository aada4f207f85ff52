"""A program written against a release keeps working. These lists may grow, but never shrink."""

import inspect
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fpcovariate
from fpcovariate import FPCAError, FPCAWarning, cafpca, compare, datasets, load
from fpcovariate.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")

FORMULA = "y ~ s(t) + s(z) | id"
SIMULATED = datasets.simulate(40, seed=2)
DATA = SIMULATED.data
RESAMPLING = "seed=None, n_jobs=None, progress=None"
# Each object's attributes, and its functions with their signatures. One default differs from
# that release's: `n_components` was "bic", which None still means on the kernel engine.
MEMBERS = {
    "package": """
        __version__; datasets; FPCAError; FPCAResults; FPCAWarning; load(path)
        compare(fits, truth=None, test=None)
        cafpca(formula, data, method=None, *, engine=None, n_components=None, bandwidth=None, \
            kernel="epanechnikov", degree=1, noise="likelihood", grid=51, domain=None, \
            missing="drop", seed=0, n_jobs=1, progress=None)""",
    "datasets": "Dataset; mexfly(sparse=True, seed=0); simulate(n_subjects=100, seed=0)",
    "dataset": "data; truth",
    "fit": f"""
        aic; bandwidths; bic; converged; engine; fittedvalues; formula; llf; method; n_components
        n_subjects; nobs; resid; scores; sigma2
        mean(t=None, at=None); covariance(t=None, at=None); eigenfunctions(t=None, at=None)
        eigenvalues(at=None); fve(at=None); noise_variance(t=None, at=None)
        mean_se(t=None, at=None, *, kind="sandwich"); effects(t=None, alpha=0.05)
        covariance_se(t=None, at=None, *, kind="sandwich")
        predict(newdata=None, *, history=None, level="subject", deriv=0); transform(history)
        get_prediction(newdata=None, *, history=None, level="subject", deriv=0)
        test_mean(term=None, *, n_resamples=1999, {RESAMPLING}); outliers()
        test_covariance(term=None, *, n_resamples=1999, {RESAMPLING})
        bootstrap(n_boot=200, *, at=None, {RESAMPLING})
        report(truth=None, test=None); summary(); save(path, remove_data=False); to_html(path)
        plot_design(*, ax=None); plot_diagnostics(*, ax=None); plot_effects(*, ax=None)
        plot_eigen(components=None, *, at=None, bands=False, ax=None)
        plot_modes(components=None, *, at=None, ax=None); plot_scores(components=None, *, ax=None)
        plot_surface(which="mean", kind="surface", *, at=None, ax=None)
        plot_scree(*, at=None, ax=None)
        plot_trajectories(subjects=None, bands=True, *, ax=None)""",
    "summary": "tables; as_csv(); as_html(); as_latex(); as_text()",
    "prediction": "predicted_mean; se_mean; summary_frame(alpha=0.05, simultaneous=False)",
    "test": "statistic; df; pvalue",
    "bootstrap": """
        n_boot; eigenfunctions(alpha=0.05); eigenvalues(alpha=0.05); fve(alpha=0.05)
        sigma2(alpha=0.05); summary_frame(alpha=0.05)""",
}
SINCE_0_2 = {
    "package": """
        Curves
        read_table(path, formula, *, purpose="fit", trials=None, weights=None, encoding=None, \
            decimal=None, date_order=None, sheet=None, na=None)
        cafpca(formula, data, method=None, *, remainder=None, family="gaussian", link=None, \
            trials=None, weights=None)""",
    "fit": """
        centiles(q=(3, 10, 50, 90, 97), t=None, at=None, *, scale=None)
        plot_centiles(q=(3, 10, 50, 90, 97), *, at=None, scale=None, data=True, ax=None)
        zscores(newdata=None, *, history=None)
        df_model; anova(); mean(t=None, at=None, deriv=0); simulate(design=None, seed=0)
        means(by=None, t=None, *, at=None, deriv=0, scale=None)
        contrasts(by, t=None, *, reference=None, at=None, deriv=0, scale=None)
        predict(newdata=None, *, scale=None); get_prediction(newdata=None, *, scale=None)
        inverse_transform(scores, t=None, at=None)""",
    "prediction": "se_obs; conf_int(obs=False, alpha=0.05)",
    "curves": """
        labels; summary_frame(alpha=0.05, simultaneous=False); where_nonzero(alpha=0.05); cov()
        average(low=None, high=None, alpha=0.05); plot(ax=None)""",
}
OWNERS = {
    "curves": lambda: fitted().means(),
    "package": lambda: fpcovariate,
    "datasets": lambda: datasets,
    "dataset": lambda: SIMULATED,
    "fit": lambda: fitted(),
    "summary": lambda: fitted().summary(),
    "prediction": lambda: fitted().get_prediction(),
    "test": lambda: fitted().test_mean(n_resamples=19),
    "bootstrap": lambda: fitted().bootstrap(2),
}


@cache
def fitted(method=None):
    return cafpca(FORMULA, DATA, method, grid=15)


def positional(parameters):
    return [name for name, one in parameters.items() if one.kind is one.POSITIONAL_OR_KEYWORD]


@pytest.mark.parametrize(("owner", "members"), [*MEMBERS.items(), *SINCE_0_2.items()], ids=len)
def test_names_positions_and_defaults_stand(owner, members):
    found = OWNERS[owner]()
    for member in members.strip().replace("\n", ";").split(";"):
        name, call, arguments = member.strip().partition("(")
        assert hasattr(found, name), name
        if call:
            old = inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters
            new = inspect.signature(getattr(found, name)).parameters
            assert positional(new)[: len(positional(old))] == positional(old), name
            assert all(new[key].default == old[key].default for key in old), name
            assert all(new[key].default is not new[key].empty for key in {*new} - {*old}), name


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(FPCAError, ValueError) and issubclass(FPCAWarning, UserWarning)


@pytest.mark.parametrize("method", ["uFPCA", "mFPCA", "fFPCA"])
def test_a_default_fit_answers_what_the_kernel_engine_did(method):
    fit, kernel = fitted(method), cafpca(FORMULA, DATA, method, engine="kernel", grid=15)
    shapes = [{k: np.shape(v) for k, v in one.bandwidths.items()} for one in (fit, kernel)]
    assert shapes[0] == shapes[1]
    again = cafpca(FORMULA, DATA, method, bandwidth=fit.bandwidths, grid=15)
    assert again.engine == "kernel" and again.fittedvalues.corr(fit.fittedvalues) > 0.95
    for kind in ("sandwich", "plugin"):
        assert (fit.mean_se([0.3, 0.6], kind=kind) > 0).all()
    assert (fit.covariance_se([0.3, 0.6], kind="plugin") > 0).all(axis=None)
    rows = ["FVE 80%", "FVE 90%", "AIC", "BIC"]
    assert list(kernel.report().index) == rows and list(fit.report().index) == [*rows, "Full"]
    table = compare([fit, kernel], truth=SIMULATED.truth, test=DATA)["BIC"]
    assert list(table.columns) == list(kernel.report(SIMULATED.truth, DATA).columns)


@pytest.mark.parametrize("rule", ["bic", "aic", "bic_conditional", "aic_conditional", 2, 0.9])
def test_a_stated_rank_cuts_predictions_to_its_components(rule):
    fit, own = cafpca(FORMULA, DATA, n_components=rule, grid=15), DATA.query("id == 3")
    times, at = own["t"].to_numpy(), own["z"].iloc[0]
    curve = fit.mean(times, at) + fit.eigenfunctions(times, at) @ fit.scores.loc[3]
    np.testing.assert_allclose(fit.fittedvalues[own.index], curve, atol=1e-8)


def test_columns_may_have_the_names_of_new_functions():
    data = DATA.assign(tv=DATA["z"], offset=DATA["id"] % 3, k=DATA["t"])
    fit = cafpca("y ~ s(k) + s(tv) + offset | id", data, grid=15)
    assert fit.effects([0.5]).index.get_level_values("term").str[:4].tolist() == ["s(tv", "offs"]
    plt.close(fit.plot_effects())


def test_every_flag_of_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("visits.csv", index=False)
    DATA.to_excel("visits.xlsx", sheet_name="visits", index=False)
    reading = "--encoding utf-8 --decimal . --date-order dmy --na -99"
    outputs = "--scores scores.csv --save model --remove-data"
    fitting = f"visits.csv --method mFPCA --engine kernel --report fit.html {outputs} {reading}"
    assert main(["fit", *fitting.split(), FORMULA]) == 0
    assert "mFPCA" in capsys.readouterr().out and (tmp_path / "fit.html").stat().st_size
    assert list(pd.read_csv("scores.csv").columns[:2]) == ["id", "PC1"]
    predicting = "model visits.xlsx --history visits.xlsx --output out.csv --sheet visits"
    assert main(["predict", *predicting.split()]) == 0
    table = pd.read_csv("out.csv")
    assert list(table.columns) == ["id", "t", "z", "predicted"]
    np.testing.assert_allclose(table["predicted"], load("model").predict(DATA, history=DATA))
