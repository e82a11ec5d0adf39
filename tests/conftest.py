import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "agg")
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param
