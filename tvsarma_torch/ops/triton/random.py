"""The kernels of `ops.random`. The hash is the same, so they give its draws."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import random as variates
from ..random import Source
from ..tensors import constant
from .launch import Array, Tile, TritonKernel, at, cells

GOLDEN, BLOCK = tl.constexpr(variates.GOLDEN), tl.constexpr(variates.BLOCK)
MULTIPLIERS, GAMMA_ROUNDS = tl.constexpr(variates.MULTIPLIERS), tl.constexpr(variates.GAMMA_ROUNDS)
PI = tl.constexpr(math.pi)
BELOW_ONE = tl.constexpr(1 - torch.finfo(torch.float32).eps / 2)


def seeds(source: Source) -> Tensor:
    """The stream joins the keys before a launch, so that no kernel is compiled for it."""
    return source.keys ^ source.stream if source.stream else source.keys


@triton.jit
def _mix(bits: Tile) -> Tile:
    bits = (bits ^ ((bits >> 30) & (2**34 - 1))) * MULTIPLIERS[0]
    bits = (bits ^ ((bits >> 27) & (2**37 - 1))) * MULTIPLIERS[1]
    return bits ^ ((bits >> 31) & (2**33 - 1))


@triton.jit
def seed_of(keys: Array, lane: Tile) -> Tile:
    return _mix(tl.load(at(keys, lane)))


@triton.jit
def uniform_at(seed: Tile, block: Tile, position: Tile, DTYPE: tl.constexpr) -> Tile:
    count = tl.cast(block, tl.int64) * BLOCK + position + 1
    draw = (((_mix(seed + count * GOLDEN) >> 12) & (2**52 - 1)).to(DTYPE) + 0.5) * 2.0**-52
    if DTYPE.primitive_bitwidth == 32:
        draw = tl.where(draw < 1, draw, BELOW_ONE)
    return draw


@triton.jit
def _normal_at(
    seed: Tile, block: Tile, position: Tile, DTYPE: tl.constexpr, WIDE: tl.constexpr
) -> Tile:
    """Box and Muller's transform in the type ``WIDE``, of uniform draws in ``DTYPE``."""
    odd = position % 2
    radius = tl.sqrt(-2 * tl.log(uniform_at(seed, block, position - odd, DTYPE).to(WIDE)))
    angle = (uniform_at(seed, block, position - odd + 1, DTYPE).to(WIDE) - 0.5) * (2 * PI)
    return radius * tl.where(odd == 0, tl.cos(angle), tl.sin(angle))


@TritonKernel
def _noise(keys: Array, block: Array, out: Array, NORMAL: tl.constexpr) -> None:
    DTYPE: tl.constexpr = out.data.dtype.element_ty
    lane, position, _ = cells(out)
    if NORMAL:
        draw = _normal_at(seed_of(keys, lane), tl.load(block.data), position, DTYPE, DTYPE)
    else:
        draw = uniform_at(seed_of(keys, lane), tl.load(block.data), position, DTYPE)
    tl.store(at(out, lane, position), draw)


def _draw(source: Source, count: int, block: int, normal: bool) -> Tensor:
    if source.dtype not in (torch.float32, torch.float64):
        return NotImplemented
    out = source.keys.new_empty((len(source.keys), count), dtype=source.dtype)
    _noise.by_cell([seeds(source), constant([block], source.keys)], [out], NORMAL=normal)
    return out


def uniform(source: Source, count: int, block: int = 0) -> Tensor:
    return _draw(source, count, block, False)


def normal(source: Source, count: int, block: int = 0) -> Tensor:
    return _draw(source, count, block, True)


@TritonKernel
def _gamma(keys: Array, shapes: Array, out: Array) -> None:
    DTYPE: tl.constexpr = out.data.dtype.element_ty
    lane, position, _ = cells(out)
    seed, shape = seed_of(keys, lane), tl.load(at(shapes, lane, position))
    d = tl.where(shape < 1, shape + 1, shape).to(tl.float64) - 1 / 3
    draw, waiting, attempt = d, position >= 0, 0
    while (attempt < GAMMA_ROUNDS) & (tl.max(waiting.to(tl.int32), 0) > 0):
        z = _normal_at(seed, 2 * attempt + 1, position, DTYPE, tl.float64)
        level = uniform_at(seed, 2 * attempt + 2, position, DTYPE).to(tl.float64)
        root = 1 + z / tl.sqrt(9 * d)
        cube = root * root * root
        accepted = waiting & (tl.log(level) < z * z / 2 + d * (1 - cube + tl.log(cube)))
        draw = tl.where(accepted | (attempt == 0), d * tl.abs(cube), draw)
        waiting, attempt = waiting & ~accepted, attempt + 1
    boost = tl.exp(tl.log(uniform_at(seed, 0, position, DTYPE).to(tl.float64)) / shape)
    tl.store(at(out, lane, position), tl.where(shape < 1, draw * boost, draw))


def gamma(source: Source, shape: Tensor) -> Tensor:
    if shape.dtype != source.dtype:
        return NotImplemented
    out = shape.new_empty(shape.shape)
    _gamma.by_cell([seeds(source), shape], [out])
    return out
