"""A recording replays its work, and refuses work that it would replay wrongly."""

import numpy as np
import pytest
import torch

from tvsarma_torch.ops.recording import record

READS = {
    "item": lambda x, k: x[0].item(),
    "a branch": lambda x, k: 1 if x.sum() > 0 else 2,
    "float": lambda x, k: float(x[0]),
    "tolist": lambda x, k: x.tolist(),
    "numpy": lambda x, k: x.numpy(),
    "asarray": lambda x, k: np.asarray(x),
    "equal": lambda x, k: torch.equal(x, x),
    "range": lambda x, k: range(k),
    "a place": lambda x, k: x[k],
    "a slice's end": lambda x, k: x[:k],
    "narrow": lambda x, k: x.narrow(0, k, 1),
    "a mask": lambda x, k: x[x > 0],
    "nonzero": lambda x, k: x.nonzero(),
    "where": lambda x, k: torch.where(x > 0),
}


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_work_that_reads_a_value_is_refused(read):
    x, k = torch.arange(4.0), torch.tensor(2)
    with pytest.raises(RuntimeError, match="read a tensor's values"):
        record(lambda: read(x, k))
    read(x, k)


def test_shapes_views_and_gathers_are_replayed():
    def work(x, count):
        first, second = x.split(len(x) // 2)
        order = (torch.arange(x.shape[0]) + count.add_(1)) % x.numel()
        x.copy_(torch.where(x > 3, x / 2, x[order] + (first * second).sum().sqrt()))

    ours, theirs = ((torch.arange(4.0).double(), torch.tensor(0)) for _ in range(2))
    record(lambda: work(*ours))(4)
    for _ in range(5):
        work(*theirs)
    torch.testing.assert_close(ours, theirs, atol=0, rtol=0)
