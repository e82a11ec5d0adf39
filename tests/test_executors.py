"""Chunks on other threads and processes give the local draws."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from fitting_support import QUIET, SHORT, assert_same_fit, ragged_panel

import tvsarma_torch as tv

pytestmark = QUIET
MODEL = tv.TVSARMA((1, 0, 1), volatility="sv")


@pytest.fixture(scope="module")
def local():
    return MODEL.fit(ragged_panel(), **SHORT)


def test_threads_give_the_local_draws_and_fill_the_checkpoint(local, tmp_path):
    new = [[20.0, 21.0]] * 4
    with ThreadPoolExecutor(2) as pool:
        fit = MODEL.fit(ragged_panel(), executor=pool, checkpoint=tmp_path, **SHORT)
        updated = fit.update(new, executor=pool, progress=False)
    assert_same_fit(fit, local)
    assert_same_fit(updated, local.update(new, progress=False))
    # The pool is shut down, so any chunk that was sent again would raise.
    assert_same_fit(MODEL.fit(ragged_panel(), executor=pool, checkpoint=tmp_path, **SHORT), local)


def test_dask_gives_the_local_draws_though_a_worker_is_killed_mid_chunk(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def die_once_in_a_chunk():
        from tvsarma_torch.running.chunk import ChunkRun

        sweep = ChunkRun._sweep

        def fatal(run):
            if run.done == 15 and 0 in run.job.rows and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            sweep(run)

        ChunkRun._sweep = fatal

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    cluster = distributed.LocalCluster(
        n_workers=1,  # its nanny starts another
        threads_per_worker=1,
        local_directory=str(tmp_path),
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **loopback,
    )
    with cluster, distributed.Client(cluster) as client:
        client.run(die_once_in_a_chunk)
        fit = MODEL.fit(ragged_panel(), executor=client, **SHORT)
    assert marker.exists()
    assert_same_fit(fit, local)
