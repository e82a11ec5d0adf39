import os
import signal
from collections import Counter

import numpy as np
import pytest
import torch

from tvsarma_torch.ops import fusion

os.environ.setdefault("MPLBACKEND", "agg")
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def default_interrupt_handler():
    """A shell that starts the tests in the background leaves Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture
def kernels(monkeypatch):
    """The kernels in place of their ops, with none yet checked or failed."""
    # Earlier interpreters fail under NumPy 2.4.
    pytest.importorskip("triton", minversion="3.5" if torch.cuda.is_available() else "3.8")
    from triton.runtime import interpreter

    # The interpreter prepares Triton's language anew for each nested call, which is most of its
    # time. Once for each file is enough.
    prepared = set()

    def call(self, *arguments, **keywords):
        if self.fn.__module__ not in prepared:
            prepared.add(self.fn.__module__)
            interpreter._patch_lang(self.fn)
        return self.rewrite()(*arguments, **keywords)

    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call)
    monkeypatch.setattr(fusion, "_checked", Counter())
    monkeypatch.setattr(fusion, "_failed", set())
    with (
        fusion.kernels_on("cuda" if torch.cuda.is_available() else "cpu"),
        np.errstate(all="ignore"),
    ):
        yield
