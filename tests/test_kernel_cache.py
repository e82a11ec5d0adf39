"""No state of Numba's cache, and no change to its insides, stops a fit."""

import os
import subprocess
import sys
from functools import cache

import numba
import pytest
from fitting_support import QUIET, assert_identical, autoregression

import tvsarma_torch as tv
from tvsarma_torch.ops import backend

pytestmark = QUIET
SCRIPT = """
import torch
from tvsarma_torch.ops import random
from tvsarma_torch.ops.numba.random import normal
source = random.Source(torch.arange(3), 5)
torch.testing.assert_close(normal(source, 4), random.normal(source, 4))
"""


def run(folder, script=SCRIPT):
    """What a process with this one cache folder says of compiling."""
    settings = {
        "NUMBA_CACHE_DIR": str(folder),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_a_damaged_cache_is_made_again(tmp_path):
    said = run(tmp_path)
    assert "are cached" in said and "Warning" not in said  # the shortcuts work with this Numba
    (code,), (index,) = (list(tmp_path.rglob(f"random.*.{kind}")) for kind in ("nbc", "nbi"))
    content = code.read_bytes()
    code.write_bytes(content[:1000] + bytes(200) + content[1200:])
    assert "compiling" in run(tmp_path)
    index.write_bytes(index.read_bytes()[:40])
    assert "compiling" in run(tmp_path)
    assert "compiling" not in run(tmp_path)


@pytest.mark.skipif(not hasattr(numba.config, "CACHE_LOCATOR_CLASSES"), reason="an older Numba")
def test_kernels_compile_where_no_folder_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert "set NUMBA_CACHE_DIR" in run(tmp_path / "file" / "cache")


MOVED = """
import numba.core.registry, numba.core.caching
del numba.core.caching.CompileResultCacheImpl
"""
CHANGED = """
from numba.core.compiler import Compiler
def start(self, *arguments, start=Compiler.__init__):
    assert type(self) is Compiler, "the arguments are not what they were"
    start(self, *arguments)
Compiler.__init__ = start
"""


@pytest.mark.parametrize("change", [MOVED, CHANGED], ids=["moved", "changed"])
def test_kernels_compile_without_numbas_private_parts(change, tmp_path):
    assert "will take longer to compile" in run(tmp_path, change + SCRIPT)


def test_a_numba_that_compiles_no_kernel_leaves_the_fit_to_torch(monkeypatch):
    run = {"chains": 1, "warmup": 1, "draws": 2, "thin": 1, "progress": False}
    model, y = tv.TVSARMA((1, 0, 0)), autoregression(20)
    monkeypatch.setitem(sys.modules, "tvsarma_torch.ops.numba.vector", None)
    monkeypatch.setattr(backend, "_backend", cache(backend._backend.__wrapped__))
    with pytest.warns(RuntimeWarning, match="plain torch takes their place"):
        fit = model.fit(y, **run)
    assert_identical(fit.coefficients, model.fit(y, backend="torch", **run).coefficients)


def test_the_wide_twins_take_eight_lanes():
    assert [backend.Backend("numba", name).width for name in ("numba", "wide_numba")] == [4, 8]
