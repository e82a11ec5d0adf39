import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param
