"""`test_mean` and `test_covariance` on simulated data: level, power, terms and invariance."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

from fpcovariate import FPCAError, cafpca, datasets

FORMULA = "y ~ s(t) + s(z) | id"
QUICK = {"n_components": 1, "grid": 11, "bandwidth": {"mean": 0.3, "cov": 0.3, "var": 0.3}}
TESTS = ["test_mean", "test_covariance"]
# The chance that a sound test fails each Monte Carlo bound below.
RISK = 0.001
SKEW = pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="sign flips assume symmetry, and reject too often in a small, skewed study",
)


def draw(seed, count=100, mean=lambda d: 0, size=lambda d: 1, noise=lambda d: 0.3):
    """Two components, with skewed scores and noise. The functions receive the rows."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(count), rng.integers(2, 9, count))
    z, other = rng.uniform(size=(2, count))[:, subject]
    t, arm = rng.uniform(size=len(subject)), np.array(list("abc"))[subject % 3]
    rows = pd.DataFrame({"id": subject, "t": t, "z": z, "x": (z + other) / 2, "arm": arm})
    first, second = rng.gamma(2, size=(2, count))[:, subject] - 2
    own = first * np.sin(np.pi * t) + 0.5 * second * np.cos(np.pi * t)
    errors = noise(rows) * (rng.exponential(size=len(t)) - 1)
    return rows.assign(y=np.sin(4 * t) + mean(rows) + size(rows) * own + errors)


def assert_uniform(pvalues):
    """Under a true null, the count at or below each level is binomial."""
    pvalues = np.fromiter(pvalues, float)
    for level in (0.01, 0.05, 0.2, 0.5):
        least, most = stats.binom.interval(1 - RISK, len(pvalues), level)
        assert least <= np.sum(pvalues <= level) <= most


def quick(data, formula=FORMULA):
    return cafpca(formula, data, "uFPCA", **QUICK)


def null_pvalues(test, runs, symmetric=False, **effects):
    """Of 60 subjects, whose noise depends on z. A random sign makes a subject symmetric."""
    for seed in range(1000, 1000 + runs):
        data = draw(seed, 60, noise=lambda d: 0.1 + d["z"] / 2, **effects)
        if symmetric:
            mean, signs = (
                np.sin(4 * data["t"]),
                np.random.default_rng([seed, 1]).choice([-1, 1], 60),
            )
            data["y"] = mean + signs[data["id"]] * (data["y"] - mean)
        yield getattr(cafpca(FORMULA, data), test)(n_resamples=99).pvalue


@pytest.mark.thorough
def test_a_true_null_for_the_covariance_has_even_p_values_though_all_else_depends_on_z():
    assert_uniform(null_pvalues("test_covariance", 300, mean=lambda d: 3 * d["z"] ** 2 * d["t"]))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("symmetric", "runs"), [(True, 300), pytest.param(False, 1000, marks=SKEW)]
)
def test_so_has_one_for_the_mean(symmetric, runs):
    assert_uniform(null_pvalues("test_mean", runs, symmetric, size=lambda d: 0.3 + 1.4 * d["z"]))


def test_both_effects_of_the_papers_simulation_are_found():
    fit = quick(datasets.simulate(300, 1000).data)
    assert [getattr(fit, test)(n_resamples=199).pvalue for test in TESTS] == [1 / 200] * 2


def test_an_effect_with_no_trend_is_found():
    fit = quick(draw(1000, 300, mean=lambda d: np.cos(4 * np.pi * d["z"])))
    assert fit.test_mean(n_resamples=199).pvalue == 1 / 200


@pytest.fixture(scope="module")
def rich():
    data = draw(1001, 240, lambda d: 3 * d["z"], lambda d: np.where(d["arm"] == "a", 0.3, 1.0))
    return quick(data, "y ~ s(t) + s(z) + s(x) + C(arm) | id")


def test_a_term_is_tested_given_the_others(rich):
    def found(test):
        return [term for term in ("z", "x", "arm") if test(term, n_resamples=499).pvalue < 0.01]

    assert found(rich.test_mean) == ["z"]
    assert found(rich.test_covariance) == ["arm"]


def test_a_term_has_several_spellings(rich):
    results = {rich.test_mean(term, n_resamples=19) for term in ("z", "s(z)", " s( z )", "`z`")}
    (result,) = results
    assert result.null == "the mean does not depend on s(z), given s(x) + C(arm)"
    title, header, row = repr(result).splitlines()
    assert title.endswith(result.null)
    assert header.split() == ["statistic", "df", "pvalue", "n_resamples"]
    assert row.split()[1:] == [str(result.df), f"{result.pvalue:.4g}", "19"]


def test_the_table_of_a_test_keeps_a_columns_name_as_text():
    fit = quick(draw(1000, 30).rename(columns={"z": "<b>"}), "y ~ s(t) + s(`<b>`) | id")
    html = fit.test_mean(n_resamples=9)._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


@pytest.mark.parametrize("family", ["t", "poisson", "negativebinomial", "binomial"])
def test_every_family_tells_a_real_term_from_an_idle_one(family):
    rng, data = np.random.default_rng(1000), draw(1000, 150, mean=lambda d: 3 * d["z"])
    data["dose"], data["idle"] = rng.normal(size=(2, len(data)))
    eta = data["y"] / 2 + 0.4 * data["dose"] - 1
    data["y"] = {
        "t": eta + 0.3 * rng.standard_t(3, len(data)),
        "poisson": rng.poisson(np.exp(eta)),
        "negativebinomial": rng.poisson(np.exp(eta) * rng.gamma(4, 1 / 4, len(data))),
        "binomial": rng.logistic(size=len(data)) < 2 * eta,
    }[family]
    fit = cafpca("y ~ s(t) + s(z) + C(arm) + tv(dose) + tv(idle) | id", data, family=family)
    terms = ["z", "arm", "dose", "idle"]
    assert [term for term in terms if fit.test_mean(term).pvalue < 0.01] == ["z", "dose"]
    assert list(fit.anova()["pvalue"] < 0.01) == [True, False, True, False]
    assert fit.test_covariance().pvalue > 0.01
    with pytest.raises(FPCAError, match="enters the mean alone"):
        fit.test_covariance("dose")


def test_a_term_takes_its_interactions_with_it():
    fit = quick(draw(1000), "y ~ s(t) + s(z) + C(arm) + s(z):C(arm) | id")
    assert "on C(arm) + s(z):C(arm), given s(z)" in fit.test_mean("arm", n_resamples=9).null
    assert "given s(z) + C(arm)" in fit.test_covariance("C(arm):s(z)", n_resamples=9).null


@pytest.mark.parametrize("test", TESTS)
def test_the_answer_ignores_method_units_ids_row_order_and_workers(test):
    data = draw(1002, 40)
    other = data.assign(id="s" + (99 - data["id"]).astype(str), t=9 * data["t"] + 5)
    other = other.assign(y=1e6 * data["y"] - 3, z=1e-4 * data["z"]).sample(frac=1, random_state=0)
    expected = getattr(quick(data), test)()
    with parallel_config("threading"):
        found = getattr(cafpca(FORMULA, other, engine="likelihood"), test)(n_jobs=2)
    assert (found.pvalue, found.df) == (expected.pvalue, expected.df)
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-6)


@pytest.mark.parametrize("test", TESTS)
def test_seeds_differ_by_the_monte_carlo_error(test):
    run = getattr(quick(draw(1002, 40)), test)
    pvalues = np.array([run(n_resamples=499, seed=seed).pvalue for seed in range(20)])
    # Each counts 499 independent resamples, so their scatter over the binomial's is χ².
    scatter = 19 * pvalues.var(ddof=1) / (pvalues.mean() * (1 - pvalues.mean()) / 499)
    least, most = stats.chi2.interval(1 - RISK, 19)
    assert least < scatter < most


AWKWARD = {
    "ten subjects": lambda d: d[d["id"] < 10],
    "three times": lambda d: d.assign(t=(2 * d["t"]).round()),
    "two values of z": lambda d: d.assign(z=d["z"].round()),
    "a wild z": lambda d: d.assign(z=d["z"].where(d["id"] != 3, 1e6)),
    "no variation": lambda d: d.assign(y=d["t"]),
    "mostly single visits": lambda d: d[(d["id"] < 8) | ~d["id"].duplicated()],
}


@pytest.mark.filterwarnings("ignore::fpcovariate.FPCAWarning")
@pytest.mark.parametrize("design", AWKWARD)
def test_awkward_designs_give_no_false_alarm(design):
    fit = quick(AWKWARD[design](draw(1003, 60)))
    for test in TESTS:
        result = getattr(fit, test)(n_resamples=499)
        # A true null gives the least possible p-value once in 500.
        assert np.isfinite(result.statistic) and 1 / 500 < result.pvalue <= 1


@pytest.mark.parametrize("test", TESTS)
def test_what_cannot_be_tested_is_explained(test, rich):
    data = draw(1000, 30)
    for options, message in [
        ({"term": "age"}, r"not in the formula.*`s\(z\)`"),
        ({"term": 3}, "not in the formula"),
        ({"n_resamples": 0}, "n_resamples"),
        ({"seed": -1}, "seed"),
        ({"progress": "yes"}, "progress"),
    ]:
        with pytest.raises(FPCAError, match=message):
            getattr(rich, test)(**options)
    with pytest.raises(FPCAError, match="no covariate to test"):
        getattr(quick(data, "y ~ s(t) | id"), test)()
    many = quick(data.assign(arm=data["id"] % 29), "y ~ s(t) + s(z) + C(arm) | id")
    with pytest.raises(FPCAError, match="too few"):
        getattr(many, test)("z")
    nested = quick(data.assign(x=data["id"] % 3), "y ~ s(t) + s(x) + exp(x) | id")
    with pytest.raises(FPCAError, match="determined by"):
        getattr(nested, test)("exp(x)")
