"""Functions of tiles that Triton's interpreter lacks, and work on small matrices."""

import triton
import triton.language as tl

from .launch import Tile


@triton.jit
def clamp(x: Tile, low: tl.constexpr, high: tl.constexpr) -> Tile:
    """As torch's, it keeps a NaN, so that a wild proposal is still rejected."""
    return tl.where(x < low, low, tl.where(x > high, high, x))


@triton.jit
def log1p(x: Tile) -> Tile:
    """The quotient undoes the rounding of ``1 + x``."""
    rounded = (1 + x) - 1
    return tl.where(rounded == 0, x, tl.log(1 + x) * tl.where(rounded == x, 1, x / rounded))


@triton.jit
def asinh(x: Tile) -> Tile:
    size = log1p(tl.abs(x) + x * x / (1 + tl.sqrt(1 + x * x)))
    return tl.where(x < 0, -size, size)


@triton.jit
def pick(x: Tile, chosen: Tile, AXIS: tl.constexpr) -> Tile:
    """The one slice along an axis where ``chosen`` holds. The axis stays, with size one."""
    return tl.sum(tl.where(chosen, x, 0), AXIS, keep_dims=True)


@triton.jit
def product(left: Tile, right: Tile) -> Tile:
    """Of matrices ``[lane, d, d]``, at full precision."""
    return tl.sum(left[:, :, :, None] * right[:, None, :, :], 2)


@triton.jit
def apply(matrix: Tile, vector: Tile) -> Tile:
    """``[lane, d, d]`` times ``[lane, d]``."""
    return tl.sum(matrix * vector[:, None, :], 2)
