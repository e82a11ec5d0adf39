"""No state of Numba's cache folder stops a kernel. Each run is a process of its own."""

import os
import subprocess
import sys

import numba
import pytest

SCRIPT = """
import torch
from tvsarma_torch.ops import random
from tvsarma_torch.ops.numba.random import normal
source = random.Source(torch.arange(3), 5)
torch.testing.assert_close(normal(source, 4), random.normal(source, 4))
"""


def run(folder):
    """What a process with this one cache folder says of compiling."""
    cache = {
        "NUMBA_CACHE_DIR": str(folder),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, env=os.environ | cache, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_a_damaged_cache_is_made_again(tmp_path):
    assert "are cached" in run(tmp_path)
    (code,), (index,) = (list(tmp_path.rglob(f"*.{kind}")) for kind in ("nbc", "nbi"))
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
