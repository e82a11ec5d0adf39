"""The kernel of `ops.recursion`."""

import triton
import triton.language as tl
from torch import Tensor

from .launch import Array, Tile, TritonKernel, at, row


@triton.jit
def _compose(slope: Tile, offset: Tile, next_slope: Tile, next_offset: Tile) -> Tile:
    return next_slope * slope, next_slope * offset + next_offset


@triton.jit
def last(tile: Tile) -> Tile:
    return tl.sum(tl.where(tl.arange(0, tile.shape[0]) == tile.shape[0] - 1, tile, 0), 0)


@triton.jit
def scan_tile(slope: Tile, offset: Tile, before: Tile) -> Tile:
    """``x[t] = slope[t] x[t-1] + offset[t]`` over one tile, from the value ``before`` it."""
    offset = tl.where(tl.arange(0, slope.shape[0]) == 0, offset + slope * before, offset)
    return tl.associative_scan((slope, offset), 0, _compose)[1]


@TritonKernel
def _affine_scan(
    slope: Array, offset: Array, out: Array, REVERSE: tl.constexpr, TIMES: tl.constexpr
) -> None:
    lane, column = row(out)
    before = tl.full((), 0, out.data.dtype.element_ty)
    for first in range(0, out.times, TIMES):
        time = first + tl.arange(0, TIMES)
        inside = time < out.times
        if REVERSE:
            time = out.times - 1 - time
        slopes = tl.load(at(slope, lane, time, column), inside, 0)
        x = scan_tile(slopes, tl.load(at(offset, lane, time, column), inside, 0), before)
        tl.store(at(out, lane, time, column), x, inside)
        before = last(x)


def affine_scan(slope: Tensor, offset: Tensor, reverse: bool = False) -> Tensor:
    shape = [max(sizes) for sizes in zip(slope.shape, offset.shape, strict=True)]
    if len(shape) > 3 or shape[1] < 2:
        return NotImplemented
    out = offset.new_empty(shape)
    _affine_scan.by_row([slope.expand(shape), offset.expand(shape)], [out], REVERSE=reverse)
    return out
