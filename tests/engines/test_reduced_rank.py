from dataclasses import replace
from itertools import combinations_with_replacement, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fpcovariate import datasets
from fpcovariate.engines.comparators import stiefel
from fpcovariate.engines.comparators.estimator import fit as fit_by
from fpcovariate.engines.comparators.geometry import Point, differentiate
from fpcovariate.engines.comparators.model import Likelihood, Model
from fpcovariate.engines.comparators.projections import project, subset
from fpcovariate.engines.comparators.selection import spline_basis
from fpcovariate.errors import FPCAError
from fpcovariate.model.terms.noise import LEAST_NOISE
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.records import SubjectRecords
from fpcovariate.settings import Settings
from fpcovariate.solver.conditional import log_likelihood
from tests import real_data

ROOT = Path(__file__).parents[2]
SETTINGS = Settings("rFPCA", "likelihood")
NO_COVARIATES = np.zeros((1, 0))


@pytest.fixture(autouse=True)
def one_thread():
    with single_threaded_blas():
        yield


def to_records(frame):
    frame = frame.sort_values(["id", "t"])
    time, response = frame["t"].to_numpy(float), frame["y"].to_numpy(float)
    offsets = np.append(0, frame.groupby("id").size().cumsum())
    return SubjectRecords(
        (time - time.min()) / np.ptp(time),
        (response - response.mean()) / response.std(),
        offsets,
        np.zeros((len(offsets) - 1, 0)),
    )


def two_waves(times, noise=0.2):
    """Records at each subject's `times`, and the noise-free response."""
    rng = np.random.default_rng(0)
    counts = [len(own) for own in times]
    time = np.concatenate([np.sort(own) for own in times])
    first, second = np.repeat(rng.standard_normal((2, len(times))), counts, axis=1)
    signal = np.sin(3 * time) + first * np.cos(np.pi * time) + second * np.sin(np.pi * time) / 2
    response = signal + noise * rng.standard_normal(len(time))
    offsets = np.append(0, np.cumsum(counts))
    return SubjectRecords(time, response, offsets, np.zeros((len(times), 0))), signal


def subjects(records, basis):
    for first, last in pairwise(records.offsets):
        yield basis.dense(records.time[first:last]), records.response[first:last]


def model_of(fit):
    basis, spectrum = fit.mean.time_basis, fit.spectrum
    loadings = spectrum.functions.coefficients[:, 0] * np.sqrt(spectrum.values)
    return Model(basis, np.hstack([loadings, fit.mean.coefficients[:, 0]]), fit.noise)


def fitted_values(records, fit):
    model = model_of(fit)
    scores = np.vstack([model.condition(run).scores for run in project(records, model.basis)])
    curves = model.mean + scores @ model.loadings.T
    return (model.basis.dense(records.time) * curves[records.subject]).sum(axis=1)


@pytest.fixture(scope="module")
def problem():
    """Records, their projection in two runs, and a model far from the maximum."""
    records = to_records(datasets.simulate(40, seed=2).data)
    basis = spline_basis(np.unique(records.time), 6)
    whole, early = project(records, basis), np.arange(40) < 15
    sample = [*subset(whole, early), *subset(whole, ~early)]
    return records, sample, Model(basis, np.random.default_rng(0).normal(size=(6, 4)), 0.3)


@pytest.fixture(scope="module")
def reference():
    return pd.read_csv(ROOT / "tests" / "reference" / "input.csv")


@pytest.fixture(scope="module")
def original(reference):
    """The fit to the reference sample."""
    with single_threaded_blas():
        return fit_by(to_records(reference), SETTINGS)


def test_likelihood_is_the_multivariate_normal_density(problem):
    records, sample, model = problem
    expected = 0.0
    for design, response in subjects(records, model.basis):
        factors = design @ model.loadings
        covariance = factors @ factors.T + model.noise * np.eye(len(response))
        expected += stats.multivariate_normal(design @ model.mean, covariance).logpdf(response)
    assert Likelihood(model, sample).value == pytest.approx(expected, rel=1e-12)


def em_step(records, model):
    """James, Hastie and Sugar's EM step, with the scores' moments folded into θ and L."""
    rank, pieces = model.rank, []
    for design, response in subjects(records, model.basis):
        factors = design @ model.loadings
        total = factors @ factors.T + model.noise * np.eye(len(response))
        gain = factors.T @ np.linalg.inv(total)
        first = np.append(gain @ (response - design @ model.mean), 1.0)
        spread = np.pad(np.eye(rank) - gain @ factors, (0, 1))
        pieces.append((design, response, first, spread))
    gram = sum(np.kron(b.T @ b, np.outer(w, w) + v) for b, _, w, v in pieces)
    target = sum(np.kron(b.T @ y, w) for b, y, w, _ in pieces)
    new = np.linalg.solve(gram, target).reshape(-1, rank + 1)
    error = sum(
        np.sum((y - b @ new @ w) ** 2) + np.trace(b @ new @ v @ new.T @ b.T)
        for b, y, w, v in pieces
    )
    centre = np.mean([w for _, _, w, _ in pieces], axis=0)
    scatter = np.mean([np.outer(w - centre, w - centre) + v for _, _, w, v in pieces], axis=0)
    loadings = new[:, :-1] @ np.linalg.cholesky(scatter[:-1, :-1])
    return Model(model.basis, np.column_stack([loadings, new @ centre]), error / records.n_rows)


def test_derivatives_match_finite_differences(problem):
    _, sample, model = problem
    point = Point.of(model)
    gradient, hessian = differentiate(point, Likelihood(point.model, sample))

    def loss(shift):
        return -Likelihood(point.moved(shift).model, sample).value

    h = 1e-4
    steps = h * np.eye(len(gradient))
    slopes = [(loss(a) - loss(-a)) / (2 * h) for a in steps]
    bends = np.empty(hessian.shape)
    for (i, a), (j, b) in combinations_with_replacement(enumerate(steps), 2):
        twist = loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b)
        bends[i, j] = bends[j, i] = twist / (4 * h**2)
    np.testing.assert_allclose(gradient, slopes, atol=1e-6 * np.abs(gradient).max())
    np.testing.assert_allclose(hessian, bends, atol=1e-5 * np.abs(hessian).max())


def test_a_step_stays_on_the_manifold(problem):
    point = Point.of(problem[2])
    # The manifold has 6·3 − 3·4/2 dimensions, θ has six, and there are four variances.
    frame = point.moved(np.linspace(-1, 2, 12 + 6 + 4)).frame
    np.testing.assert_allclose(frame.T @ point.basis.mass @ frame, np.eye(6), atol=1e-12)


def test_newton_climbs_from_a_poor_start_to_the_maximum_of_em(problem):
    records, sample, model = problem
    point = Point.of(model, 2)
    ascent, model = stiefel.maximise(sample, point), point.model
    assert ascent.converged
    assert ascent.history[0] == pytest.approx(Likelihood(model, sample).value)
    assert np.diff(ascent.history).min() >= 0
    for _ in range(100):
        model = em_step(records, model)
    assert ascent.history[-1] == pytest.approx(Likelihood(model, sample).value, abs=1e-4)


@pytest.mark.parametrize("method", ["rFPCA", "gFPCA"])
def test_reference_sample_is_close_to_r_fpca(method, reference):
    fit = fit_by(to_records(reference), replace(SETTINGS, method=method))
    variance = reference["y"].var(ddof=0)
    assert (fit.mean.time_basis.size, fit.n_components) == (4, 3)
    # R subtracts a kernel mean where we fit a spline, so the estimates differ a little.
    np.testing.assert_allclose(fit.spectrum.values[0, :2] * variance, [0.0629, 0.0384], rtol=0.05)
    assert fit.noise * variance == pytest.approx(0.00239, rel=0.1)
    assert fit.diagnostics.converged
    assert not fit.diagnostics.warnings


def test_the_search_score_is_the_held_out_likelihood_of_fresh_fits(reference, original):
    records = to_records(reference)
    fit, folds, total = original, records.folds(10, SETTINGS.seed), 0.0
    basis = fit.mean.time_basis
    for fold in range(10):
        training = project(records.take(np.flatnonzero(folds != fold)), basis)
        model = stiefel.maximise(
            training, stiefel.start(training, basis, fit.n_components)
        ).point.model
        total += Likelihood(
            model, project(records.take(np.flatnonzero(folds == fold)), basis)
        ).value
    scores = dict(fit.diagnostics.curves["Rank"])
    assert scores[fit.n_components] == pytest.approx(-total / records.n_rows, abs=1e-3)


def test_fine_detail_gets_a_larger_basis():
    records, signal = two_waves(np.random.default_rng(1).random((100, 8)))
    ripple = np.sin(8 * np.pi * records.time)
    records = replace(records, response=records.response + ripple)
    fit = fit_by(records, SETTINGS)
    assert fit.mean.time_basis.size >= 11
    assert np.mean((fitted_values(records, fit) - signal - ripple) ** 2) < 0.2**2 / 2


DESIGNS = {
    "dense": lambda rng: [np.linspace(0, 1, 50)] * 40,
    "long curves": lambda rng: [np.linspace(0, 1, 3000)] * 12,
    "gap": lambda rng: 0.3 * rng.random((80, 6)) + 0.7 * rng.integers(0, 2, (80, 6)),
    "drop-out": lambda rng: [np.arange(min(n, 13)) / 12 for n in rng.geometric(0.2, 80)],
    "a late visit": lambda rng: [np.array([0, 0.02, 0.05, 0.1, 0.2, 1])] * 60,
    "ten subjects": lambda rng: rng.random((10, 7)),
    "three times": lambda rng: [np.array([0, 0.5, 1])] * 80,
    "replicates at two times": lambda rng: [np.array([0.0, 0, 1, 1])] * 60,
    "single visits": lambda rng: [rng.random(n) for n in [1, 1, 6] * 40],
    "short spans": lambda rng: 0.7 * rng.random((100, 1)) + 0.3 * rng.random((100, 4)),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_hard_designs_recover_the_curves_and_the_noise(design):
    records, signal = two_waves(DESIGNS[design](np.random.default_rng(1)))
    fit = fit_by(records, SETTINGS)
    assert fit.diagnostics.converged
    assert fit.noise == pytest.approx(0.2**2, rel=0.4)
    assert np.mean((fitted_values(records, fit) - signal) ** 2) < 0.2**2
    assert np.abs(fit.covariance(SETTINGS.times, NO_COVARIATES)).max() < 5
    maximised = Likelihood(model_of(fit), project(records, fit.mean.time_basis)).value
    assert maximised == pytest.approx(log_likelihood(fit, records), rel=1e-7)


def test_without_noise_the_variance_stops_at_its_floor():
    records, signal = two_waves(np.random.default_rng(1).random((60, 6)), noise=0.0)
    fit = fit_by(records, SETTINGS)
    assert fit.noise == pytest.approx(LEAST_NOISE)
    assert fit.n_components == 2
    assert fit.diagnostics.converged
    assert "floor" in fit.diagnostics.warnings[0]
    np.testing.assert_allclose(fitted_values(records, fit), signal, atol=5e-3)


def test_rounding_and_subject_order_change_nothing(reference, original):
    records, rng = to_records(reference), np.random.default_rng(0)
    wobble = 1 + 1e-15 * rng.standard_normal((2, records.n_rows))
    nudged = replace(records, time=records.time * wobble[0], response=records.response * wobble[1])
    fits = original, fit_by(nudged.take(rng.permutation(100)), SETTINGS)
    assert fits[0].diagnostics.details == fits[1].diagnostics.details
    np.testing.assert_allclose(*(model_of(fit).coefficients for fit in fits), atol=1e-8)


@pytest.mark.parametrize("rank", [1, 5])
def test_a_fixed_rank_is_kept(rank, reference):
    fit = fit_by(to_records(reference), replace(SETTINGS, n_components=rank))
    assert fit.n_components == fit.spectrum.rank == rank <= fit.mean.time_basis.size
    assert "Rank" not in fit.diagnostics.curves


@pytest.mark.parametrize(
    ("times", "n_components", "message"),
    [
        ([np.array([0, 0.5, 1])] * 20, 4, "at most 3"),
        ([np.linspace(0, 1, 9)] * 3, 3, "at most 2"),
        ([np.linspace(0, 1, 9)], "bic", "two subjects"),
    ],
)
def test_impossible_fits_are_refused(times, n_components, message):
    with pytest.raises(FPCAError, match=message):
        fit_by(two_waves(times)[0], replace(SETTINGS, n_components=n_components))


def test_a_refit_keeps_the_basis_and_rank_and_reaches_its_own_maximum(reference, original):
    records = to_records(reference)
    resample = records.take(np.random.default_rng(0).integers(0, 100, 100))
    refit, basis = fit_by(resample, SETTINGS, like=original), original.mean.time_basis
    assert refit.mean.time_basis is basis
    assert refit.n_components == original.n_components
    sample = project(resample, basis)
    fresh = stiefel.maximise(sample, stiefel.start(sample, basis, original.n_components))
    assert Likelihood(model_of(refit), sample).value == pytest.approx(fresh.history[-1], abs=1e-3)


def test_a_refit_survives_basis_functions_without_data():
    records, _ = two_waves(np.random.default_rng(1).random((60, 10)), noise=0.005)
    original, early = fit_by(records, SETTINGS), records.keep_rows(records.time < 0.5)
    assert not original.mean.time_basis.dense(early.time)[:, -1].any()
    refit = fit_by(early, SETTINGS, like=original)
    assert refit.noise == pytest.approx(0.005**2, rel=0.3)
    assert np.abs(model_of(refit).coefficients).max() < 5


def test_a_fit_cut_short_is_valid_and_says_so(reference, original, monkeypatch):
    records = to_records(reference)
    monkeypatch.setattr(stiefel, "_MAX_ITERATIONS", 1)
    fit = fit_by(records.take(np.arange(40)), SETTINGS, like=original)
    assert not fit.diagnostics.converged
    assert "had not converged" in fit.diagnostics.warnings[0]
    assert np.isfinite(model_of(fit).coefficients).all()


@pytest.mark.parametrize("name", ["maths", "pbc"])
def test_em_cannot_improve_a_fit_to_real_data(name):
    records = to_records(real_data.split(name).train)
    fit = fit_by(records, SETTINGS)
    assert fit.diagnostics.converged
    assert 0.01 < fit.noise < 0.5
    sample, model = project(records, fit.mean.time_basis), model_of(fit)
    before, after = (Likelihood(own, sample).value for own in (model, em_step(records, model)))
    assert after == pytest.approx(before, abs=stiefel._TOLERANCE * records.n_rows)


def test_degrees_of_freedom_count_the_free_parameters(original):
    fit = original
    loadings, freedom = model_of(fit).loadings, fit.diagnostics.freedom
    # The dimension of the set of covariances LLᵀ is the rank of their derivative in L.
    moves = np.eye(loadings.size).reshape(-1, *loadings.shape) @ loadings.T
    free = np.linalg.matrix_rank((moves + moves.swapaxes(1, 2)).reshape(loadings.size, -1))
    assert freedom["component"] * fit.n_components == free
    assert freedom["mean"] == fit.mean.coefficients.size
