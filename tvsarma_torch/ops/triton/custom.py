"""The kernel of `ops.custom`: a thread a lane, which reads back what it has written."""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from .launch import Array, TritonKernel, at, threads


@TritonKernel
def _lagged_solve(
    terms: Array,
    drive: Array,
    out: Array,
    LAGS: tl.constexpr,
    TRANSPOSE: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    lane = threads(out.lanes, THREADS)
    for step in range(out.times):
        time = out.times - 1 - step if TRANSPOSE else step
        x = tl.load(at(drive, lane, time))
        for j in tl.static_range(len(LAGS)):
            if step >= LAGS[j]:
                other = time + LAGS[j] if TRANSPOSE else time - LAGS[j]
                term = tl.load(at(terms, lane, other if TRANSPOSE else time, j))
                x -= term * tl.load(at(out, lane, other))
        tl.store(at(out, lane, time), x)
        tl.debug_barrier()


def _recur(terms: Tensor, drive: Tensor, lags: Sequence[int], transpose: bool) -> Tensor:
    out = drive.new_empty(drive.shape)
    inputs = [terms.permute(1, 2, 0), drive]
    _lagged_solve.by_thread(len(out), inputs, [out], LAGS=tuple(lags), TRANSPOSE=transpose)
    return out
