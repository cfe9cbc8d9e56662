"""Both Dask paths on worker processes bound to loopback, against the serial results."""

import os
import signal

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from pandas.testing import assert_frame_equal

import pymc_brpl as brpl

RANDOM = np.random.default_rng(0)
EFFECT = xr.DataArray(RANDOM.normal(size=(9, 3_000)), {"gene": range(3_000)}, ("study", "gene"))
VARIANCE = EFFECT.copy(data=RANDOM.uniform(0.05, 0.5, EFFECT.shape))
DOSE = np.arange(9.0)


class LoseAWorker(SchedulerPlugin):
    """Kills a worker of this test's own cluster as soon as it has finished a task."""

    def __init__(self, pids, task):
        self.pids, self.task, self.lost = pids, task, None

    def transition(self, key, start, finish, *args, **kwargs):
        if self.lost is None and finish == "memory" and self.task in str(key):
            self.lost = kwargs["worker"]
            os.kill(self.pids[self.lost], signal.SIGKILL)


@pytest.fixture
def client():
    brpl.fit_many([1, 2], variance=[1, 1])  # so that the workers find the kernel compiled
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def lose_a_worker(client, task):
    plugin = LoseAWorker(client.run(os.getpid), task)
    client.cluster.scheduler.add_plugin(plugin)
    return plugin


def test_fit_many_stays_lazy():
    def unreadable(block):
        raise AssertionError("the input was computed")

    values = da.zeros((4, 5), chunks=2).map_blocks(unreadable, meta=np.empty((0, 0)))
    result = brpl.fit_many(xr.DataArray(values, dims=("gene", "study")), variance=values)
    assert all(variable.chunks for variable in result.values())


@pytest.mark.parametrize(
    "variance", [VARIANCE, VARIANCE.chunk(gene=700), VARIANCE[:, 0].drop_vars("gene")]
)
def test_any_chunks_give_the_serial_result(variance):
    lazy = brpl.fit_many(EFFECT.chunk(gene=1_000, study=4), variance=variance)
    xr.testing.assert_identical(lazy.compute(), brpl.fit_many(EFFECT, variance=variance.compute()))


@pytest.mark.slow
def test_fit_many_survives_the_loss_of_a_worker(client):
    effect = EFFECT.where(EFFECT["gene"] != 5)
    with pytest.warns(UserWarning, match="1 of 3,000"):
        expected = brpl.fit_many(effect, variance=VARIANCE, moderators=DOSE)
    plugin = lose_a_worker(client, "")
    lazy = brpl.fit_many(effect.chunk(gene=100), variance=VARIANCE, moderators=DOSE)
    xr.testing.assert_identical(lazy.compute(), expected)
    assert plugin.lost


@pytest.mark.slow
def test_the_simulation_grid_survives_the_loss_of_a_worker(client):
    settings = {
        (k, tau2): {"beta": 0.5, "tau2": tau2, "variance": np.linspace(0.05, 0.5, k)}
        for k in (3, 10)
        for tau2 in (0, 0.1)
    }
    options = {"n": 8_000, "random_seed": 1, "progressbar": False}
    plugin = lose_a_worker(client, "analyse")
    results = brpl.simulate_grid(settings, client=client, **options)
    assert plugin.lost
    for key, setting in settings.items():
        expected = brpl.simulate(**setting, **options)
        assert_frame_equal(results[key].summary(), expected.summary(), check_exact=True)
        assert_frame_equal(results[key].power(), expected.power(), check_exact=True)
