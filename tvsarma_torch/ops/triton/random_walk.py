"""The kernels of `ops.random_walk`: the same smoother, a time at a time on tiles ``[lane, d, d]``.

A tile is padded with zeros up to a power of two. Matrices arrive with their two axes flattened.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..random_walk import Factored
from .launch import Array, Tile, TritonKernel, at, blanks, power_of_two, threads
from .maths import apply, pick, product

# With more paths the matrices would not fit a warp's registers.
MOST_PATHS = 8


@triton.jit
def _inverse(matrix: Tile, down: Tile, across: Tile, SIZE: tl.constexpr) -> Tile:
    """By Gauss-Jordan. ``I + J V`` is a rescaled positive definite matrix, so needs no pivoting."""
    result = matrix * 0 + (down == across).to(matrix.dtype)
    for k in tl.static_range(SIZE):
        column = pick(matrix, across == k, 2)
        pivot = pick(column, down == k, 1)
        left, right = pick(matrix, down == k, 1) / pivot, pick(result, down == k, 1) / pivot
        matrix = tl.where(down == k, left, matrix - column * left)
        result = tl.where(down == k, right, result - column * right)
    return result


@triton.jit
def _inverse_root(matrix: Tile, down: Tile, across: Tile, SIZE: tl.constexpr) -> Tile:
    """The upper triangular R with ``R M Rᵀ = I``, by elimination from the last row up."""
    result = matrix * 0 + (down == across).to(matrix.dtype)
    for k in tl.static_range(SIZE - 1, -1, -1):
        column = pick(matrix, across == k, 2)
        pivot = pick(column, down == k, 1)
        share = tl.where(down < k, column / pivot, 0)
        matrix -= share * pick(matrix, down == k, 1)
        result -= share * pick(result, down == k, 1)
        result = tl.where(down == k, result / tl.sqrt(pivot), result)
    return result


@TritonKernel
def _factor_walk(
    curvature: Array,
    sd: Array,
    out_information: Array,
    out_root: Array,
    out_response: Array,
    out_carry: Array,
    SIZE: tl.constexpr,
    WIDTH: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    lane = threads(sd.lanes, THREADS)[:, None, None]
    down, across = tl.arange(0, WIDTH)[None, :, None], tl.arange(0, WIDTH)[None, None, :]
    entry, inside = down * SIZE + across, (down < SIZE) & (across < SIZE)
    later = tl.full((THREADS, WIDTH, WIDTH), 0, sd.data.dtype.element_ty)
    eye = (down == across).to(later.dtype)
    for step in range(sd.times):
        time = sd.times - 1 - step
        information = later + tl.load(at(curvature, lane, time, entry), inside, 0)
        information = (information + tl.permute(information, (0, 2, 1))) / 2
        column = tl.load(at(sd, lane, time, down), down < SIZE, 0)
        row = tl.load(at(sd, lane, time, across), across < SIZE, 0)
        upper = _inverse_root(eye + column * information * row, down, across, SIZE)
        root = tl.permute(upper, (0, 2, 1))
        carry = _inverse(eye + information * row * row, down, across, SIZE)
        tl.store(at(out_information, lane, time, entry), information, inside)
        tl.store(at(out_root, lane, time, entry), root, inside)
        tl.store(at(out_response, lane, time, entry), product(root, upper) * row, inside)
        tl.store(at(out_carry, lane, time, entry), carry, inside)
        later = product(carry, information)


def _factor(curvature: Tensor, sd: Tensor) -> Factored:
    size, width = sd.shape[-1], power_of_two(sd.shape[-1])
    if size > MOST_PATHS:
        return NotImplemented
    out = blanks(curvature, 4)
    inputs, outputs = [curvature.flatten(2), sd], [part.flatten(2) for part in out]
    _factor_walk.by_thread(len(sd), inputs, outputs, width * width, SIZE=size, WIDTH=width)
    return Factored._make((*out, sd))


@TritonKernel
def _draw_walk(
    information: Array,
    root: Array,
    response: Array,
    carry: Array,
    sd: Array,
    linear: Array,
    variates: Array,
    futures: Array,
    out: Array,
    SIZE: tl.constexpr,
    WIDTH: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    lane, path = threads(sd.lanes, THREADS)[:, None], tl.arange(0, WIDTH)[None, :]
    lanes, down, across = lane[:, :, None], path[:, :, None], path[:, None, :]
    entry, inside, real = down * SIZE + across, (down < SIZE) & (across < SIZE), path < SIZE
    later = tl.full((THREADS, WIDTH), 0, sd.data.dtype.element_ty)
    position = later
    for step in range(sd.times):
        back = sd.times - 1 - step
        later += tl.load(at(linear, lane, back, path), real, 0)
        tl.store(at(futures, lane, back, path), later, real)
        later = apply(tl.load(at(carry, lanes, back, entry), inside, 0), later)
    tl.debug_barrier()
    for time in range(sd.times):
        gain = tl.load(at(response, lanes, time, entry), inside, 0)
        shock = tl.load(at(variates, lane, time, path), real, 0)
        free = apply(gain, tl.load(at(futures, lane, time, path), real, 0))
        free += apply(tl.load(at(root, lanes, time, entry), inside, 0), shock)
        pull = apply(tl.load(at(information, lanes, time, entry), inside, 0), position)
        tl.store(at(out, lane, time, path), free - apply(gain, pull), real)
        transposed = tl.load(at(carry, lanes, time, across * SIZE + down), inside, 0)
        position = apply(transposed, position) + tl.load(at(sd, lane, time, path), real, 0) * free


def _draw(factored: Factored, linear: Tensor, variates: Tensor) -> Tensor:
    *matrices, sd = factored
    size, width = sd.shape[-1], power_of_two(sd.shape[-1])
    if size > MOST_PATHS or not sd.shape == linear.shape == variates.shape:
        return NotImplemented
    inputs, outputs = [*(part.flatten(2) for part in matrices), sd, linear, variates], blanks(sd, 2)
    _draw_walk.by_thread(len(sd), inputs, outputs, width * width, SIZE=size, WIDTH=width)
    return outputs[1]
