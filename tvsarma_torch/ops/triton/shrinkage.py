"""The kernel of `ops.shrinkage`."""

import triton.language as tl
from torch import Tensor

from .launch import Array, TritonKernel, at, cells


@TritonKernel
def _innovations(log_variance: Array, mu: Array, kappa: Array, out: Array) -> None:
    lane, time, path = cells(out)
    level = tl.load(at(mu, lane, path))
    now = tl.load(at(log_variance, lane, time, path)) - level
    before = tl.load(at(log_variance, lane, time - 1, path), time > 0, 0) - level
    pull = tl.load(at(kappa, lane, path)) * tl.where(time > 0, before, 0)
    tl.store(at(out, lane, time, path), now - pull)


def innovations(log_variance: Tensor, mu: Tensor, kappa: Tensor) -> Tensor:
    if not mu.shape == kappa.shape == log_variance.shape[::2]:
        return NotImplemented
    out = log_variance.new_empty(log_variance.shape)
    _innovations.by_cell([log_variance, mu, kappa], [out])
    return out
