"""The kernel of `ops.tensors`."""

import triton.language as tl
from torch import Tensor

from .launch import Array, TritonKernel, at, row


@TritonKernel
def _running_sum(values: Array, out: Array, TIMES: tl.constexpr) -> None:
    lane, column = row(values)
    before = tl.full((), 0, tl.float64)
    for first in range(0, values.times, TIMES):
        time = first + tl.arange(0, TIMES)
        inside = time < values.times
        tile = tl.load(at(values, lane, time, column), inside, 0).to(tl.float64)
        tl.store(at(out, lane, time, column), before + tl.cumsum(tile, 0), inside)
        before += tl.sum(tile, 0)


def running_sum(values: Tensor) -> Tensor:
    if values.ndim > 3 or not values.is_floating_point():
        return NotImplemented
    out = values.new_empty(values.shape)
    _running_sum.by_row([values], [out])
    return out
