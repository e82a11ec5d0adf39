"""Chunks on other threads and processes give the local draws."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from fitting_support import QUIET, SHORT, assert_same_fit, ragged_panel, set_default_run

import tvsarma_torch as tv
from tvsarma_torch.ops.numba.threads import available_threads, share
from tvsarma_torch.running import crew, driver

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


def test_threads_trace_ffbsx_on_the_torch_back_end_while_others_run_it():
    """Each batch has a shape of its own, so each thread traces."""
    model, y = tv.TVSARMA((2, 0, 1)), np.random.default_rng(0).normal(size=(6, 40))
    run = SHORT | {"sampler": "ffbsx", "backend": "torch", "warmup": 2, "draws": 2}
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda count: model.fit(y[:count], **run), range(1, 7)))
    assert_same_fit(fits[2], model.fit(y[:3], **run))


PROCESSES = """
import multiprocessing, signal, sys
from concurrent.futures import ProcessPoolExecutor
import numpy as np, torch, tvsarma_torch as tv

torch.set_num_threads(2)
y, model = np.random.default_rng(0).normal(size=(20, 500)), tv.TVSARMA((1, 0, 0))
run = dict(warmup=2, draws=2, thin=1, progress=False)
local = model.fit(y, **run)
for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
    # A worker that hangs ends itself.
    guard = (signal.alarm, (300,)) if hasattr(signal, "alarm") else ()
    with ProcessPoolExecutor(1, multiprocessing.get_context(method), *guard) as pool:
        assert torch.equal(model.fit(y, executor=pool, **run).coefficients, local.coefficients)
        assert torch.equal(pool.submit(model.fit, y, **run).result().sigma, local.sigma)
"""


def test_forked_and_spawned_workers_give_the_draws_of_a_parent_with_two_threads():
    environment = os.environ | {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    root = Path(__file__).parent.parent
    subprocess.run([sys.executable, "-c", PROCESSES], check=True, env=environment, cwd=root)


@pytest.mark.parametrize("by_the_caller", [True, False])
def test_an_index_error_in_shared_work_is_raised(by_the_caller):
    caller, failed = threading.current_thread(), threading.Event()

    def work(start, stop):
        if (threading.current_thread() is caller) == by_the_caller:
            failed.set()
            raise IndexError("in the work")
        failed.wait(60)

    with pytest.raises(IndexError, match="in the work"):
        share(work, groups=8, threads=2)


def test_shared_work_is_not_shared_again(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    assert crew.each(lambda i: (i, available_threads()), range(9), 2) == [(i, 1) for i in range(9)]
    assert available_threads() == 2


@pytest.mark.parametrize(
    ("options", "run"),
    [
        ({"volatility": "sv", "errors": "student", "shocks": True}, {"chains": 3}),
        ({"volatility": "dsp", "mean": "varying"}, {"keep": "summaries"}),
        ({"priors": tv.Priors(steps=tv.GaussianRandomWalk())}, {"chains": 11}),
        ({}, {"sampler": "ffbsx"}),
    ],
)
def test_a_chunk_in_parts_gives_the_draws_of_the_whole(options, run, monkeypatch):
    set_default_run(monkeypatch, warmup=17, draws=8, thin=2, doublings=2)
    model, y = tv.TVSARMA((1, 0, 1), [(0, 0, 1, 4)], **options), ragged_panel()
    y.iloc[40, 0] += 12
    if "sampler" in run:
        y, run = y.interpolate(limit_area="inside"), run | {"warmup": 17, "draws": 8, "thin": 2}
    whole, seen, each = model.fit(y, progress=False, **run), set(), crew.each
    monkeypatch.setattr(crew, "_PYTHON_COST", 1)
    monkeypatch.setattr(crew, "available_threads", lambda: 3)
    monkeypatch.setattr(crew, "each", lambda *given: seen.add(given[2]) or each(*given))
    assert_same_fit(model.fit(y, progress=False, **run), whole)
    assert 3 in seen


def test_the_manual_s_setting_gives_a_worker_under_the_nanny_its_threads(local, monkeypatch):
    distributed, psutil = map(pytest.importorskip, ("distributed", "psutil"))
    for library in ("OMP", "MKL", "NUMBA"):
        monkeypatch.setenv(f"{library}_NUM_THREADS", "2")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same_fit(MODEL.fit(ragged_panel(), executor=client, **SHORT), local)
        threads = client.submit(lambda: torch.get_num_threads()).result()
    assert threads >= min(2, psutil.cpu_count(logical=False))


def test_dask_gives_the_local_draws_though_a_worker_is_killed_mid_chunk(
    local, tmp_path, monkeypatch
):
    dask, distributed = map(pytest.importorskip, ("dask", "distributed"))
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

        # A large job goes as data, which dies with the worker too.
        marker.unlink()
        client.run(die_once_in_a_chunk)
        monkeypatch.setattr(driver, "_LARGE_JOB", 0)
        new, run = [[20.0, 21.0]] * 4, {"warmup": 10, "progress": False}
        updated = fit.update(new, executor=client, **run)
        assert marker.exists()
        with (
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "10kB"}),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("error", "Sending large graph")
            fit.update(new, executor=client, **run)
    assert_same_fit(updated, local.update(new, **run))
    assert_same_fit(fit, local)
