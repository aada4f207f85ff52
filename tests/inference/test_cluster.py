"""Resampling and `method="auto"` give one answer on one core, on several, and on a Dask cluster."""

import numpy as np
import pytest
from joblib import parallel_config

from fpcovariate import cafpca, datasets

DATA = datasets.simulate(40, seed=1000).data.assign(arm=lambda d: d["id"] % 2)
DATA["count"] = np.random.default_rng(1000).poisson(np.exp(2 * DATA["y"]))


def resample(**options):
    fit = cafpca("y ~ s(t) + s(z) + C(arm) | id", DATA, n_components=2, grid=11, **options)
    counts = cafpca("count ~ s(t) + s(z) | id", DATA, "auto", family="poisson", grid=11, **options)
    return [
        counts.method,
        counts._model.facts.comparison,
        counts.fittedvalues.to_dict(),
        counts.bootstrap(3).eigenvalues().to_dict(),
        fit.test_mean("z", n_resamples=1100),
        fit.test_covariance(n_resamples=1100),
        fit.bootstrap(4).eigenfunctions().to_dict(),
        fit.outliers().to_dict(),
    ]


@pytest.fixture(scope="module")
def serial():
    return resample()


def test_worker_processes_change_nothing(serial):
    assert resample(n_jobs=2) == serial


def test_nor_do_they_change_the_kernel_engines_choice():
    formula = "y ~ s(t) + s(z) | id"
    one, two = (cafpca(formula, DATA, "auto", engine="kernel", grid=11, n_jobs=n) for n in (1, 2))
    assert one.summary().as_text() == two.summary().as_text()
    np.testing.assert_allclose(one.fittedvalues, two.fittedvalues, atol=1e-10)


def test_a_dask_cluster_does_the_work_with_no_change_of_code(serial):
    distributed = pytest.importorskip("distributed", reason="needs the extra `dask`")
    # The scheduler serves HTTP even with no dashboard, so that too is held to loopback.
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            n_workers=1,
            threads_per_worker=2,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        parallel_config("dask"),
    ):
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")
        assert resample() == serial
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) >= 4


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_the_bar_appears_on_request_and_not_in_a_log(progress, shown, capsys):
    fit = cafpca("y ~ s(t) + s(z) | id", DATA, grid=11)
    fit.bootstrap(3, progress=progress)
    fit.test_mean(n_resamples=9, progress=progress)
    out, err = capsys.readouterr()
    assert (out, bool(err)) == ("", shown)
    assert [word in err for word in ("Bootstrap", "3/3", "Testing the mean")] == [shown] * 3
