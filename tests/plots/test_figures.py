"""Each figure shows the numbers that the results give, under the user's names."""

import itertools

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import kstest

from fpcovariate import FPCAError, cafpca
from fpcovariate.fitted.sweep import bulk
from fpcovariate.fitted.wording import spell
from tests.inputs.frame_kinds import FORMULA, KINDS, clean
from tests.plots.fits import COVARIATE, DATA, RESPONSE, TIME, fitted

OF_THE_MODEL = ["surface", "eigen", "scree", "modes", "effects"]
FAMILIES = ["counts", "binary", "robust"]
OF_THE_DATA = ["trajectories", "scores", "design", "diagnostics"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def plot(fit, name, **options):
    return getattr(fitted(fit), f"plot_{name}")(**options)


def heights(ax):
    return np.array([line.get_ydata() for line in ax.lines])


def band(ax):
    """The lower and upper edge of the first filled band."""
    filled = next(item for item in ax.collections if "Poly" in type(item).__name__)
    corners = pd.DataFrame(filled.get_paths()[0].vertices, columns=["x", "y"])
    return corners.groupby("x").y.agg(["min", "max"]).to_numpy()


def points(ax):
    return next(c for c in ax.collections if type(c).__name__ == "PathCollection").get_offsets()


def words(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize("name", [*OF_THE_MODEL, *OF_THE_DATA, "centiles"])
def test_a_plot_draws_in_the_users_axes_and_changes_nothing_else(name, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("show() was called"))
    figure, (other, ax) = plt.subplots(1, 2)
    before = dict(matplotlib.rcParams)
    assert plot("rich", name, ax=ax) is figure
    assert ax.has_data() and not other.has_data()
    assert plt.get_fignums() == [figure.number] and dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("name", [*OF_THE_MODEL, *OF_THE_DATA, "centiles"])
def test_names_are_never_read_as_mathematics(name):
    figure = plot("names", name)
    shown = [t for t in figure.findobj(Text) if any(c in t.get_text() for c in ("$", COVARIATE))]
    assert shown and not any(text.get_parse_math() for text in shown)


@pytest.mark.parametrize("name", OF_THE_MODEL)
def test_a_model_without_data_draws_the_same(name):
    first, second = plot("rich", name), plot("no data", name)
    assert words(first) == words(second)
    for one, other in zip(first.axes, second.axes, strict=True):
        assert_allclose(one.dataLim.get_points(), other.dataLim.get_points())


@pytest.mark.parametrize("name", OF_THE_DATA)
def test_plots_of_the_data_say_when_they_are_gone(name):
    with pytest.raises(FPCAError, match=f"`plot_{name}` needs the training data"):
        plot("no data", name)
    assert not plt.get_fignums()


def test_the_mean_surface_spans_the_means_values():
    fit, figure = fitted("names"), plot("names", "surface", kind="contour")
    means = [fit.mean(at=z) for z in np.linspace(DATA.z.min(), DATA.z.max(), 41)]
    filled = figure.axes[0].collections[0]
    assert_allclose([filled.zmin, filled.zmax], [np.min(means), np.max(means)])
    ax = plot("names", "surface").axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == (TIME, COVARIATE, RESPONSE)


def test_the_covariance_is_drawn_at_the_covariate_asked_for():
    ax = plot("full", "surface", which="covariance", kind="contour", at=0.25).axes[0]
    assert ax.collections[0].zmax == fitted("full").covariance(at=0.25).to_numpy().max()
    assert "z = 0.25" in ax.get_title()


def test_the_mean_by_a_factor_is_a_curve_for_each_level():
    figure = plot("rich", "surface", at={"z": 0.5})
    levels = ["drug", "placebo"]
    expected = [fitted("rich").mean(at={"z": 0.5, "arm": level}) for level in levels]
    assert_allclose(heights(figure.axes[0]), expected)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == levels


def test_shared_eigenfunctions_are_one_line_each():
    (ax,) = plot("mean", "eigen").axes
    assert_allclose(heights(ax).T, fitted("mean").eigenfunctions())
    assert_allclose(ax.lines[0].get_xdata(), fitted("mean").mean().index)


@pytest.mark.parametrize(
    ("fit", "values", "bars"),
    [
        ("full", np.percentile(DATA.groupby("id").z.first(), [10, 30, 50, 70, 90]), ["z"]),
        ("factor", ["drug", "placebo"], []),
    ],
)
def test_varying_eigenfunctions_are_one_line_a_covariate_value(fit, values, bars):
    axes = plot(fit, "eigen").axes
    for ax, name in zip(axes, ["PC1", "PC2"], strict=False):
        assert_allclose(heights(ax), [fitted(fit).eigenfunctions(at=at)[name] for at in values])
    assert [ax.get_ylabel() for ax in axes[2:]] == bars


def test_eigenfunctions_take_the_bands_of_their_own_bootstrap(monkeypatch):
    result = fitted("mean").bootstrap(n_boot=20)
    limits = result.eigenfunctions().loc["PC2", ["ci_lower", "ci_upper"]]
    assert_allclose(band(plot("mean", "eigen", bands=result).axes[1]), limits)
    monkeypatch.setattr("fpcovariate.plots.components._REFITS", 20)
    assert_allclose(band(plot("mean", "eigen", bands=True).axes[1]), limits)
    with pytest.raises(FPCAError, match="bootstrap of another fit"):
        plot("full", "eigen", bands=result)


def test_the_scree_plot_accumulates_to_the_fve():
    (ax,) = plot("full", "scree", at=0.8).axes
    bars = [bar.get_height() for bar in ax.patches]
    assert_allclose(np.cumsum(bars)[:2], fitted("full").fve(at=0.8))


def test_modes_lie_two_standard_deviations_from_the_mean():
    fit, (ax,) = fitted("full"), plot("full", "modes", components=2, at=0.8).axes
    step = 2 * np.sqrt(fit.eigenvalues(at=0.8).PC2) * fit.eigenfunctions(at=0.8).PC2
    mean = fit.mean(at=0.8)
    assert_allclose(heights(ax), [mean, mean + step, mean - step])


def test_modes_can_leave_the_mean_out_and_otherwise_go_through_the_link():
    fit = fitted("binary")
    step = 2 * np.sqrt(fit.eigenvalues().PC1) * fit.eigenfunctions().PC1.to_numpy()
    steps = np.outer([0, 1, -1], step)
    alone, whole = (plot("binary", "modes", components=1, mean=m).axes[0] for m in (False, True))
    assert_allclose(heights(alone), steps)
    assert_allclose(heights(whole), expit(fit.mean().to_numpy() + steps))
    assert "logit scale" in alone.get_ylabel()
    assert whole.get_ylabel() == "probability of state = well"


def test_the_mean_of_counts_is_the_expected_count():
    fit, (ax,) = fitted("counts"), plot("counts", "surface", at={"dose": 0.3}).axes
    expected = fit.means("arm", at={"dose": 0.3}).summary_frame()["estimate"]
    assert_allclose(heights(ax).ravel(), expected, rtol=1e-4)
    assert ax.get_ylabel() == "count at offset 0"


@pytest.mark.parametrize("name", ["whole", *FAMILIES])
def test_a_trajectory_is_the_prediction_on_the_scale_of_the_visits(name):
    fit, visits = fitted(name), DATA[DATA.id == 7]
    (ax,) = plot(name, "trajectories", subjects=7).axes
    if name in ("whole", "binary"):
        visits = visits.iloc[[0] * 51].assign(t=fit.mean().index)
    frame = fit.get_prediction(visits).summary_frame()
    assert_allclose(heights(ax), [frame["mean"], fit.predict(visits, level="population")])
    assert_allclose(band(ax), frame[["mean_ci_lower", "mean_ci_upper"]])


def test_successes_are_drawn_as_proportions():
    data = DATA.assign(trials=DATA["count"] + DATA.days)
    fit = cafpca("count ~ s(t) | id", data, family="binomial", trials="trials")
    (ax,), own = fit.plot_trajectories(7).axes, data[data.id == 7]
    assert_allclose(points(ax)[:, 1], own["count"] / own.trials)
    grid = pd.DataFrame({"id": 7, "t": fit.mean().index, "trials": 1})
    assert_allclose(heights(ax)[0], fit.predict(grid))


def test_a_growth_chart_has_each_levels_centiles_over_its_own_visits():
    fit = cafpca("log(w) ~ s(t) + arm | id", DATA.assign(w=np.exp(DATA.y)))
    axes = fit.plot_centiles((90, 10), scale="response").axes
    for ax, (arm, own) in zip(axes, DATA.groupby("arm"), strict=True):
        assert_allclose(heights(ax).T, fit.centiles((10, 90), at=arm, scale="response"))
        assert_allclose(points(ax), np.column_stack([own.t, np.exp(own.y)]))
        assert [text.get_text() for text in ax.texts] == ["10", "90"]
    assert (axes[0].get_title(), axes[0].get_ylabel()) == ("arm = drug", "w")


def test_a_growth_chart_shows_only_visits_that_it_describes():
    (ax,) = plot("mean", "centiles", at=DATA.groupby("id").z.first().median()).axes
    near = DATA.z.between(*DATA.groupby("id").z.first().quantile([0.3, 0.7]))
    assert_allclose(points(ax), DATA.loc[near, ["t", "y"]])
    for fit, at in (("no data", None), ("counts", {"days": 7})):
        ax = plot(fit, "centiles", at=at).axes[0]
        assert len(ax.lines) == 5 and all("Poly" in type(c).__name__ for c in ax.collections)


def test_effects_are_those_of_the_table():
    table, axes = fitted("rich").effects(), plot("rich", "effects").axes
    for ax, term in zip(axes, table.index.unique("term"), strict=True):
        assert ax.get_title().replace("\n", "") == term
        assert_allclose(heights(ax)[0], table.loc[term, "effect"])
        assert_allclose(band(ax), table.loc[term, ["ci_lower", "ci_upper"]])


def test_a_trajectory_shows_visits_prediction_band_and_mean():
    fit, visits = fitted("mean"), DATA[DATA.id == 7]
    ax = plot("mean", "trajectories", subjects=[3, 7]).axes[1]
    grid = pd.DataFrame({"id": 7, "t": fit.mean().index})
    frame = fit.get_prediction(grid).summary_frame()
    assert ax.get_title() == "id 7"
    assert_allclose(points(ax), visits[["t", "y"]])
    assert_allclose(heights(ax), [frame["mean"], fit.mean(at=visits.z.iloc[0])])
    assert_allclose(band(ax), frame[["mean_ci_lower", "mean_ci_upper"]])


def test_many_trajectories_share_a_panel_and_a_compound_id_is_a_tuple():
    (ax,) = plot("mean", "trajectories", subjects=fitted("mean").scores.index).axes
    assert len(ax.lines) == 60
    (ax,) = plot("plain", "trajectories", subjects=("north", 7), bands=False).axes
    assert ax.get_title() == "site north, id 7"


def test_scores_are_coloured_by_the_covariate():
    ax = plot("mean", "scores").axes[0]
    assert_allclose(points(ax), fitted("mean").scores)
    assert_allclose(ax.collections[0].get_array(), DATA.groupby("id").z.first())


def test_scores_are_grouped_by_a_factor():
    ax, scores = plot("factor", "scores").axes[0], fitted("factor").scores
    assert_allclose(points(ax), scores[DATA.groupby("id").arm.first() == "drug"])


def test_the_design_plot_counts_every_pair_of_visits():
    mesh = plot("mean", "design").axes[0].collections[0]
    edges = mesh.get_coordinates()[0, :, 0].copy()
    edges[[0, -1]] += [-1e-9, 1e-9]
    pairs = [pair for _, t in DATA.groupby("id").t for pair in itertools.permutations(t, 2)]
    expected = np.histogram2d(*np.transpose(pairs), bins=[edges, edges])[0]
    assert_allclose(mesh.get_array().filled(0), expected)


def test_diagnostics_show_the_residuals_and_the_bandwidths_in_use():
    fit, axes = fitted("kernel"), plot("kernel", "diagnostics").axes
    assert_allclose(points(axes[0]), np.column_stack([DATA.t, fit.resid]))
    assert_allclose(points(axes[1]), np.column_stack([DATA.z, fit.resid]))
    assert_allclose(points(axes[2])[:, 1], np.sort(fit.resid))
    marked = [ax.lines[-1].get_xdata()[0] for ax in axes[3:-1]]
    assert_allclose(marked, [*fit.bandwidths["mean"], fit.bandwidths["cov"]])
    assert axes[-1].get_title() == "Variogram"


@pytest.mark.parametrize("fit", ["whole", *FAMILIES])
def test_the_residuals_of_a_right_model_look_standard_normal(fit):
    axes = plot(fit, "diagnostics").axes
    residuals = points(axes[0])[:, 1]
    assert len(set(residuals)) == len(DATA) and kstest(residuals, "norm").statistic < 0.1
    assert axes[0].get_ylabel().startswith("Standardised" if fit == "whole" else "Quantile")


def test_a_changing_covariate_is_drawn_at_each_visits_own_value():
    assert_allclose(points(plot("robust", "diagnostics").axes[1])[:, 0], DATA.dose)
    assert_allclose(points(plot("robust", "design").axes[1]), DATA[["t", "dose"]])


def test_diagnostics_show_the_tuning_of_reduced_rank_fits():
    assert "Basis functions" in [ax.get_xlabel() for ax in plot("plain", "diagnostics").axes]


def test_dates_are_placed_at_their_instants():
    ax = plot("dates", "eigen").axes[0]
    ends = matplotlib.dates.num2date(ax.lines[0].get_xdata()[[0, -1]])
    assert ends == list(fitted("dates").mean().index[[0, -1]])
    assert isinstance(ax.xaxis.get_major_formatter(), matplotlib.dates.ConciseDateFormatter)


@pytest.mark.parametrize(
    ("kind", "label"),
    [("time deltas", "t (days)"), ("epoch nanoseconds", "t -1700000000000000001")],
)
def test_other_times_get_a_readable_axis(kind, label):
    ax = cafpca(FORMULA, KINDS[kind][1](clean())).plot_eigen().axes[0]
    assert ax.get_xlabel() == label
    assert_allclose(ax.lines[0].get_xdata(), np.linspace(0, 100, 51))


def test_a_wild_value_does_not_set_an_axis():
    assert bulk(np.array([1, 2, 3, 4, 5, 6, 7, 1e6])) == (1, 7)
    assert bulk(np.array([0, 0, 0, 0, 0, 0, 0, 9])) == (0, 9)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([0.12345, 1234.5], ["0.123", "1234"]),
        ([1e9 + 0.25, 1e9 + 0.5], ["1000000000.25", "1000000000.5"]),
        (pd.to_datetime(["2021-03-01 12:00", "2022-03-01 00:00"]), ["2021-03-01", "2022-03-01"]),
    ],
)
def test_labels_are_short_but_tell_values_apart(values, labels):
    assert spell(pd.Index(values)) == labels


@pytest.mark.parametrize(
    ("fit", "name", "options", "message"),
    [
        ("mean", "surface", {"which": "variance"}, "Unknown which"),
        ("mean", "surface", {"kind": "wire"}, "Unknown kind"),
        ("mean", "surface", {"at": {"zz": 1}}, "not a covariate's column"),
        ("mean", "eigen", {"components": 0}, "from 1 to 2"),
        ("mean", "eigen", {"components": [1, 3]}, "from 1 to 2"),
        ("mean", "eigen", {"bands": "yes"}, "result of `bootstrap`"),
        ("mean", "scree", {"ax": "left"}, "Give a matplotlib Axes"),
        ("mean", "trajectories", {"subjects": [1, 999]}, "999, which is not an id"),
        ("mean", "trajectories", {"subjects": []}, "has 0 ids"),
        ("plain", "trajectories", {"subjects": 7}, "as a tuple"),
        ("plain", "trajectories", {"subjects": ()}, "has 0 ids"),
        ("plain", "effects", {}, "no covariate"),
    ],
)
def test_bad_arguments_name_the_cause_and_leave_no_figure(fit, name, options, message):
    with pytest.raises(FPCAError, match=message):
        plot(fit, name, **options)
    assert not plt.get_fignums()


def test_the_wrong_number_of_axes_is_an_error():
    with pytest.raises(FPCAError, match="holds 3 Axes"):
        plot("mean", "modes", ax=plt.subplots(3)[1])
