"""Many fits on a local Dask cluster, on loopback."""

import os
import signal

import joblib
import pytest
import zoo
from pandas.testing import assert_frame_equal

import bayes_ic as bic

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_grids_and_bootstraps_give_the_serial_numbers_and_compile_once(client, cosmesis):
    def compilations():
        from bayes_ic._inference.autodiff.kernel import compiled

        return compiled.cache_info().misses

    model, curve = zoo.model("copula"), bic.npmle(zoo.COSMESIS, cosmesis)
    taus = [k / 20 for k in range(12)]
    with joblib.parallel_config(backend="dask"):
        grid, bands = model.sensitivity(taus).table, curve.survival([10, 30], bootstrap=40)
    assert_frame_equal(grid, model.sensitivity(taus).table, check_exact=True)
    assert_frame_equal(bands, curve.survival([10, 30], bootstrap=40), check_exact=True)
    first = max(client.run(compilations).values())
    with joblib.parallel_config(backend="dask"):
        model.sensitivity([tau + 0.01 for tau in taus])
    assert max(client.run(compilations).values()) == first > 0


def test_a_study_survives_a_killed_worker(client, tmp_path):
    workers, marker = set(client.run(os.getpid).values()), tmp_path / "killed"

    def estimate(data):
        if os.getpid() in workers and data["x"][0] > 0 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bic.ProportionalHazards("interval(left, right) ~ x", data, baseline=bic.Weibull()).fit()

    def study():
        arguments = (lambda rng: bic.simulate.interval_censored(80, seed=rng), {"weibull": estimate}, {"x": -0.5})
        return bic.study(*arguments, replicates=30, progressbar=False)

    with joblib.parallel_config(backend="dask"):
        result = study()
    assert marker.exists()
    assert_frame_equal(result.estimates, study().estimates, check_exact=True)
