"""Killed and interrupted runs."""

import errno
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from fitting_support import (
    QUIET,
    SHORT,
    assert_identical,
    assert_same_fit,
    autoregression,
    before_each_sweep,
    ragged_panel,
    set_default_run,
)

import tvsarma_torch as tv
from tvsarma_torch.results.storage import archive

pytestmark = QUIET
MODEL = tv.TVSARMA((1, 0, 1), volatility="sv")
DOUBLING = {"warmup": 10, "draws": 9, "thin": 1, "doublings": 2}  # 46 sweeps for each of two chunks

STALLING_RUN = """
import sys, pytest
from test_checkpoints import *
from tvsarma_torch.running import checkpoint

def stall():
    print("stalled", *{"pyro", "matplotlib"} & set(sys.modules), flush=True)
    sys.stdin.read()

patch = pytest.MonkeyPatch()
patch.setattr(checkpoint, "_WORK_PER_WRITE", 0)
set_default_run(patch, **DOUBLING)
at_sweep(patch, 46 + 23, stall)
MODEL.fit(ragged_panel(), chains=2, progress=False, checkpoint=sys.argv[1], checkpoint_every=0)
"""


def at_sweep(monkeypatch, number, action):
    """Act before the given sweep, counted over all chunks. Returns the counter."""
    counter = itertools.count()
    before_each_sweep(monkeypatch, lambda run: action() if next(counter) == number else None)
    return counter


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def test_a_killed_process_resumes_to_the_very_same_draws(tmp_path, monkeypatch):
    command = [sys.executable, "-c", STALLING_RUN, str(tmp_path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parent, **pipes) as process:
        try:
            assert process.stdout.readline() == "stalled\n"  # and without pyro or matplotlib
        finally:
            process.kill()
    set_default_run(monkeypatch, **DOUBLING)
    straight = MODEL.fit(ragged_panel(), chains=2, progress=False)
    sweeps = at_sweep(monkeypatch, None, None)
    resumed = MODEL.fit(ragged_panel(), chains=2, progress=False, checkpoint=tmp_path)
    assert next(sweeps) == 46 - 23
    assert_same_fit(resumed, straight)
    assert_same_fit(*(f.update([[20.0]] * 4, progress=False) for f in (resumed, straight)))


@pytest.mark.parametrize(("sweep", "keep"), [(12, "draws"), (18, "summaries"), (50, "draws")])
def test_ctrl_c_resumes_from_its_checkpoint(sweep, keep, tmp_path, monkeypatch):
    set_default_run(monkeypatch, **DOUBLING)
    run = {"chains": 2, "progress": False, "keep": keep}
    straight = MODEL.fit(ragged_panel(), **run)
    sweeps = at_sweep(monkeypatch, sweep, ctrl_c)
    assert MODEL.fit(ragged_panel(), checkpoint=tmp_path, **run).interrupted
    assert_same_fit(MODEL.fit(ragged_panel(), checkpoint=tmp_path, **run), straight)
    assert_same_fit(MODEL.fit(ragged_panel(), checkpoint=tmp_path, **run), straight)
    assert next(sweeps) == 2 * 46


def test_a_resumed_fit_reads_its_manifest_once(tmp_path, monkeypatch):
    MODEL.fit(autoregression(60), checkpoint=tmp_path, **SHORT)
    read, names = archive.read, []
    monkeypatch.setattr(archive, "read", lambda path, *a: names.append(path.name) or read(path, *a))
    MODEL.fit(autoregression(60), checkpoint=tmp_path, **SHORT)
    assert names == ["manifest.safetensors", "chunk-00000.safetensors"]


def test_ctrl_c_keeps_what_was_drawn(monkeypatch):
    y = autoregression(60)
    whole = MODEL.fit(y, **SHORT)
    at_sweep(monkeypatch, 16, ctrl_c)
    with pytest.warns(tv.ConvergenceWarning, match="interrupted"):
        part = MODEL.fit(y, **SHORT)
    assert_identical(part.coefficients, whole.coefficients[:, :7])
    assert part.diagnostics()[["status", "sweeps"]].iloc[0].tolist() == ["interrupted", 17]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_a_panel_keeps_finished_and_begun_chunks(monkeypatch):
    whole = MODEL.fit(ragged_panel(), **SHORT)
    at_sweep(monkeypatch, 22 + 14, ctrl_c)
    part = MODEL.fit(ragged_panel(), **SHORT)
    assert part.diagnostics()["draws"].tolist() == [12, 12, 12, 5]
    assert_identical(part.sigma[:, :, :3], whole.sigma[:, :, :3])
    assert_identical(part.select("d").sigma, whole.select("d").sigma[:, :5])
    assert part.sigma[:, 5:, 3].isnan().all() and part.origin["paths"].isfinite().all()
    assert part.summary(80)["median"].notna().all()


@pytest.mark.parametrize(("sweep", "presses"), [(4, 1), (16, 2)])
def test_ctrl_c_in_warm_up_or_twice_is_an_ordinary_interrupt(sweep, presses, monkeypatch):
    at_sweep(monkeypatch, sweep, lambda: [ctrl_c() for _ in range(presses)])
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(autoregression(60), **SHORT)


def test_a_checkpoint_of_other_data_or_settings_is_refused(tmp_path):
    y, run = autoregression(60), SHORT | {"checkpoint": tmp_path}
    MODEL.fit(y, **run)
    for model, data, options, message in (
        (MODEL, y + 1e-9, {}, "different data"),
        (MODEL, y, {"seed": 1}, r"seed \(0 then, 1 now\)"),
        (MODEL, y, {"draws": 13}, "draws"),
        (MODEL, y, {"start": tv.Start(mu=-10.0)}, "start"),
        (tv.TVSARMA((1, 0, 1)), y, {}, "volatility"),
    ):
        with pytest.raises(tv.StorageError, match=message):
            model.fit(data, **run | options)
    chunk = tmp_path / "chunk-00000.safetensors"
    with pytest.raises(tv.StorageError, match="it is a checkpoint"):
        tv.load(chunk)
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises(tv.StorageError, match="truncated.*Delete it"):
        MODEL.fit(y, **run)


def test_a_disk_that_fills_up_does_not_end_the_run(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    y = autoregression(60)
    straight = MODEL.fit(y, **SHORT)
    at_sweep(monkeypatch, 5, lambda: monkeypatch.setattr(os, "fsync", full))
    with pytest.warns(tv.FitWarning, match="checkpoint could not be written.*No space"):
        fit = MODEL.fit(y, checkpoint=tmp_path, checkpoint_every=0, **SHORT)
    assert_same_fit(fit, straight)
    assert not list(tmp_path.glob(".*"))
    monkeypatch.undo()
    assert_same_fit(MODEL.fit(y, checkpoint=tmp_path, **SHORT), straight)
